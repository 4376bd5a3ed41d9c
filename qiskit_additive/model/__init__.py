"""Plain data and formulas: Pauli strings, circuits, channels and observables."""
