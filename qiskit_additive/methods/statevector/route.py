"""The state vector of a small, pure register, whose cost is known beforehand."""

from collections.abc import Iterator

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.results import ErrorBound
from additive_core.routes import Declined, Exact, Offer
from qiskit_additive.method import Method, no_noise, no_sections
from qiskit_additive.methods.statevector import amplitudes
from qiskit_additive.model.bits import terms_allowed
from qiskit_additive.queries import ReducedExpectation

# The time of one pass over one amplitude.
SECONDS_PER_WORK = costs.seconds(flops=12)
# An input whose Bloch vector is this near length 1 counts as pure. The gap goes into the error.
PURE = 1e-11


class Statevector(Method[ReducedExpectation]):
    """Exact, whatever the depth."""

    name, serves, needs = amplitudes.NAME, ReducedExpectation, (no_sections, no_noise)

    def values(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        def compute(options: Options) -> tuple[complex, ErrorBound]:
            return amplitudes.expectation(query.register, query.numbers, options.progress)

        yield Exact(self.name, _seconds(query, options), compute)

    def pullback(self, query: ReducedExpectation, options: Options) -> Iterator[Offer]:
        def compute(options: Options) -> tuple[np.ndarray, ErrorBound]:
            by_angle, rounding = amplitudes.slopes(query.register, query.numbers, options.progress)
            return query.by_parameters(by_angle, ErrorBound(round_off=rounding))

        seconds = amplitudes.ADJOINT_PASSES * _seconds(query, options)
        yield Exact(f"adjoint {self.name}", seconds, compute)


def _seconds(query: ReducedExpectation, options: Options) -> float:
    register, most = query.register, query.most_terms(options)
    if amplitudes.impurities(query.numbers).max(initial=0) > PURE:
        raise Declined("The state is mixed.")
    reason = f"It would hold 2^{register.qubits} amplitudes, and max_terms is {most:,}."
    if terms_allowed(size := 2**register.qubits, register.qubits) < size:
        raise Declined(reason, over_budget=True)
    strings = sum(len(factor) + 1 for factor in register.factors)
    seconds = (float((2.0 ** register.reach[1:]).sum()) + strings * size) * SECONDS_PER_WORK
    if size > most:
        raise Declined(reason, remedy=options.larger_budget(seconds, max_terms=size))
    return float(seconds)
