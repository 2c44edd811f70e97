"""Online SLAM for ROS 2 on one least-squares solver."""

from pkgutil import extend_path

from lsq_ros.support import moved_imports
from lsq_ros.support.version import __version__ as __version__

# A checkout must also find the generated lsq_ros.msg and lsq_ros.srv, which colcon installs elsewhere.
__path__ = extend_path(__path__, __name__)

moved_imports.install()
