"""The arguments at which a circuit has no value, or no derivative."""

from collections.abc import Iterable

import numpy as np

from additive_core.errors import UnsupportedError
from sf_additive.model import gates
from sf_additive.model.gates import FreeGate, Kind
from sf_additive.model.states.fock import Fock
from sf_additive.queries.light import Light


class Ranges:
    """It checks the free arguments of some light. `is_counting` says that only counts are asked."""

    def __init__(self, light: Light, is_counting: bool) -> None:
        circuit = light.circuit
        if any(gate.kind is Kind.FOCK for gate in circuit.free_gates):
            raise UnsupportedError("Argument 0 of Fock has no derivative. Give it a number.")
        lossy = (g for g in circuit.free_gates if g.kind in (Kind.LOSS, Kind.THERMAL_LOSS))
        self._transmissions = np.array([g.slots[0] for g in lossy if g.slots[0] >= 0], np.intp)
        self._others = [gate for gate in circuit.free_gates if gate.kind not in gates.PASSIVE]
        self._may_vanish = _before_phases(circuit.gates)
        if is_counting:
            self._may_vanish |= _before_phases(circuit.gates[::-1])

    def check(self, arguments: np.ndarray) -> None:
        """Raise `ValueError` for an argument that is out of range, or has no derivative."""
        slots = self._transmissions
        for slot in slots[~((arguments[slots] > 0) & (arguments[slots] <= 1))]:
            if given := arguments[slot]:
                raise ValueError(f"A free T of a loss channel must lie in [0, 1], not {given}.")
            if slot not in self._may_vanish:
                raise ValueError(
                    "Light moves with the root of T, so a free T of a loss channel must lie in "
                    "(0, 1]. It may be 0 only in a LossChannel straight after a Fock or Thermal "
                    "state, or straight before its mode is counted."
                )
        for gate in self._others:
            gate.at(arguments)
            is_free = gate.kind is Kind.MEASURED_SQUEEZER and gate.slots[0] >= 0
            if is_free and not arguments[gate.slots[0]]:
                raise ValueError("The noise of MSgate grows with |r|, so has no derivative at 0.")


def _before_phases(circuit: Iterable[gates.Gate]) -> set[int]:
    """The free transmissions that meet their mode before any gate that cares for its phase."""
    found, mixed = set[int](), set[int]()
    for gate in circuit:
        if isinstance(gate, FreeGate):
            is_blind = gate.kind in (Kind.LOSS, Kind.PHASE, Kind.KERR, Kind.THERMAL)
            if gate.kind is Kind.LOSS and gate.modes[0] not in mixed:
                found.update(gate.slots)
        elif isinstance(gate, gates.Prepare):
            is_blind = isinstance(gate.state, Fock)
        else:
            is_blind = isinstance(gate, gates.OneModeGate) and gates.keeps_phase_symmetry(gate)
        if not is_blind:
            mixed.update(gates.modes_of(gate))
    return found
