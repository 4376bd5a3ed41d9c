"""What gradients are made of. `docs/methods-gradients.md` has the proofs."""
