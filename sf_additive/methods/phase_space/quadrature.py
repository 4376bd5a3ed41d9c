"""The integral of Theorem 1 on a product grid. Its cost is linear in the size of the circuit."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from additive_core import costs
from additive_core.jit import fma, kernel
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined, Exact, route
from additive_core.running.runner import run_tasks
from sf_additive.model.kernels.products import as_points
from sf_additive.model.operators.displacement import gauss_laguerre, recurrence_rounding
from sf_additive.model.operators.one_mode import FockOperator
from sf_additive.model.reduced import Reduced
from sf_additive.model.states.tensor import Tensor
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.limits import TIGHT

# Gauss–Laguerre weights take a table of this size squared: 130 MB.
MAX_RADIAL_NODES = 4096
# The weights that are held whole take at most 512 MB, and those made in turn 32 MB.
MAX_RULE_ENTRIES = 2**25
_BLOCK_ENTRIES = 2**21
# The nodes multiply over the modes: a few rings each for few photons, else a whole lattice each.
_MOST_POLAR_MODES = 8
_MOST_LATTICE_MODES = 2
# The tolerance of a second lattice, for where the tight one is slow.
_LOOSE = 1e-4
# The calls of a task's pass over one level of the first operator.
_LEVEL_CALLS = 100
# Up to this |β|², what underflows in a product from e^{−|β|²/2} stays below 10⁻⁴⁰ in χ.
_LARGEST_PLAIN = 1300.0
_TOO_MANY_NODES = "Its nodes would not fit in memory. Ask for fewer modes or a smaller cutoff."

# Rows of nodes, and the measure d²β/π that each row stands for. The rule takes the mean of χ over a
# row, along which Tr[O D(−β)] is the same.
Rule = tuple[np.ndarray, np.ndarray]


@route("definition", Expectation)
def read_off(query: Expectation, options: Options) -> Iterator[Exact]:
    """An input state that has met nothing needs no integral."""
    reduced, maps = query.reduced, (query.reduced.matrix, query.reduced.covariance)
    is_unchanged = all(np.array_equal(m, np.eye(2)) for m in maps) and not reduced.mean.any()
    if not (is_unchanged and isinstance(state := reduced.inputs.states[0], Tensor)):
        raise Declined("It needs one mode that holds a ket or a matrix just as it was given.")
    (operator,), cut = query.as_matrices(min(options.epsilon / 4, TIGHT))
    psi, size = state.psi, operator.size

    def run(options: Options) -> tuple[np.ndarray, float]:
        kept = np.pad(psi[:size], ((0, max(size - len(psi), 0)), (0, 0)))
        rounding = 4 * (psi.shape[1] + size**2) * UNIT_ROUNDOFF * operator.norm("fro")
        return operator.read(kept @ kept.conj().T).reshape(operator.shape), rounding

    width = psi.shape[1] + (0 if operator.matrices is None else operator.count)
    seconds = costs.seconds(calls=50, functions=size**2, blas_flops=12 * size**2 * width)
    yield Exact.to_rounding(read_off.name, seconds, run).with_error(cut)


@route("quadrature", Expectation)
def by_quadrature(query: Expectation, options: Options) -> Iterator[Exact]:
    """Any operators on one or two modes, and on more where the photons are few."""
    reduced, epsilon = query.reduced, options.epsilon
    is_finite = math.isfinite(reduced.max_photons)
    if reduced.modes > (most := _MOST_POLAR_MODES if is_finite else _MOST_LATTICE_MODES):
        raise Declined(f"It takes at most {most} modes of this light, not {reduced.modes}.")
    query.check_absolute(epsilon)
    operators, cut = query.as_matrices(min(epsilon / 4, TIGHT))
    if is_finite:
        yield _polar(reduced, operators).with_error(cut)
        return
    with contextlib.suppress(Declined):
        yield (tight := _lattice(reduced, operators, min(TIGHT, epsilon / 8)).with_error(cut))
        if tight.seconds <= costs.QUICK_SECONDS:
            return
    yield _lattice(reduced, operators, min(_LOOSE, epsilon / 8)).with_error(cut)


def _polar(reduced: Reduced, operators: Sequence[FockOperator]) -> Exact:
    """With at most N photons, χ is e^{−|β|²/2} times a polynomial of degree N in each of β and β̄.

    Gauss–Laguerre nodes in |β|² and equal steps in the angle then make no error at all.
    """
    photons = int(reduced.max_photons)
    radial = [(photons + operator.size + 1) // 2 for operator in operators]
    angles = [photons + (1 if operator.is_diagonal else operator.size) for operator in operators]
    if reduced.is_phase_free and all(operator.is_diagonal for operator in operators):
        angles[0] = 1
    if max(radial) > MAX_RADIAL_NODES:
        raise Declined(_TOO_MANY_NODES)

    def rule(mode: int) -> Rule:
        x, weights = gauss_laguerre(radial[mode])
        nodes = np.outer(np.sqrt(x), np.exp(2j * np.pi * np.arange(angles[mode]) / angles[mode]))
        if operators[mode].is_diagonal:
            return nodes, weights
        return nodes.reshape(-1, 1), np.repeat(weights / angles[mode], angles[mode])

    points = [r * a for r, a in zip(radial, angles, strict=True)]
    rows = [r if p.is_diagonal else n for r, n, p in zip(radial, points, operators, strict=True)]
    misplaced = 4 * sum(map(recurrence_rounding, radial))
    return _on_grid(reduced, operators, points, rows, rule, misplaced, 0.0)


def _lattice(reduced: Reduced, operators: Sequence[FockOperator], tolerance: float) -> Exact:
    """By Poisson's formula, a square lattice of step h adds Tr[ρ D(γ) O D(−γ)] for each γ ≠ 0 of
    the lattice of step π/h. Those terms vanish once γ moves O clear of the state."""
    norm = math.prod(max(operator.norm(2), 1e-300) for operator in operators)
    log_odds = max(math.log(5 * 9**reduced.modes * norm / tolerance), 6.0)
    own = [2 * math.sqrt(operator.size - 1) for operator in operators]
    # Each operator's summed moduli times the area of its domain bounds the gain of its rule.
    gain = math.prod(
        max(p.norm(1), 1e-300) * (r + 4) ** 2 for p, r in zip(operators, own, strict=True)
    )
    log_faint = min(math.log(tolerance / gain), -6.0)
    margin = math.sqrt(2 * (2 - log_faint))
    fade = reduced.fading_radius(log_faint)
    radii = [min(r + margin, fade) for r in own]
    steps = [
        math.pi / (reduced.single(j).reach(log_odds) + math.sqrt(p.size) + math.sqrt(log_odds / 2))
        for j, p in enumerate(operators)
    ]

    def rule(mode: int) -> Rule:
        axis = steps[mode] * np.arange(-(half := int(radii[mode] / steps[mode])), half + 1)
        nodes = axis[:, None] + 1j * axis
        nodes = nodes[np.abs(nodes) <= radii[mode]]
        return nodes[:, None], np.full(nodes.size, steps[mode] ** 2 / math.pi)

    points = [math.ceil(math.pi * (r / h + 1) ** 2) for r, h in zip(radii, steps, strict=True)]
    return _on_grid(reduced, operators, points, points, rule, 0.0, (2 + reduced.modes) * tolerance)


def _on_grid(
    reduced: Reduced,
    operators: Sequence[FockOperator],
    points: Sequence[int],
    rows: Sequence[int],
    rule: Callable[[int], Rule],
    rounding: float,
    error: float,
) -> Exact:
    counts = [operator.count for operator in operators]
    widest = costs.size_of(max(pair) for pair in zip(points[1:], counts[1:], strict=True))
    # The first mode's weights are made a few rows at a time, and the others' are held whole.
    held = (r * c for r, c in zip(rows[1:], counts[1:], strict=True))
    if max(widest, points[0], *held) > MAX_RULE_ENTRIES:
        raise Declined(_TOO_MANY_NODES)
    products = 8 * sum(costs.size_of([*rows[: j + 1], *counts[j:]]) for j in range(len(rows)))
    seconds = costs.seconds(
        calls=150, elements=costs.size_of(points) * len(rows), blas_flops=products
    )
    plain = costs.seconds(steps=2, flops=reduced.matrix.shape[1] / 2)
    seconds += costs.size_of(points) * (plain if _is_single_photons(reduced) else reduced.seconds)
    seconds += sum(r * p.seconds for r, p in zip(rows, operators, strict=True))
    rounding += reduced.characteristic_rounding + sum(points) * UNIT_ROUNDOFF
    rounding += 4 * sum(recurrence_rounding(operator.size) for operator in operators)

    def run(options: Options) -> tuple[np.ndarray, ErrorBound]:
        first, *rules = map(rule, range(len(operators)))
        others = [_weighted(*pair) for pair in zip(operators[1:], rules, strict=True)]
        # Neither adding up the tables nor a pass over the operator's levels may dominate a task.
        fixed = costs.seconds(
            calls=_LEVEL_CALLS * operators[0].size, elements=50 * costs.size_of(counts)
        )
        each, width = seconds / rows[0], max(widest * points[0] / rows[0], counts[0])
        step = max(int(min(max(fixed, costs.TASK_SECONDS) / each, _BLOCK_ENTRIES / width)), 1)
        spans = [slice(start, start + step) for start in range(0, len(first[0]), step)]
        problem = reduced, operators[0], first, others
        total, moduli, time = np.zeros((), complex), np.zeros(()), min(step * each, seconds)
        parts = run_tasks(_slab, problem, spans, options, seconds=time, label="quadrature")
        for part, more in parts:
            total, moduli = total + part, moduli + more
        # What the sum can make of an error of 1 in χ.
        gain = moduli.max() * math.prod(np.abs(w).sum(axis=1).max() for _, w in others)
        shape = tuple(n for operator in operators for n in operator.shape)
        return total.reshape(shape), ErrorBound(quadrature=error, round_off=rounding * float(gain))

    return Exact("quadrature", seconds, run)


def _weighted(operator: FockOperator, rule: Rule) -> Rule:
    """The nodes, with the weight of each row for each of the operators in place of its measure."""
    return rule[0], operator.characteristic(rule[0][:, 0]) * rule[1]


def _slab(
    problem: tuple[Reduced, FockOperator, Rule, Sequence[Rule]], span: slice
) -> tuple[np.ndarray, np.ndarray]:
    """The sum over some rows of the first mode's nodes, and all nodes of the others, which come
    `_weighted`. Also gives the summed moduli of the first mode's weights."""
    reduced, operator, (nodes, areas), others = problem
    rules = [_weighted(operator, (nodes[span], areas[span])), *others]
    values = _characteristic(reduced, [nodes.ravel() for nodes, _ in rules])
    for nodes, weights in reversed(rules):  # Each takes the last axis, and puts its own first.
        rows = values.reshape(-1, *nodes.shape)
        values = weights @ (rows.mean(axis=2) if nodes.shape[1] > 1 else rows[..., 0]).T
    return values.ravel(), np.abs(rules[0][1]).sum(axis=1)


