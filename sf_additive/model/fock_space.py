"""One-mode gates in the Fock basis, for states and observables that have no closed form.

Every function returns the distance from the untruncated result, in the Frobenius norm of Ψ.
"""

import cmath
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy.stats import binom, nbinom

from additive_core.errors import UnsupportedError
from additive_core.results import UNIT_ROUNDOFF
from sf_additive.model import gates
from sf_additive.model.states.base import DEGREES, MAX_DEGREE, InputState
from sf_additive.model.states.tensor import MAX_CUTOFF, NO_RESIDUES, Tensor, trim

TOLERANCE = 1e-13
# Hermite functions up to order n are below 1e-17 this far beyond √(2n), in position and momentum.
MARGIN = 8.0
LARGEST_KICK = 150.0
# A state that loses this norm to the largest cutoff is refused.
HOPELESS_LOSS = 0.1
# A cubic phase has no band limit, so what its grid aliases is estimated from the hardest kicks.
CUBIC_GRID = "the grid of a Vgate"


def evolved(
    state: InputState, history: Sequence[gates.OneModeGate], tolerance: float = 1e-15
) -> Tensor:
    """A one-mode input state after the gates of `history`."""
    if state.radius**2 > MAX_CUTOFF:
        raise too_bright()
    psi, error = state.vectors()
    growth = state.log_growth()
    for gate in history:
        psi, lost = apply(gate, psi)
        error += lost
        growth = growth_after(gate, growth)
    residues = state.residues if isinstance(state, Tensor) else NO_RESIDUES
    if not all(map(gates.adds_no_photons, history)):
        residues = state.residue * np.exp(np.minimum(growth, 700))
        residues[0] = state.residue
    result = Tensor.trimmed(psi, error, growth, tolerance, residues)
    if result.error - result.residue > HOPELESS_LOSS or result.cutoffs[0] > MAX_CUTOFF:
        raise too_bright()
    return result


def too_bright() -> UnsupportedError:
    return UnsupportedError(
        f"A state without a closed form is held on at most {MAX_CUTOFF} Fock levels, and this one "
        "needs more. Lower its photon number, its squeezing or the strength of its cubic gate."
    )


def apply(gate: gates.OneModeGate, psi: np.ndarray) -> tuple[np.ndarray, float]:
    """The gate applied to ρ = ΨΨ†, with Ψ of shape (cutoff, rank). A unitary keeps the columns."""
    n = np.arange(len(psi))[:, None]
    match gate:
        case gates.Rotate() | gates.Kerr():
            angles = gate.angle * n if isinstance(gate, gates.Rotate) else gate.kappa * n**2
            rounding = UNIT_ROUNDOFF * float(np.linalg.norm((4 + np.abs(angles)) * psi))
            return psi * np.exp(1j * angles), rounding
        case gates.Loss():
            return _through_loss(gate, psi)
        case gates.Cubic():
            return _cubic(gate.gamma * math.sqrt(2) / 3, psi)
    # Turn the state so that the gate acts along the position axis, and turn it back.
    reach = math.sqrt(2 * len(psi)) + MARGIN
    if isinstance(gate, gates.Squeeze):
        angle, stretch, shift = cmath.phase(gate.zeta) / 2, math.exp(abs(gate.zeta)), 0.0
    else:
        angle, stretch, shift = cmath.phase(gate.alpha), 1.0, math.sqrt(2) * abs(gate.alpha)
    if max(stretch * reach, shift) > 40 * math.sqrt(MAX_CUTOFF):
        raise too_bright()
    turned = psi * np.exp(-1j * angle * n)
    out, lost = _expand(
        lambda q: math.sqrt(stretch) * wavefunction(turned, stretch * q - shift),
        reach + shift,
        reach * stretch,
        len(psi),
    )
    return out * np.exp(1j * angle * np.arange(len(out)))[:, None], lost


def apply_on_axis(gate: gates.OneModeGate, psi: np.ndarray, axis: int) -> tuple[np.ndarray, float]:
    """`apply` for one mode of a Ψ of shape (cutoffs..., rank)."""
    if psi.ndim == 2:
        return apply(gate, psi)
    if isinstance(gate, gates.Loss):
        raise UnsupportedError(
            "Loss behind a non-Gaussian gate is supported for one measured quadrature at a time."
        )
    moved = np.moveaxis(psi, axis, 0)
    out, lost = apply(gate, moved.reshape(len(moved), -1))
    return np.moveaxis(out.reshape(-1, *moved.shape[1:]), 0, axis), lost


def hermite_functions(q: np.ndarray, size: int) -> np.ndarray:
    """⟨q|n⟩ for n < `size`, of shape (size, points), with a = (q + ip)/√2."""
    half = np.exp(-(q**2) / 4)  # Half of the Gaussian at each end keeps both ends in range.
    out = np.zeros((size + 1, q.size))
    out[1] = math.pi**-0.25 * half
    for n in range(1, size):
        out[n + 1] = math.sqrt(2 / n) * q * out[n] - math.sqrt((n - 1) / n) * out[n - 1]
    return np.asarray(out[1:] * half)


def wavefunction(psi: np.ndarray, q: np.ndarray) -> np.ndarray:
    """The columns of Ψ as functions of position."""
    return np.asarray(hermite_functions(q, len(psi)).T @ psi)


