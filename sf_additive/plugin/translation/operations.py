"""Strawberry Fields' preparations, gates and channels as our gates.

To support another operation, write one function under `@_translates`. A rounded matrix that passes
only by its operation's own `tol` stands for the one that its function here names, and a query's
value and error are then for that. `model.channels.matrices` accepts or refuses any other as it is.
"""

import cmath
import copy
import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np
import strawberryfields as sf
import sympy
from scipy.linalg import polar, sqrtm
from strawberryfields import ops
from strawberryfields.backends import BaseState
from strawberryfields.program_utils import Command, RegRef

from additive_core.checks import finite_array
from additive_core.errors import UnsupportedError
from additive_core.running.threads import blas_for
from sf_additive.model import gates
from sf_additive.model.channels import matrices
from sf_additive.model.states import arrays, gaussian_sum
from sf_additive.model.states.cat import cat_state
from sf_additive.model.states.fock import Fock
from sf_additive.model.states.gaussian import symplectic_form, symplectic_spectrum
from sf_additive.plugin.translation import parameters
from sf_additive.plugin.translation.parameters import MAX_AMPLITUDE, MAX_SQUEEZING, Call

Gates = list[gates.Gate]
Translation = Callable[[Call], Gates]

TRANSLATIONS: dict[type, Translation] = {ops.Vacuum: lambda call: []}
# `GaussianTransform` and `Gaussian` check their matrix when they are made, and do not keep `tol`.
# Beyond this distance from its form, a matrix is wrong and not rounded.
_ROUGHEST = 0.1
_DEFAULT_TOL_OF_GAUSSIAN = 1e-6


def translate(call: Call) -> Gates:
    """The gates of a call. A preparation's modes must be in the vacuum."""
    check_is_known(op := call.op)
    if not (known := [kind for kind in type(op).__mro__ if kind in TRANSLATIONS]):
        return _decomposed(call)
    with blas_for(len(call.modes)):
        steps = TRANSLATIONS[known[0]](call)
    return list(map(gates.inverse, reversed(steps))) if getattr(op, "dagger", False) else steps


def applies_itself(op: ops.Operation) -> bool:
    """Whether its author wrote it as calls of a backend's methods, and gave it no decomposition."""
    return bool(op._apply.__module__ != ops.__name__ == op._decompose.__module__)


def check_is_known(op: ops.Operation) -> None:
    """Refuse an operation that would otherwise be taken for its base class."""
    if applies_itself(op):
        raise UnsupportedError(
            f"{type(op).__name__} has an _apply of its own, which cannot run on free parameters, "
            "on averaged outcomes or within a decomposition. Give it a _decompose."
        )


def decomposition(op: ops.Operation, registers: Sequence[RegRef], place: str = "") -> list[Command]:
    """The operation's own, which takes care of `.H`."""
    try:
        return list(op.decompose(registers))
    except NotImplementedError:
        raise UnsupportedError(
            f"The 'additive' backend does not know {type(op).__name__}{place}, which has no "
            "decomposition either."
        ) from None


def _translates(*kinds: type) -> Callable[[Translation], Translation]:
    def register(function: Translation) -> Translation:
        TRANSLATIONS.update(dict.fromkeys(kinds, function))
        return function

    return register


def _decomposed(call: Call) -> Gates:
    """A value that no double holds goes through as a symbol, so that it is rounded only once."""
    op, held = copy.copy(call.op), dict[sympy.Symbol, object]()
    op.p = [parameters.evaluate(each, call.outcomes, held) for each in op.p]
    try:
        commands = decomposition(op, list(map(RegRef, call.modes)), call.place())
    except TypeError:
        if not held:
            raise
        warnings.warn(
            f"The decomposition of {call.name}{call.place()} needs a float, so an expression is "
            "rounded for it, which the error bar leaves out. Write it with sf.math.",
            stacklevel=2,
        )
        op.p = [call.value(index) for index in range(len(op.p))]
        return _decomposed(Call(op, call.modes, call.outcomes, call.place))
    steps: Gates = []
    for command in commands:
        part, modes = copy.copy(command.op), tuple(register.ind for register in command.reg)
        part.p = [parameters.substituted(each, held) for each in part.p]
        steps += translate(Call(part, modes, call.outcomes, call.place))
    return steps


# Preparations


@_translates(ops.Fock)
def _fock(call: Call) -> Gates:
    return [gates.Prepare(call.modes, Fock(parameters.photon_count(call.value(0), "n of Fock")))]


