"""The gate-by-gate interface of `BaseBackend`."""

import inspect
import math
from collections.abc import Callable, Sequence

import numpy as np
import strawberryfields as sf
from numpy.typing import ArrayLike
from strawberryfields import ops
from strawberryfields.backends import BaseBackend
from strawberryfields.program_utils import Command, RegRef


def _method(
    kind: Callable[..., ops.Operation], parameters: str, modes: str = "mode"
) -> Callable[..., None]:
    """A method that takes the operation's parameters and then its modes, under these names.

    By position, any number of modes or one list of them may follow the parameters.
    """
    count, names = len(parameters.split()), ["self", *parameters.split(), *modes.split()]
    signature = inspect.Signature(
        [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in names]
    )

    def method(self: "GateMethods", *arguments: object, **keywords: object) -> None:
        if keywords or len(arguments) <= count:
            arguments = signature.bind(self, *arguments, **keywords).args[1:]
        self._run_now(kind(*arguments[:count]), np.asarray(arguments[count:]).ravel().tolist())

    vars(method)["__signature__"] = signature
    return method


def _counting(kind: Callable[[ArrayLike | None], ops.Measurement]) -> Callable[..., np.ndarray]:
    def method(
        self: "GateMethods",
        modes: Sequence[int],
        shots: int = 1,
        select: ArrayLike | None = None,
        **kwargs: object,
    ) -> np.ndarray:
        return self._run_now(kind(select), modes, shots)

    return method


class GateMethods(BaseBackend):
    """Each method is a program of one command for `run_commands`, as `BaseBackend` documents it.

    What they call a mode is a register. Quadratures here are in units of ħ = 2.
    """

    def _run_now(self, op: ops.Operation, registers: Sequence[int], shots: int = 1) -> np.ndarray:
        """A measurement gives its samples at once."""
        drawn = self.run_commands([Command(op, list(map(RegRef, registers)))], shots)
        return np.asarray(drawn[0][1] if drawn else None)

    prepare_vacuum_state = _method(ops.Vacuum, "")
    prepare_coherent_state = _method(ops.Coherent, "r phi")
    prepare_squeezed_state = _method(ops.Squeezed, "r phi")
    prepare_displaced_squeezed_state = _method(ops.DisplacedSqueezed, "r_d phi_d r_s phi_s")
    prepare_thermal_state = _method(ops.Thermal, "nbar")
    prepare_fock_state = _method(ops.Fock, "n")
    prepare_ket_state = _method(ops.Ket, "state", "modes")
    prepare_dm_state = _method(ops.DensityMatrix, "state", "modes")
    rotation = _method(ops.Rgate, "phi")
    displacement = _method(ops.Dgate, "r phi")
    squeeze = _method(ops.Sgate, "r phi")
    two_mode_squeeze = _method(ops.S2gate, "r phi", "mode1 mode2")
    beamsplitter = _method(ops.BSgate, "theta phi", "mode1 mode2")
    mzgate = _method(ops.MZgate, "phi_in phi_ex", "mode1 mode2")
    kerr_interaction = _method(ops.Kgate, "kappa")
    cross_kerr_interaction = _method(ops.CKgate, "kappa", "mode1 mode2")
    loss = _method(ops.LossChannel, "T")
    thermal_loss = _method(ops.ThermalLossChannel, "T nbar")
    passive = _method(ops.PassiveChannel, "T", "modes")
    gaussian_gate = _method(ops.Ggate, "S d", "modes")
    del_mode = _method(ops._Delete, "", "modes")

    def add_mode(self, n: int = 1, **kwargs: object) -> list[int]:
        self._run_now(ops._New_modes(n), range(n))
        return list(self.get_modes()[-n:])

    def cubic_phase(self, gamma: float, mode: int) -> None:
        self._run_now(ops.Vgate(gamma / _unit()), [mode])

    def prepare_gkp(self, *parameters: object, mode: int, **named: object) -> None:
        self._run_now(ops.GKP(*parameters, **named), [mode])

    def prepare_gaussian_state(self, r: np.ndarray, V: np.ndarray, modes: ArrayLike) -> None:
        self._run_now(ops.Gaussian(V * _unit() ** 2, r * _unit()), np.ravel(modes).tolist())

    def mb_squeeze_avg(self, mode: int, *parameters: float, **named: float) -> None:
        self._run_now(ops.MSgate(*parameters, **named), [mode])

    def mb_squeeze_single_shot(self, mode: int, *parameters: float, **named: float) -> float:
        """One shot of an `MSgate`. It returns the outcome of the ancilla, in units of ħ = 2."""
        self._run_now(ops.MSgate(*parameters, **named, avg=False), [mode])
        return float(self.ancillae_samples_dict[mode][-1] / _unit())

    measure_fock = _counting(ops.MeasureFock)
    measure_threshold = _counting(ops.MeasureThreshold)

    def measure_homodyne(
        self, phi: float, mode: int, shots: int = 1, select: float | None = None, **kwargs: object
    ) -> np.ndarray:
        op = ops.MeasureHomodyne(phi, None if select is None else select * _unit())
        return np.asarray(self._run_now(op, [mode], shots) / _unit())

    def measure_heterodyne(
        self, mode: int, shots: int = 1, select: complex | None = None, **kwargs: object
    ) -> np.ndarray:
        return self._run_now(ops.MeasureHeterodyne(select), [mode], shots)

    def is_vacuum(self, tol: float = 0.0, **kwargs: object) -> bool:
        fidelity = self.state().fidelity_vacuum(method="exact")
        return bool(1 - fidelity <= tol + fidelity.error)


def _unit() -> float:
    return math.sqrt(sf.hbar / 2)
