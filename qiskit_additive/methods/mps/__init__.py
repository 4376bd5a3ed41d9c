"""Matrix-product states: the entangled qubits as a chain of tensors, with a proven error."""