@_translates(ops.DisplacedSqueezed)
def _displaced_squeezed(call: Call) -> Gates:
    zeta, alpha = call.squeezing(2, "r_s"), call.amplitude(0, "r_d")
    return [gates.Squeeze(call.mode, zeta), gates.Displace(call.mode, alpha)]


@_translates(ops.Thermal)
def _thermal(call: Call) -> Gates:
    return [gates.Loss(call.mode, 1.0, n)] if (n := call.real(0, "n", 0, MAX_AMPLITUDE**2)) else []


@_translates(ops.Catstate)
def _cat(call: Call) -> Gates:
    parity = parameters.periodic(call.op.p[2], call.outcomes, "p of Catstate", 2)
    state, phase = cat_state(call.amplitude(0, "a"), *parity)
    return [gates.Prepare(call.modes, state, phase)]


@_translates(ops.GKP)
def _gkp(call: Call) -> Gates:
    if call.op.p[4] != "square":
        raise UnsupportedError(f"GKP is defined for shape='square' only, not {call.op.p[4]!r}.")
    if len(angles := call.op.p[0]) != 2:
        raise ValueError("state of GKP must be two angles, [theta, phi].")
    period = 2 * parameters.TURN  # The state takes half of θ.
    theta, phi = (parameters.periodic(a, call.outcomes, "state of GKP", period)[0] for a in angles)
    return [gates.Prepare(call.modes, arrays.gkp_state(theta, phi, call.real(1, "epsilon", 0)))]


@_translates(ops.Ket, ops.DensityMatrix)
def _array(call: Call) -> Gates:
    given, is_ket = call.value(0), isinstance(call.op, ops.Ket)
    error, quiet = 0.0, arrays.TYPED
    if isinstance(given, BaseState):
        given = given.ket(method="exact") if is_ket else given.dm(method="exact")
        if given is None:
            raise ValueError("The state given to Ket is not pure. Use DensityMatrix.")
        # The user has not seen this array, so hears of all that the cutoff takes from it.
        error, quiet = getattr(given, "error", 0.0), arrays.TOLERANCE**2
        quiet += 2 * error * math.sqrt(given.size)
    prepare = arrays.prepared_ket if is_ket else arrays.prepared_density_matrix
    parts = prepare(given, len(call.modes), error, quiet)
    return [gates.Prepare(tuple(call.modes[i] for i in at), c, phase) for at, c, phase in parts]


@_translates(ops.Gaussian)
def _gaussian(call: Call) -> Gates:
    """The symmetric part; and the pure state of its shape, if rounding has left that unphysical.

    The second needs a determinant that only a wider `tol` takes for 1.
    """
    mean, (matrix, name) = call.vector(1, "r") / math.sqrt(sf.hbar / 2), call.matrix("V", 2)
    if matrices.TOLERANCE < np.abs(matrix - matrix.T).max() / np.abs(matrix).max() < _ROUGHEST:
        matrix = (matrix + matrix.T) / 2
    if call.op.pure and abs(np.linalg.det(call.op.p[0]) - 1) >= _DEFAULT_TOL_OF_GAUSSIAN:
        values, pure = symplectic_spectrum((matrix + matrix.T) / 2)
        if values[-1] < 1 - matrices.TOLERANCE and np.abs(values - 1).max() < _ROUGHEST:
            matrix = pure
    return matrices.gaussian_state(call.modes, mean, matrix, name)


@_translates(ops.Bosonic)
def _bosonic(call: Call) -> Gates:
    """A sum of Gaussians. As on the `bosonic` backend, its moments are in units of ħ = 2."""
    if any(given is None for given in call.op.p):
        raise ValueError("Bosonic needs weights, means and covs.")
    weights, means, covariances = (
        finite_array(call.value(index), f"{name} of Bosonic", index + 1) + 0j
        for index, name in enumerate(("weights", "means", "covs"))
    )
    if means.shape != (weights.size, 2) or covariances.shape != (weights.size, 2, 2):
        raise ValueError("Bosonic needs a mean of length 2 and a 2×2 covariance for each weight.")
    if not abs((total := weights.sum()) - 1) <= arrays.TYPED:
        raise ValueError(f"The weights of Bosonic must sum to 1, not {total:.6g}.")
    if weights.size == 1 and not (means.imag.any() or covariances.imag.any()):
        moments = means[0].real, covariances[0].real
        return matrices.gaussian_state(call.modes, *moments, "covs of Bosonic")
    state = gaussian_sum.state_of(weights / total, means, covariances, "Bosonic")
    return [gates.Prepare(call.modes, state)]


