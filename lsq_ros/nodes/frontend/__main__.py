"""`python -m lsq_ros.nodes.frontend` runs the node."""

import sys

from lsq_ros.nodes.frontend.node import main

sys.exit(main())
