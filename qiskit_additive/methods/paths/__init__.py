"""Theorem 3: Pauli strings drawn at random, each followed back to the input."""
