"""The variables that the smoother keeps, each known by name."""

import copy
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from lsq_ros.factors.gaussian import Prior, RandomWalk
from lsq_ros.factors.variables import SE3
from lsq_ros.geometry import se3_matrix
from lsq_ros.solver import DenseGraph, Factor, FixedLagSmoother, Kernel, Solver, SolverConfig, Variable
from lsq_ros.support.arrays import Floats, identity

# Metres and radians. It stands in for an exact equality, as does that share of a larger uncertainty.
# Both are large enough to keep H well conditioned.
_EXACT_SIGMA = 1e-5
_EXACT_SHARE = 1e-3


class Timing(NamedTuple):
    """A step from the newest state to the next.

    Attributes:
        start: the stamp of the newest state, and `end` that of the next: each the middle of a sweep.
        seconds: the step's likely duration, and `sigma` its standard deviation where the stamps are in doubt.
        period: the usual seconds between the scans of one sensor.
        irregular: the stamps cannot be right.
    """

    start: int
    end: int
    seconds: float
    sigma: float
    period: float
    irregular: bool


class Window:
    """A small factor graph. `keys` has the newest variable of each name; `slide` marginalises all the others."""

    def __init__(self) -> None:
        self.keys: dict[str, int] = {}
        self._smoother = FixedLagSmoother(DenseGraph(), lag=0, first_estimates=False)
        self._next_key = 0

    def __contains__(self, name: str) -> bool:
        return name in self.keys

    @property
    def graph(self) -> DenseGraph:
        """The variables and factors."""
        assert isinstance(self._smoother.graph, DenseGraph)
        return self._smoother.graph

    def copy(self) -> "Window":
        """An independent window, in which to try a step."""
        twin = copy.copy(self)
        twin.keys = dict(self.keys)
        twin._smoother = FixedLagSmoother(self.graph.copy(), lag=0, first_estimates=False)
        return twin

    def value(self, name: str) -> Floats:
        """The estimate of the newest variable of this name."""
        return self.graph.value(self.keys[name])

    def add(self, name: str, kind: type[Variable], value: Any) -> int:
        """Adds the newest variable of this name, and returns its key."""
        self._next_key += 1
        self.keys[name] = self._next_key
        self.graph.add_variable(kind, self._next_key, value)
        return self._next_key

    def start(self, name: str, kind: type[Variable], value: Any, sigma: Any = _EXACT_SIGMA) -> None:
        """Adds a variable with a prior, whose standard deviation is one number or one for each axis."""
        self.graph.add_factor(Prior(kind), [self.add(name, kind, value)], value, identity(kind.dim) / np.square(sigma))

    def walk(self, name: str, sigma: Any, change: Floats | None = None, kernel: Kernel | None = None) -> int:
        """Adds the next variable of this name, a random step of `sigma` from the last. Returns its key."""
        before = self.keys[name]
        kind = self.graph.variable(before).kind
        after = self.add(name, kind, self.graph.value(before))
        expected = np.zeros(kind.dim) if change is None else change
        self.graph.add_factor(
            RandomWalk(kind), [before, after], expected, identity(kind.dim) / np.square(sigma), kernel
        )
        return after

    def forget(self, *names: str) -> None:
        """Lets the next `slide` marginalise these variables, with no successors."""
        for name in names:
            self.keys.pop(name, None)

    def scale_pose_error(self, scaling: Floats, sigma: float) -> None:
        """Multiplies the pose's error by the 6×6 `scaling`. `sigma` is its largest standard deviation."""
        before = self.keys["pose"]
        value = self.graph.value(before)
        measurement = np.concatenate([value, scaling.ravel()])
        keys = [before, self.add("pose", SE3, value)]
        self.graph.add_factor(
            _ScaledError(), keys, measurement, identity(6) / max(_EXACT_SIGMA, _EXACT_SHARE * sigma) ** 2
        )

    def solve(self, iterations: int) -> None:
        """Takes at most this many Gauss-Newton steps."""
        self._smoother.solver = Solver(_gauss_newton(iterations))
        if iterations == 1:
            self._smoother.step()
        else:
            self._smoother.solve()

    def covariance(self, *names: str) -> Floats:
        """The joint covariance of the newest variables of these names."""
        return self._smoother.covariance([self.keys[name] for name in names])

    def slide(self) -> None:
        """Marginalises every variable but the newest of each name."""
        newest = set(self.keys.values())
        self._smoother.stamps = {key: float(key in newest) for key in self.graph.variables}
        self._smoother.slide()

    @property
    def T_odom_base(self) -> Floats:
        """The newest pose, as a 4×4 matrix."""
        return se3_matrix.from_value(self.value("pose"))


class _ScaledError(Factor):
    """(after ⊟ origin) - scaling · (before ⊟ origin). A measurement is the origin, then the scaling by rows."""

    variables = (SE3, SE3)

    def linearize(self, before: Floats, after: Floats, measurement: Floats) -> tuple[Floats, Floats]:
        origin = np.ascontiguousarray(measurement[:, : SE3.size])
        scaling = measurement[:, SE3.size :].reshape(-1, 6, 6)
        old, by_before = SE3.local_coordinates(before, origin)
        new, by_after = SE3.local_coordinates(after, origin)
        return new - (scaling @ old[:, :, None])[:, :, 0], np.concatenate([-scaling @ by_before, by_after], -1)


@cache
def _gauss_newton(iterations: int) -> SolverConfig:
    return SolverConfig(algorithm="gauss_newton", max_iterations=iterations, cost_tolerance=1e-2)
