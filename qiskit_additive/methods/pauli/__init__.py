"""Carry a sum of Pauli strings back through a `Register`, on every core."""
