"""Theorem 2 through Kerr gates: a coherent state stays coherent in each term of their expansions.

`pruning` gives the circuit of a query, `sites` holds it without its Kerr gates, and `brightness`
bounds the light that meets them. Their `expansions` and the detectors become `steps`, through which
`paths` or `fock_paths` carries a coherent state. `routes` puts these together, and `terms` sums a
few linear circuits instead. `docs/explanation/kerr.md` has the proofs.
"""
