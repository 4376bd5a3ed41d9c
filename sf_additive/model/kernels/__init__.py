"""Arithmetic that the kernels share."""
