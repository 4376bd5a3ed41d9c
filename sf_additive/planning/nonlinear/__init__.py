"""Large programs with Kerr gates or undrawn outcomes, as sums of linear ones."""
