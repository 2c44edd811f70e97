"""Bounds on a variable: a mixture's shares cannot be negative, though the unconstrained fit makes one so."""

import numpy as np

from lsq_ros.factors.variables import vector
from lsq_ros.solver import Factor, Graph, Solver


class Mixture(Factor):
    """A measurement row is the three ingredients' values, then the mixture's."""

    variables = (vector(3),)

    def error(self, shares, row):
        return (shares * row[:, :3]).sum(axis=1, keepdims=True) - row[:, 3:]


def main():
    rng = np.random.default_rng(1)
    truth = np.array([0.7, 0.3, 0.0])
    ingredients = rng.uniform(size=(100, 3))
    graph = Graph()
    graph.add_variables(vector(3), 0, np.full(3, 1 / 3))
    graph.add_factors(Mixture(), np.zeros(100, int), np.c_[ingredients, ingredients @ truth + rng.normal(0, 0.02, 100)])
    Solver().solve(graph)
    print("free:   ", graph.value(0).round(4))

    graph.set_bounds(0, lower=0.0, upper=1.0)
    result = Solver().solve(graph)
    print("bounded:", graph.value(0).round(4), result.termination)
    return np.abs(graph.value(0) - truth).max()


if __name__ == "__main__":
    main()
