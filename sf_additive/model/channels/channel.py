"""The Gaussian channel between the inputs and the detectors."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from additive_core.jit import kernel
from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model import gates
from sf_additive.model.channels.rounding import MAX_STRETCH, Wear, too_squeezed
from sf_additive.model.kernels.products import complex_form, quadrature_rows, real_form


class Channel:
    """r ↦ X r + mean + noise, built gate by gate at a cost of O(modes) for a two-mode gate.

    Attributes:
        transfer: The complex matrix T of a passive channel; None once it has squeezed.
        matrix: X, once `transfer` is None.
        shift: The mean, as complex amplitudes.
        excess: The covariance that vacuum inputs would give, less the identity while the channel
            is passive, where it is classical noise, and less XXᵀ after that. None for zero. XXᵀ is
            not stored, since squeezing that is undone would cancel twice as many digits in it.
        is_unitary: If so, the channel is e^{i·phase} D(shift) G with ⟨0|G|0⟩ > 0.
        wear: What bounds the errors of all these.
        gates: Those that it was built from, without the displacements.
    """

    def __init__(self, modes: int) -> None:
        self.modes = modes
        self.transfer: np.ndarray | None = np.eye(modes, dtype=complex)
        self.matrix = np.empty((0, 0))
        self.shift = np.zeros(modes, complex)
        self.excess: np.ndarray | None = None
        self.is_unitary = True
        self.phase = 0.0
        self.wear = Wear(modes)
        self.gates: list[gates.Gate] = []
        self._is_shifted = False
        self._pairs: np.ndarray | None = None  # Z in G|0⟩ ∝ exp(a†ᵀZa†/2)|0⟩, for the phase.

    def rows(self, modes: Sequence[int]) -> np.ndarray:
        """The rows of X for these modes."""
        if self.transfer is None:
            return np.asarray(self.matrix[quadrature_rows(list(modes))])
        return real_form(self.transfer[list(modes)])

    def apply(self, gate: gates.Gate) -> None:
        """Append a Gaussian gate."""
        if not isinstance(gate, gates.Displace):
            self.gates.append(gate)
        match gate:
            case gates.Passive():
                self._passive(gate.modes, gate.matrix, gate.is_unitary)
                self.wear.mended += gate.error
                self.wear.leak += gate.leak
            case gates.Rotate():
                self._passive((gate.mode,), np.array([[cmath.exp(1j * gate.angle)]]), True)
            case gates.Displace():
                self._displace(gate.mode, gate.alpha)
            case gates.Loss():
                self._passive((gate.mode,), np.array([[math.sqrt(gate.transmission) + 0j]]), False)
                if gate.noise:
                    self._add_excess((gate.mode,), 2 * gate.noise * np.eye(2), True)
            case gates.Squeeze():
                u, v = gates.squeezer(gate.zeta)
                matrix = real_form(np.array([[u + 0j]]), np.array([[v]]))
                self._active((gate.mode,), matrix, (u + abs(v)) ** 2)
            case gates.Active():
                self._active(gate.modes, gate.matrix, _widest(gate.matrix @ gate.matrix.T))
                self.wear.mended += gate.error
            case gates.Noise():
                self.is_unitary = False
                self._add_excess(gate.modes, gate.covariance, True)
                self.wear.mended += gate.error
            case gates.PrepareGaussian():
                self._prepare(gate.modes, gate.mean, gate.covariance)

    def _displace(self, mode: int, alpha: complex) -> None:
        before = complex(self.shift[mode])
        self.shift[mode] = after = before + alpha
        self._is_shifted = True
        self._turn((alpha * before.conjugate()).imag)
        self.wear.mix((mode,))
        self.wear.brightness.move(4 * abs(after) ** 2 - 4 * abs(before) ** 2)

    def _prepare(self, modes: tuple[int, ...], mean: np.ndarray, covariance: np.ndarray) -> None:
        self._leave_passive_form()
        self.is_unitary, self._is_shifted = False, True
        before, rows = self._energies(modes), quadrature_rows(modes)
        self.matrix[rows] = 0.0
        self._stored_excess()[np.ix_(rows, rows)] = covariance
        self.shift[list(modes)] = mean.view(complex) / 2
        self.wear.add_noise(modes, float(len(rows)), False)
        self.wear.squeeze(modes, _widest(covariance), before, self._energies(modes))

    def _passive(self, modes: tuple[int, ...], matrix: np.ndarray, is_unitary: bool) -> None:
        self.wear.mix(modes)
        self.is_unitary &= is_unitary
        if self.transfer is not None:
            _mix(self.transfer, modes, matrix)
        if self._is_shifted:
            _mix(self.shift[:, None], modes, matrix)
        if self.transfer is None or self.excess is not None:
            self._transform(modes, real := real_form(matrix))
            if self.transfer is None and not is_unitary:
                self._add_excess(modes, np.eye(len(real)) - real @ real.T, False)
        if self._pairs is not None and self.is_unitary:
            _mix(self._pairs, modes, matrix)
            self._pairs[:, modes] = self._pairs[:, modes] @ matrix.T

    def _active(self, modes: tuple[int, ...], matrix: np.ndarray, gain: float) -> None:
        self._leave_passive_form()
        before = self._energies(modes)
        self._transform(modes, matrix)
        self.shift[list(modes)] = (matrix @ self.shift[list(modes)].view(float)).view(complex)
        self.wear.product = min(self.wear.product * gain, MAX_STRETCH)
        self.wear.squeeze(modes, gain, before, self._energies(modes))
        if self.wear.stretch > MAX_STRETCH:
            raise too_squeezed()
        if self.is_unitary:
            if self._pairs is None:
                self._pairs = np.zeros((self.modes, self.modes), complex)
            try:
                self._turn(squeeze_pairs(self._pairs, list(modes), matrix))
            except np.linalg.LinAlgError:
                raise too_squeezed() from None

    def _energies(self, modes: tuple[int, ...]) -> tuple[float, float, float]:
        """The traces of these modes' covariance, of the square of their mean, and of `excess`."""
        rows = quadrature_rows(modes)
        matrix, shift = self.matrix[rows], self.shift[list(modes)]
        noise = 0.0 if self.excess is None else abs(float(self.excess[rows, rows].sum()))
        return float(np.vdot(matrix, matrix)) + noise, 4 * float(np.vdot(shift, shift).real), noise

    def _turn(self, angle: float) -> None:
        self.phase += angle
        self.wear.phase += UNIT_ROUNDOFF * abs(self.phase)

    def _transform(self, modes: tuple[int, ...], matrix: np.ndarray) -> None:
        rows = quadrature_rows(modes)
        if self.transfer is None:
            self.matrix[rows] = matrix @ self.matrix[rows]
        if self.excess is not None:
            self.excess[rows] = matrix @ self.excess[rows]
            self.excess[:, rows] = self.excess[:, rows] @ matrix.T

    def _add_excess(
        self, modes: tuple[int, ...], covariance: np.ndarray, is_classical: bool
    ) -> None:
        rows = quadrature_rows(modes)
        self._stored_excess()[rows[:, None], rows] += covariance
        # What loss adds is a difference from 1, and rounds as 1 does.
        trace = float(covariance.trace()) if is_classical else float(len(rows))
        self.wear.add_noise(modes, trace, is_classical)

    def _stored_excess(self) -> np.ndarray:
        if self.excess is None:
            self.excess = np.zeros((2 * self.modes, 2 * self.modes))
        return self.excess

    def _leave_passive_form(self) -> None:
        if self.transfer is None:
            return
        if not self.is_unitary:
            used = np.flatnonzero(self.wear.depths)
            kept = self.transfer[used] @ self.transfer[used].conj().T
            self._add_excess(tuple(used.tolist()), real_form(np.eye(used.size) - kept), False)
        self.matrix, self.transfer = real_form(self.transfer), None


