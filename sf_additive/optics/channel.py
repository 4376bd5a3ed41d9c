"""The Gaussian channel between the inputs and the detectors."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF, kernel
from sf_additive.optics import gates
from sf_additive.optics.products import complex_form, quadrature_rows, real_form


class Channel:
    """r ↦ X r + mean + noise, built gate by gate at a cost of O(wires) for a two-mode gate.

    Attributes:
        transfer: The complex matrix T of a passive channel; None once it has squeezed.
        matrix: X, once `transfer` is None.
        shift: The mean, as complex amplitudes.
        excess: The covariance that vacuum inputs would give, less the identity; None for zero.
            In a passive channel it is classical noise.
        is_unitary: If so, the channel is e^{i·phase} D(shift) G with ⟨0|G|0⟩ > 0.
        stretch: The largest variance that squeezing gave to the vacuum on the way.
    """

    def __init__(self, wires: int) -> None:
        self.wires = wires
        self.transfer: np.ndarray | None = np.eye(wires, dtype=complex)
        self.matrix = np.empty((0, 0))
        self.shift = np.zeros(wires, complex)
        self.excess: np.ndarray | None = None
        self.is_unitary = True
        self.phase = 0.0
        self.stretch = 1.0
        self._depth = [0] * wires
        self._defect = 0.0
        self._is_shifted = False
        self._pairs: np.ndarray | None = None  # Z in G|0⟩ ∝ exp(a†ᵀZa†/2)|0⟩, for the phase.

    @property
    def rounding(self) -> float:
        """A bound on the relative error in a column of the matrix."""
        return (4 * (max(self._depth, default=0) + 1) * UNIT_ROUNDOFF + self._defect) * self.stretch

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
                self._defect += gate.defect
            case gates.Rotate():
                self._passive((gate.wire,), np.array([[cmath.exp(1j * gate.angle)]]), True)
            case gates.Displace():
                self.phase += (gate.alpha * self.shift[gate.wire].conjugate()).imag
                self.shift[gate.wire] += gate.alpha
                self._is_shifted = True
            case gates.Loss():
                self._passive((gate.wire,), np.array([[math.sqrt(gate.transmission) + 0j]]), False)
                if gate.noise:
                    self._add_excess((gate.wire,), 2 * gate.noise * np.eye(2))
            case gates.Squeeze():
                u, v = gates.squeezer(gate.zeta)
                self._active((gate.wire,), real_form(np.array([[u + 0j]]), np.array([[v]])))
            case gates.Active():
                self._active(gate.wires, gate.matrix)
                self._defect += gate.defect
            case gates.Noise():
                self.is_unitary = False
                self._add_excess(gate.wires, gate.covariance)
                self._defect += gate.defect
            case gates.PrepareGaussian():
                self._leave_passive_form()
                self.is_unitary = False
                self.matrix[quadrature_rows(gate.wires)] = 0.0
                self._add_excess(gate.wires, gate.covariance - np.eye(len(gate.mean)))
                self.shift[list(gate.wires)] = gate.mean.view(complex) / 2
                self._is_shifted = True
                self._defect += gate.defect

    def _passive(self, wires: tuple[int, ...], matrix: np.ndarray, is_unitary: bool) -> None:
        self._deepen(wires)
        self.is_unitary &= is_unitary
        if self.transfer is not None:
            _mix(self.transfer, wires, matrix)
        if self._is_shifted:
            _mix(self.shift[:, None], wires, matrix)
        if self.transfer is None or self.excess is not None:
            self._transform(wires, real_form(matrix))
        if self._pairs is not None and self.is_unitary:
            _mix(self._pairs, wires, matrix)
            self._pairs[:, wires] = self._pairs[:, wires] @ matrix.T

    def _active(self, wires: tuple[int, ...], matrix: np.ndarray) -> None:
        self._deepen(wires)
        self._leave_passive_form()
        self._transform(wires, matrix)
        excess = self._add_excess(wires, matrix @ matrix.T - np.eye(len(matrix)))
        self.stretch = max(self.stretch, 1 + excess.diagonal().max(), np.abs(matrix).max() ** 2)
        self.shift[list(wires)] = (matrix @ self.shift[list(wires)].view(float)).view(complex)
        if self.is_unitary:
            self._follow_phase(list(wires), matrix)

    def _follow_phase(self, wires: list[int], matrix: np.ndarray) -> None:
        if self._pairs is None:
            self._pairs = np.zeros((self.wires, self.wires), complex)
        self.phase += squeeze_pairs(self._pairs, wires, matrix)

    def _transform(self, wires: tuple[int, ...], matrix: np.ndarray) -> None:
        rows = quadrature_rows(wires)
        if self.transfer is None:
            self.matrix[rows] = matrix @ self.matrix[rows]
        if self.excess is not None:
            self.excess[rows] = matrix @ self.excess[rows]
            self.excess[:, rows] = self.excess[:, rows] @ matrix.T

    def _add_excess(self, wires: tuple[int, ...], covariance: np.ndarray) -> np.ndarray:
        if self.excess is None:
            self.excess = np.zeros((2 * self.wires, 2 * self.wires))
        rows = quadrature_rows(wires)
        self.excess[np.ix_(rows, rows)] += covariance
        return self.excess

    def _leave_passive_form(self) -> None:
        if self.transfer is not None:
            self.matrix, self.transfer = real_form(self.transfer), None

    def _deepen(self, wires: tuple[int, ...]) -> None:
        depth = max([self._depth[wire] for wire in wires]) + len(wires)
        for wire in wires:
            self._depth[wire] = depth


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
