"""`lsq_slam`: both nodes in one process. `python -m lsq_ros.nodes.slam` runs it too."""

import sys
from functools import partial

from lsq_ros.nodes.common.managed import ManagedNode
from lsq_ros.nodes.common.process import run
from lsq_ros.nodes.delivery.handover import Handover
from lsq_ros.nodes.frontend.node import FrontendNode


def _backend(handover: Handover) -> ManagedNode:
    from lsq_ros.nodes.backend.node import BackendNode  # The front-end does not wait for this import.

    return BackendNode(handover)


def main() -> int:
    handover = Handover()
    return run(partial(FrontendNode, handover), partial(_backend, handover))


if __name__ == "__main__":
    sys.exit(main())
