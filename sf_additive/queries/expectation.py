"""The expectation of one term."""

import dataclasses
from collections.abc import Mapping


@dataclasses.dataclass(frozen=True)
class PhotonTotal:
    """The table of P(Σ weights[mode]·n = Ω) for Ω below `size`."""

    weights: Mapping[int, int]
    size: int
