"""Gaussian channels: building them, composing them, and bounding their rounding."""
