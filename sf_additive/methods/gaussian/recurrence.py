"""Closed forms for Gaussian light, and a few photons in any circuit, by a table of coefficients."""

import cmath
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import gammaln

from additive_core import costs
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF
from additive_core.routes import Declined, Exact, route
from sf_additive.methods.gaussian import generating, walrus
from sf_additive.methods.gaussian.generating import Variables
from sf_additive.model import passive
from sf_additive.model.channels.channel import Channel
from sf_additive.model.kernels.products import complex_form
from sf_additive.model.operators.one_mode import Ladder
from sf_additive.model.states.fock import Fock
from sf_additive.queries.amplitudes import VACUUM, Amplitudes
from sf_additive.queries.expectation import Expectation

# Gives a form and the bounds on its errors.
_Build = Callable[[], tuple[np.ndarray, np.ndarray]]


@route("recurrence", Expectation)
def recurrence_term(query: Expectation, options: Options) -> Iterator[Exact]:
    """Any product of one-mode operators. One long pattern of counts is also a loop hafnian."""
    reduced, factors = query.reduced, query.product()
    variables, log_norm = Variables({}), 0.0
    for mode, factor in enumerate(factors):
        if isinstance(factor, Ladder):  # It reads the coefficient of |p⟩⟨q|, times √(p! q!).
            variables.add_state(Fock(factor.p), [2 * mode], ())
            variables.add_state(Fock(factor.q), [2 * mode + 1], ())
            log_norm += math.lgamma(factor.p + 1) + math.lgamma(factor.q + 1)
        else:
            variables.kept |= {2 * mode + 1: factor.size, 2 * mode: factor.size}
    variables.add_inputs(reduced)
    phi = generating.phases_of(factors)

    def build() -> tuple[np.ndarray, np.ndarray]:
        form, slack = generating.form_at(reduced, variables.order, phi)
        form[-1, -1] += log_norm
        slack[-1, -1] += 8 * UNIT_ROUNDOFF * log_norm
        return form, slack

    seconds = costs.seconds(calls=150, flops=32 * reduced.modes**3)
    seconds += generating.seconds_at_a_point(reduced, variables, int(np.sum(phi != 1)))
    name = "recurrence" if reduced.inputs.states else "gaussian"
    yield from _offers(name, seconds, build, variables, query)


@route("recurrence", Amplitudes)
def recurrence_amplitudes(query: Amplitudes, options: Options) -> Iterator[Exact]:
    """An overlap or a whole ket. An overlap of many photons is also a loop hafnian."""
    modes, ket = query.ket.modes, query.ket.inputs
    bra = VACUUM if query.bra is None else query.bra.inputs
    generating.check_variables(ket.order.size + bra.order.size)
    variables = Variables(dict(enumerate(query.shape)))
    for state, slots in zip(bra.states, bra.slots, strict=True):
        variables.add_state(state, (), slots)
    for state, slots in zip(ket.states, ket.slots, strict=True):
        variables.add_state(state, [modes + slot for slot in slots], ())

    def build() -> tuple[np.ndarray, np.ndarray]:
        channel, order = passive.joint_unitary(query.ket, query.bra), [*variables.order, -1]
        scales = np.append(np.ones(len(order) - 1), 1 + np.linalg.norm(channel.shift))
        rounding = 16 * (modes + 4) * UNIT_ROUNDOFF * channel.wear.stretch
        return _kernel_form(channel)[np.ix_(order, order)], rounding * np.outer(scales, scales)

    seconds = costs.seconds(calls=200, flops=80 * modes**3) + variables.seconds
    name = "recurrence" if ket.states else "gaussian"
    yield from _offers(name, seconds, build, variables, query)


def _offers(
    name: str, seconds: float, build: _Build, variables: Variables, query: Expectation | Amplitudes
) -> Iterator[Exact]:
    """The top coefficient alone, by The Walrus, and the table as the query's matrices read it."""
    matrices = query.matrices if isinstance(query, Expectation) else []
    powers = np.array(variables.sizes, np.int64) - 1

    def top(options: Options) -> tuple[complex, float]:
        (form, slack), chosen = build(), np.repeat(np.arange(powers.size), powers)
        matrix, loops = form[np.ix_(chosen, chosen)], form[chosen, -1]
        value, error = walrus.loop_hafnian(matrix, loops, float(slack[:-1].max()))
        factor = cmath.exp(form[-1, -1] / 2 - gammaln(powers + 1).sum() / 2)
        return value * factor, (error + abs(value) * math.expm1(slack[-1, -1])) * abs(factor)

    def table(options: Options) -> tuple[np.ndarray, float]:
        values, errors = variables.contract(*(each[None] for each in build()))
        values, errors = generating.read_tables(values[0], errors[0], matrices)
        return values.reshape(query.shape), float(errors.max())

    reads_top = not query.shape and all(matrix.is_count for matrix in matrices)
    if reads_top and variables.is_one_coefficient and 2 < powers.sum() <= walrus.MAX_ORDER:
        yield Exact.to_rounding("walrus", walrus.HANDICAP + walrus.seconds(int(powers.sum())), top)
    if math.isinf(seconds):
        raise Declined(
            "Its table would not fit in memory. Ask for fewer modes or a smaller cutoff."
        )
    yield Exact.to_rounding(name, seconds, table)


def _kernel_form(channel: Channel) -> np.ndarray:
    """⟨0|e^{w·a} U e^{z·a†}|0⟩ in the variables w, then z, for U: a ↦ Aa + Ba† + shift."""
    modes, shift = channel.modes, channel.shift
    form = np.zeros((2 * modes + 1,) * 2, complex)
    w, z = slice(modes), slice(modes, -1)
    if channel.transfer is not None:
        form[w, z] = channel.transfer
    else:
        a, b = complex_form(channel.matrix)
        inverse = np.linalg.inv(a.conj())
        form[w, w], form[w, z], form[z, z] = b @ inverse, inverse.T, -inverse @ b.conj()
        form[-1, -1] = -np.linalg.slogdet(a)[1]
    form[z, w] = form[w, z].T
    # The displacement turns w into w − conj(shift), and adds w·shift − |shift|²/2.
    linear = -form[:-1, w] @ shift.conj()
    form[-1, -1] += 2j * channel.phase - np.vdot(shift, shift + linear[w])
    linear[w] += shift
    form[:-1, -1] = form[-1, :-1] = linear
    return form
