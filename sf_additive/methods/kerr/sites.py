"""A passive circuit without its Kerr gates, seen from the places where those and detectors sit.

A *site* is a mode at one point of the circuit. Its ladder operator is b = rows·a + mean + noise, in
terms of the inputs and of the vacuum that loss lets in. A phase shifter there changes a coherent
state by a vector of rank one, so no term of an expansion needs the circuit again.
"""

import cmath
import itertools
import math
from collections.abc import Sequence

import numpy as np

from additive_core.routes import Declined
from sf_additive.methods.kerr.pruning import KerrGate, model_of, model_without_kerr, split
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.kernels.products import real_form

# The commutators of all sites are held as one matrix.
MAX_SITES = 2048
_NOT_PASSIVE = (
    "Beside Kerr gates, it takes squeezing only before modes have met, no gate that depends on a "
    "count, and no state that a quadrature measurement has left."
)


class Sites:
    """The sites in the order of the circuit, with those of the modes `detected` last.

    It raises `Declined` unless all else is passive once modes have met.

    Attributes:
        model: The circuit without its Kerr gates.
        kerr_gates: Each of those with its sites.
        detectors: The site of each mode that is detected.
        rows: The transfer from each input slot to each site.
        commutators: [bₛ, bₜ†], which for t before s is the transfer from t to s.
        means: The amplitudes that displacements put on the sites.
        noise: Those of classical noise, for each of some standard normal variables.
        displaced: A bound on the length of all means together, whatever phase shifters are put in.
        heated: A bound on the mean number of photons that noise adds in all.
    """

    def __init__(self, circuit: Circuit, detected: Sequence[int] = ()) -> None:
        inputs, body = split(circuit.gates)
        before = [*itertools.takewhile(lambda gate: not isinstance(gate, KerrGate), body)]
        numbers = itertools.count()
        self.kerr_gates = [
            (gate, np.array([next(numbers) for _ in gates.modes_of(gate)]))
            for gate in body
            if isinstance(gate, KerrGate)
        ]
        if (count := next(numbers)) > MAX_SITES:
            raise Declined(
                f"Kerr gates act on a mode {count:,} times, from {self.kerr_gates[0][0].label} on, "
                f"and the limit is {MAX_SITES:,}.",
                True,
            )
        self.detectors = {mode: site for site, mode in enumerate(detected, count)}
        size = count + len(detected)
        # Backwards through the gates, `rows` is the transfer to each site from the present modes.
        self.rows = np.zeros((size, circuit.modes), complex)
        self.rows[count:, list(detected)] = np.eye(len(detected))
        self.means, self._covariance = np.zeros(size, complex), np.zeros((2 * size, 2 * size))
        self.displaced = self.heated = 0.0
        transfers, placed = np.zeros((size, size), complex), [*self.kerr_gates]
        for gate in reversed(body[len(before) :]):
            modes = list(gates.modes_of(gate))
            if isinstance(gate, KerrGate):
                sites = placed.pop()[1]
                transfers[:, sites] = self.rows[:, modes]
                self.rows[sites, modes] = 1.0
            else:
                self._pass_back(gate, modes)
        self.commutators = np.eye(size) + transfers + transfers.conj().T

        channel = model_of(circuit.modes, [*inputs, *before]).channel
        if channel.transfer is None:
            raise Declined(_NOT_PASSIVE)
        if channel.excess is not None:
            self._add_noise(self.rows, channel.excess)
        self.means += self.rows @ channel.shift
        self.displaced += float(np.linalg.norm(channel.shift))
        self.rows = self.rows @ channel.transfer
        self.noise = np.zeros((size, 0), complex)
        if self._covariance.any():
            variances, axes = np.linalg.eigh(self._covariance)
            root = axes * np.sqrt(np.maximum(variances, 0.0)) / 2
            self.noise = root[::2] + 1j * root[1::2]
        self.model = model_without_kerr(circuit)

    @property
    def round_off(self) -> float:
        """The rounding and mending in `Model.error`, for the circuit with any phase shifters.

        It grows with the energy, and shifters can line up displacements that had cancelled.
        """
        spread = (1 + 2 * self.displaced) ** 2 * (1 + 2 * len(self.kerr_gates))
        return max(self.model.error - self.model.truncation_error, 0.0) * spread

    def _pass_back(self, gate: gates.Gate, modes: list[int]) -> None:
        own = self.rows[:, modes]
        match gate:
            case gates.Passive():
                self.rows[:, modes] = own @ gate.matrix
            case gates.Rotate():
                self.rows[:, modes] = own * cmath.exp(1j * gate.angle)
            case gates.Loss():
                self._add_noise(own, 2 * gate.noise * np.eye(2))
                self.rows[:, modes] = own * math.sqrt(gate.transmission)
            case gates.Noise():
                self._add_noise(own, gate.covariance)
            case gates.Displace():
                self.means += own[:, 0] * gate.alpha
                self.displaced += abs(gate.alpha)
            case _:
                raise Declined(_NOT_PASSIVE)

    def _add_noise(self, transfer: np.ndarray, covariance: np.ndarray) -> None:
        if covariance.any():
            self._covariance += (real := real_form(transfer)) @ covariance @ real.T
            self.heated += float(covariance.trace()) / 4
