"""Solves NIST's nonlinear regression problems, and those of Moré, Garbow and Hillstrom, beside SciPy.

python -m benchmarks.classic_problems
"""

import math
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import arctan, cos, exp, pi, sin, sqrt

from lsq_ros.factors.variables import vector
from lsq_ros.solver import Factor, Graph, Result, Solver, SolverConfig
from lsq_ros.support.arrays import Floats

NIST = Path(os.environ.get("LSQ_DATA", Path(__file__).parents[2] / "shared" / "data")) / "nist"
TIGHT = SolverConfig(cost_tolerance=1e-15, step_tolerance=1e-15, max_iterations=2000)


def _three_exponentials(b: Any, x: Any) -> Any:
    return b[0] * exp(-b[1] * x) + b[2] * exp(-b[3] * x) + b[4] * exp(-b[5] * x)


def _two_peaks(b: Any, x: Any) -> Any:
    return b[0] * exp(-b[1] * x) + sum(b[i] * exp(-((x - b[i + 1]) ** 2) / b[i + 2] ** 2) for i in (2, 5))


def _cubic_ratio(b: Any, x: Any) -> Any:
    return (b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3) / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)


def _three_cycles(b: Any, x: Any) -> Any:
    cycles = ((12, b[1], b[2]), b[3:6], b[6:9])
    return b[0] + sum(c * cos(2 * pi * x / period) + s * sin(2 * pi * x / period) for period, c, s in cycles)


NIST_MODELS: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(["BoxBOD", "Misra1a"], lambda b, x: b[0] * (1 - exp(-b[1] * x))),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x)),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _three_cycles,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _two_peaks),
    **dict.fromkeys(["Hahn1", "Thurber"], _cubic_ratio),
    "Kirby2": lambda b, x: (b[0] + b[1] * x + b[2] * x**2) / (1 + b[3] * x + b[4] * x**2),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _three_exponentials),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - arctan(b[2] / (x - b[3])) / pi,
}


def _helical_valley(x: Any) -> Any:
    turns = arctan(x[1] / x[0]) / (2 * pi) + np.where(x[0] < 0, 0.5, 0.0)
    return [10 * (x[2] - 10 * turns), 10 * (sqrt(x[0] ** 2 + x[1] ** 2) - 1), x[2]]


def _watson(x: Any) -> Any:
    t = np.arange(1, 30) / 29
    slope = sum(j * x[j] * t ** (j - 1) for j in range(1, len(x)))
    return [slope - sum(x[j] * t**j for j in range(len(x))) ** 2 - 1, x[0], x[1] - x[0] ** 2 - 1]


def _wood(x: Any) -> Any:
    valleys = [10 * (x[1] - x[0] ** 2), 1 - x[0], sqrt(90) * (x[3] - x[2] ** 2), 1 - x[2]]
    return [*valleys, sqrt(10) * (x[1] + x[3] - 2), (x[1] - x[3]) / sqrt(10)]


_TEN = np.arange(1.0, 11)
_T13 = np.arange(1, 14) / 10
_T20 = np.arange(1, 21) / 5
_BIGGS = exp(-_T13) - 5 * exp(-10 * _T13) + 3 * exp(-4 * _T13)
# The residuals and the standard start.
MORE_GARBOW_HILLSTROM: dict[str, tuple[Callable[[Any], Any], Any]] = {
    "Rosenbrock": (lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [-1.2, 1]),
    "Freudenstein and Roth": (
        lambda x: [-13 + x[0] + ((5 - x[1]) * x[1] - 2) * x[1], -29 + x[0] + ((x[1] + 1) * x[1] - 14) * x[1]],
        [0.5, -2],
    ),
    "Powell badly scaled": (lambda x: [1e4 * x[0] * x[1] - 1, exp(-x[0]) + exp(-x[1]) - 1.0001], [0, 1]),
    "Brown badly scaled": (lambda x: [x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2], [1, 1]),
    "Beale": (lambda x: [y - x[0] * (1 - x[1] ** i) for i, y in enumerate([1.5, 2.25, 2.625], 1)], [1, 1]),
    "Jennrich and Sampson": (lambda x: [2 + 2 * _TEN - exp(_TEN * x[0]) - exp(_TEN * x[1])], [0.3, 0.4]),
    "helical valley": (_helical_valley, [-1, 0, 0]),
    "Box 3D": (
        lambda x: [exp(-_TEN / 10 * x[0]) - exp(-_TEN / 10 * x[1]) - x[2] * (exp(-_TEN / 10) - exp(-_TEN))],
        [0, 10, 20],
    ),
    "Powell singular": (
        lambda x: [x[0] + 10 * x[1], sqrt(5) * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, sqrt(10) * (x[0] - x[3]) ** 2],
        [3, -1, 0, 1],
    ),
    "Wood": (_wood, [-3, -1, -3, -1]),
    "Brown and Dennis": (
        lambda x: [(x[0] + _T20 * x[1] - exp(_T20)) ** 2 + (x[2] + x[3] * sin(_T20) - cos(_T20)) ** 2],
        [25, 5, -5, -1],
    ),
    "Biggs EXP6": (
        lambda x: [x[2] * exp(-_T13 * x[0]) - x[3] * exp(-_T13 * x[1]) + x[5] * exp(-_T13 * x[4]) - _BIGGS],
        [1, 2, 1, 1, 1, 1],
    ),
    "Watson 9": (_watson, np.zeros(9)),
    "Watson 12": (_watson, np.zeros(12)),
    "penalty I": (lambda x: [*(sqrt(1e-5) * (each - 1) for each in x), sum(each**2 for each in x) - 0.25], _TEN),
    "trigonometric": (
        lambda x: [10 - sum(map(cos, x)) + i * (1 - cos(each)) - sin(each) for i, each in enumerate(x, 1)],
        np.full(10, 0.1),
    ),
    "Brown almost linear": (
        lambda x: [*(each + sum(x) - 11 for each in x[:-1]), math.prod(x) - 1],
        np.full(10, 0.5),
    ),
    "linear, rank 1": (lambda x: [_TEN * sum(j * each for j, each in enumerate(x, 1)) - 1], np.ones(5)),
}


