"""Closed forms for Gaussian light, and a few photons in any circuit, by a table of coefficients."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from sf_additive.methods.gaussian import generating
from sf_additive.methods.gaussian.taylor import expand
from sf_additive.model.operators.factors import Factor, Ladder
from sf_additive.model.reduced import Reduced
from sf_additive.queries.amplitudes import Amplitudes
from sf_additive.queries.expectation import Expectation

_TOO_LARGE = "Its table would not fit in memory. Ask for fewer modes or a smaller cutoff."


class RecurrenceTerm(Route[Expectation]):
    """Any product of one-mode operators."""

    name = "recurrence"
    serves = Expectation

    def offers(self, query: Expectation, options: Options) -> Iterator[Exact]:
        yield expectation(query.reduced, query.product())


class RecurrenceAmplitudes(Route[Amplitudes]):
    """An overlap or a whole ket."""

    name = "recurrence"
    serves = Amplitudes

    def offers(self, query: Amplitudes, options: Options) -> Iterator[Exact]:
        contraction = generating.contract_amplitudes(query)
        if not contraction.fits:
            raise Declined(_TOO_LARGE)

        def run(options: Options) -> tuple[np.ndarray, float]:
            values, errors = np.zeros(contraction.shape, complex), np.zeros(contraction.shape)
            form = generating.unitary_form(query, contraction)
            for arrays in generating.slices(contraction.arrays()):
                errors += 2 * len(arrays[1]) * UNIT_ROUNDOFF * np.abs(values)
                expand(*form, *arrays, values.reshape(-1), errors.reshape(-1))
            return values, float(errors.max())

        seconds = 3e-4 + 1e-8 * query.ket.modes**3 + contraction.seconds
        yield Exact.to_rounding(self.name if query.ket.inputs.states else "gaussian", seconds, run)


def expectation(reduced: Reduced, factors: Sequence[Factor]) -> Exact:
    """⟨⊗ factors⟩, with one factor for each mode of `reduced`."""
    generating.check_variables(2 * reduced.inputs.order.size)
    contraction = generating.Contraction()
    for mode, factor in enumerate(factors):
        if isinstance(factor, Ladder):
            contraction.pick(2 * mode, factor.p)
            contraction.pick(2 * mode + 1, factor.q)
        else:
            contraction.keep(2 * mode + 1, factor.size)
            contraction.keep(2 * mode, factor.size)
    if not generating.contract_inputs(reduced.inputs, contraction, 2 * len(factors)).fits:
        raise Declined(_TOO_LARGE)
    phi, log_norm = generating.phases_and_norm(factors)
    detected, norm = np.flatnonzero(phi != 1), math.exp(min(log_norm, 700))
    operators = [factor for factor in factors if not isinstance(factor, Ladder)]

    def run(options: Options) -> tuple[np.ndarray, float]:
        values, errors, _ = generating.Generating.of(reduced, contraction, detected).at(phi[None])
        values, errors = values.reshape(contraction.shape), errors.reshape(contraction.shape)
        values, errors = generating.read_tables(values, errors, operators)
        shape = tuple(n for operator in operators for n in operator.shape)
        return values.reshape(shape) * norm, float(errors.max()) * norm

    seconds = 2e-4 + 4e-9 * reduced.modes**3
    seconds += generating.seconds_at_a_point(reduced, contraction, detected.size)
    return Exact.to_rounding("recurrence" if reduced.inputs.states else "gaussian", seconds, run)
