"""Closed forms for Gaussian light, and a few photons in any circuit, by a table of coefficients."""

import cmath
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import gammaln

from additive_core import costs
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound
from additive_core.routes import Declined, Exact, route
from sf_additive.methods.gaussian import generating, walrus
from sf_additive.methods.gaussian.generating import Variables
from sf_additive.model import gates, passive
from sf_additive.model.channels.channel import Channel
from sf_additive.model.kernels.products import complex_form
from sf_additive.model.operators.one_mode import Ladder
from sf_additive.model.reduced import Reduced
from sf_additive.model.states import gaussian
from sf_additive.model.states.fock import Fock
from sf_additive.queries.amplitudes import VACUUM, Amplitudes
from sf_additive.queries.closed_forms import GaussianFidelity
from sf_additive.queries.expectation import Expectation
from sf_additive.queries.program import QuadratureDensity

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


@route("gaussian", GaussianFidelity)
def between_gaussians(query: GaussianFidelity, options: Options) -> Iterator[Exact]:
    """Gaussian light, pure or mixed."""
    if (own := query.reduced) is None or own.inputs.states:
        raise Declined(
            "The fidelity with a mixed Gaussian state is not an expectation value, and has a "
            "closed form for Gaussian light only. Work it out from reduced_dm."
        )
    seconds = costs.seconds(calls=150, blas_flops=120 * len(query.mean) ** 3)
    yield Exact.to_rounding(between_gaussians.name, seconds, lambda _: _fidelity(own, query))


def _fidelity(own: Reduced, other: GaussianFidelity) -> tuple[float, float]:
    """Tr[ρσ] · ∏ (s + √(1 + s²)), after Banchi, Braunstein and Pirandola (2015), and its error.

    With T = V₁ + V₂, G = (V₁ + iΩ) T⁻¹ (V₂ − iΩ) is a parallel sum of positive matrices, and the s
    are the singular values of √G Ω √Gᵀ, each twice. Weyl's inequality then brackets them, also
    where a mode is pure and s has no derivative.
    """
    mean, covariance = other.mean, other.covariance
    size, omega = len(mean), gaussian.symplectic_form(own.modes)
    first, second = own.covariance + 1j * omega, (covariance + covariance.T) / 2 - 1j * omega
    total, offset = (first + second).real, own.mean - mean
    variances, rounding = np.linalg.eigvalsh(total), 8 * size * UNIT_ROUNDOFF
    # The error of either covariance in the spectral norm, with the backward error of solving by T.
    doubt = own.rounding + rounding * variances[-1]
    doubt += np.linalg.norm(covariance - covariance.T)
    if variances[0] <= 16 * size * doubt:
        return 0.5, 0.5
    relative = 2 * doubt / variances[0]

    distance = math.sqrt(max(offset @ np.linalg.solve(total, offset), 0.0))
    blur = own.rounding * (1 + np.abs(own.mean).max()) + rounding * float(np.linalg.norm(offset))
    blur = blur / math.sqrt(variances[0] / 2) + relative * distance

    share = np.linalg.solve(total, second)  # dG = Y† dV₁ Y + (1 − Y)† dV₂ (1 − Y) for this Y.
    parallel = first @ share
    weights, axes = np.linalg.eigh((parallel + parallel.conj().T) / 2)
    moved = 4 * doubt * (1 + np.linalg.norm(share, 2)) ** 2 + 2 * max(-weights[0], 0.0)
    roots = np.sqrt(np.maximum(weights, 0.0))
    s = np.linalg.svd(roots[:, None] * (axes.conj().T @ omega @ axes.conj()) * roots)[1]
    # ‖√A − √B‖ is at most √‖A − B‖, and at most ‖A − B‖ over the least eigenvalue of √B.
    step = moved / max(math.sqrt(moved), roots[0])
    spread = step * (2 * roots[-1] + step)

    def bracket(sign: int) -> float:
        log = np.arcsinh(np.maximum(s + sign * spread, 0.0)).sum()
        log -= np.log(variances / 2).sum() + max(distance - sign * blur, 0.0) ** 2
        return math.exp(min((log + sign * size * relative) / 2, 0.0))

    low, value, high = map(bracket, (-1, 0, 1))
    return value, max(high - value, value - low) + rounding * high


@route("gaussian", QuadratureDensity)
def normal_density(query: QuadratureDensity, options: Options) -> Iterator[Exact]:
    """A normal density moves by at most 0.25/σ² with its mean, and by 0.2/σ³ with its variance."""
    light = query.light
    past = light.past_of(light.modes)
    is_plain = not light.heralds_of(light.modes).modes
    if not (is_plain and all(map(gates.is_gaussian, past.gates)) and past.is_linear):
        raise Declined("The light is not Gaussian.")
    reduced = past.model.reduced(light.modes)
    axis = np.array([math.cos(query.angle), math.sin(query.angle)])
    mean, variance = axis @ reduced.mean, axis @ reduced.covariance @ axis
    shifted = 2 * (reduced.rounding + 8 * UNIT_ROUNDOFF) * (1 + np.abs(reduced.mean).max())
    widened = 2 * reduced.rounding + 32 * UNIT_ROUNDOFF * np.abs(reduced.covariance).max()
    if not (least := variance - widened) > 0:
        raise Declined("Rounding has wiped out the variance of this quadrature.", True)
    with np.errstate(over="ignore"):
        values = np.exp(-((query.points - mean) ** 2) / (2 * variance))
    error = ErrorBound(round_off=0.25 * shifted / least + 0.2 * widened / least**1.5)
    yield Exact.known(normal_density.name, values / math.sqrt(2 * math.pi * variance), error)
