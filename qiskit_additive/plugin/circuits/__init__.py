"""Read a `QuantumCircuit` and its noise as a `QubitCircuit`. `lowering.lower` is the way in."""
