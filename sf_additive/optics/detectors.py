"""Move the gates in front of a detector into the observable."""

import cmath
import math
from collections.abc import Sequence

import numpy as np
from scipy.stats import binom

from additive_core.errors import UnsupportedError
from sf_additive.optics import fock_space, gates
from sf_additive.optics.algebra import Observable, product, terms_of
from sf_additive.optics.factors import IDENTITY, Factor, Ladder, Probe
from sf_additive.optics.states.tensor import MAX_CUTOFF

MAX_PROBE_ENTRIES = 2**25

_LOWER, _RAISE = product({0: Ladder(0, 1)}), product({0: Ladder(1, 0)})


def ladder_before(
    ladder: Ladder, history: Sequence[gates.OneModeGate]
) -> list[tuple[complex, Factor]] | None:
    """The sum that `ladder` becomes in the Heisenberg picture; None if it has no closed form."""
    observable = product({0: ladder})
    for gate in reversed(history):
        images = []
        for value, factors in terms_of(observable):
            image = _ladder_image(factors.get(0, IDENTITY), gate)  # type: ignore[arg-type]
            if image is None:
                return None
            images.append(value * image)
        observable = sum(images, Observable({}))
    return [(value, factors.get(0, IDENTITY)) for value, factors in terms_of(observable)]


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


def probe_before(probe: Probe, history: Sequence[gates.OneModeGate], cutoff: int) -> Probe:
    """The operators in the Heisenberg picture, for a state that lies below `cutoff`."""
    for position in reversed(range(len(history))):
        gate = history[position]
        if probe.is_diagonal and isinstance(gate, gates.Rotate | gates.Kerr):
            continue
        limit = cutoff if all(map(gates.adds_no_photons, history[:position])) else None
        if isinstance(gate, gates.Loss):
            probe = _before_loss(probe, gate, limit)
        else:
            basis, lost = basis_before(probe.size, [gate])
            basis = basis[:limit]
            _check_entries(probe.count * max(len(basis), probe.size) ** 2)
            matrices = basis @ probe.dense() @ basis.conj().T
            if probe.is_hermitian:
                matrices = (matrices + matrices.conj().swapaxes(1, 2)) / 2
            defect = probe.defect + 3 * lost * probe.norm(2)
            probe = Probe(len(basis), False, probe.shape, matrices, defect)
    return probe


def basis_before(size: int, history: Sequence[gates.OneModeGate]) -> tuple[np.ndarray, float]:
    """The columns U†|n⟩ for n < `size` and a unitary history U, with their defect."""
    basis, defect = np.eye(size, dtype=complex), 0.0
    for gate in reversed(history):
        basis, lost = fock_space.apply(gates.inverse(gate), basis)
        defect += lost
    return basis, defect


def _before_loss(probe: Probe, gate: gates.Loss, limit: int | None) -> Probe:
    gain, size = 1 + gate.noise, probe.size
    transmission = gate.transmission / gain
    # From level n, the chance to fall among the levels that the operators read.
    reach = np.sqrt(binom.cdf(size - 1, np.arange(max(MAX_CUTOFF, size) + 1), transmission))
    wider = max(int(np.argmax(reach <= max(fock_space.TOLERANCE, reach[-1]))), size)
    lost = 2 * float(reach[wider])
    if limit is not None and (limit < wider or reach[wider] > fock_space.TOLERANCE):
        wider, lost = limit, 0.0
    diagonal = probe.is_diagonal
    _check_entries(probe.count * max(wider, size) ** (1 if diagonal else 2))
    matrices = probe.diagonals() if diagonal else probe.dense()

    def block(array: np.ndarray, start: int, count: int) -> np.ndarray:
        span = slice(start, start + count)
        return array[:, span] if diagonal else array[:, span, span]

    def weights(row: np.ndarray) -> np.ndarray:
        return row**2 if diagonal else np.outer(row, row)

    if gain > 1:
        amplified, matrices = matrices, np.zeros_like(matrices)
        for k, row in fock_space.gain_kraus(gain, size, size):
            block(matrices, 0, size - k)[:] += block(amplified, k, size) * weights(row[: size - k])
    out = np.zeros((probe.count, *(wider,) * (matrices.ndim - 1)), complex)
    for k, row in fock_space.loss_kraus(transmission, wider):
        count = min(size, wider - k)
        block(out, k, count)[:] += block(matrices, 0, count) * weights(row[:count])
    defect = probe.defect + (lost + fock_space.TOLERANCE) * probe.norm(2)
    return Probe(wider, diagonal, probe.shape, out, defect)


def _check_entries(entries: int) -> None:
    if entries > MAX_PROBE_ENTRIES:
        raise UnsupportedError(
            f"Behind the non-Gaussian gates at the output, this table takes {entries:,} matrix "
            f"entries and the limit is {MAX_PROBE_ENTRIES:,}. Ask for a smaller cutoff."
        )
