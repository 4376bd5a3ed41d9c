"""Exact rewriting that leaves few rotations on few qubits. Every route starts from its result."""
