"""Theorem 2 through Kerr gates: a coherent state stays coherent in each term of their expansions.

`expanding` turns the gates into `steps`, `readouts` does the same for the detectors, and a sampler
of `paths` or `fock_paths` carries a coherent state through them. `routes` puts these together.
"""
