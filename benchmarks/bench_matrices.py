"""Permanents and hafnians of the matrices that people count with."""

import numpy as np

from benchmarks.harness import best_time, limit_row
from sf_additive import hafnian, permanent


def rows():
    half_full = np.random.default_rng(1).random((40, 40)) < 0.5
    graph = np.triu(half_full, 1) | np.triu(half_full, 1).T
    yield to_relative_error("`permanent`, half-full 40×40 of 0 and 1", permanent, half_full, 0.01)
    yield to_relative_error("`hafnian`, half-full graph of 40 vertices", hafnian, graph, 0.05)

    path = np.eye(12, k=1) + np.eye(12, k=-1)
    order = np.random.default_rng(1).permutation(144)
    grid = (np.kron(path, np.eye(12)) + np.kron(np.eye(12), path))[np.ix_(order, order)]
    seconds, result = best_time(lambda: hafnian(grid))
    agrees = abs(result - 53060477521960000) <= result.error <= 1e-9 * result
    yield limit_row("`hafnian`, shuffled 12×12 grid, exactly", seconds, 1, agrees)


def to_relative_error(name, function, matrix, epsilon):
    """No exact value is in reach, so a run on the reversed matrix has to agree."""
    seconds, result = best_time(lambda: function(matrix, epsilon=epsilon, seed=1))
    other = function(matrix[::-1, ::-1], epsilon=epsilon, seed=2)
    agrees = abs(result - other) <= result.error + other.error
    is_relative = result.error <= epsilon * (result - result.error)
    return limit_row(f"{name}, to {epsilon:.0%}", seconds, 10, agrees and is_relative)