def _choices(grids: Sequence[np.ndarray]) -> np.ndarray:
    """A column for every choice of one number from each grid, with the last grid quickest."""
    columns = np.array(np.meshgrid(*grids, indexing="ij", copy=False), complex)
    return columns.reshape(len(grids), math.prod(grid.size for grid in grids))


def _is_single_photons(reduced: Reduced) -> bool:
    return reduced.is_phase_free and reduced.max_photons == len(reduced.inputs.states)


def _characteristic(reduced: Reduced, grids: Sequence[np.ndarray]) -> np.ndarray:
    """χ at the `_choices` of one β for each mode. Single photons give e^{−|β|²/2} ∏ (1 − |βⱼ|²).

    With only some of its factors that product is still a χ, so it never passes 1.
    """
    if not _is_single_photons(reduced) or sum(abs(g).max() ** 2 for g in grids) > _LARGEST_PLAIN:
        return reduced.characteristic(as_points(_choices(grids)))
    others, last = _choices(grids[:-1]), grids[-1]
    gains = reduced.matrix[::2, ::2] - 1j * reduced.matrix[1::2, ::2]
    # Each photon's βⱼ is turned, so that the last mode enters it with a real gain.
    shifts = others.T @ gains[:-1] * np.exp(-1j * np.angle(gains[-1]))
    out = np.outer(
        np.exp(-np.sum(np.abs(others) ** 2, axis=0) / 2), np.exp(-(np.abs(last) ** 2) / 2)
    )
    _multiply_shifted(shifts, np.abs(gains[-1]), last.real.copy(), last.imag.copy(), out)
    return out.ravel()


@kernel(tiered=True, lean=True)
def _multiply_shifted(
    shifts: np.ndarray, gains: np.ndarray, x: np.ndarray, y: np.ndarray, out: np.ndarray
) -> None:
    """Multiply out[k, i] by ∏ (1 − |βⱼ|²), with βⱼ = shifts[k, j] + gains[j]·(x[i] + i·y[i])."""
    for k in range(len(out)):
        for j in range(gains.size):
            gain, shift = gains[j], shifts[k, j]
            for i in range(x.size):
                re, im = fma(gain, x[i], shift.real), fma(gain, y[i], shift.imag)
                out[k, i] *= fma(-im, im, fma(-re, re, 1.0))
