"""What every kind of input state provides."""

import abc
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np

from sf_additive.model.kernels.products import quadrature_rows

MAX_DEGREE = 64
DEGREES = np.arange(MAX_DEGREE + 1)

# For each point drawn from a mixed state, the pure component that it belongs to.
Components = np.ndarray | None
Fill = Callable[[np.random.Generator, np.ndarray, np.ndarray], Components]


def error_moment(error: float, degree: int, orders: np.ndarray, log_norms: np.ndarray) -> float:
    """A bound on ‖AᵈΔ‖ for a positive A, from ‖Δ‖ ≤ `error` and ln ‖AᵏΔ‖ at higher `orders` k.

    The logarithm is convex in the power, by Hölder's inequality.
    """
    if not error:
        return 0.0
    share = degree / orders
    logs = ((1 - share) * math.log(error) + share * log_norms)[share <= 1]
    return math.exp(min(logs.min(initial=700.0), 700.0))


@dataclasses.dataclass(frozen=True)
class Draw:
    """Random coherent states z with weights w, such that E[w e^{z·a†}|0⟩] is the state.

    Attributes:
        slots: For each real random variable, the mode (counted within the group) that it moves.
        directions: The complex amount by which a unit of each variable moves its mode.
        fill: `fill(rng, variables, product)` writes the variables, of shape (len(slots), points),
            and multiplies w into the running product. For a mixed state it returns the pure
            component that each point belongs to.
        log_factor: The logarithm of a constant part of w.
        second_moment: A bound on E|w ⟨φ|e^{z·a†}|0⟩|² for every unit vector φ.
        seconds: The rough time for one point.
        is_signs: Whether every variable is ±1.
        energy: If finite, |z|² is this at every point, and w is its constant part times a phase.
    """

    slots: np.ndarray
    directions: np.ndarray
    fill: Fill
    seconds: float
    log_factor: complex = 0j
    second_moment: float = 1.0
    is_signs: bool = False
    energy: float = np.inf

    @classmethod
    def in_plane(cls, modes: int, fill: Fill, seconds: float, log_factor: complex = 0j) -> Self:
        """A draw whose variables are the real and imaginary parts of z."""
        slots = np.repeat(np.arange(modes), 2)
        return cls(slots, np.tile([1, 1j], modes), fill, seconds, log_factor)


class Group(abc.ABC):
    """States of one kind, packed so that one kernel call serves them all.

    Only the groups of `InputState`s have `seconds`, `characteristic` and `log_generating_bound`.

    Attributes:
        seconds: The rough time of `characteristic` for one point.
        bargmann_seconds: The rough time of `bargmann` for one point.
        rounding: A bound on the rounding error of its kernels.
    """

    seconds: float
    bargmann_seconds: float
    rounding: float

    @abc.abstractmethod
    def bargmann(self, y: np.ndarray, product: np.ndarray, components: Components = None) -> None:
        """Multiply by ⟨ψ|e^{y a†}|0⟩ of each state, or of the components that were drawn."""

    @abc.abstractmethod
    def draw(self, conserved: bool) -> Draw:
        """The draw to use. `conserved` says that the rest of the problem fixes the photon total."""

    def log_bargmann_bound(self, energy: float) -> float:
        """A bound on the logarithm of the modulus of `bargmann`, over |y|² ≤ `energy`."""
        return energy / 2

    def characteristic(self, beta: np.ndarray, product: np.ndarray) -> None:
        """Multiply by ⟨e^{βa†} e^{−β̄a}⟩ = χ(β) e^{|β|²/2} of each state."""
        raise NotImplementedError

    def log_generating_bound(self, t: np.ndarray) -> np.ndarray:
        """An increasing bound on Σ ln |⟨e^{u·a†} e^{v·a}⟩| over |u|, |v| ≤ t.

        `t` has shape (states, points), and the sum runs over the states.
        """
        raise NotImplementedError


