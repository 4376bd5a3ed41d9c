"""Permanents, hafnians and loop hafnians.

`functions` reads the input into `matchings`, and `product` splits that into blocks. Each block is
put as one of the `queries` to the `routes`, with kernels in `exact`, `relative` and `additive`.
"""

from sf_additive.matrices.functions import hafnian, loop_hafnian, permanent

__all__ = ["hafnian", "loop_hafnian", "permanent"]
