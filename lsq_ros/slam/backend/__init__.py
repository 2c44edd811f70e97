"""The back-end: keeps the factor graph and its store, closes loops, and answers questions about the map."""

from lsq_ros.slam.backend.backend import Backend
from lsq_ros.slam.backend.graph.covariances import CovarianceReply
from lsq_ros.slam.backend.landmarks.landmarks import Landmark
from lsq_ros.slam.backend.snapshot import Snapshot
from lsq_ros.slam.backend.status import BackendUpdate, NoRoomError, Statistics
from lsq_ros.slam.backend.storage.sequences import Sequences, Stream
from lsq_ros.slam.records import LOOP_SENDER

__all__ = [
    "LOOP_SENDER",
    "Backend",
    "BackendUpdate",
    "CovarianceReply",
    "Landmark",
    "NoRoomError",
    "Sequences",
    "Snapshot",
    "Statistics",
    "Stream",
]
