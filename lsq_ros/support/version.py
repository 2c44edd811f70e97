"""The package's version. It is not in `lsq_ros/__init__.py`, which rosidl may replace with an empty file."""

__version__ = "0.1.0"
