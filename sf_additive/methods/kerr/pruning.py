"""The circuit of a query, without the Kerr gates that need no expansion: those that the query
cannot see, or that meet a known photon number."""

from collections.abc import Iterable, Sequence

import numpy as np

from additive_core.errors import UnsupportedError
from additive_core.routes import Declined
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.model.linear import Model
from sf_additive.model.states.fock import VACUUM, Fock
from sf_additive.queries.light import Light
from sf_additive.queries.program import Amplitude, Mean


def of_mean(query: Mean) -> Circuit:
    """A Kerr gate matters only if modes mix behind it, or if a detector sees its phases."""
    _check(light := query.light.of(query.seen))
    phased = {m for _, factors in query.terms for m, f in factors.items() if not f.is_diagonal}
    seen, kept = set(query.seen), list[gates.Gate]()
    for gate in reversed(light.past_of(seen).gates):
        modes = gates.modes_of(gate)
        if (phased if isinstance(gate, gates.KerrGate) else seen).isdisjoint(modes):
            continue
        kept.append(gate)
        seen.update(modes)
        if not isinstance(gate, gates.KerrGate | gates.Rotate | gates.Loss):
            phased.update(modes)
    return Circuit(light.circuit.modes, _on_known_counts(kept[::-1]))


def of_amplitude(query: Amplitude) -> tuple[Circuit, Circuit]:
    """A ket and a bra with the same overlap, of which the bra only prepares its inputs."""
    _check(*(lights := (query.light, query.bra)))
    if not all(light.has_ket for light in lights):
        raise Declined("It has a ket only for pure inputs and unitary gates.")
    ket, bra = (light.past_of(light.modes).restricted(light.modes) for light in lights)
    if any(isinstance(gate, gates.PrepareGaussian) for gate in (*ket.gates, *bra.gates)):
        raise Declined("It takes no state that a quadrature measurement has left.")
    inputs, body = _inputs_first(_on_known_counts(ket.gates))
    targets, backwards = _inputs_first(_on_known_counts([*bra.gates, *_inverse(body)]))
    return Circuit(ket.modes, [*inputs, *_inverse(backwards)]), Circuit(bra.modes, targets)


def _check(*lights: Light) -> None:
    if not any(light.past_of(light.modes).has_kerr_gates for light in lights):
        raise Declined("No Kerr gate acts on this light.")
    if any(light.heralds_of(light.modes).modes for light in lights):
        raise Declined("It takes heralds only as a ratio, and none of them on a quadrature.")


def model_without_kerr(circuit: Circuit) -> Model:
    """The identity takes each gate's place, so that the inputs end where they do with the gates."""
    steps, body = split(circuit.gates)
    for gate in body:
        if isinstance(gate, gates.KerrGate):
            gate = gates.Passive(modes := gates.modes_of(gate), np.eye(len(modes), dtype=complex))
        steps.append(gate)
    return model_of(circuit.modes, steps)


def model_of(modes: int, circuit: Sequence[gates.Gate]) -> Model:
    """The linear model of these gates, or else `Declined`."""
    try:
        return Circuit(modes, circuit).model
    except UnsupportedError as error:
        raise Declined(str(error)) from None


def split(circuit: Iterable[gates.Gate]) -> tuple[list[gates.Gate], list[gates.Gate]]:
    """The gates of the inputs and the rest, or `Declined` if a Vgate is among the rest."""
    inputs, body = _inputs_first(circuit)
    for gate in (gate for gate in body if isinstance(gate, gates.Cubic)):
        raise Declined(f"{gate.label} is no short sum of phase shifters.")
    return inputs, body


def _inputs_first(circuit: Iterable[gates.Gate]) -> tuple[list[gates.Gate], list[gates.Gate]]:
    """The gates that act before their modes have met any other, and the rest.

    A model skips the gates that keep the vacuum on modes that are in it, so none of those is among
    the rest.
    """
    inputs, body = list[gates.Gate](), list[gates.Gate]()
    lit, met = set[int](), set[int]()
    for gate in circuit:
        modes = gates.modes_of(gate)
        is_dark = isinstance(gate, gates.Prepare) and gate.state == VACUUM
        if lit.isdisjoint(modes) and (
            is_dark or isinstance(gate, gates.Passive) or gates.keeps_vacuum(gate)
        ):
            inputs += [] if isinstance(gate, gates.CrossKerr) else [gate]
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
        if isinstance(gate, gates.KerrGate):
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
