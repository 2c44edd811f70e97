"""Online SLAM for ROS 2 on one least-squares solver."""

from pkgutil import extend_path

from lsq_ros.support import moved_imports

# A checkout must also find the generated lsq_ros.msg and lsq_ros.srv, which colcon installs elsewhere.
__path__ = extend_path(__path__, __name__)
__version__ = "0.1.0"

moved_imports.install()
