"""Permanents, hafnians and loop hafnians.

`functions` reads the input into `matchings`, and `product` splits that into `blocks`. A block is
summed exactly, sampled to a `relative` error, or sampled to a share of its scale after `balancing`.
"""

from sf_additive.matrices.functions import hafnian, loop_hafnian, permanent

__all__ = ["hafnian", "loop_hafnian", "permanent"]