def _through_loss(gate: gates.Loss, psi: np.ndarray) -> tuple[np.ndarray, float]:
    """Thermal loss is pure loss followed by an amplifier of gain 1 + noise."""
    gain, size, n = 1 + gate.noise, len(psi), np.arange(len(psi))
    # Row k has the amplitudes of |n⟩ ↦ |n − k⟩. Counting the survivors keeps a faint transmission,
    # which 1 − transmission would round away.
    kraus = np.sqrt(binom.pmf(n - n[:, None], n, gate.transmission / gain))
    parts = ((0, row[k:, None] * psi[k:]) for k, row in enumerate(kraus))
    psi, lost = least_rank(parts, size, TOLERANCE / 10)
    if gain > 1:
        added = np.arange(max(MAX_CUTOFF - size, 1))[:, None]
        tails = np.sqrt(nbinom.sf(added, n + 1, 1 / gain) @ np.sum(np.abs(psi) ** 2, axis=1))
        most = int(np.argmax(tails <= max(TOLERANCE / 10, tails[-1]))) + 1
        kraus = np.sqrt(nbinom.pmf(added[:most], n + 1, 1 / gain))  # Those of |n⟩ ↦ |n + k⟩.
        parts = ((k, row[:, None] * psi) for k, row in enumerate(kraus))
        psi, more = least_rank(parts, size + most, TOLERANCE / 10)
        lost += more + float(tails[most - 1]) + 11 * len(psi) * UNIT_ROUNDOFF
    else:  # Noise too faint to change the gain adds a photon with at most this amplitude.
        lost += math.sqrt(gate.noise * size)
    psi, short = trim(psi, 0, TOLERANCE / 10)
    return psi, lost + short + 11 * (size + 1) * UNIT_ROUNDOFF


def least_rank(
    parts: Iterable[tuple[int, np.ndarray]], size: int, tolerance: float
) -> tuple[np.ndarray, float]:
    """One Ψ of `size` rows for the mixture of `parts`, each given with its first row.

    It leaves out components up to a norm of `tolerance`, and gives that norm.
    """
    stack: list[np.ndarray] = []
    for first, part in parts:
        stack.append(np.pad(part, ((first, size - first - len(part)), (0, 0))))
        if sum(each.shape[1] for each in stack) > 4 * size:
            stack = [narrowed(np.hstack(stack))]
    basis, weights, _ = np.linalg.svd(np.hstack(stack), full_matrices=False)
    return trim(basis * weights, 1, tolerance)


def narrowed(psi: np.ndarray) -> np.ndarray:
    """The same ΨΨ† from no more columns than there are rows."""
    return np.transpose(np.linalg.qr(psi.T, mode="r"))


def _cubic(strength: float, psi: np.ndarray) -> tuple[np.ndarray, float]:
    """exp(i·strength·q³), which kicks the momentum by 3·strength·q²."""
    reach = math.sqrt(2 * len(psi)) + MARGIN
    kick = min(3 * abs(strength) * reach**2, LARGEST_KICK)
    # The grid does not resolve harder kicks, so whatever receives one counts as lost.
    q, step = _grid(reach, reach)
    beyond = wavefunction(psi, q[3 * abs(strength) * (np.abs(q) + step) ** 2 > LARGEST_KICK])
    out, lost = _expand(
        lambda q: np.exp(1j * strength * q[:, None] ** 3) * wavefunction(psi, q),
        reach,
        reach + kick,
        len(psi),
    )
    return out, lost + 4 * math.sqrt(step) * float(np.linalg.norm(beyond))


def _grid(position: float, momentum: float) -> tuple[np.ndarray, float]:
    step = math.pi / momentum
    count = math.ceil(position / step)
    return step * np.arange(-count, count + 1), step


def _expand(
    function: Callable[[np.ndarray], np.ndarray], position: float, momentum: float, size: int
) -> tuple[np.ndarray, float]:
    """Fock amplitudes of wavefunctions that lie within ±position and ±momentum.

    On a grid that holds both the function and the basis, sums equal integrals, so the residual
    on the grid is the distance from the function.
    """
    while True:
        size = min(2 * size + 32, MAX_CUTOFF)
        reach = math.sqrt(2 * size) + MARGIN
        q, step = _grid(max(position, reach), max(momentum, reach))
        values, basis = function(q), hermite_functions(q, size)
        psi = step * (basis @ values)
        lost = math.sqrt(step) * float(np.linalg.norm(values - basis.T @ psi))
        scale = math.sqrt(step) * float(np.linalg.norm(values))
        if lost <= TOLERANCE * scale or size == MAX_CUTOFF:
            psi, short = trim(psi, 0, TOLERANCE * scale / 10)
            return psi, lost + short + 8 * size * UNIT_ROUNDOFF * scale


def growth_after(gate: gates.OneModeGate, growth: np.ndarray) -> np.ndarray:
    """`InputState.log_growth` after a gate, from what the gate makes of a ladder operator.

    For a product w of them w†w is a function of n, so Kerr gates and rotations change nothing.
    """
    beyond = np.append(growth, np.inf)
    match gate:
        case gates.Squeeze():
            return np.asarray(growth + DEGREES * abs(gate.zeta))
        case gates.Displace():
            return np.asarray(growth + DEGREES * math.log1p(abs(gate.alpha)))
        case gates.Cubic():  # a ↦ a + iγ(a + a†)²/2
            doubled = beyond[np.minimum(2 * DEGREES, MAX_DEGREE + 1)]
            return np.asarray(doubled + DEGREES * math.log1p(2 * abs(gate.gamma)))
        case gates.Loss():  # a ↦ √T·a + two vacuum modes' ladder operators
            return np.asarray(growth + DEGREES * np.log1p(2 * np.sqrt((1 + gate.noise) * DEGREES)))
    return growth
