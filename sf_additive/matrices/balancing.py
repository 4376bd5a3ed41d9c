"""Rescale rows and columns to shrink the proven scale of a permanent or a hafnian.

Any rescaling is valid, since it changes the result by a known factor. A poor one only widens the
error bar. Each function gives the new matrix, and the logarithm of the old result over the new.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq, minimize

from additive_core.running.threads import check_stopped
from sf_additive.matrices.torus import Graph

# Sinkhorn's steps only give the descent its start, so they need not converge.
_SINKHORN_STEPS = 60
# The descent moves a logarithmic weight by at most this, so that no entry overflows.
_LOG_RANGE = 20.0
# A search may do this much arithmetic in its decompositions, which take about (size)³ each.
_WORK = 4e8
_MOST_STEPS = 30
_TWO = math.log(2)


def for_permanent(
    matrix: np.ndarray, rows: np.ndarray, cols: np.ndarray
) -> tuple[np.ndarray, float]:
    """A contraction. `rows` and `cols` count how often each is repeated."""
    counts, split = np.concatenate([rows, cols]), [len(rows)]
    values = np.linalg.svd(matrix / (largest := np.abs(matrix).max()), compute_uv=False)
    if values[-1] > values[0] * (1 - 1e-3 / rows.sum()) and (counts == 1).all():
        norm = largest * values[0] * (1 + 1e-14)  # A multiple of a unitary is balanced.
        return matrix / norm, rows.sum() * math.log(norm)

    plain = matrix / largest * np.sqrt(np.outer(rows, cols))
    plain_norm = np.linalg.norm(plain, 2) * (1 + 1e-14)
    plain_log = (
        rows.sum() * (math.log(plain_norm) + math.log(largest)) - counts @ np.log(counts) / 2
    )

    def both_sides(logs: np.ndarray, x: np.ndarray) -> np.ndarray:
        u = (np.log(rows) - _log_sums(logs + 2 * x[len(rows) :])) / 2
        return np.concatenate([u, (np.log(cols) - _log_sums(logs.T + 2 * u)) / 2])

    coarse = _sinkhorn(matrix, both_sides, counts.size)
    matrix = _scaled(matrix, *np.split(coarse, split))

    def smoothed(x: np.ndarray, power: float) -> tuple[float, np.ndarray]:
        """The logarithm of the scale, with a Schatten norm in place of the spectral one."""
        u, v = np.split(x, split)
        left, values, right = np.linalg.svd(matrix * np.exp(u[:, None] + v), full_matrices=False)
        weights = (values / values[0]) ** power
        shares = np.concatenate([np.abs(left) ** 2, np.abs(right.T) ** 2]) @ weights / weights.sum()
        log_norm = math.log(values[0]) + math.log(weights.sum()) / power
        return rows.sum() * log_norm - counts @ x, rows.sum() * shares - counts

    trials = [np.zeros(counts.size)]
    for power in (8.0, 64.0):
        trials.append(
            _descend(functools.partial(smoothed, power=power), trials[-1], max(matrix.shape))
        )
    best = min(trials, key=lambda x: smoothed(x, 1e9)[0]) if trials[-1].any() else trials[0]
    u, v = np.split(best, split)
    matrix = matrix * np.exp(u[:, None] + v)
    norm = np.linalg.norm(matrix, 2) * (1 + 1e-14)
    log_factor = rows.sum() * math.log(norm) - counts @ (coarse + best)
    return (
        (matrix / norm, log_factor) if log_factor < plain_log else (plain / plain_norm, plain_log)
    )


def for_hafnian(matrix: np.ndarray, loops: np.ndarray) -> tuple[Graph, float]:
    """The graph, with its free diagonal chosen too. Every vertex has an edge or a loop."""
    order, unit = len(loops), max(math.sqrt(np.abs(matrix).max()), np.abs(loops).max())
    found = [(Graph(matrix / unit / unit, loops / unit), order * math.log(unit))]
    matrix = matrix - np.diag(matrix.diagonal())
    both = np.column_stack([matrix, loops])
    coarse = _evened(both)
    both = _scaled(both, coarse, np.append(coarse, 0))
    matrix, loops = both[:, :-1], both[:, -1]

    def graph_at(x: np.ndarray) -> Graph:
        u, re, im = x.reshape(3, order)
        return Graph((matrix + np.diag(re + 1j * im)) * np.exp(u[:, None] + u), loops * np.exp(u))

    def chernoff(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, photons, pairs = _tilted_state(graph_at(x))
        pairs *= np.exp(2 * x[:order])
        return value - 2 * x[:order].sum(), np.concatenate(
            [2 * photons - 2, pairs.real, pairs.imag]
        )

    start = np.zeros(3 * order)
    trials = [start, _descend(chernoff, start, order)] if np.abs(matrix).max() > 1e-8 else [start]
    found += [(graph_at(x), -float(np.sum(coarse + x[:order]))) for x in trials]
    finite = [pair for pair in found if math.isfinite(pair[0].log_scale)]
    return min(finite, key=lambda pair: pair[0].log_scale + pair[1])


def log_hafnian_change(matrix: np.ndarray, loops: np.ndarray, moves: np.ndarray) -> float:
    """ln of a bound on what a loop hafnian changes by if each edge moves by at most `moves`.

    Along the change it is a polynomial f(t), and |f(1) − f(0)| ≤ max |f| / (R − 1) over |t| = R.
    The Fock norm bounds |f|. It grows with each singular value, and with the loops on the largest.
    """
    order, both = len(loops), np.column_stack([np.abs(matrix) + moves, loops])
    if not both.any(axis=1).all() or (order % 2 and not loops.any()):
        return -math.inf
    u = _evened(both)
    values = np.linalg.svd(_scaled(matrix, u, u), compute_uv=False)
    change = float(np.abs(_scaled(moves, u, u)).sum(axis=1).max()) + 1e-300
    reach = max(values.mean() / order, 2 * change)
    length = np.linalg.norm(_scaled(loops[:, None], u, np.zeros(1)))
    widest = Graph(np.diag(values + reach), length * np.eye(1, order)[0])
    return (
        widest.log_norm(order, widest.loops)
        - float(u.sum())
        + math.log(1.01 * change / (reach - change))
    )


def _evened(both: np.ndarray) -> np.ndarray:
    """Logarithmic weights of the vertices, for a matrix with its loops as one more column."""
    return _sinkhorn(
        both, lambda logs, u: u / 2 - _log_sums(logs + np.append(2 * u, 0)) / 4, len(both)
    )


def _tilted_state(graph: Graph) -> tuple[float, np.ndarray, np.ndarray]:
    """The state exp(t·a†ᵀBa†/2 + √t·d·a†)|0⟩ at the t that gives one photon a mode on average.

    Gives ln(norm²/tᴹ), which bounds the second moment, and its slopes: each ⟨n⟩ and each t⟨a²⟩.
    """
    basis, values, _ = np.linalg.svd(graph.matrix)
    along = basis.conj().T @ graph.loops
    across = basis.conj().T @ (graph.matrix @ graph.loops.conj())

    def moments(t: float) -> tuple[np.ndarray, np.ndarray]:
        gains = 1 / (1 - (t * values) ** 2)
        return gains, math.sqrt(t) * (along + t * across) * gains

    def excess(log_t: float) -> float:
        gains, alpha = moments(math.exp(log_t))
        return float(np.sum(gains + np.abs(alpha) ** 2)) - 2 * graph.order

    edge = math.log((1 - 0.1 / graph.order) / values[0])
    t = math.exp(brentq(excess, edge - 300, edge, xtol=1e-8))
    gains, alpha = moments(t)
    value = np.log(gains).sum() / 2 + math.sqrt(t) * np.vdot(along, alpha).real
    alpha = basis @ alpha
    photons = np.abs(basis) ** 2 @ gains - 1 + np.abs(alpha) ** 2
    pairs = t * np.sum(basis * gains * (graph.matrix @ basis.conj()), axis=1) + alpha**2
    return value - graph.order * math.log(t), photons, t * pairs


def _descend(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray, size: int
) -> np.ndarray:
    if (steps := min(int(_WORK / size**3), _MOST_STEPS)) < 2:
        return start
    bounds = [(-_LOG_RANGE, _LOG_RANGE)] * start.size
    options = {"maxfun": steps, "maxiter": steps, "ftol": 1e-4}
    found = minimize(objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return np.asarray(found.x)


def _sinkhorn(
    matrix: np.ndarray, step: Callable[[np.ndarray, np.ndarray], np.ndarray], count: int
) -> np.ndarray:
    """Logarithmic scalings that even out the squared moduli. `step` takes their logarithms.

    A step moves them by about 1, so a matrix of wide range is first balanced as its own root.
    """
    with np.errstate(divide="ignore"):
        logs = 2 * np.log(np.abs(matrix))
    x, spread = np.zeros(count), np.ptp(logs[np.isfinite(logs)])
    for root in 4.0 ** np.arange(math.ceil(math.log(max(spread / 40, 1), 4)), -1, -1):
        rooted = logs / root
        for _ in range(max(min(int(3e7 / matrix.size), _SINKHORN_STEPS), 6)):
            check_stopped()
            x, before = root * step(rooted, x / root), x
            if np.abs(x - before).max() < 1e-3 * root:
                break
    return x


def _scaled(matrix: np.ndarray, u: np.ndarray, v: np.ndarray) -> np.ndarray:
    """Times eᵘ and eᵛ: first by the nearest powers of 2, which cannot overflow on the way."""
    rows, cols = np.rint(u / _TWO).astype(int), np.rint(v / _TWO).astype(int)
    powers = rows[:, None] + cols
    shifted = np.ldexp(matrix.real, powers) + 1j * np.ldexp(matrix.imag, powers)
    return np.asarray(shifted * np.outer(np.exp(u - rows * _TWO), np.exp(v - cols * _TWO)))


def _log_sums(logs: np.ndarray) -> np.ndarray:
    top = logs.max(axis=1)
    return np.asarray(top + np.log(np.exp(logs - top[:, None]).sum(axis=1)))
