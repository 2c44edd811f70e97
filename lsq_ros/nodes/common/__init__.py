"""What both nodes share: lifecycle, parameters, diagnostics and message conversions."""

import sys
from importlib import import_module

# numba imports coverage.py wherever that is installed, as it is beside most ROS installs. That costs 4 MB and 80 ms.
if "coverage" not in sys.modules:
    sys.modules["coverage"] = None  # type: ignore[assignment]
    try:
        import_module("numba")
    finally:
        del sys.modules["coverage"]
