"""Several products from one stream of samples, so that they share epsilon and delta."""

from collections.abc import Iterator

from additive_core.options import Options
from additive_core.routes import Offer, Route, Sampled, Stage
from additive_core.sampling.samplers import SumSampler
from qiskit_additive.queries import SampledSum


class SharedStream(Route[SampledSum]):
    name, serves, stage = "shared stream", SampledSum, Stage.SAMPLED

    def offers(self, query: SampledSum, options: Options) -> Iterator[Offer]:
        if len(query.samplers) == 1:
            yield Sampled(query.samplers[0])
        else:
            yield Sampled(SumSampler([(1, each) for each in query.samplers], query.is_complex))
