"""What the errors of the moments of Gaussian light do to a probability, however small it is.

The covariance holds a faint mode's photons only as a difference from the vacuum. In a and a†, and
in normal order, they are a sum of small products, whose errors are as small.

An error of the moments adds or removes photons, two at a time. So it moves the chance of a pattern
by a share of the chances of the patterns with fewer photons. The methods page has the proofs.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from additive_core.results import UNIT_ROUNDOFF
from additive_core.running.threads import check_stopped
from sf_additive.model import gates
from sf_additive.model.channels.rounding import STEP
from sf_additive.model.kernels.products import complex_form, quadrature_rows
from sf_additive.model.linear import Model
from sf_additive.model.network import forms
from sf_additive.model.network.network import ParameterPoint
from sf_additive.model.reduced import Reduced

# The factors by which taking one photon away may be supposed to raise the chance of a pattern.
RATIOS = np.geomspace(1, 1e16, 129)
# Of fewer mean photons than this, the rounding of the covariance takes a third of the digits.
FAINT_PHOTONS = 1e-5


@dataclasses.dataclass(frozen=True)
class JetBall:
    """A matrix and then its derivatives, along the first axis. Each entry errs by its `radius`."""

    centre: np.ndarray
    radius: np.ndarray

    @classmethod
    def constant(cls, matrix: np.ndarray, layers: int, radius: np.ndarray | float = 0.0) -> Self:
        ball = cls(*(np.zeros((layers, *matrix.shape), kind) for kind in (complex, float)))
        ball.centre[0], ball.radius[0] = matrix, radius
        return ball

    def block(self, rows: np.ndarray, columns: np.ndarray) -> "JetBall":
        return JetBall(*(each[:, rows[:, None], columns] for each in (self.centre, self.radius)))

    def transposed(self) -> "JetBall":
        return JetBall(self.centre.swapaxes(1, 2), self.radius.swapaxes(1, 2))

    def __neg__(self) -> "JetBall":
        return JetBall(-self.centre, self.radius)

    def __add__(self, other: "JetBall") -> "JetBall":
        centre = self.centre + other.centre
        return JetBall(centre, self.radius + other.radius + 2 * UNIT_ROUNDOFF * np.abs(centre))

    def __matmul__(self, other: "JetBall") -> "JetBall":
        left, rounding = np.abs(self.centre), (self.centre.shape[2] + 5) * UNIT_ROUNDOFF
        radius = _leibniz(left + self.radius, other.radius)
        radius += _leibniz(self.radius + rounding * left, np.abs(other.centre))
        return JetBall(_leibniz(self.centre, other.centre), radius)

    def inverse(self) -> "JetBall":
        """The residual of the computed inverse W bounds its error. The derivatives are −WS′W."""
        rough, one = np.linalg.inv(self.centre[0]), np.eye(self.centre.shape[1])
        rest = JetBall.constant(rough, 1) @ JetBall(self.centre[:1], self.radius[:1])
        share = (np.abs(rest.centre - one) + rest.radius).sum(axis=2).max(initial=0.0)
        radius = np.abs(rough).max(initial=0.0) * (2 * share if share < 0.4 else 1e30)
        held = JetBall.constant(rough, len(self.centre), radius)
        found = -(held @ self @ held)
        found.centre[0], found.radius[0] = rough, radius
        return found


def _leibniz(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    product = left[0] @ right
    product[1:] += left[1:] @ right[0]
    return np.asarray(product)


@dataclasses.dataclass(frozen=True)
class Buildup:
    """The `steps` that make Gaussian light of the vacuum, with what is known of their errors.

    Attributes:
        gain: A bound on the norm of any product of them.
        mended: A bound on the norm of what anything but rounding does to such a product.
        point: The arguments of the free gates. Without one, `mended` gates are left to the caller.
    """

    steps: Sequence[gates.Gate]
    gain: float
    mended: float
    point: ParameterPoint | None = None

    def moments(self, modes: Sequence[int], size: int) -> JetBall:
        """[[Σ, μ], [μᵀ, 0]] for the a and a† of these modes, among so many, in normal order.

        They go back through the gates, and each gate adds what it would give to the vacuum.
        """
        layers, width = 1 + (self.point.parameters if self.point else 0), 2 * len(modes) + 1
        start, every = np.zeros((width, 2 * size + 1)), np.arange(width)
        start[every, np.append(quadrature_rows(list(modes)), -1)] = 1.0
        rows, total = (JetBall.constant(m, layers) for m in (start, np.zeros((width, width))))
        # The radii grow with the moduli of a deep mesh, and this bound on their norm does not.
        steps = sum(len(gates.modes_of(g)) ** 1.5 + 2 + math.log(self.gain) for g in self.steps)
        slip, reached = self.gain * STEP * steps + self.mended, set(modes)
        for gate in reversed(self.steps):
            if reached.isdisjoint(own := gates.modes_of(gate)) or isinstance(gate, gates.Prepare):
                continue
            check_stopped()
            reached.update(own)
            matrix, added = self._moves(gate, layers)
            after = rows.block(every, at := np.append(quadrature_rows(own), -1))
            if added is not None:
                total += after @ added @ after.transposed()
            before = after @ matrix
            np.minimum(before.radius[0], slip, out=before.radius[0])
            rows.centre[..., at[:-1]], rows.radius[..., at[:-1]] = before.centre, before.radius
        return total

    def _moves(self, gate: gates.Gate, layers: int) -> tuple[JetBall, JetBall | None]:
        """A gate's matrix on a and a†, above a row of zeros, and the moments that it adds."""
        if isinstance(gate, gates.FreeGate) and self.point:
            parts = _free_blocks(gate, self.point)
        else:
            fixed = _blocks(gate)
            if self.point and isinstance(gate, gates.Passive):  # It may err for a preparation.
                fixed[1, :2] += self.gain * gate.error
            parts = np.zeros((2, layers, *fixed.shape[1:]), complex)
            parts[:, 0] = fixed
        a, b, shift, heat, skew = np.moveaxis(parts, 2, 0)
        matrix = _paired(a, b, 0)
        if not parts[:, :, 1:].any():
            return matrix, None
        # With its two columns swapped, B picks the commutators that restore the normal order.
        added = matrix @ _paired(b, 0 * a, 0).transposed() + _paired(skew / 2, heat / 2, 1)
        mean, every = _paired(shift, 0 * a, 0), slice(-1)
        for target, source in ((added.centre, mean.centre), (added.radius, mean.radius)):
            target[:, -1, every] = target[:, every, -1] = source[:, every, :2].sum(axis=2)
        return matrix, added


