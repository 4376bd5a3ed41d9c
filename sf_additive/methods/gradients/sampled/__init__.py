"""The sampled routes to a gradient."""
