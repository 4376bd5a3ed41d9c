"""Two faults of Qiskit, which importing the plugin mends for the whole process."""

import functools
from typing import Any

from qiskit import QuantumCircuit
from qiskit.primitives import DataBin

from qiskit_additive.plugin.circuits.parameters import safe_to_bind


def unshare_before_binding() -> None:
    """Make `QuantumCircuit.assign_parameters` bind only the circuit that it is asked to.

    All copies of a circuit share the non-standard gates inside its control-flow blocks, and Qiskit
    writes the values into those. A second binding then keeps the definition that the first one
    made, and nothing in the result shows that. So each binding gets gates of its own beforehand.
    A circuit without control flow is bound exactly as before.
    """
    plain = QuantumCircuit.assign_parameters

    @functools.wraps(plain)
    def assign_parameters(
        self: QuantumCircuit, parameters: Any, inplace: bool = False, **keywords: Any
    ) -> Any:
        own = safe_to_bind(self)
        if inplace and own is not self:
            self._data = own._data
        return plain(self if inplace else own, parameters, inplace, **keywords)

    QuantumCircuit.assign_parameters = assign_parameters


def let_results_load() -> None:
    """The `DataBin` of Qiskit 2.0 forbids setting attributes, and so cannot be unpickled."""

    def restore(self: DataBin, state: tuple[dict[str, object] | None, dict[str, object]]) -> None:
        for name, value in ((state[0] or {}) | state[1]).items():
            object.__setattr__(self, name, value)

    if "__setattr__" in vars(DataBin) and not hasattr(DataBin, "__setstate__"):
        DataBin.__setstate__ = restore