def _paired(a: np.ndarray, b: np.ndarray, columns: int) -> JetBall:
    """The map of z ↦ az + bz̄ on z and z̄, from centres and radii. Zeros pad it, by one row."""
    size = 2 * a.shape[-1]
    out = np.zeros((*a.shape[:2], size + 1, size + columns), complex)
    out[..., :size:2, :size:2], out[..., :size:2, 1:size:2] = a, b
    out[..., 1:size:2, :size:2], out[..., 1:size:2, 1:size:2] = b.conj(), a.conj()
    return JetBall(out[0], out[1].real)


def _free_blocks(gate: gates.FreeGate, point: ParameterPoint) -> np.ndarray:
    """`forms.blocks_of` with the derivatives by the parameters. A fixed argument may be rounded."""
    values, chain = np.array(gate.values(point.arguments)), np.eye(1 + point.parameters, 1)
    drift = 2 * UNIT_ROUNDOFF * np.abs(values)
    for place, slot in enumerate(gate.slots):
        drift[place], own = point.drift[slot] if slot >= 0 else drift[place], point.slots == slot
        slopes = np.bincount(1 + point.sources[own], point.slopes[own], len(chain))
        chain = np.column_stack([chain, slopes])
    blocks, errors = forms.blocks_of(gate, values, drift)
    errors = errors + 2 * STEP * np.abs(blocks)
    return np.array([np.tensordot(chain, blocks, 1), np.tensordot(np.abs(chain), errors, 1)])


def _blocks(gate: gates.Gate) -> np.ndarray:
    """The blocks that `forms.blocks_of` names, of a fixed gate. Then the same for their errors."""
    one = np.eye(size := len(gates.modes_of(gate)))
    found = np.zeros((2, 5, size, size), complex)
    blocks, rounded = found[0], [0]  # The errors of the other blocks are relative.
    blocks[0] = one
    match gate:
        case gates.Passive():
            blocks[0] = gate.matrix
        case gates.Rotate():
            blocks[0] = np.exp(1j * gate.angle)
        case gates.Displace():
            blocks[2] = gate.alpha
        case gates.Loss():
            blocks[0], blocks[3] = math.sqrt(gate.transmission), 2 * gate.noise
        case gates.Squeeze():
            blocks[:2, 0, 0], rounded = gates.squeezer(gate.zeta), [0, 1]
        case gates.Active():
            blocks[:2], rounded = complex_form(gate.matrix), [0, 1]
        case gates.Noise() | gates.PrepareGaussian():
            blocks[3:], rounded = complex_form(gate.covariance), [3, 4]
            blocks[3] -= one * isinstance(gate, gates.PrepareGaussian)
    largest = max(float(np.abs(blocks[rounded]).max()), 1.0)
    worn = getattr(gate, "error", 0.0) + getattr(gate, "leak", 0.0)
    found[1] = STEP * np.abs(blocks)
    found[1, rounded] = (STEP * (size + 1 + math.log(largest)) + worn) * largest
    return found


