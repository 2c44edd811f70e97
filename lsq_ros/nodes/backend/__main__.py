"""`python -m lsq_ros.nodes.backend` runs the node."""

import sys

from lsq_ros.nodes.backend.node import main

sys.exit(main())
