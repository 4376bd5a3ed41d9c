"""Permanents, hafnians and loop hafnians.

`functions` reads the input into `matchings`, which splits into `blocks`. A block is summed exactly,
sampled to a relative error by `nesting`, or sampled to a share of its scale after `balancing`.
"""
