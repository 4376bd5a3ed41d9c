"""Read a `QuantumCircuit` and its noise as a plain `Circuit`. `lowering.lower` is the way in."""