class Packable(abc.ABC):
    """A state that the amplitude kernels can draw from and project on.

    Attributes:
        modes: The modes that it spans.
        error: A bound on the distance of its purification from the true one, plus `residue`.
        residue: The trace norm of what was taken from its density matrix. It moves a probability
            by as much, where the rest of the error moves a small one only by its square.
    """

    modes = 1
    is_pure = True
    error = residue = 0.0

    @classmethod
    @abc.abstractmethod
    def pack(cls, states: Sequence[Self]) -> Group:
        """The group of these states. A state that is a `Group` itself is packed alone."""


class InputState(Packable):
    """An input state without its squeezing and displacement, which the channel takes over.

    Any state can be a `Tensor` of its Fock amplitudes. Another subclass, which is hashable, is
    worth writing where formulas are exact or quicker.
    """

    @abc.abstractmethod
    def vectors(self) -> tuple[np.ndarray, float]:
        """Ψ of shape (cutoffs..., rank) with ρ = ΨΨ†, and its error without `residue`."""

    @abc.abstractmethod
    def rotated(self, angle: float) -> tuple["InputState", float]:
        """e^{i·angle·n} applied to the state, as a state and a global phase."""

    @abc.abstractmethod
    def moments(self, order: int) -> tuple[np.ndarray, np.ndarray]:
        """⟨a†ᵖaᑫ⟩ of a one-mode state for p, q ≤ `order`, and their errors."""

    @property
    def max_photons(self) -> float:
        """The largest photon total on the levels that are held, or infinity."""
        return math.inf

    @property
    def radius(self) -> float:
        """A bound such that ‖aᵏψ‖ ≤ 3·radiusᵏ."""
        return math.sqrt(self.max_photons)

    @property
    def mean_photons(self) -> float:
        """Roughly: it serves estimates of cost."""
        return self.radius**2

    def log_growth(self) -> np.ndarray:
        """For each degree d, a bound on ln ‖wψ‖ over all products w of up to d ladder operators.

        It speaks of the true state, so it limits what an error can do to a moment.
        """
        return np.asarray(np.log(3) + DEGREES * np.log(self.radius + np.sqrt(DEGREES) + 1))


@dataclasses.dataclass(frozen=True)
class ProductState:
    """`Packable` states on distinct slots. Slots that hold none are in the vacuum."""

    states: tuple[Packable, ...]
    slots: tuple[tuple[int, ...], ...]

    @functools.cached_property
    def _kinds(self) -> list[list[int]]:
        kinds: dict[object, list[int]] = {}
        for index, state in enumerate(self.states):
            kinds.setdefault(index if isinstance(state, Group) else type(state), []).append(index)
        return list(kinds.values())

    @functools.cached_property
    def groups(self) -> Sequence[tuple[Group, list[int]]]:
        """The states by kind: each group, and the indices of its members in `states`."""
        members = [[self.states[i] for i in indices] for indices in self._kinds]
        return list(zip((each[0].pack(each) for each in members), self._kinds, strict=True))

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The occupied slots, group after group. Kernels see points in this order."""
        return np.array([s for kind in self._kinds for i in kind for s in self.slots[i]], np.intp)

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """For each slot of `order`, the index of its state."""
        return np.array([i for kind in self._kinds for i in kind for _ in self.slots[i]], np.intp)

    @functools.cached_property
    def rows(self) -> np.ndarray:
        """The real coordinates of `order`."""
        return quadrature_rows(self.order)

    @functools.cached_property
    def spans(self) -> Sequence[tuple[Group, slice]]:
        """Each group, with its rows in a batch of points."""
        sizes = (2 * sum(self.states[i].modes for i in kind) for kind in self._kinds)
        edges = itertools.pairwise(itertools.accumulate(sizes, initial=0))
        return [(group, slice(*span)) for (group, _), span in zip(self.groups, edges, strict=True)]

    def within(self, reached: np.ndarray) -> Self:
        """The states that have a slot among those `reached`, a mask."""
        if reached[self.order].all():
            return self
        kept = [i for i, slots in enumerate(self.slots) if reached[list(slots)].any()]
        return type(self)(tuple(self.states[i] for i in kept), tuple(self.slots[i] for i in kept))


@dataclasses.dataclass(frozen=True)
class ProductInput(ProductState):
    """A product of `InputState`s, whose groups have characteristic functions."""

    states: tuple[InputState, ...]
