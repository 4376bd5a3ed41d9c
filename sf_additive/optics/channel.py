"""The Gaussian channel between the inputs and the detectors."""

import cmath
import copy
import math
from collections.abc import Mapping, Sequence

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, kernel
from sf_additive.optics import gates
from sf_additive.optics.products import complex_form, quadrature_rows, real_form
from sf_additive.optics.rounding import MAX_STRETCH, Wear, too_squeezed


class Channel:
    """r ↦ X r + mean + noise, built gate by gate at a cost of O(wires) for a two-mode gate.

    Attributes:
        transfer: The complex matrix T of a passive channel; None once it has squeezed.
        matrix: X, once `transfer` is None.
        shift: The mean, as complex amplitudes.
        excess: The covariance that vacuum inputs would give, less the identity while the channel
            is passive, where it is classical noise, and less XXᵀ after that. None for zero. XXᵀ is
            not stored, since squeezing that is undone would cancel twice as many digits in it.
        is_unitary: If so, the channel is e^{i·phase} D(shift) G with ⟨0|G|0⟩ > 0.
        wear: What bounds the errors of all these.
    """

    def __init__(self, wires: int) -> None:
        self.wires = wires
        self.transfer: np.ndarray | None = np.eye(wires, dtype=complex)
        self.matrix = np.empty((0, 0))
        self.shift = np.zeros(wires, complex)
        self.excess: np.ndarray | None = None
        self.is_unitary = True
        self.phase = 0.0
        self.wear = Wear(wires)
        self._is_shifted = False
        self._pairs: np.ndarray | None = None  # Z in G|0⟩ ∝ exp(a†ᵀZa†/2)|0⟩, for the phase.

    @property
    def stretch(self) -> float:
        """A bound on the largest variance that squeezing gave to the vacuum on the way."""
        return self.wear.stretch

    def displaced(self, shifts: Mapping[int, complex]) -> "Channel":
        """The channel followed by displacements. The two share their matrices."""
        channel = copy.copy(self)
        channel.shift, channel.wear = self.shift.copy(), self.wear.copy()
        for wire, alpha in shifts.items():
            channel.apply(gates.Displace(wire, alpha))
        return channel

    def rows(self, wires: Sequence[int]) -> np.ndarray:
        """The rows of X for these wires."""
        if self.transfer is None:
            return self.matrix[quadrature_rows(list(wires))]
        return real_form(self.transfer[list(wires)])

    def apply(self, gate: gates.Gate) -> None:
        """Append a Gaussian gate."""
        match gate:
            case gates.Passive():
                self._passive(gate.wires, gate.matrix, gate.is_unitary)
                self.wear.mended += gate.defect
                self.wear.leak += gate.leak
            case gates.Rotate():
                self._passive((gate.wire,), np.array([[cmath.exp(1j * gate.angle)]]), True)
            case gates.Displace():
                self._displace(gate.wire, gate.alpha)
            case gates.Loss():
                self._passive((gate.wire,), np.array([[math.sqrt(gate.transmission) + 0j]]), False)
                if gate.noise:
                    self._add_excess((gate.wire,), 2 * gate.noise * np.eye(2), True)
            case gates.Squeeze():
                u, v = gates.squeezer(gate.zeta)
                matrix = real_form(np.array([[u + 0j]]), np.array([[v]]))
                self._active((gate.wire,), matrix, (u + abs(v)) ** 2)
            case gates.Active():
                self._active(gate.wires, gate.matrix, _widest(gate.matrix @ gate.matrix.T))
                self.wear.mended += gate.defect
            case gates.Noise():
                self.is_unitary = False
                self._add_excess(gate.wires, gate.covariance, True)
                self.wear.mended += gate.defect
            case gates.PrepareGaussian():
                self._prepare(gate.wires, gate.mean, gate.covariance)

    def _displace(self, wire: int, alpha: complex) -> None:
        before = complex(self.shift[wire])
        self.shift[wire] = after = before + alpha
        self._is_shifted = True
        self._turn((alpha * before.conjugate()).imag)
        self.wear.mix((wire,))
        self.wear.displace(4 * abs(before) ** 2, 4 * abs(after) ** 2)

    def _prepare(self, wires: tuple[int, ...], mean: np.ndarray, covariance: np.ndarray) -> None:
        self._leave_passive_form()
        self.is_unitary, self._is_shifted = False, True
        before, rows = self._energies(wires), quadrature_rows(wires)
        self.matrix[rows] = 0.0
        self._stored_excess()[np.ix_(rows, rows)] = covariance
        self.shift[list(wires)] = mean.view(complex) / 2
        self.wear.add_noise(wires, float(len(rows)), False)
        self.wear.squeeze(wires, _widest(covariance), before, self._energies(wires))

    def _passive(self, wires: tuple[int, ...], matrix: np.ndarray, is_unitary: bool) -> None:
        self.wear.mix(wires)
        self.is_unitary &= is_unitary
        if self.transfer is not None:
            _mix(self.transfer, wires, matrix)
        if self._is_shifted:
            _mix(self.shift[:, None], wires, matrix)
        if self.transfer is None or self.excess is not None:
            self._transform(wires, real := real_form(matrix))
            if self.transfer is None and not is_unitary:
                self._add_excess(wires, np.eye(len(real)) - real @ real.T, False)
        if self._pairs is not None and self.is_unitary:
            _mix(self._pairs, wires, matrix)
            self._pairs[:, wires] = self._pairs[:, wires] @ matrix.T

    def _active(self, wires: tuple[int, ...], matrix: np.ndarray, gain: float) -> None:
        self._leave_passive_form()
        before = self._energies(wires)
        self._transform(wires, matrix)
        self.shift[list(wires)] = (matrix @ self.shift[list(wires)].view(float)).view(complex)
        self.wear.product = min(self.wear.product * gain, MAX_STRETCH)
        self.wear.squeeze(wires, gain, before, self._energies(wires))
        if self.wear.stretch > MAX_STRETCH:
            raise too_squeezed()
        if self.is_unitary:
            self._follow_phase(list(wires), matrix)

    def _energies(self, wires: tuple[int, ...]) -> tuple[float, float, float]:
        """The traces of these wires' covariance, of the square of their mean, and of `excess`."""
        rows = quadrature_rows(wires)
        matrix, shift = self.matrix[rows], self.shift[list(wires)]
        noise = 0.0 if self.excess is None else abs(float(self.excess[rows, rows].sum()))
        return float(np.vdot(matrix, matrix)) + noise, 4 * float(np.vdot(shift, shift).real), noise

    def _turn(self, angle: float) -> None:
        self.phase += angle
        self.wear.phase += UNIT_ROUNDOFF * abs(self.phase)

    def _follow_phase(self, wires: list[int], matrix: np.ndarray) -> None:
        if self._pairs is None:
            self._pairs = np.zeros((self.wires, self.wires), complex)
        try:
            self._turn(squeeze_pairs(self._pairs, wires, matrix))
        except np.linalg.LinAlgError:
            raise too_squeezed() from None

    def _transform(self, wires: tuple[int, ...], matrix: np.ndarray) -> None:
        rows = quadrature_rows(wires)
        if self.transfer is None:
            self.matrix[rows] = matrix @ self.matrix[rows]
        if self.excess is not None:
            self.excess[rows] = matrix @ self.excess[rows]
            self.excess[:, rows] = self.excess[:, rows] @ matrix.T

    def _add_excess(
        self, wires: tuple[int, ...], covariance: np.ndarray, is_classical: bool
    ) -> None:
        rows = quadrature_rows(wires)
        self._stored_excess()[rows[:, None], rows] += covariance
        # What loss adds is a difference from 1, and rounds as 1 does.
        trace = float(covariance.trace()) if is_classical else float(len(rows))
        self.wear.add_noise(wires, trace, is_classical)

    def _stored_excess(self) -> np.ndarray:
        if self.excess is None:
            self.excess = np.zeros((2 * self.wires, 2 * self.wires))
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


