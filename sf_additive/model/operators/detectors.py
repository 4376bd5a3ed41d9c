"""Move the gates in front of a detector into the observable."""

import cmath
import math
from collections.abc import Sequence

import numpy as np
from scipy.stats import binom, nbinom

from additive_core.errors import UnsupportedError
from sf_additive.model import fock_space, gates
from sf_additive.model.operators.algebra import Observable, product, terms_of
from sf_additive.model.operators.factors import IDENTITY, Factor, FockOperator, Ladder
from sf_additive.model.states.tensor import MAX_CUTOFF

MAX_PROBE_ENTRIES = 2**25

_LOWER, _RAISE = product({0: Ladder(0, 1)}), product({0: Ladder(1, 0)})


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
        terms = [(value, factors.get(0, IDENTITY)) for value, factors in terms_of(total)]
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
