"""The Gaussian generating function that the other modules here take coefficients of.

Between coherent states every Gaussian circuit gives exp(quadratic). A Fock-basis input is a Taylor
coefficient of that function, a cat is a sum of its values, and a Gaussian input is already in it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from additive_core import costs
from additive_core.jit import UNIT_ROUNDOFF, kernel, tiered
from additive_core.routes import Declined
from additive_core.running.threads import check_stopped
from sf_additive.methods.gaussian.taylor import eliminate, expand
from sf_additive.model import passive
from sf_additive.model.channels.channel import Channel
from sf_additive.model.kernels.products import complex_form
from sf_additive.model.operators.factors import Factor, FockOperator, Ladder
from sf_additive.model.reduced import Reduced
from sf_additive.model.states.base import InputState, ProductInput
from sf_additive.model.states.cat import Cat
from sf_additive.model.states.fock import Fock
from sf_additive.queries.amplitudes import VACUUM, Amplitudes
from sf_additive.queries.limits import MAX_TABLE_ENTRIES, size_of

# Each cat doubles the branches, whose points are all held at once: 80 MB at this many.
MAX_BRANCHES = 2**18
# Far beyond any table that fits, so that a large circuit is declined before it is laid out.
MAX_VARIABLES = 256

Arrays = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


class Variables:
    """What to take of each variable: a whole axis, a weighted sum over an axis, or some values."""

    def __init__(self) -> None:
        self._open: dict[int, int] = {}
        self._summed: dict[int, int] = {}
        self._weights: list[Callable[[], np.ndarray]] = []
        self._cats: list[tuple[int, Cat, bool]] = []
        self.is_one_coefficient = True

    def keep(self, variable: int, size: int) -> None:
        self._open[variable] = size

    def pick(self, variable: int, power: int) -> None:
        """The coefficient of xᵖ/√p!."""
        if power:
            self._summed[variable] = power + 1
            self._weights.append(functools.partial(np.eye, 1, power + 1, power))

    def add_state(self, state: InputState, kets: Sequence[int], bras: Sequence[int]) -> None:
        """Contract an input state on its ket variables, its bra variables, or both."""
        if isinstance(state, Fock):
            for variable in (*kets, *bras):
                self.pick(variable, state.photons)
            return
        self.is_one_coefficient = False
        if isinstance(state, Cat):
            self._cats += [(v, state, False) for v in kets] + [(v, state, True) for v in bras]
            return
        psi = state.vectors()[0]
        for variables in (kets, bras):
            self._summed.update(zip(variables, psi.shape, strict=False))
        flat = psi.reshape(-1, psi.shape[-1])
        self._weights.append(
            lambda: flat @ flat.conj().T if kets and bras else flat if kets else flat.conj()
        )

    @property
    def order(self) -> list[int]:
        """The variables as the kernel wants them, with the constant last."""
        return [*self._open, *self._summed, *(variable for variable, _, _ in self._cats), -1]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self._open.values())

    @property
    def sizes(self) -> np.ndarray:
        return np.array([*self._open.values(), *self._summed.values()], np.int64)

    @property
    def fits(self) -> bool:
        return size_of(self.sizes) <= MAX_TABLE_ENTRIES and 2 ** len(self._cats) <= MAX_BRANCHES

    @property
    def seconds(self) -> float:
        table = size_of(self.sizes) * (8 + 1.5 * len(self.sizes))
        each = costs.seconds(steps=table + 10 * len(self.order) * (len(self._cats) + 4))
        return size_of([2] * len(self._cats)) * each

    def arrays(self) -> Arrays:
        """The arguments of `expand` that do not depend on the form."""
        weights = np.ones(1, complex)
        for make in self._weights:
            weights = np.outer(weights, make()).ravel()
        flipped = np.arange(2 ** len(self._cats))[:, None] >> np.arange(len(self._cats)) & 1
        alpha = np.array([c.alpha.conjugate() if bra else c.alpha for _, c, bra in self._cats])
        turns = np.array([-c.theta if bra else c.theta for _, c, bra in self._cats])
        log_norm = sum(abs(c.alpha) ** 2 + math.log(2 * c.overlap) for _, c, _ in self._cats) / 2
        points = np.ones((len(flipped), len(self._cats) + 1), complex)
        points[:, :-1] = (1 - 2 * flipped) * alpha
        return self.sizes, points, 1j * (flipped @ turns) - log_norm, weights


@dataclasses.dataclass(frozen=True)
class Generating:
    """⟨:∏ exp(s a† + t a + (Φ − 1) a†a):⟩ between coherent input states, as a function of Φ.

    Attributes:
        modes: For each row of `sigma`, the index of its Φ.
        stiffness: A bound on the norm of the inverse covariance.
        scales: For each variable, a bound on the size of its entries of `form` and `border`.
    """

    form: np.ndarray
    modes: np.ndarray
    sigma: np.ndarray
    border: np.ndarray
    arrays: Arrays
    entries: int
    stiffness: float
    scales: np.ndarray

    @classmethod
    def of(cls, reduced: Reduced, variables: Variables, detected: np.ndarray) -> "Generating":
        """The variables are s and t of each mode in turn, then the ket and bra of each slot."""
        own, order = 2 * reduced.modes, np.array(variables.order[:-1], np.intp)
        sigma = reduced.covariance - np.eye(own)
        sources = np.zeros((own, order.size + 1), complex)
        means = sources.copy()
        means[:, -1] = reduced.mean
        at = np.flatnonzero(order < own)
        pair, sign = order[at] // 2 * 2, 2 * (order[at] % 2) - 1
        sources[pair, at], sources[pair + 1, at] = 0.5, 0.5j * sign
        at = np.flatnonzero(order >= own)
        pair, sign = order[at] // 2 * 2 - own, 2 * (order[at] % 2) - 1
        means[:, at] = reduced.matrix[:, pair] + 1j * sign * reduced.matrix[:, pair + 1]
        border = means + sigma @ sources
        form = sources.T @ border + means.T @ sources
        form[:-1, :-1] += (order[:, None] == order ^ 1) & (order >= own)
        # All x before all p: where they are uncorrelated, the elimination skips the zeros.
        rows = np.concatenate([2 * detected, 2 * detected + 1])
        return cls(
            form,
            np.tile(detected, 2),
            np.ascontiguousarray(sigma[np.ix_(rows, rows)]),
            border[rows],
            variables.arrays(),
            math.prod(variables.shape),
            1 / min(reduced.variances[0], 1.0),
            1 + np.linalg.norm(border, axis=0),
        )

    def at(self, phi: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each row of Φ: the table, its errors, and the smallest real part of a pivot."""
        fixed = np.ascontiguousarray(phi[:, self.modes]), self.sigma, self.border, self.form
        slack = self.slack(1.0)
        parts = (_evaluate(*fixed, slack, *arrays, self.entries) for arrays in slices(self.arrays))
        values, errors, lowest = next(parts)
        for more, more_errors, _ in parts:
            values += more
            errors += more_errors + 2 * UNIT_ROUNDOFF * np.abs(values)
        return values, errors, lowest

    def slack(self, growth: float) -> np.ndarray:
        """The errors of the form: the elimination's backward error, seen through S⁻¹ twice."""
        rows = len(self.sigma)
        slack = np.outer(self.scales, self.scales) * self.stiffness
        slack[-1, -1] += rows
        return np.asarray(slack * (4 * (rows + 4) * UNIT_ROUNDOFF * self.stiffness * growth))


