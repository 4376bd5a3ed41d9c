"""The name under which stored pickles know `Inspection`."""

from qiskit_additive.planning.inspection import Inspection

__all__ = ["Inspection"]
