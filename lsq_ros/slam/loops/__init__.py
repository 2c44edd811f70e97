"""Loop closure and relocalisation, for every sensor.

`detection` proposes earlier keyframes, `verification` registers submaps with them, and `consistency` decides which
matches enter the graph. `search.TrajectorySearch.search` runs the three in turn. Lengths are multiples of the scene
scale (see `KeyframeMetadata`), so that the same constants suit a desk and a street.
"""

from lsq_ros.slam.loops.closer import LoopCloser
from lsq_ros.slam.loops.view import Closure, GraphView, LoopDecisions, Rejection

__all__ = ["Closure", "GraphView", "LoopCloser", "LoopDecisions", "Rejection"]
