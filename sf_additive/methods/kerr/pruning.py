"""Take out the Kerr gates that need no expansion: those that a query cannot see, or that meet a
known photon number."""

from collections.abc import Collection, Iterable, Sequence

from sf_additive.methods.kerr.expansions import KerrGate
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.states.fock import Fock


def seen_by(circuit: Circuit, counted: Collection[int], phased: Collection[int]) -> Circuit:
    """The gates that matter to the counts of some modes, and to the whole state of `phased`."""
    phased, kept = set(phased), list[gates.Gate]()
    seen = {*counted, *phased}
    for gate in reversed(circuit.gates):
        modes = gates.modes_of(gate)
        if (phased if isinstance(gate, KerrGate) else seen).isdisjoint(modes):
            continue
        kept.append(gate)
        seen.update(modes)
        if not isinstance(gate, KerrGate | gates.Rotate | gates.Loss):
            phased.update(modes)
    return Circuit(circuit.modes, _on_known_counts(kept[::-1]))


def against_a_product(ket: Circuit, bra: Circuit) -> tuple[Circuit, Circuit]:
    """Two pure circuits with the same overlap, of which the bra only prepares its inputs."""
    inputs, body = split(_on_known_counts(ket.gates))
    targets, backwards = split(_on_known_counts([*bra.gates, *_inverse(body)]))
    return Circuit(ket.modes, [*inputs, *_inverse(backwards)]), Circuit(bra.modes, targets)


def split(circuit: Iterable[gates.Gate]) -> tuple[list[gates.Gate], list[gates.Gate]]:
    """The gates that act before their modes have met any other, and the rest."""
    inputs, body = list[gates.Gate](), list[gates.Gate]()
    lit, met = set[int](), set[int]()
    for gate in circuit:
        modes = gates.modes_of(gate)
        if isinstance(gate, gates.Passive) and lit.isdisjoint(modes):
            inputs.append(gate)
            continue
        is_alone = isinstance(gate, gates.OneModeGate) and gate.mode not in met
        is_input = is_alone or isinstance(gate, gates.Prepare | gates.PrepareGaussian)
        (inputs if is_input else body).append(gate)
        lit.update(modes)
        if len(modes) > 1 or not is_input:
            met.update(modes)
    return inputs, body


def _inverse(circuit: Sequence[gates.Gate]) -> list[gates.Gate]:
    return [gates.inverse(gate) for gate in reversed(circuit)]


def _on_known_counts(circuit: Iterable[gates.Gate]) -> list[gates.Gate]:
    """Where one of its modes is still in a Fock state, a Kerr gate is a phase shifter."""
    counts: dict[int, int | None] = {}
    out = []
    for gate in circuit:
        modes = gates.modes_of(gate)
        if isinstance(gate, KerrGate):
            for known, other in (modes[0], modes[-1]), (modes[-1], modes[0]):
                if (photons := counts.get(known, 0)) is not None:
                    gate = gates.Rotate(other, gate.kappa * photons)
                    break
        elif isinstance(gate, gates.Prepare) and isinstance(gate.state, Fock):
            counts[modes[0]] = gate.state.photons
        elif not isinstance(gate, gates.Rotate):
            counts.update(dict.fromkeys(modes))
        out.append(gate)
    return out
