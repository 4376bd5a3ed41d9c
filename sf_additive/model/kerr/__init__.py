"""Kerr gates inside a linear circuit, as sums of phase shifters. `docs/nonlinear.md` has proofs."""
