"""Move a term before the last gates, and bound what cutting the Fock space does to it."""

import cmath
import math
from collections.abc import Sequence

import numpy as np
from scipy.stats import binom, nbinom

from additive_core.errors import UnsupportedError
from additive_core.results import NO_ERROR, ErrorBound
from sf_additive.model import fock_space, gates
from sf_additive.model.channels.rounding import STEP
from sf_additive.model.linear import Model
from sf_additive.model.operators import one_mode
from sf_additive.model.operators.algebra import Observable, expanded, product, terms_of
from sf_additive.model.operators.one_mode import Factor, Factors, FockOperator, Ladder, Term
from sf_additive.model.reduced import Reduced
from sf_additive.model.states.base import DEGREES, MAX_DEGREE, error_moment
from sf_additive.model.states.tensor import MAX_CUTOFF, Tensor

# The norm of the part of the state that the operators behind the last gates need not reach.
NEGLECTED = 1e-13
MAX_PROBE_ENTRIES = 2**25

_LOWER, _RAISE = product({0: Ladder(0, 1)}), product({0: Ladder(1, 0)})


def projector_on(ket: Tensor) -> FockOperator:
    """|φ⟩⟨φ| for a one-mode ket Ψ that was cut short of the true φ = Ψ + Δ.

    The difference is |φ⟩⟨Δ| + |Δ⟩⟨Ψ|.
    """
    degrees = range(1, one_mode.MAX_BESIDE + 1)
    held, lost = np.transpose([(1.0, ket.error), *map(ket.norms, degrees)])
    tails = one_mode.between(2 * held + lost, lost)
    return FockOperator.of_matrix(ket.psi @ ket.psi.conj().T, 2 * ket.error, tails)


def state_error(model: Model, distance: float) -> ErrorBound:
    """The parts of `Model.error` or `Model.error_of`."""
    cut = model.truncation_error
    return ErrorBound(truncation=cut, round_off=max(distance - cut, 0.0))


def model_error(model: Model, reduced: Reduced, factors: Factors) -> ErrorBound:
    """What the errors of the model and of the operators can do to ⟨⊗ factors⟩.

    It is infinite if the covariance has lost its narrow axis to rounding.
    """
    operators = [f for f in factors.values() if isinstance(f, FockOperator)]
    norms = [operator.norm(2) for operator in operators]
    exact = math.prod(norms)
    size = math.prod(norm + operator.error for norm, operator in zip(norms, operators, strict=True))
    error = state_error(model, model.error_of(reduced))
    if math.isinf(error.total):
        return error
    if not (degree := one_mode.degree_of(factors)):
        of_operators = ErrorBound(truncation=size - exact) if size > exact else NO_ERROR
        return 2 * size * error + of_operators
    # Rounding in the channel moves no weight to high photon numbers; truncation may have.
    typical, cut = _typical_moment(reduced, degree), 0.0
    if model.truncation_error:
        orders = degree * np.arange(1, 5)
        norms_at = [math.log(2 * reduced.growth(int(order))) for order in orders]
        lost = error_moment(model.truncation_error, degree, orders, np.array(norms_at))
        cut = model.truncation_error * lost
    if residue := sum(state.residue for state in model.inputs.states):
        cut += residue * reduced.growth(degree)
    return 2 * size * typical * error + ErrorBound(truncation=size * cut + (size - exact) * typical)


def _typical_moment(reduced: Reduced, degree: int) -> float:
    """`Reduced.growth` of the modelled state, from the tails of its photon counts."""
    singles = [reduced.single(mode) for mode in range(reduced.modes)]
    norms = np.array([1, 1e-2, 1e-5, 1e-10, 1e-20])
    levels = np.array([max(s.cutoff(n * n / len(singles)) for s in singles) for n in norms[1:]])
    with np.errstate(over="ignore"):
        shells = float(norms[:-1] @ (levels + degree) ** (degree / 2))
    beyond = math.sqrt(norms[-1] * reduced.growth(2 * degree))
    return min(shells + beyond, reduced.growth(degree))


