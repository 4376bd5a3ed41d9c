"""The deterministic routes to a gradient."""
