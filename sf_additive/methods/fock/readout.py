"""The answer to each query from a simulated state, with its error."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from additive_core import costs
from additive_core.results import NO_ERROR, UNIT_ROUNDOFF, ErrorBound
from sf_additive.methods.fock.basis import ranks
from sf_additive.methods.fock.block import FockBlock, joined, squared_rows
from sf_additive.methods.fock.schedule import CostMeter, product_seconds
from sf_additive.methods.fock.simulation import SimulatedState
from sf_additive.model.fock_space import hermite_functions, narrowed
from sf_additive.model.gates import within_a_turn
from sf_additive.model.operators.displacement import recurrence_rounding
from sf_additive.model.operators.one_mode import Factors, FockOperator, Ladder
from sf_additive.queries import program
from sf_additive.queries.expectation import PhotonTotal

Bounded = tuple[np.ndarray, ErrorBound]


def answer(
    query: program.ProgramQuery, epsilon: float, states: list[SimulatedState], meter: CostMeter
) -> Bounded:
    """The value of a query from the state of its light, and then that of its bra."""
    state, modes = states[0], query.light.modes
    match query:
        case program.Mean():
            return _mean(query, state, epsilon, meter)
        case program.Amplitude():
            return _overlap(states[1], state, dict(zip(query.bra.modes, modes, strict=True)), meter)
        case program.AmplitudeTable():
            return _ket(state, dict.fromkeys(modes, query.cutoff), meter)
        case program.QuadratureDensity():
            return _density(query, state, meter)
    assert isinstance(query, program.Purification)
    return _purification(state, modes, meter)


def _mean(query: program.Mean, state: SimulatedState, epsilon: float, meter: CostMeter) -> Bounded:
    total, error = np.zeros((), complex), NO_ERROR
    allowed = epsilon / (4 * sum(abs(coefficient) for coefficient, _ in query.terms) or 1.0)
    # The state ends at this level, so the projector on a click may end there too.
    size = 2 + max((block.basis.high for block in state.blocks), default=0)
    click = FockOperator(size, True, (), np.sign(np.arange(size))[None] + 0j)
    for coefficient, bare in query.terms:
        factors = {**bare, **dict.fromkeys(query.clicks, click)}
        value, own = expectation(state, factors, query.totals, allowed, meter)
        total = total + coefficient * value
        rounding = (len(query.terms) + 4) * UNIT_ROUNDOFF * float(np.abs(value).max())
        error += (own + ErrorBound(round_off=rounding)) * abs(coefficient)
    return np.asarray(total), error


def expectation(
    state: SimulatedState,
    factors: Factors,
    totals: Sequence[PhotonTotal],
    allowed: float,
    meter: CostMeter,
) -> Bounded:
    """⟨⊗ factors⟩, with the axes of the factors and then one for each photon total.

    `allowed` is the error that a proof may charge for the levels above the cutoff.
    """
    counted = state.holding(mode for total in totals for mode in total.weights)
    blocks = [block for block in state.holding(factors) if block not in counted]
    blocks += [_together(counted, state.tolerance, meter)] if counted else []
    value, error, owners = np.ones((), complex), NO_ERROR, []
    for block in blocks:
        own = {mode: factor for mode, factor in factors.items() if mode in block.modes}
        own_totals = totals if block is blocks[-1] else ()
        part, doubt = _in_block(block, own, own_totals, allowed / len(blocks), meter)
        largest, size = float(np.abs(value).max()), float(np.abs(part).max())
        error = error * (size + doubt.total) + doubt * largest
        value = np.multiply.outer(value, part)
        owners += [list(factors).index(m) for m, f in own.items() for _ in f.shape]
    order = [*np.argsort(owners, kind="stable").tolist(), *range(len(owners), value.ndim)]
    return value.transpose(order), error


def _together(blocks: Sequence[FockBlock], tolerance: float, meter: CostMeter) -> FockBlock:
    """One normalised block for several. Those given stay as they are."""
    block = joined(blocks, tolerance, meter)
    if len(blocks) > 1:
        block.normalise()
    return block


def _in_block(
    block: FockBlock,
    factors: Factors,
    totals: Sequence[PhotonTotal],
    allowed: float,
    meter: CostMeter,
) -> Bounded:
    """Factors with one band act on each state alone. The others need their modes as an array."""
    counts, levels, populations = block.basis.counts, block.basis.high + 1, block.populations()
    passes = 2.5 * block.rank + 5 * len(factors)
    meter.spend(costs.seconds(calls=15, elements=passes * block.basis.size))
    weights, moved = np.ones(block.basis.size, complex), np.zeros((len(counts), 1), counts.dtype)
    squares, adjoint_squares = populations.copy(), populations.copy()
    tables: list[tuple[np.ndarray, int]] = []
    matrices: dict[int, FockOperator] = {}
    norm, doubt, powers = 1.0, 0.0, []
    for mode, factor in factors.items():
        n = counts[axis := block.modes.index(mode)]
        if isinstance(factor, Ladder):
            band = _band(factor, levels).take(n)
            weights *= band
            squares *= np.abs(band) ** 2
            adjoint_squares *= np.abs(_band(factor.adjoint(), levels).take(n)) ** 2
            powers.append((factor.p, factor.q))
            moved[axis] = factor.p - factor.q
            continue
        size = factor.norm(2)
        norm, doubt = norm * size, doubt * (size + factor.error) + norm * factor.error
        if factor.is_diagonal and not factor.shape:
            weights *= np.append(factor.diagonals()[0], 0).take(n, mode="clip")
        elif factor.is_diagonal and factor.matrices is None:
            tables.append((n, factor.size))
        else:
            matrices[axis] = factor
    for total in totals:
        terms = (
            k * counts[block.modes.index(m)].astype(object if abs(k) >> 40 else np.int64)
            for m, k in total.weights.items()
        )
        tables.append((sum(terms, np.zeros(block.basis.size, np.int64)), total.size))

    if matrices:
        assert not tables, "No query mixes tables of counts with matrices."
        value = _with_matrices(block, weights, moved, matrices, meter)
    elif moved.any():
        rows = np.flatnonzero(weights)
        bra = block.at(counts[:, rows] + moved, range(len(counts)))
        weights[rows] *= np.sum(bra.conj() * block.psi[rows], 1)
        value = _tabulated(weights, tables)
    else:
        value = _tabulated(weights * populations, tables)
    typical = math.sqrt(max(squares.sum(), adjoint_squares.sum()))
    if max(map(sum, zip(*powers, strict=True)), default=0) > block.accuracy.most:
        return np.zeros_like(value), NO_ERROR  # It takes more photons than there are.
    error = block.accuracy.of_moment(powers, typical, levels - 1, allowed / (norm + doubt or 1.0))
    steps = block.psi.size + 8 * levels * len(factors) + sum(f.size**1.5 for f in matrices.values())
    rounding = typical * (doubt + 2 * norm * (steps + 4 * sum(map(sum, powers))) * UNIT_ROUNDOFF)
    return value, error * (norm + doubt) + ErrorBound(round_off=rounding)


def _band(factor: Ladder, levels: int) -> np.ndarray:
    """⟨n − q + p| a†ᵖ Φⁿ aᑫ |n⟩ for n < `levels`."""
    return np.append(np.zeros(factor.q), factor._band(np.arange(levels)))


def _tabulated(values: np.ndarray, tables: Sequence[tuple[np.ndarray, int]]) -> np.ndarray:
    """Add up the values of the states by their index on each axis, if it is in range."""
    if not tables:
        return np.asarray(values.sum())
    inside, flat = np.ones(values.size, bool), np.zeros(values.size, np.int64)
    for index, size in tables:
        inside &= (index >= 0) & (index < size)
        flat = flat * size + np.where(inside, index, 0).astype(np.int64)
    table = np.zeros([size for _, size in tables], complex)
    np.add.at(table.reshape(-1), flat[inside], values[inside])
    return table


def _with_matrices(
    block: FockBlock,
    weights: np.ndarray,
    moved: np.ndarray,
    matrices: Mapping[int, FockOperator],
    meter: CostMeter,
) -> np.ndarray:
    """Single operators act on the ket. Arrays of them read what is left, a density matrix."""
    counts, rows = block.basis.counts, np.flatnonzero(weights)
    sizes = {axis: min(f.size, block.basis.high + 1) for axis, f in matrices.items()}
    # The bra and the ket stand side by side, with one more mode that tells them apart.
    sides = np.repeat(np.arange(2, dtype=counts.dtype), [len(block.psi), rows.size])
    both = np.vstack([np.hstack([counts, counts[:, rows] + moved]), sides])
    psi = np.vstack([block.psi, weights[rows, None] * block.psi[rows]])
    bra, ket = _as_array(both, psi, {len(counts): 2, **sizes}, meter)
    read = [i for i, factor in enumerate(matrices.values()) if factor.shape]
    for i, factor in enumerate(matrices.values()):
        if not factor.shape:
            matrix = factor.cut(ket.shape[i]).dense()[0]
            meter.spend(product_seconds(len(matrix), len(matrix), ket.size // len(matrix)))
            ket = np.moveaxis(np.tensordot(matrix, ket, (1, i)), 0, i)
    summed = [i for i in range(ket.ndim) if i not in read]
    side = math.prod(ket.shape[i] for i in read)
    meter.spend(product_seconds(side, ket.size // side, side), side**2)
    value = np.tensordot(ket, bra.conj(), (summed, summed))
    for done, factor in enumerate(f for f in matrices.values() if f.shape):
        entries = np.moveaxis(value, len(read) - done, 1)
        padding = [(0, factor.size - len(entries))] * 2 + [(0, 0)] * (entries.ndim - 2)
        value = factor.read(np.pad(entries, padding))
    return value.reshape([n for factor in matrices.values() for n in factor.shape])


def _as_array(
    counts: np.ndarray, psi: np.ndarray, sizes: Mapping[int, int], meter: CostMeter
) -> np.ndarray:
    """Ψ with an axis for each row of `counts` in `sizes`. The other modes go into its columns."""
    inside = np.all([counts[axis] < size for axis, size in sizes.items()], axis=0)
    counts = counts[:, inside]
    rest = ranks(counts, [axis for axis in range(len(counts)) if axis not in sizes])[0]
    distinct, places = np.unique(rest, return_inverse=True)
    shape = *sizes.values(), max(distinct.size, 1)
    meter.reshape(len(counts) - len(sizes) + 1, math.prod(shape), psi.shape[1])
    array = np.zeros((*shape, psi.shape[1]), complex)
    array[(*counts[list(sizes)], places)] = psi[inside]
    return array.reshape(*sizes.values(), -1)


def _density(query: program.QuadratureDensity, state: SimulatedState, meter: CostMeter) -> Bounded:
    """The density of homodyne outcomes: the squared norm that each would leave."""
    (block,), (mode,), points = state.holding(query.seen), query.seen, query.points
    size, pieces = block.basis.high + 1, block.pieces([block.modes.index(mode)], meter)
    meter.spend(product_seconds(points.size, 1, block.psi.size), size * points.size)
    turns = np.exp(-1j * within_a_turn(query.angle) * np.arange(size))
    bras = hermite_functions(points / math.sqrt(2), size).T * turns
    values = np.zeros(points.size)
    for piece in pieces:
        values += squared_rows(bras[:, : len(piece)] @ narrowed(piece))
    accuracy = dataclasses.replace(block.accuracy)
    accuracy.follow_homodyne(size - 1)
    accuracy.round_off += 4 * math.sqrt(size) * recurrence_rounding(size + block.rank)
    total = accuracy.distance * (2 * math.sqrt(values.max()) + accuracy.distance) + accuracy.residue
    return values / math.sqrt(2), accuracy.bound(1).scaled_to(total / math.sqrt(2))


def _purification(state: SimulatedState, modes: Sequence[int], meter: CostMeter) -> Bounded:
    """Ψ of shape (cutoffs..., rank), and a bound on the trace norm of ΨΨ† − ρ."""
    block = _together(state.holding(modes), state.tolerance, meter)
    populations, sizes, lost = block.populations(), {}, 0.0
    for axis in map(block.modes.index, modes):
        tails = np.cumsum(np.bincount(block.basis.counts[axis], populations)[::-1])
        cut = min(int(np.searchsorted(tails, state.tolerance**2, "right")), tails.size - 1)
        sizes[axis], lost = tails.size - cut, lost + (tails[cut - 1] if cut else 0.0)
    error = block.accuracy.bound(2) + ErrorBound(truncation=2 * math.sqrt(lost))
    return _as_array(block.basis.counts, block.psi, sizes, meter), error


def _ket(state: SimulatedState, sizes: Mapping[int, int], meter: CostMeter) -> Bounded:
    """The amplitudes below `sizes` of a pure state on these modes."""
    array, modes = np.ones((), complex), []
    for block in state.blocks:
        own = {axis: sizes[mode] for axis, mode in enumerate(block.modes)}
        part = _as_array(block.basis.counts, block.psi, own, meter) if own else block.psi[0]
        array = np.multiply.outer(array, part[..., 0])
        modes += block.modes
    return array.transpose([modes.index(mode) for mode in sizes]), _in_norm(state)


def _overlap(
    bra: SimulatedState, ket: SimulatedState, partner: Mapping[int, int], meter: CostMeter
) -> Bounded:
    """⟨bra|ket⟩ of two pure states, where `partner` gives the ket's mode for each of the bra's."""
    islands, error = [set(block.modes) for block in ket.blocks], _in_norm(bra) + _in_norm(ket)
    for block in bra.blocks:
        own = {partner[mode] for mode in block.modes}
        met = own.union(*(island for island in islands if island & own))
        islands = [met, *(island for island in islands if not island & own)]
    value = math.prod(block.psi[0, 0] for block in ket.blocks if not block.modes)
    value *= math.prod(block.psi[0, 0].conj() for block in bra.blocks if not block.modes)
    for island in filter(None, islands):
        whole = joined(kets := ket.holding(sorted(island)), ket.tolerance, meter)
        meter.reshape(len(whole.modes), whole.basis.size, 1)
        kept, terms = np.arange(whole.basis.size), whole.psi[:, 0]
        for block in bra.holding(mode for mode in partner if partner[mode] in island):
            counts = whole.basis.counts[[whole.modes.index(partner[mode]) for mode in block.modes]]
            terms = terms * block.at(counts.take(kept, axis=1), range(len(counts)))[:, 0].conj()
            kept, terms = kept[terms != 0], terms[terms != 0]  # A Fock state leaves few.
        value *= terms.sum()
        rounding = (terms.size + 8 * len(whole.modes) + 4) * UNIT_ROUNDOFF
        error += ErrorBound(truncation=ket.tolerance * (len(kets) > 1), round_off=rounding)
    return np.asarray(value, complex), error


def _in_norm(state: SimulatedState) -> ErrorBound:
    return ErrorBound.sum(block.accuracy.bound(1) for block in state.blocks)
