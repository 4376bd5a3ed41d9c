"""Permanents, hafnians and loop hafnians.

`functions` reads the input into `matchings`, and `product` splits that into blocks. Each block is
put as one of the `queries` to the `routes`: the exact `frontier` sum over `twins` in a good
`ordering`, the `sign_sum`, random matchings by `nesting` with a relative `stopping` rule, or the
sums and samplers of the `balanced` matrix, which take any entries.
"""

from sf_additive.applications.matrices.functions import hafnian, loop_hafnian, permanent

__all__ = ["hafnian", "loop_hafnian", "permanent"]
