"""A passive circuit without its Kerr gates, seen from the places where those and detectors sit.

A *site* is a mode at one point of the circuit. Its ladder operator is b = rows·a + mean + noise, in
terms of the inputs and of the vacuum that loss lets in. A phase shifter there changes a coherent
state by a vector of rank one, so no term of an expansion needs the circuit again.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from additive_core.errors import UnsupportedError
from sf_additive.methods.kerr.expansions import KerrGate
from sf_additive.methods.kerr.pruning import split
from sf_additive.model import gates
from sf_additive.model.channels.channel import Channel
from sf_additive.model.circuit import Circuit
from sf_additive.model.linear import Model
from sf_additive.model.lowering import lower


@dataclasses.dataclass(frozen=True, eq=False)
class Sites:
    """The sites in the order of the circuit, with those of the detectors last.

    Attributes:
        model: The circuit without `kerr_gates`.
        kerr_gates: Each gate with its sites.
        rows: The transfer from each input slot to each site.
        commutators: [bₛ, bₜ†], which for t before s is the transfer from t to s.
        means: The amplitudes that displacements put on the sites.
        noise: Those of classical noise, for each of some standard normal variables.
        responses: The transfer from each site to each output mode.
        displaced: A bound on the length of all means together, whatever phase shifters are put in.
        heated: The mean number of photons that noise adds in all.
    """

    model: Model
    kerr_gates: Sequence[tuple[KerrGate, np.ndarray]]
    rows: np.ndarray
    commutators: np.ndarray
    means: np.ndarray
    noise: np.ndarray
    responses: np.ndarray
    displaced: float
    heated: float

    @classmethod
    def of(cls, circuit: Circuit, detectors: Sequence[int] = ()) -> "Sites":
        """It raises `UnsupportedError` unless all else is passive once modes have met."""
        steps, body = split(circuit.gates)
        placed, count = [], 0
        for gate in body:
            if isinstance(gate, gates.Cubic):
                raise UnsupportedError(f"{gate.label} is no short sum of phase shifters.")
            if isinstance(gate, KerrGate):
                modes = gates.modes_of(gate)
                placed.append((gate, count + np.arange(len(modes))))
                gate, count = _Mark(modes, np.empty(0), first=count), count + len(modes)
            steps.append(gate)
        if detectors:
            steps.append(_Mark(tuple(detectors), np.empty(0), first=count))
        channel = _Marked(circuit.modes, count + len(detectors))
        model = lower(circuit.modes, steps, channel)
        earlier, noise = np.tril(channel.transfers, -1), channel.site_noise()
        commutators = np.eye(len(earlier)) + earlier + earlier.conj().T
        found = channel.site_rows, commutators, channel.means, noise, channel.responses
        return cls(model, placed, *found, channel.length, channel.heated)

    @property
    def detectors(self) -> np.ndarray:
        return np.arange(sum(sites.size for _, sites in self.kerr_gates), len(self.rows))

    @functools.cached_property
    def round_off(self) -> float:
        """The rounding and mending in `Model.error`, for the circuit with any phase shifters.

        It grows with the energy, and shifters can line up displacements that had cancelled.
        """
        spread = (1 + 2 * self.displaced) ** 2 * (1 + 2 * len(self.kerr_gates))
        return max(self.model.error - self.model.truncation_error, 0.0) * spread


@dataclasses.dataclass(slots=True)
class _Mark(gates.Passive):
    """It does nothing but make sites of its modes, numbered from `first`."""

    first: int = 0


class _Marked(Channel):
    """A channel that also follows a unit of light from each site, and from each source of noise."""

    def __init__(self, modes: int, sites: int) -> None:
        super().__init__(modes)
        self.site_rows = np.zeros((sites, modes), complex)
        self.transfers = np.zeros((sites, sites), complex)
        self.means = np.zeros(sites, complex)
        self.responses = np.zeros((modes, sites), complex)
        self.length = self.heated = 0.0
        self._marked = 0
        # The noise on the modes, and below them on the sites.
        self._noise = np.zeros((modes + sites, 0), complex)

    def site_noise(self) -> np.ndarray:
        return _fewer_columns(self._noise[self.modes :])

    def apply(self, gate: gates.Gate) -> None:
        if isinstance(gate, gates.Squeeze | gates.Active | gates.PrepareGaussian):
            raise UnsupportedError(
                "Beside Kerr gates, it takes squeezing only before modes have met, and no state "
                "that a quadrature measurement has left."
            )
        if isinstance(gate, _Mark):
            self._mark(list(gate.modes), gate.first + np.arange(len(gate.modes)))
            return
        super().apply(gate)
        if isinstance(gate, gates.Displace):
            self.length += abs(gate.alpha)

    def _mark(self, modes: list[int], sites: np.ndarray) -> None:
        assert self.transfer is not None
        if not self._marked:
            self.length = float(np.linalg.norm(self.shift))
        self._marked = int(sites[-1]) + 1
        self.site_rows[sites], self.means[sites] = self.transfer[modes], self.shift[modes]
        self.transfers[sites] = self.responses[modes]
        self._noise[self.modes + sites] = self._noise[modes]
        self.responses[modes, sites] = 1.0

    def _passive(self, modes: tuple[int, ...], matrix: np.ndarray, is_unitary: bool) -> None:
        super()._passive(modes, matrix, is_unitary)
        for columns in self.responses[:, : self._marked], self._noise:
            if columns.size:
                columns[list(modes)] = matrix @ columns[list(modes)]

    def _add_excess(
        self, modes: tuple[int, ...], covariance: np.ndarray, is_classical: bool
    ) -> None:
        super()._add_excess(modes, covariance, is_classical)
        variances, axes = np.linalg.eigh(covariance)
        root = axes * np.sqrt(np.maximum(variances, 0.0)) / 2
        added = np.zeros((len(self._noise), len(root)), complex)
        added[list(modes)] = root[::2] + 1j * root[1::2]
        self.heated += math.fsum(root.ravel() ** 2)
        self._noise = np.hstack([self._noise, added])
        if self._noise.shape[1] > 3 * len(self._noise):
            self._noise = _fewer_columns(self._noise)


def _fewer_columns(noise: np.ndarray) -> np.ndarray:
    """The same Gaussian vector from at most two real variables for each row."""
    if noise.shape[1] <= 2 * len(noise):
        return noise
    root = np.linalg.qr(np.vstack([noise.real, noise.imag]).T).R.T
    return np.asarray(root[: len(noise)] + 1j * root[len(noise) :])
