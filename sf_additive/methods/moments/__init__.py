"""Polynomials in a and a†, from the cumulants of the inputs."""