# One-mode gates and channels


@_translates(ops.Dgate, ops.Coherent)
def _displace(call: Call) -> Gates:
    return [gates.Displace(call.mode, alpha)] if (alpha := call.amplitude(0)) else []


@_translates(ops.Xgate, ops.Zgate)
def _shift(call: Call) -> Gates:
    direction, name = (1 + 0j, "x") if isinstance(call.op, ops.Xgate) else (1j, "p")
    alpha = call.real(0, name, -MAX_AMPLITUDE, MAX_AMPLITUDE) / math.sqrt(2 * sf.hbar) * direction
    return [gates.Displace(call.mode, alpha)] if alpha else []


@_translates(ops.Sgate, ops.Squeezed)
def _squeeze(call: Call) -> Gates:
    return [gates.Squeeze(call.mode, zeta)] if (zeta := call.squeezing(0)) else []


@_translates(ops.Pgate)
def _shear(call: Call) -> Gates:
    half = call.real(0, "s", -MAX_AMPLITUDE, MAX_AMPLITUDE) / 2
    angle = math.atan(half)
    zeta = -1j * math.asinh(half) * cmath.exp(-1j * angle)
    return [gates.Squeeze(call.mode, zeta), gates.Rotate(call.mode, angle)] if half else []


@_translates(ops.Rgate, ops.Fouriergate)
def _rotate(call: Call) -> Gates:
    return [gates.Rotate(call.mode, angle)] if (angle := call.angle(0, "theta")) else []


@_translates(ops.Kgate)
def _kerr(call: Call) -> Gates:
    kappa = call.angle(0, "kappa")
    return [gates.Kerr(call.mode, kappa, f"Kgate{call.place()}")] if kappa else []


@_translates(ops.Vgate)
def _cubic(call: Call) -> Gates:
    gamma = call.real(0, "gamma") * math.sqrt(sf.hbar / 2)
    return [gates.Cubic(call.mode, gamma, f"Vgate{call.place()}")] if gamma else []


@_translates(ops.LossChannel, ops.ThermalLossChannel)
def _lossy(call: Call) -> Gates:
    kept = call.real(0, "T", 0, 1)
    bath = call.real(1, "nbar", 0, MAX_AMPLITUDE**2) if len(call.op.p) > 1 else 0.0
    return [gates.Loss(call.mode, kept, (1 - kept) * bath)] if kept < 1 else []


def squeezing_settings(call: Call) -> tuple[complex, float, float]:
    """The ζ of an `MSgate`, the squeezing of its ancilla and the efficiency of its detector."""
    ancilla, efficiency = call.real(2, "r_anc", -MAX_SQUEEZING), call.real(3, "eta_anc", 1e-9, 1)
    return call.squeezing(0), ancilla, efficiency


@_translates(ops.MSgate)
def _measured_squeezing(call: Call) -> Gates:
    """On average it squeezes. The ancilla and its detector each add noise to one quadrature."""
    zeta, ancilla, efficiency = squeezing_settings(call)
    kept = math.exp(-2 * abs(zeta))
    variances = [math.exp(-2 * ancilla), (1 - efficiency) / (efficiency * kept)]
    axis = cmath.exp(0.5j * cmath.phase(zeta))
    turn = np.array([[axis.real, -axis.imag], [axis.imag, axis.real]])
    noise = gates.Noise(call.modes, (1 - kept) * (turn * variances) @ turn.T)
    return [gates.Squeeze(call.mode, zeta), noise] if zeta else []


# Gates on several modes


@_translates(ops.BSgate)
def _beamsplitter(call: Call) -> Gates:
    return _mixer(call.modes, call.angle(0, "theta"), call.angle(1, "phi"))


def _mixer(modes: tuple[int, ...], theta: float, phi: float = 0.0) -> Gates:
    t, r = math.cos(theta), cmath.rect(math.sin(theta), phi)
    return [gates.Passive(modes, np.array([[t, -r.conjugate()], [r, t]]))] if theta else []


@_translates(ops.MZgate, ops.sMZgate)
def _mach_zehnder(call: Call) -> Gates:
    """Phases between two symmetric beamsplitters; `MZgate` has its second phase before them."""
    u, v = cmath.exp(1j * call.angle(0, "phi_in")), cmath.exp(1j * call.angle(1, "phi_ex"))
    u, v, outer = (u, 1 + 0j, v) if isinstance(call.op, ops.MZgate) else (-1j * u, -1j * v, 1 + 0j)
    bar, cross = (u - v) / 2, 1j * (u + v) / 2
    return [gates.Passive(call.modes, np.array([[bar * outer, cross], [cross * outer, -bar]]))]


