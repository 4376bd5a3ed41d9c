"""Everything that speaks Qiskit."""
