"""A traced query with its options: the plan of its value and gradient at given parameters."""

import dataclasses
import math
import warnings
from collections.abc import Mapping

import numpy as np

from additive_core.checks import whole_number
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import NAMES, Options, reject_unknown
from additive_core.plans import Share, run_all
from additive_core.plans.plan import largest_entry, split
from additive_core.results import (
    ArrayEstimate,
    ErrorBound,
    Estimate,
    as_array,
    bound_of,
    derived,
    exact,
)
from additive_core.running.threads import serial_blas
from sf_additive.planning.gradients.jets import Jets
from sf_additive.plugin.training.combination import Combination
from sf_additive.plugin.training.expressions import Expressions, Values, vector_of
from sf_additive.plugin.training.ranges import Ranges


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """What is `asked`, as a function of the parameters. `samples` is as for `differentiate`."""

    expressions: Expressions
    ranges: Ranges
    asked: Combination
    options: Options = dataclasses.field(default_factory=Options)
    samples: int | None = None

    def updated(self, keywords: Mapping[str, object]) -> "Evaluation":
        """A later `epsilon` or `method="exact"` takes the place of earlier `samples`."""
        reject_unknown(keywords, (*NAMES, "samples"))
        rest, samples = dict(keywords), self.samples
        given = rest.pop("samples", None)
        by_error = "epsilon" in rest or rest.get("method") == "exact"
        if given is not None and by_error:
            raise ValueError("samples fixes the work. Give it without epsilon and method='exact'.")
        if "samples" in keywords or by_error:
            samples = None if given is None else whole_number(given, "samples", 1)
        options = self.options.updated(**rest)
        if samples is not None and samples > options.max_samples:
            raise ValueError(f"samples is {samples:,}, which is above max_samples. Raise that too.")
        return dataclasses.replace(self, options=options, samples=samples)

    def shares(self, x: Values, options: Options) -> list[Share]:
        """The plan of the jet of each query, with its part of the options."""
        point = self.expressions.point(vector_of(x, self.expressions.names))
        self.ranges.check(point.arguments)
        if not (gains := self.asked.gains):
            return []
        jets = Jets(point, options.method == "sample")
        samples = self.samples and max(self.samples // len(gains), 1)
        if samples:
            options = dataclasses.replace(options, epsilon=math.inf, method="sample")
        epsilon = 0.9999 * options.epsilon / float(np.max(sum(gains.values()), initial=1e-300))
        pairs = zip(gains, split(options, len(gains)), strict=True)
        return [Share(jets.plan(asked.query, samples), own, epsilon) for asked, own in pairs]

    def run(self, x: Values, options: Options) -> tuple[Estimate, ArrayEstimate]:
        """The value and the gradient."""
        asked, gains = self.asked, self.asked.gains
        with serial_blas:
            shares = self.shares(x, options)
            results = dict(zip(gains, run_all(shares), strict=True))
        errors, sizes = np.zeros(asked.size), np.abs(asked.constant.ravel())
        for each, result in results.items():
            errors += gains[each] * result.error
            sizes += gains[each] * largest_entry(result)
            if not result.samples and (self.samples or options.method == "sample"):
                warnings.warn(
                    f"No sampled route serves the gradient of {each.name} here, so "
                    f"{'samples' if self.samples else 'method'} is set aside and it is computed by "
                    f"{result.method!r}. explain gives the reasons.",
                    stacklevel=5,
                )
        error = ErrorBound.sum(map(bound_of, results.values())).scaled_to(largest_entry(errors))
        additions = 1 + sum(weights.shape[1] for weights in asked.weights.values())
        error += ErrorBound(round_off=2 * additions * UNIT_ROUNDOFF * largest_entry(sizes))
        jets = {each: np.asarray(result) for each, result in results.items()}
        table = asked.of_jets(jets, 1 + len(self.expressions.names))
        sources = list(results.values()) or [exact(0.0, error, "constant")]
        value = derived(table[..., 0].copy(), error, *sources)
        return value, as_array(derived(table[..., 1:].copy(), error, *sources))