class Start(NamedTuple):
    """`residuals(parameters, *columns)` gives a list of (rows, k) arrays. `certified` is known for NIST's only."""

    name: str
    residuals: Callable[..., Any]
    data: Floats
    values: Floats
    certified: Floats | None = None

    def flat(self, parameters: Floats) -> Floats:
        """All residuals, for SciPy."""
        with np.errstate(all="ignore"):
            return np.hstack(self.residuals(list(parameters), *self.data.T))

    def solve(self, config: SolverConfig, units: Any = 1.0) -> tuple[Floats, Result]:
        """Our solution, with the variable held in multiples of `units`."""
        size = len(self.values)
        residuals = self.residuals

        class Model(Factor):
            variables = (vector(size),)

            def error(self, scaled: Any, data: Floats) -> Any:
                parameters = scaled * units
                parts = residuals([parameters[:, i : i + 1] for i in range(size)], *data.T[:, :, None])
                return np.concatenate(parts, axis=1)

        graph = Graph()
        graph.add_variables(vector(size), 0, self.values / units)
        graph.add_factors(Model(), np.zeros((len(self.data), 1), int), self.data)
        with np.errstate(all="ignore"):
            result = Solver(config).solve(graph)
        return graph.value(0) * units, result

    def passes(self, parameters: Floats) -> bool:
        """Whether every parameter has four correct digits."""
        return bool((np.abs(parameters / self.certified - 1) < 1e-4).all())

    def gain_left(self, parameters: Floats) -> float:
        """The share of the cost that a careful local search from here still removes. Near zero at a minimum."""
        from scipy.optimize import least_squares

        cost = (self.flat(parameters) ** 2).sum()
        box = 1e-3 * np.abs(parameters) + 1e-12
        polished = least_squares(self.flat, parameters, bounds=(parameters - box, parameters + box), x_scale=box)
        return float((cost - 2 * polished.cost) / (cost + 1e-12))


def nist_starts(folder: Path = NIST) -> Iterator[Start]:
    """Both starts of each of the 27 problems."""
    for name, model in sorted(NIST_MODELS.items()):
        text = (folder / f"{name}.dat").read_text()
        table = np.array([row.split() for row in re.findall(r"^\s*b\d+\s*=(.*)$", text, re.MULTILINE)], float)
        data = np.loadtxt(text.splitlines()[60:])
        if name == "Nelson":
            data[:, 0] = np.log(data[:, 0])
        for index in (0, 1):
            residuals = lambda b, y, *x, model=model: [model(b, *x) - y]  # noqa: E731
            yield Start(f"{name} {index + 1}", residuals, data, table[:, index], table[:, 2])


def classic_starts() -> Iterator[Start]:
    """Each problem from its standard start, and from 10 and 100 times that."""
    for name, (residuals, values) in MORE_GARBOW_HILLSTROM.items():
        for scale in (1, 10, 100):
            start = Start(f"{name} ×{scale}", residuals, np.empty((1, 0)), scale * np.array(values, float))
            if (scale == 1 or start.values.any()) and np.abs(start.flat(start.values)).max() < 1e150:
                yield start


def main() -> None:
    from scipy.optimize import least_squares

    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 2000}
    for label, config, options in (("default", SolverConfig(), {}), ("tight", TIGHT, tight)):
        for starts in (list(nist_starts()), list(classic_starts())):
            ours = 0
            theirs = 0
            for start in starts:
                parameters, result = start.solve(config)
                with np.errstate(all="ignore"):
                    peer = least_squares(start.flat, start.values, **options)
                if start.certified is None:
                    goal = 1.0001 * min(result.chi2, 2 * peer.cost) + 1e-12
                    passed, peer_passed = result.chi2 <= goal, 2 * peer.cost <= goal
                else:
                    passed, peer_passed = start.passes(parameters), start.passes(peer.x)
                ours += passed
                theirs += peer_passed
                if not (passed and result.converged):
                    print(
                        f"  {start.name}: {'right' if passed else 'wrong'}, {result.status} ({result.termination}) "
                        f"after {len(result.iterations)}, chi2 {result.chi2:.6g} (SciPy {2 * peer.cost:.6g}), "
                        f"gradient {result.gradient_norm:.0e}, gain left {start.gain_left(parameters):.0e}"
                    )
            print(f"{label} tolerances, {len(starts)} starts: lsq_ros {ours}, SciPy {theirs}")


if __name__ == "__main__":
    main()
