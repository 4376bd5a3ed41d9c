"""Theorem 2 through Kerr gates: a coherent state stays coherent in each term of their expansions.

`sites` holds the circuit without its Kerr gates, and `brightness` bounds the `tails` of the light
that meets them. `expanding` turns their `expansions` into `steps`, `readouts` does the same for the
detectors, and `paths` or `fock_paths` carries a coherent state through those. `routes` puts these
together, and `terms` sums a few linear circuits instead. `docs/explanation/kerr.md` has the proofs.
"""
