"""One module for each deterministic route."""
