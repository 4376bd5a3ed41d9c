"""Zeros that need no work, since a passive circuit makes no photons."""

from collections.abc import Iterator

import numpy as np

from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from sf_additive.queries.expectation import Expectation


class VanishingTerm(Route[Expectation]):
    """A factor is zero, or the factors ask for more photons than there are."""

    name = "conservation"
    serves = Expectation

    def offers(self, query: Expectation, options: Options) -> Iterator[Exact]:
        matrices, ladders = query.matrices, query.ladders
        wanted = sum(matrix.size - 1 for matrix in matrices if matrix.is_count)
        wanted += max(sum(ladder.p for ladder in ladders), sum(ladder.q for ladder in ladders))
        if wanted <= query.reduced.max_photons and all(matrix.norm(1) for matrix in matrices):
            raise Declined("The number of photons does not rule the value out.")
        query.check_precision()
        yield Exact.known(self.name, np.zeros(query.shape))