@_translates(ops.S2gate)
def _two_mode_squeeze(call: Call) -> Gates:
    return _squeezed_pair(call.modes, math.pi / 4, call.squeezing(0), -math.pi / 4)


@_translates(ops.CXgate, ops.CZgate)
def _controlled(call: Call) -> Gates:
    r = math.asinh(-call.real(0, "s", -MAX_AMPLITUDE, MAX_AMPLITUDE) / 2)
    angle = math.atan2(-1, -math.sinh(r)) / 2
    steps = _squeezed_pair(call.modes, angle, complex(r), angle + math.pi / 2)
    if steps and isinstance(call.op, ops.CZgate):
        turn = gates.Rotate(call.modes[1], math.pi / 2)
        return [gates.inverse(turn), *steps, turn]
    return steps


def _squeezed_pair(modes: tuple[int, ...], before: float, zeta: complex, after: float) -> Gates:
    squeezers = [gates.Squeeze(modes[0], zeta), gates.Squeeze(modes[1], -zeta)]
    return [*_mixer(modes, before), *squeezers, *_mixer(modes, after)] if zeta else []


@_translates(ops.CKgate)
def _cross_kerr(call: Call) -> Gates:
    kappa = call.angle(0, "kappa")
    return [gates.CrossKerr(call.modes, kappa, f"CKgate{call.place()}")] if kappa else []


@_translates(ops.Interferometer)
def _interferometer(call: Call) -> Gates:
    """The nearest unitary, U(U†U)^(−1/2)."""
    matrix, name = call.matrix("U")
    if (tol := parameters.real(call.op.tol, "tol of Interferometer")) > matrices.TOLERANCE:
        identity, grams = np.eye(len(matrix)), (matrix.conj().T @ matrix, matrix @ matrix.conj().T)
        rtol = tol if call.op.mesh.endswith("compact") else 0.0  # As its decomposition checks.
        is_rough = np.abs(grams[0] - identity).max() > matrices.TOLERANCE
        if is_rough and any(np.allclose(gram, identity, rtol, tol) for gram in grams):
            matrix = polar(matrix)[0]
    return matrices.interferometer(call.modes, matrix, name)


@_translates(ops.PassiveChannel)
def _passive_channel(call: Call) -> Gates:
    """A matrix with fewer columns than rows takes its inputs from the first of the modes."""
    name, modes = "T of PassiveChannel", len(call.modes)
    matrix = finite_array(call.value(0), name, 2)
    if not len(matrix) == modes >= matrix.shape[1]:
        raise ValueError(
            f"{name} has the shape {matrix.shape}, for {modes} modes. It needs a row for each "
            "output and a column for each input. Transpose it, or add rows of zeros."
        )
    square = np.pad(matrix, ((0, 0), (0, modes - matrix.shape[1])))
    return matrices.passive_channel(call.modes, square, name)


@_translates(ops.GaussianTransform)
def _gaussian_transform(call: Call) -> Gates:
    """The symplectic polar factor, S(ΩᵀSᵀΩS)^(−1/2). Only an active matrix has been checked."""
    matrix, name = call.matrix("S", 2)
    rounding = matrices.TOLERANCE * np.abs(matrix).max() ** 2
    if call.op.active and rounding < matrices.symplectic_residual(matrix) < _ROUGHEST:
        omega = symplectic_form(len(call.modes))
        gram = omega.T @ matrix.T @ omega @ matrix
        if np.linalg.norm(gram - np.eye(len(matrix)), 2) < 1:  # Else the root would not be near 1.
            matrix = matrix @ np.linalg.inv(sqrtm(gram).real)
    return matrices.gaussian_unitary(call.modes, matrix, name)


@_translates(ops.Ggate)
def _gaussian_gate(call: Call) -> Gates:
    shifts = zip(call.modes, call.vector(1, "d").copy().view(complex) / 2, strict=True)
    steps = matrices.gaussian_unitary(call.modes, *call.matrix("S", 2))
    return steps + [gates.Displace(mode, alpha) for mode, alpha in shifts if alpha]


_translates(ops.GraphEmbed, ops.BipartiteGraphEmbed)(_decomposed)
