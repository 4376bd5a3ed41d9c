"""Matrix-product states: the entangled qubits as an MPS of tensors, with a proven error."""