def before_last_gates(model: Model, factors: Factors) -> tuple[list[Term], ErrorBound]:
    """The terms that ⊗ `factors` is at the end of the channel, and the error of that."""
    for mode, label in model.counted_only.items():
        if not factors.get(mode, one_mode.IDENTITY).is_diagonal:
            raise counting_only(label)
    modes = [mode for mode in factors if mode in model.last_gates]
    if not modes:
        return [(1, factors)], NO_ERROR
    images: dict[int, Sequence[tuple[complex, Factor]]] = {}
    distance = rounding = 0.0
    for mode in modes:
        factor, history = factors[mode], model.last_gates[mode]
        image = ladder_before(factor, history) if isinstance(factor, Ladder) else None
        if image is None:
            cutoff = model.reduced([mode]).cutoff(NEGLECTED**2)
            distance += NEGLECTED
            if isinstance(factor, Ladder):
                factor, lost = _on_reached_levels(factor, model, mode, cutoff)
                distance += lost
            image = [(1, operator_before(factor, history, int(min(cutoff, 2**30))))]
        elif sum(not gates.keeps_phase_symmetry(gate) for gate in history) > 1:
            # Gates that undo each other cancel digits in the coefficients of the image.
            rounding += 2 * STEP * len(history) * one_mode.degree_of({mode: factor})
        images[mode] = image
    terms = expanded(factors, images)
    error = ErrorBound(
        truncation=2 * distance * _moment_bound_after(model, factors) if distance else 0.0,
        round_off=rounding * _without_cancellation(model, factors) if rounding else 0.0,
    )
    return terms, error * one_mode.operator_norm(factors) if error.total else NO_ERROR


def counting_only(label: str) -> UnsupportedError:
    return UnsupportedError(
        f"{label} is supported only before photon counting, and this query sees the phases of its "
        "modes. Probabilities and photon numbers do not."
    )


def _on_reached_levels(
    ladder: Ladder, model: Model, mode: int, cutoff: float
) -> tuple[FockOperator, float]:
    """The ladder on the levels that the last gates reach from below `cutoff`, and the norm lost."""
    if not ladder.phi:
        return ladder.truncated(max(ladder.p, ladder.q) + 1), 0.0
    if cutoff > MAX_CUTOFF:
        raise fock_space.too_bright()
    # The state lies below a multiple of this mixture, whose weights fall as its own tail does.
    single = model.reduced([mode])
    weights = np.full(int(cutoff), NEGLECTED)
    for size in np.geomspace(NEGLECTED, 1, 27)[1:]:
        weights[: int(single.cutoff((size / 4) ** 2))] = size
    psi, lost = np.diag(weights + 0j), 0.0
    for gate in model.last_gates[mode]:
        psi, more = fock_space.apply(gate, psi)
        lost += more
    return ladder.truncated(len(psi)), lost * math.sqrt(cutoff)


def _without_cancellation(model: Model, factors: Factors) -> float:
    """A bound on the moment behind the last gates, were every term of its image positive."""
    degree, log_size = one_mode.degree_of(factors), 0.0
    for mode, factor in factors.items():
        if isinstance(factor, Ladder) and factor.degree:
            history = model.last_gates.get(mode, ())
            order = min(degree << sum(isinstance(g, gates.Cubic) for g in history), MAX_DEGREE)
            size = _typical_moment(model.reduced([mode]), order) ** (1 / order)
            for gate in history:
                match gate:
                    case gates.Squeeze():
                        size *= math.exp(abs(gate.zeta))
                    case gates.Displace():
                        size += abs(gate.alpha)
                    case gates.Cubic():
                        size += 2 * abs(gate.gamma) * size * size
                    case gates.Loss():
                        size += math.sqrt(gate.noise * order)
            log_size += factor.degree * math.log(size)
    return math.exp(min(log_size, 700))


def _moment_bound_after(model: Model, factors: Factors) -> float:
    """`Reduced.growth` behind the last gates."""
    degree, largest = one_mode.degree_of(factors), 0.0
    for mode, factor in factors.items():
        if isinstance(factor, Ladder) and factor.degree:
            single = model.reduced([mode])
            growth = np.log([single.growth(int(d)) for d in DEGREES])
            for gate in model.last_gates.get(mode, ()):
                growth = fock_space.growth_after(gate, growth)
            largest = max(largest, growth[degree] if degree <= MAX_DEGREE else 700)
    return math.exp(min(largest, 700))


def ladder_before(
    ladder: Ladder, history: Sequence[gates.OneModeGate]
) -> list[tuple[complex, Factor]] | None:
    """The sum that `ladder` becomes in the Heisenberg picture; None if it has no closed form."""
    terms: list[tuple[complex, Factor]] = [(1, ladder)]
    for gate in reversed(history):
        total = Observable({})
        for value, factor in terms:
            if not isinstance(factor, Ladder) or (image := _ladder_image(factor, gate)) is None:
                return None
            total += value * image
        terms = [(value, factors.get(0, one_mode.IDENTITY)) for value, factors in terms_of(total)]
    return terms


