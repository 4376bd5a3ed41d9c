"""Closed forms for Gaussian light, and a few photons in any circuit, by a table of coefficients."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from additive_core import costs
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.routes import Declined, Exact, Route
from sf_additive.methods.gaussian import generating, walrus
from sf_additive.methods.gaussian.taylor import expand
from sf_additive.model.operators.factors import Factor, Ladder
from sf_additive.model.reduced import Reduced
from sf_additive.model.states.base import ProductInput
from sf_additive.queries.amplitudes import Amplitudes
from sf_additive.queries.expectation import Expectation

_TOO_LARGE = "Its table would not fit in memory. Ask for fewer modes or a smaller cutoff."


class RecurrenceTerm(Route[Expectation]):
    """Any product of one-mode operators. One long pattern of counts is also a loop hafnian."""

    name = "recurrence"
    serves = Expectation

    def offers(self, query: Expectation, options: Options) -> Iterator[Exact]:
        reduced, factors, matrices = query.reduced, query.product(), query.matrices
        generating.check_variables(2 * reduced.inputs.order.size)
        phi, log_norm = generating.phases_and_norm(factors)
        detected, norm = np.flatnonzero(phi != 1), math.exp(min(log_norm, 700))

        def run(options: Options) -> tuple[np.ndarray, float]:
            values, errors, _ = generating.Generating.of(reduced, table, detected).at(phi[None])
            shaped = values.reshape(table.shape), errors.reshape(table.shape)
            values, errors = generating.read_tables(*shaped, matrices)
            return values.reshape(query.shape) * norm, float(errors.max()) * norm

        def form() -> tuple[np.ndarray, np.ndarray]:
            found, slack = generating.form_at(reduced, single.order[:-1], phi)
            found[-1, -1] += 2 * log_norm
            return found, slack

        if (table := _variables(reduced, factors, False)).fits:
            seconds = costs.seconds(calls=100, flops=32 * reduced.modes**3)
            seconds += generating.seconds_at_a_point(reduced, table, detected.size)
            yield Exact.to_rounding(_name(reduced.inputs), seconds, run)
        if all(matrix.is_count for matrix in matrices) and table.seconds > walrus.seconds(0):
            yield from walrus.coefficient(form, single := _variables(reduced, factors, True))
        if not table.fits:
            raise Declined(_TOO_LARGE)


class RecurrenceAmplitudes(Route[Amplitudes]):
    """An overlap or a whole ket. An overlap of many photons is also a loop hafnian."""

    name = "recurrence"
    serves = Amplitudes

    def offers(self, query: Amplitudes, options: Options) -> Iterator[Exact]:
        table = generating.contract_amplitudes(query)

        def run(options: Options) -> tuple[np.ndarray, float]:
            values, errors = np.zeros(table.shape, complex), np.zeros(table.shape)
            form = generating.unitary_form(query, table)
            for arrays in generating.slices(table.arrays()):
                errors += 2 * len(arrays[1]) * UNIT_ROUNDOFF * np.abs(values)
                expand(*form, *arrays, values.reshape(-1), errors.reshape(-1))
            return values, float(errors.max())

        if table.fits:
            seconds = costs.seconds(calls=150, flops=80 * query.ket.modes**3) + table.seconds
            yield Exact.to_rounding(_name(query.ket.inputs), seconds, run)
        if not query.shape:
            yield from walrus.coefficient(lambda: generating.unitary_form(query, table), table)
        if not table.fits:
            raise Declined(_TOO_LARGE)


def _name(inputs: ProductInput) -> str:
    return "recurrence" if inputs.states else "gaussian"


def _variables(reduced: Reduced, factors: Sequence[Factor], is_top: bool) -> generating.Variables:
    """Those of the factors and the inputs. A matrix takes its whole table, or its top entry."""
    variables = generating.Variables()
    for mode, factor in enumerate(factors):
        if isinstance(factor, Ladder):
            variables.pick(2 * mode, factor.p)
            variables.pick(2 * mode + 1, factor.q)
        else:
            take = variables.pick if is_top else variables.keep
            take(2 * mode + 1, factor.size - is_top)
            take(2 * mode, factor.size - is_top)
    return generating.contract_inputs(reduced.inputs, variables, 2 * len(factors))