def form_of(moments: JetBall, modes: list[int], phi: np.ndarray) -> JetBall:
    """The form in a and a† of these `modes`, once each mode is read by its Φⁿ.

    It takes Bᵀ(X + DΣ)⁻¹DB from the moments, where D is 1 − Φ and X swaps a with a†. Of the
    constant, which also holds a determinant, it gives only the derivatives.
    """
    rows, at = quadrature_rows(np.flatnonzero(phi != 1)), np.append(quadrature_rows(modes), -1)
    layers, gaps = len(moments.centre), np.diag(1 - phi[rows // 2])
    scales = JetBall.constant(gaps, layers, UNIT_ROUNDOFF * np.abs(gaps))
    inner, border = moments.block(rows, rows), moments.block(rows, at)
    swap = JetBall.constant(rows[:, None] == rows ^ 1, layers)
    weights = (swap + scales @ inner).inverse() @ scales
    form = moments.block(at, at) + -(border.transposed() @ weights @ border)
    logs = JetBall.constant(weights.centre[0], layers, weights.radius[0]) @ inner
    form.centre[:, -1, -1] -= np.trace(logs.centre, axis1=1, axis2=2)
    adding = (rows.size + 2) * UNIT_ROUNDOFF * np.abs(logs.centre)
    form.radius[:, -1, -1] += np.trace(logs.radius + adding, axis1=1, axis2=2)
    form.radius[0, -1, -1] = np.inf
    return JetBall(form.centre, 1.01 * form.radius + UNIT_ROUNDOFF * np.abs(form.centre))


@dataclasses.dataclass(frozen=True)
class MomentErrors:
    """Bounds on the error of a covariance in the spectral norm, and of a mean in length."""

    covariance: float
    mean: float

    @classmethod
    def of(cls, model: Model, reduced: Reduced) -> Self:
        """The errors of `reduced`. A thermal photon that the model left out adds at most 2V."""
        left_out = 4 * model.impurity and 4 * model.impurity * np.linalg.norm(reduced.covariance, 1)
        largest = float(np.abs(reduced.mean).max(initial=0.0))
        return cls(reduced.rounding + float(left_out), reduced.rounding * (1 + largest))

    def plus(self, covariance: float, mean: float = 0.0) -> Self:
        """These errors, with the backward error of a computation."""
        return type(self)(self.covariance + covariance, self.mean + mean)

    def of_logarithm(self, rows: int, length: float, stiffness: float = 1.0) -> float:
        """What they do to −(ln det M + mᵀM⁻¹m)/2, where M is the covariance plus a constant.

        M has so many `rows`, ‖M⁻¹‖ is at most `stiffness`, and |m| is at most `length`.
        """
        if not (share := self.covariance * stiffness) < 0.5:
            return np.inf
        pulled = stiffness * (length + self.mean)
        first_order = (rows * share + self.covariance * pulled**2) / 2 + self.mean * pulled
        return first_order / (1 - share)


def entrywise_moments(model: Model, modes: Sequence[int], reduced: Reduced) -> JetBall:
    """`Buildup.moments` of these modes of a model, of which `reduced` is the state."""
    wear, folding = model.channel.wear, model.input_errors.covariance
    squeezers = (gates.Active((m,), each, folding) for m, each in enumerate(model.squeezers))
    steps = [
        dataclasses.replace(g, error=g.error + folding) if isinstance(g, gates.Noise) else g
        for g in (*squeezers, *model.channel.gates)
    ]
    gain = min(wear.product**0.5, wear.stretch**3) * math.exp(np.abs(model.squeezing).max())
    found = Buildup(steps, gain, gain * (wear.mended + folding)).moments(modes, model.modes)
    # Mended gates move each a = α·a + β·a† by `slip`. ⟨a†a⟩ is β̄·β, and ⟨aa⟩ is α·β.
    at, slip = np.arange(2 * len(modes)), gain * wear.mended
    lengths = np.sqrt((np.abs(found.centre) + found.radius)[0, at, at ^ 1]) + slip
    is_pair = at[:, None] % 2 == at % 2
    found.radius[0, :-1, :-1] += 3 * slip * (lengths[:, None] + lengths + is_pair)
    mean = reduced.mean.view(complex) / 2
    found.centre[0, -1, :-1] = found.centre[0, :-1, -1] = np.ravel([mean, mean.conj()], "F")
    found.radius[0, -1] = found.radius[0, :, -1] = MomentErrors.of(model, reduced).mean
    found.radius[0] += 4 * model.impurity * np.linalg.norm(reduced.covariance, 1)
    found.radius[0, -1, -1] = 0.0
    return found


def pattern_scales(chances: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each κ of `RATIOS`, a p such that no true chance with j photons fewer exceeds p·κʲ.

    Args:
        chances: For each j from 0, a bound on such chances as they were computed.
        shares: For each κ, how much of p·κʲ the errors may have moved them by.
    """
    logs = np.log(np.maximum(chances, 1e-300)) - np.outer(np.log(RATIOS), np.arange(chances.size))
    return np.where(shares < 0.5, np.exp(logs.max(axis=1)) / (1 - np.minimum(shares, 0.5)), np.inf)