def _ladder_image(ladder: Ladder, gate: gates.OneModeGate) -> Observable | None:
    p, q, phi = ladder.p, ladder.q, ladder.phi
    if isinstance(gate, gates.Rotate):
        return product({0: ladder}, cmath.exp(1j * gate.angle * (q - p)))
    if isinstance(gate, gates.Kerr):
        turned = Ladder(p, q, phi * cmath.exp(2j * gate.kappa * (q - p)))
        return product({0: turned}, cmath.exp(1j * gate.kappa * (q * q - p * p)))
    if isinstance(gate, gates.Loss):
        # Average the normal symbol ᾱᵖ αᑫ e^{(Φ−1)|α|²} over the thermal displacement.
        g = 1 / (1 + gate.noise * (1 - phi))
        after = 1 - gate.transmission * (1 - phi) * g
        total = Observable({})
        for k in range(min(p, q) + 1):
            weight = math.comb(p, k) * math.perm(q, k) * g * (gate.noise * g) ** k
            weight *= (math.sqrt(gate.transmission) * g) ** (p + q - 2 * k)
            total += product({0: Ladder(p - k, q - k, after)}, weight)
        return total
    if phi != 1:
        return None
    if isinstance(gate, gates.Displace):
        image = _LOWER + gate.alpha
    elif isinstance(gate, gates.Squeeze):
        u, v = gates.squeezer(gate.zeta)
        image = u * _LOWER + v * _RAISE
    else:
        image = _LOWER + 0.5j * gate.gamma * (_LOWER + _RAISE) ** 2
    return image.adjoint() ** p * image**q


def operator_before(
    operator: FockOperator, history: Sequence[gates.OneModeGate], cutoff: int
) -> FockOperator:
    """The operators in the Heisenberg picture, for a state that lies below `cutoff`."""
    for position in reversed(range(len(history))):
        gate = history[position]
        if operator.is_diagonal and isinstance(gate, gates.Rotate | gates.Kerr):
            continue
        limit = cutoff if all(map(gates.adds_no_photons, history[:position])) else None
        if isinstance(gate, gates.Loss):
            operator = _before_loss(operator, gate, limit)
        else:
            basis, lost = basis_before(operator.size, [gate])
            basis = basis[:limit]
            _check_entries(operator.count * max(len(basis), operator.size) ** 2)
            matrices = basis @ operator.dense() @ basis.conj().T
            if operator.is_hermitian:
                matrices = (matrices + matrices.conj().swapaxes(1, 2)) / 2
            error = operator.error + 3 * lost * operator.norm(2)
            operator = FockOperator(len(basis), False, operator.shape, matrices, error)
    return operator


def basis_before(size: int, history: Sequence[gates.OneModeGate]) -> tuple[np.ndarray, float]:
    """The columns U†|n⟩ for n < `size` and a unitary history U, with their error."""
    basis, error = np.eye(size, dtype=complex), 0.0
    for gate in reversed(history):
        basis, lost = fock_space.apply(gates.inverse(gate), basis)
        error += lost
    return basis, error


def _before_loss(operator: FockOperator, gate: gates.Loss, limit: int | None) -> FockOperator:
    gain, size = 1 + gate.noise, operator.size
    transmission = gate.transmission / gain
    # From level n, the chance to fall among the levels that the operators read.
    reach = np.sqrt(binom.cdf(size - 1, np.arange(max(MAX_CUTOFF, size) + 1), transmission))
    wider = max(int(np.argmax(reach <= max(fock_space.TOLERANCE, reach[-1]))), size)
    lost = 2 * float(reach[wider])
    if limit is not None and (limit < wider or reach[wider] > fock_space.TOLERANCE):
        wider, lost = limit, 0.0
    diagonal = operator.is_diagonal
    _check_entries(operator.count * max(wider, size) ** (1 if diagonal else 2))
    # The amplitudes from one level to another, of the amplifier and of the loss before it.
    n = np.arange(size)
    stages = [np.sqrt(nbinom.pmf(n[:, None] - n, n + 1, 1 / gain))]
    stages.append(np.sqrt(binom.pmf(n[:, None], range(wider), transmission)))

    def moved(band: np.ndarray, offset: int) -> np.ndarray:
        """Both keep a matrix element's distance from the diagonal."""
        for each in stages:
            band = band @ (each[offset:, offset:] * each[: size - offset, : each.shape[1] - offset])
        return band

    if diagonal:
        out = moved(operator.diagonals(), 0)
    else:
        out, matrices = np.zeros((operator.count, wider, wider), complex), operator.dense()
        for k in range(1 - min(size, wider), min(size, wider)):
            rows = np.arange(max(-k, 0), wider - max(k, 0))
            out[:, rows, rows + k] = moved(matrices.diagonal(k, 1, 2), abs(k))
    error = operator.error + (lost + fock_space.TOLERANCE) * operator.norm(2)
    return FockOperator(wider, diagonal, operator.shape, out, error)


def _check_entries(entries: int) -> None:
    if entries > MAX_PROBE_ENTRIES:
        raise UnsupportedError(
            f"Behind the non-Gaussian gates at the output, this table takes {entries:,} matrix "
            f"entries and the limit is {MAX_PROBE_ENTRIES:,}. Ask for a smaller cutoff."
        )
