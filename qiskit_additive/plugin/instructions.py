"""The instructions that this package adds to Qiskit's. Pickled circuits name this module."""

from collections.abc import Hashable, Sequence

from qiskit.circuit import Instruction

from additive_core.checks import whole_number


class Detector(Instruction):  # type: ignore[misc]
    """Keeps only the runs in which some classical bits have a given parity.

    Values are then conditional on all detectors, and `metadata["acceptance"]` is the share kept.

    Args:
        num_bits: The number of classical bits that it is appended to.
        parity: What their sum must be, modulo 2.

    Raises:
        TypeError, ValueError: If `num_bits` is not a whole number, or `parity` not 0 or 1.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_additive import AdditiveEstimator
        >>> circuit = QuantumCircuit(2, 1)
        >>> _ = circuit.h(0), circuit.cx(0, 1), circuit.measure(0, 0)
        >>> _ = circuit.append(Detector(1, parity=1), [], [0])
        >>> result = AdditiveEstimator().run([(circuit, "ZI")]).result()[0]
        >>> float(result.data.evs), float(result.metadata["acceptance"])
        (-1.0, 0.5)
    """

    def __init__(self, num_bits: int, parity: int = 0) -> None:
        if parity not in (0, 1):
            raise ValueError(f"parity must be 0 or 1, not {parity!r}.")
        super().__init__("detector", 0, whole_number(num_bits, "num_bits"), [int(parity)])

    @property
    def parity(self) -> int:
        """The parity of the runs that are kept."""
        return int(self.params[0])


class PauliNoise(Instruction):  # type: ignore[misc]
    """Errors that exclude each other, as in Aer's `PauliError` but without Aer.

    With `is_heralded`, it writes to one classical bit whether any of the labels came up, even I.
    """

    def __init__(
        self, labels: Sequence[str], chances: Sequence[float], is_heralded: bool = False
    ) -> None:
        super().__init__("pauli_noise", len(labels[0]), int(is_heralded), list(chances))
        self.labels = tuple(labels)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PauliNoise) and self.key == other.key

    @property
    def key(self) -> Hashable:
        return self.labels, self.num_clbits, *self.params


class BitFlip(PauliNoise):
    """Flips one classical bit with some probability."""

    labels = ("",)  # A stored circuit may lack them.

    def __init__(self, chance: float) -> None:
        Instruction.__init__(self, "bit_flip", 0, 1, [chance])
