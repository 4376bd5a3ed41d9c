"""Rescale rows and columns to shrink the proven scale of a permanent or a hafnian.

Any rescaling is valid, since it changes the result by a known factor. A poor one only widens the
error bar. Each function gives the new matrix, and the logarithm of the old result over the new.
That logarithm comes as terms, whose moduli bound the rounding even where their sum cancels.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq, minimize

from additive_core.running.threads import check_stopped
from sf_additive.matrices.torus import Graph

# Any weights give a valid bound, so Sinkhorn's steps need not converge.
_SINKHORN_STEPS = 60
# The descent moves a logarithmic weight by at most this, so that no entry overflows.
_LOG_RANGE = 20.0
# A search may do this much arithmetic in its decompositions, which take about (size)³ each.
_WORK = 4e8
_MOST_STEPS = 30
_TWO = math.log(2)


def for_permanent(
    matrix: np.ndarray, rows: np.ndarray, cols: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A contraction. `rows` and `cols` count how often each is repeated."""
    counts, split = np.concatenate([rows, cols]), [len(rows)]

    def contraction(x: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """With these logarithmic weights; and its least singular value."""
        scaled = _scaled(matrix, *np.split(x, split))
        values = np.linalg.svd(scaled, compute_uv=False)
        norm = values[0] * (1 + 1e-14)
        return scaled / norm, np.append(-counts * x, rows.sum() * math.log(norm)), values[-1] / norm

    plain = contraction(np.log(counts) / 2 - math.log(np.abs(matrix).max()) / 2)
    if plain[2] > 1 - 1e-3 / rows.sum() and (counts == 1).all():
        return plain[:2]  # A multiple of a unitary is balanced.
    coarse = np.concatenate(sinkhorn(2 * log_moduli(matrix), rows, cols)) / 2
    evened = _scaled(matrix, *np.split(coarse, split))

    def smoothed(x: np.ndarray, power: float) -> tuple[float, np.ndarray]:
        """The logarithm of the scale, with a Schatten norm in place of the spectral one."""
        u, v = np.split(x, split)
        left, values, right = np.linalg.svd(evened * np.exp(u[:, None] + v), full_matrices=False)
        weights = (values / values[0]) ** power
        shares = np.concatenate([np.abs(left) ** 2, np.abs(right.T) ** 2]) @ weights / weights.sum()
        log_norm = math.log(values[0]) + math.log(weights.sum()) / power
        return rows.sum() * log_norm - counts @ x, rows.sum() * shares - counts

    trials = [np.zeros(counts.size)]
    for power in (8.0, 64.0):
        objective = functools.partial(smoothed, power=power)
        trials.append(_descend(objective, trials[-1], max(matrix.shape)))
    found = [plain, *(contraction(coarse + x) for x in np.unique(trials, axis=0))]
    return min(found, key=lambda each: each[1].sum())[:2]


def for_hafnian(matrix: np.ndarray, loops: np.ndarray) -> tuple[Graph, np.ndarray]:
    """The graph, with its free diagonal chosen too. Every vertex has an edge or a loop."""
    order, unit = len(loops), max(math.sqrt(np.abs(matrix).max()), np.abs(loops).max())
    found = [(Graph(matrix / unit / unit, loops / unit), np.full(order, math.log(unit)))]
    matrix = matrix - np.diag(matrix.diagonal())
    coarse = _evened(matrix, loops)
    matrix, loops = _scaled(matrix, coarse, coarse), _scaled(loops[:, None], coarse)[:, 0]

    def graph_at(x: np.ndarray) -> Graph:
        u, re, im = x.reshape(3, order)
        return Graph((matrix + np.diag(re + 1j * im)) * np.exp(u[:, None] + u), loops * np.exp(u))

    def chernoff(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, photons, pairs = _tilted_state(graph_at(x))
        pairs *= np.exp(2 * x[:order])
        slopes = np.concatenate([2 * photons - 2, pairs.real, pairs.imag])
        return value - 2 * x[:order].sum(), slopes

    start = np.zeros(3 * order)
    trials = [start, _descend(chernoff, start, order)] if np.abs(matrix).max() > 1e-8 else [start]
    found += [(graph_at(x), -coarse - x[:order]) for x in trials]
    finite = [pair for pair in found if math.isfinite(pair[0].log_scale)]
    return min(finite, key=lambda pair: pair[0].log_scale + pair[1].sum())


def log_hafnian_change(matrix: np.ndarray, loops: np.ndarray, moves: np.ndarray) -> float:
    """ln of a bound on what a loop hafnian changes by if each edge moves by at most `moves`.

    Along the change it is a polynomial f(t), and |f(1) − f(0)| ≤ max |f| / (R − 1) over |t| = R.
    The Fock norm bounds |f|. It grows with each singular value, and with the loops on the largest.
    """
    order, sizes = len(loops), np.abs(matrix) + moves
    if not (sizes.any(axis=1) | (loops != 0)).all() or (order % 2 and not loops.any()):
        return -math.inf
    u = _evened(sizes, loops)
    values = np.linalg.svd(_scaled(matrix, u, u), compute_uv=False)
    change = float(np.abs(_scaled(moves, u, u)).sum(axis=1).max()) + 1e-300
    reach = max(values.mean() / order, 2 * change)
    length = np.linalg.norm(_scaled(loops[:, None], u))
    widest = Graph(np.diag(values + reach), length * np.eye(1, order)[0])
    largest = widest.log_norm(order, widest.loops) - float(u.sum())
    return largest + math.log(1.01 * change / (reach - change))


def log_moduli(array: np.ndarray) -> np.ndarray:
    """The logarithm of each modulus, which is −∞ for 0."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(np.abs(array)))


def sinkhorn(
    logs: np.ndarray, rows: np.ndarray | int = 1, cols: np.ndarray | int = 1
) -> tuple[np.ndarray, np.ndarray]:
    """Weights u and v that bring the sums of exp(logs + u + v) near `rows` and near `cols`.

    A step moves them by about 1, so a matrix of wide range is first balanced as its own root.
    """
    v, spread = np.zeros(logs.shape[1]), np.ptp(logs[np.isfinite(logs)])
    for root in 4.0 ** np.arange(math.ceil(math.log(max(spread / 40, 1), 4)), -1, -1):
        for _ in range(min(3 + 10**7 // logs.size, _SINKHORN_STEPS)):
            check_stopped()
            u = root * (np.log(rows) - np.logaddexp.reduce((logs + v) / root, axis=1))
            v, before = root * (np.log(cols) - np.logaddexp.reduce((logs + u[:, None]) / root)), v
            if np.abs(v - before).max() < 1e-3 * root:
                break
    return u, v


def _evened(edges: np.ndarray, loops: np.ndarray) -> np.ndarray:
    """Logarithmic weights of the vertices. On the diagonal, a loop would take its weight twice."""
    logs, squares = 2 * log_moduli(edges), 2 * log_moduli(loops)
    diagonal = 2 * squares
    for _ in range(4 if loops.any() else 1):
        np.fill_diagonal(logs, diagonal)
        u = np.add(*sinkhorn(logs)) / 4
        diagonal = squares - 2 * u
    return np.asarray(u)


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


def _scaled(matrix: np.ndarray, u: np.ndarray, v: np.ndarray | int = 0) -> np.ndarray:
    """Times eᵘ and eᵛ: first by the nearest powers of 2, which cannot overflow on the way."""
    rows, cols = np.rint(u / _TWO).astype(int), np.rint(v / _TWO).astype(int)
    powers = rows[:, None] + cols
    shifted = np.ldexp(matrix.real, powers) + 1j * np.ldexp(matrix.imag, powers)
    return np.asarray(shifted * np.outer(np.exp(u - rows * _TWO), np.exp(v - cols * _TWO)))
