"""What cutting the Fock space does to a term, and moving the term before the last gates."""

import math
from collections.abc import Sequence

import numpy as np

from additive_core.errors import UnsupportedError
from additive_core.results import NO_ERROR, ErrorBound
from sf_additive.model import fock_space, gates
from sf_additive.model.channels.rounding import STEP
from sf_additive.model.linear import Model
from sf_additive.model.operators import detectors
from sf_additive.model.operators.algebra import expanded
from sf_additive.model.operators.factors import (
    IDENTITY,
    MAX_BESIDE,
    Factor,
    Factors,
    FockOperator,
    Ladder,
    Term,
    between,
    degree_of,
    operator_norm,
)
from sf_additive.model.reduced import Reduced
from sf_additive.model.states.base import DEGREES, MAX_DEGREE, error_moment
from sf_additive.model.states.tensor import MAX_CUTOFF, Tensor

# The norm of the part of the state that the operators behind the last gates need not reach.
NEGLECTED = 1e-13


def projector_on(ket: Tensor) -> FockOperator:
    """|φ⟩⟨φ| for a one-mode ket Ψ that was cut short of the true φ = Ψ + Δ.

    The difference is |φ⟩⟨Δ| + |Δ⟩⟨Ψ|.
    """
    held, lost = np.transpose([(1.0, ket.error), *map(ket.norms, range(1, MAX_BESIDE + 1))])
    tails = between(2 * held + lost, lost)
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
    if not (degree := degree_of(factors)):
        return 2 * size * error + (
            ErrorBound(truncation=size - exact) if size > exact else NO_ERROR
        )
    # Rounding in the channel moves no weight to high photon numbers; truncation may have.
    typical, lost = _typical_moment(reduced, degree), 0.0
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
        if not factors.get(mode, IDENTITY).is_diagonal:
            raise counting_only(label)
    modes = [mode for mode in factors if mode in model.last_gates]
    if not modes:
        return [(1, factors)], NO_ERROR
    images: dict[int, Sequence[tuple[complex, Factor]]] = {}
    distance = rounding = 0.0
    for mode in modes:
        factor, history = factors[mode], model.last_gates[mode]
        image = detectors.ladder_before(factor, history) if isinstance(factor, Ladder) else None
        if image is None:
            cutoff = model.reduced([mode]).cutoff(NEGLECTED**2)
            distance += NEGLECTED
            if isinstance(factor, Ladder):
                factor, lost = _on_reached_levels(factor, model, mode, cutoff)
                distance += lost
            image = [(1, detectors.operator_before(factor, history, int(min(cutoff, 2**30))))]
        elif sum(not gates.keeps_phase_symmetry(gate) for gate in history) > 1:
            # Gates that undo each other cancel digits in the coefficients of the image.
            rounding += 2 * STEP * len(history) * degree_of({mode: factor})
        images[mode] = image
    terms = expanded(factors, images)
    error = ErrorBound(
        truncation=2 * distance * _moment_bound_after(model, factors) if distance else 0.0,
        round_off=rounding * _without_cancellation(model, factors) if rounding else 0.0,
    )
    return terms, error * operator_norm(factors) if error.total else NO_ERROR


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
    degree, log_size = degree_of(factors), 0.0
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
    if not (degree := degree_of(factors)):
        return 1.0
    largest = 0.0
    for mode, factor in factors.items():
        if isinstance(factor, Ladder) and factor.degree:
            single = model.reduced([mode])
            growth = np.log([single.growth(int(d)) for d in DEGREES])
            for gate in model.last_gates.get(mode, ()):
                growth = fock_space.growth_after(gate, growth)
            largest = max(largest, growth[degree] if degree <= MAX_DEGREE else 700)
    return math.exp(min(largest, 700))