def _widest(covariance: np.ndarray) -> float:
    return max(float(np.linalg.eigvalsh(covariance)[-1]), 1.0)


def squeeze_pairs(pairs: np.ndarray, modes: list[int], matrix: np.ndarray) -> float:
    """Apply `Active` to exp(a†ᵀZa†/2)|0⟩ in place, and give the phase of the vacuum amplitude.

    That amplitude gains det(1 + Ā⁻¹B̄Z)^(−1/2). The eigenvalues have positive real parts, so the
    principal roots follow the right branch.
    """
    a, b = complex_form(matrix)
    inner, outer = pairs[np.ix_(modes, modes)], pairs[:, modes]
    resolvent = np.linalg.inv(a.conj() + b.conj() @ inner)
    across = outer @ resolvent
    pairs -= across @ (b.conj() @ outer.T)
    pairs[:, modes], pairs[modes] = across, across.T
    pairs[np.ix_(modes, modes)] = (b + a @ inner) @ resolvent
    return 0.5 * float(np.angle(np.linalg.eigvals(resolvent @ a.conj())).sum())


def _mix(rows: np.ndarray, modes: tuple[int, ...], matrix: np.ndarray) -> None:
    if len(modes) == 1:
        rows[modes[0]] *= matrix[0, 0]
    elif len(modes) == 2:
        _mix_pair(rows[modes[0]], rows[modes[1]], matrix)
    else:
        rows[list(modes)] = matrix @ rows[list(modes)]


@kernel(tiered=True)
def _mix_pair(first: np.ndarray, second: np.ndarray, matrix: np.ndarray) -> None:
    a, b, c, d = matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1]
    for i in range(first.size):
        first[i], second[i] = a * first[i] + b * second[i], c * first[i] + d * second[i]
