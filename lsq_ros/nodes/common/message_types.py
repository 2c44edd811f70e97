"""Message classes by the names of their types, for packages that may not be installed."""

from importlib import import_module


def message_class(name: str) -> type | None:
    """The class of a type such as livox_ros_driver2/msg/CustomMsg; None if its package is not installed."""
    try:
        kind = getattr(import_module(f"{name.partition('/')[0]}.msg"), name.rpartition("/")[2])
    except (ImportError, AttributeError, ValueError):
        return None
    return kind if isinstance(kind, type) else None
