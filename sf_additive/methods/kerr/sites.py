"""A passive circuit without its Kerr gates, seen from the places where those and detectors sit.

A *site* is a mode at one point of the circuit. Its ladder operator is b = rows·a + mean + noise, in
terms of the inputs and of the vacuum that loss lets in. A phase shifter there changes a coherent
state by a vector of rank one, so no term of an expansion needs the circuit again.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from additive_core.routes import Declined
from sf_additive.methods.kerr.pruning import KerrGate, model_of, model_without_kerr, split
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.kernels.products import quadrature_rows

# The commutators of all sites are held as one matrix.
MAX_SITES = 2048
# Puts a mode's amplitude on a spare mode, and adds what that held. So the spare mode's row of the
# transfer tells what reaches the site, and its column what light on the site goes on to.
_PROBE = np.array([[1, 1], [1, 0]], complex)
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
        (inputs, body), modes, numbers = split(circuit.gates), circuit.modes, itertools.count()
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
        self.model = model_without_kerr(circuit)
        if self.model.channel.transfer is None:
            raise Declined(_NOT_PASSIVE)

        before = [*itertools.takewhile(lambda gate: not isinstance(gate, KerrGate), body)]
        channel, spare = model_of(modes + count, [*inputs, *before]).channel, itertools.count(modes)
        self.displaced = float(np.linalg.norm(channel.shift))
        self.heated = 0.0 if channel.excess is None else float(channel.excess.trace()) / 4
        for gate in body[len(before) :]:
            if isinstance(gate, KerrGate):
                for mode in gates.modes_of(gate):
                    channel.apply(gates.Passive((mode, next(spare)), _PROBE, False))
                continue
            channel.apply(gate)
            self.displaced += abs(gate.alpha) if isinstance(gate, gates.Displace) else 0.0
            self.heated += gate.noise if isinstance(gate, gates.Loss) else 0.0
            self.heated += gate.covariance.trace() / 4 if isinstance(gate, gates.Noise) else 0.0

        assert channel.transfer is not None
        places = [*range(modes, modes + count), *detected]
        self.rows, self.means = channel.transfer[places, :modes], channel.shift[places]
        transfers = np.pad(channel.transfer[places, modes:], ((0, 0), (0, len(detected))))
        self.commutators = np.eye(len(places)) + transfers + transfers.conj().T
        self.noise, rows = np.zeros((len(places), 0), complex), quadrature_rows(places)
        if channel.excess is not None and (excess := channel.excess[np.ix_(rows, rows)]).any():
            variances, axes = np.linalg.eigh(excess)
            root = axes * np.sqrt(np.maximum(variances, 0.0)) / 2
            self.noise = root[::2] + 1j * root[1::2]

    @property
    def round_off(self) -> float:
        """The rounding and mending in `Model.error`, for the circuit with any phase shifters.

        It grows with the energy, and shifters can line up displacements that had cancelled.
        """
        spread = (1 + 2 * self.displaced) ** 2 * (1 + 2 * len(self.kerr_gates))
        return max(self.model.error - self.model.truncation_error, 0.0) * spread
