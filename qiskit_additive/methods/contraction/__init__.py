"""Exact values by contracting the sum over Pauli paths as a network of parities."""
