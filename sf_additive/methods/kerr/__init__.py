"""Theorem 2 through Kerr gates: a coherent state stays coherent in each term of their expansions.

`pruning` gives the circuit of a query, and `sites` holds it without its Kerr gates and bounds the
light that meets them. Their `expansions` and the detectors become `steps`, through which `paths`
carries a coherent state. `routes` puts these together, or sums a few linear circuits instead.
`docs/explanation/kerr.md` has the proofs.
"""
