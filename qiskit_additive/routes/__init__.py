"""Kept for stored pickles alone. The routes are in `exact` and `sampled`."""
