"""Exact sums that use structure: a frontier over twins in a good order, and a sum over signs."""