def form_at(
    reduced: Reduced, chosen: Sequence[int], phi: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The form of `Generating` in these of its variables at one Φ, and its rounding errors."""
    bare = Variables()
    for variable in chosen:
        bare.keep(variable, 1)
    own = Generating.of(reduced, bare, np.flatnonzero(phi != 1))
    form, growth, _ = eliminate(phi[own.modes], own.sigma, own.border, own.form)
    if np.array_equal(phi, np.abs(phi)):  # Then D² ≤ 1/2, and S is at least (1 + V)/2.
        own = dataclasses.replace(own, stiffness=2 / (1 + 1 / own.stiffness))
    return form, own.slack(growth)


def contract_inputs(inputs: ProductInput, variables: Variables, first: int) -> Variables:
    """Contract every input on both sides. Slot k of `inputs.order` has the variables `first` + 2k
    and `first` + 2k + 1."""
    for _, members in inputs.groups:
        for state in (inputs.states[i] for i in members):
            stop = first + 2 * state.modes
            variables.add_state(state, range(first, stop, 2), range(first + 1, stop, 2))
            first = stop
    return variables


def contract_amplitudes(query: Amplitudes) -> Variables:
    """The variables are the bra's of each mode, and then the ket's."""
    ket, bra = query.ket.inputs, VACUUM if query.bra is None else query.bra.inputs
    check_variables(ket.order.size + bra.order.size)
    variables = Variables()
    for mode, size in enumerate(query.shape):
        variables.keep(mode, size)
    for state, slots in zip(bra.states, bra.slots, strict=True):
        variables.add_state(state, (), slots)
    for state, slots in zip(ket.states, ket.slots, strict=True):
        variables.add_state(state, [query.ket.modes + slot for slot in slots], ())
    return variables


def check_variables(count: int) -> None:
    if count > MAX_VARIABLES:
        raise Declined("Too many modes hold non-Gaussian light.")


def phases_and_norm(factors: Sequence[Factor]) -> tuple[np.ndarray, float]:
    """Φ for each mode, and ln ∏ √(p! q!), which turns a coefficient into a moment."""
    phi = np.array([f.phi if isinstance(f, Ladder) else 0 for f in factors], complex)
    ladders = (f for f in factors if isinstance(f, Ladder))
    return phi, sum((math.lgamma(f.p + 1) + math.lgamma(f.q + 1)) / 2 for f in ladders)


def read_tables(
    values: np.ndarray, errors: np.ndarray, operators: Sequence[FockOperator]
) -> tuple[np.ndarray, np.ndarray]:
    """Each operator reads the first two axes of the coefficients, and adds an axis at the end."""
    for operator in operators:
        if operator.matrices is not None:
            errors = errors + 2 * operator.size**2 * UNIT_ROUNDOFF * np.abs(values)
        values, errors = operator.read(values), operator.read(errors, absolute=True)
    return values, errors


def seconds_at_a_point(reduced: Reduced, variables: Variables, detected: int) -> float:
    """The rough time of `Generating.at` for one row."""
    rows, width = 2 * detected, len(variables.order)
    blocks = 1 if reduced.covariance[::2, 1::2].any() else 2
    flops = rows**2 * (0.64 * rows / blocks**2 + 32 + 5 * width)
    steps = 1500 + rows * (60 + 2 * width**2)
    return costs.seconds(steps=steps, flops=flops) + variables.seconds


def unitary_form(query: Amplitudes, variables: Variables) -> tuple[np.ndarray, np.ndarray]:
    """The form of the Gaussian unitary between the input states, and its errors."""
    channel = passive.joint_unitary(query.ket, query.bra)
    form = _kernel_form(channel)[np.ix_(variables.order, variables.order)]
    scales = np.ones(len(form))
    scales[-1] += np.linalg.norm(channel.shift)
    rounding = 16 * (channel.modes + 4) * UNIT_ROUNDOFF * channel.stretch
    return form, rounding * np.outer(scales, scales)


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


def slices(arrays: Arrays) -> Iterator[Arrays]:
    """The cats' branches a few at a time, so that Ctrl-C is heard."""
    sizes, points, log_weights, weights = arrays
    step = max(1, MAX_TABLE_ENTRIES // (int(np.prod(sizes)) + points.shape[1] ** 2))
    for start in range(0, len(points), step):
        check_stopped()
        yield sizes, points[start : start + step], log_weights[start : start + step], weights


@tiered
@kernel()
def _evaluate(
    phi: np.ndarray,
    sigma: np.ndarray,
    border: np.ndarray,
    form: np.ndarray,
    slack: np.ndarray,
    sizes: np.ndarray,
    points: np.ndarray,
    log_weights: np.ndarray,
    weights: np.ndarray,
    entries: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    values = np.zeros((phi.shape[0], entries), np.complex128)
    errors, lowest = np.zeros(values.shape), np.empty(phi.shape[0])
    for i in range(phi.shape[0]):
        averaged, growth, lowest[i] = eliminate(phi[i], sigma, border, form)
        expand(averaged, slack * growth, sizes, points, log_weights, weights, values[i], errors[i])
    return values, errors, lowest
