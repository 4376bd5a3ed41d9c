"""What gradients are made of. `docs/gradients-photonic.md` has the proofs."""