def squeeze_pairs(pairs: np.ndarray, wires: list[int], matrix: np.ndarray) -> float:
    """Apply `Active` to exp(a†ᵀZa†/2)|0⟩ in place, and give the phase of the vacuum amplitude.

    That amplitude gains det(1 + Ā⁻¹B̄Z)^(−1/2). The eigenvalues have positive real parts, so the
    principal roots follow the right branch.
    """
    a, b = complex_form(matrix)
    inner, outer = pairs[np.ix_(wires, wires)], pairs[:, wires]
    resolvent = np.linalg.inv(a.conj() + b.conj() @ inner)
    across = outer @ resolvent
    pairs -= across @ (b.conj() @ outer.T)
    pairs[:, wires], pairs[wires] = across, across.T
    pairs[np.ix_(wires, wires)] = (b + a @ inner) @ resolvent
    return 0.5 * float(np.angle(np.linalg.eigvals(resolvent @ a.conj())).sum())


def _mix(rows: np.ndarray, wires: tuple[int, ...], matrix: np.ndarray) -> None:
    if len(wires) == 1:
        rows[wires[0]] *= matrix[0, 0]
    elif len(wires) == 2:
        _mix_pair(rows[wires[0]], rows[wires[1]], matrix)
    else:
        rows[list(wires)] = matrix @ rows[list(wires)]


@kernel()
def _mix_pair(first: np.ndarray, second: np.ndarray, matrix: np.ndarray) -> None:
    a, b, c, d = matrix[0, 0], matrix[0, 1], matrix[1, 0], matrix[1, 1]
    for i in range(first.size):
        first[i], second[i] = a * first[i] + b * second[i], c * first[i] + d * second[i]
