"""Initial guesses for pose and landmark graphs, and the choice between them."""

from lsq_ros.factors.initial.beacons import multilaterate
from lsq_ros.factors.initial.breadth_first import initialize_breadth_first
from lsq_ros.factors.initial.chordal import initialize_chordal
from lsq_ros.factors.initial.starts import solve_from_best_start, start_despite_outliers

__all__ = [
    "initialize_breadth_first",
    "initialize_chordal",
    "multilaterate",
    "solve_from_best_start",
    "start_despite_outliers",
]
