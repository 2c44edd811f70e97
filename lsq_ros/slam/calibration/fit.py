"""Fits a calibration, and finds the parameters that the motion leaves unobservable.

Noise inflates the Hessian: a car on a flat road seems to pitch a little, so a sensor's height seems observable. The
Jacobian is therefore built twice, once from each recording. Along a direction where the difference of the two is about
as large as the Jacobian itself, the information comes from noise.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, null_space

from lsq_ros.solver import Factor, Graph, Kernel, Solver, SolverConfig
from lsq_ros.solver.model.factor import linearization_of
from lsq_ros.support.arrays import Differentiable, Floats

# Solves with every parameter free, then with the unobservable ones held. The noise is estimated anew before each.
_FREE_PASSES = 4
_HELD_PASSES = 3
# A direction is observable if its information is this many times what noise alone would give.
_MIN_SIGNAL_TO_NOISE = 3.0
# An interval further off is a jump in one trajectory. It is also the width of the Cauchy loss.
_OUTLIER_SIGMAS = 5.0


@dataclass(frozen=True)
class Calibration:
    """The estimate. What is unobservable stays at its initial guess, and has no sigma."""

    T_base_sensor: Floats
    #: The other parameters, by name.
    values: dict[str, float]
    #: The mount's are along and about the base's axes.
    sigmas: dict[str, float | None]
    #: Combinations of parameters, as weights by name, that can change without the fit getting worse.
    unobservable: list[dict[str, float]]
    intervals: int
    outliers: int
    #: The typical error left in an interval, on each axis.
    translation_noise: float
    rotation_noise: float


class CalibrationModel(ABC):
    """A calibration problem on two variables: the mount, and a vector of other parameters."""

    factor: Factor
    names: tuple[str, ...]
    guess: tuple[Floats, Floats]
    #: How many of an error's entries are translation.
    axes: int
    #: Parameters that the caller gave, and that the measurements therefore say nothing of.
    known: tuple[str, ...] = ()

    @abstractmethod
    def rows(self, mount: Floats, others: Floats) -> tuple[Floats, Floats]:
        """The measurements; and the same with the base's side made from the sensor's recording instead."""

    @abstractmethod
    def change(self, mount: Differentiable, others: Differentiable) -> Differentiable:
        """How far each named parameter is from the guess."""

    @abstractmethod
    def to_matrix(self, mount: Floats) -> Floats:
        """The mount as a 4×4 matrix."""


class _GuessPrior(Factor):
    def __init__(self, model: CalibrationModel) -> None:
        self.variables = model.factor.variables
        self.model = model

    def error(self, mount: Differentiable, others: Differentiable, _: Floats) -> Differentiable:
        return self.model.change(mount, others)


def fit(model: CalibrationModel) -> Calibration:
    """Alternates between solving, and estimating the noise and the unobservable directions."""
    prior = _GuessPrior(model)
    estimate = model.guess
    count = len(model.names)
    unobservable: Floats = np.zeros((count, 0))
    for done in range(_FREE_PASSES + _HELD_PASSES + 1):
        rows, twin_rows = model.rows(*estimate)
        error, jacobian = _linearize(model.factor, estimate, rows)
        noise = np.concatenate([_noise(part) for part in np.split(error, [model.axes], axis=1)])
        inlier = np.linalg.norm(error / noise, axis=1) < _OUTLIER_SIGMAS
        if done >= _FREE_PASSES:
            by_name = np.linalg.inv(_linearize(prior, estimate, np.zeros((1, 1)))[1][0])
            own, twin = (
                ((full[inlier] / noise[:, None]) @ by_name).reshape(-1, count)
                for full in (jacobian, _linearize(model.factor, estimate, twin_rows)[1])
            )
            unobservable = _unobservable_directions(own, twin)
        if done < _FREE_PASSES + _HELD_PASSES:
            prior_information = (
                0.01 * np.eye(count) + unobservable @ unobservable.T * 1e4 * len(rows) / noise.min() ** 2
            )
            estimate = _solve(model.factor, estimate, rows, noise, prior, prior_information)

    observable = null_space(unobservable.T) if unobservable.size else np.eye(count)
    variances = np.diag(observable @ np.linalg.inv((own @ observable).T @ (own @ observable)) @ observable.T)
    directions = [
        {name: round(float(weight), 2) for name, weight in zip(model.names, row, strict=True) if abs(weight) >= 0.1}
        for row in _simplest_basis(unobservable)
        if model.names[np.abs(row).argmax()] not in model.known
    ]
    without_sigma = set(model.known).union(*directions)
    sigmas = {
        name: None if name in without_sigma else float(np.sqrt(variance))
        for name, variance in zip(model.names, variances, strict=True)
    }
    values = dict(zip(model.names[-len(estimate[1]) :], estimate[1].tolist(), strict=True))
    outliers = int(np.count_nonzero(~inlier))
    return Calibration(model.to_matrix(estimate[0]), values, sigmas, directions, len(rows), outliers, *noise[[0, -1]])


def _linearize(factor: Factor, estimate: tuple[Floats, Floats], rows: Floats) -> tuple[Floats, Floats]:
    return linearization_of(factor, *(np.tile(value, (len(rows), 1)) for value in estimate), rows)


def _noise(errors: Floats) -> Floats:
    """One sigma for all columns, robust to a tenth of the rows being outliers."""
    squared = (errors**2).mean(axis=1)
    typical = squared[squared <= 4 * np.quantile(squared, 0.85)].mean()
    return np.full(errors.shape[1], max(np.sqrt(typical), 1e-6))


def _solve(
    factor: Factor,
    estimate: tuple[Floats, Floats],
    rows: Floats,
    noise: Floats,
    prior: Factor,
    prior_information: Floats,
) -> tuple[Floats, Floats]:
    graph = Graph()
    for key, (kind, value) in enumerate(zip(factor.variables, estimate, strict=True)):
        graph.add_variables(kind, key, value)
    keys = np.tile(np.arange(2, dtype=np.uint64), (len(rows), 1))
    graph.add_factors(factor, keys, rows, np.diag(noise**-2), kernel=Kernel("cauchy", _OUTLIER_SIGMAS))
    graph.add_factors(prior, keys[:1], np.zeros((1, 1)), prior_information)
    Solver(SolverConfig(max_iterations=6, cost_tolerance=1e-4)).solve(graph)
    return graph.value(0), graph.value(1)


def _unobservable_directions(own: Floats, twin: Floats) -> Floats:
    """Orthonormal columns: where information is mostly noise, or leaves a sigma over half a unit."""
    information = own.T @ own
    floor = (1 + 1e-12 * np.trace(information)) * np.eye(len(information))
    ratios, directions = eigh(information, (own - twin).T @ (own - twin) + floor)
    return np.linalg.qr(directions[:, ratios < _MIN_SIGNAL_TO_NOISE])[0]


def _simplest_basis(columns: Floats) -> Floats:
    """Unit rows that span the same space, in reduced echelon form so that each names few parameters."""
    rows = columns.T.copy()
    for index, row in enumerate(rows):
        row /= row[pivot := np.abs(row).argmax()]
        others = np.arange(len(rows)) != index
        rows[others] -= rows[others, pivot, None] * row
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return rows[np.argsort(np.abs(rows).argmax(axis=1))]
