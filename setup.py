"""Serves `pip install`; the metadata is in pyproject.toml. colcon builds from CMakeLists.txt instead."""

import setuptools

# Ubuntu 22.04's pip 22.0.2 may build with the system's setuptools 59, which would install an empty "UNKNOWN-0.0.0".
if int(setuptools.__version__.partition(".")[0]) < 61:
    raise SystemExit("This setuptools cannot read pyproject.toml. Run: python3 -m pip install --upgrade pip setuptools")

setuptools.setup()
