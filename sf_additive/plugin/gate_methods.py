"""The gate-by-gate interface of `BaseBackend`, which a program calls after another compiler."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import strawberryfields as sf
from strawberryfields import ops
from strawberryfields.backends import BaseBackend
from strawberryfields.program_utils import RegRef

from additive_core.errors import UnsupportedError


def _method(kind: Callable[..., Any], parameters: int) -> Callable[..., None]:
    """A method that takes the operation's parameters, and then modes or one list of modes."""

    def method(self: "GateMethods", *arguments: Any) -> None:
        self._run_now(kind(*arguments[:parameters]), np.ravel(arguments[parameters:]).tolist())

    return method


class GateMethods(BaseBackend):
    """Each method is a program of one command. Quadratures here are in units of ħ = 2."""

    def run_command(
        self, op: Any, registers: Sequence[Any], shots: Any, is_first: bool, is_last: bool
    ) -> np.ndarray | None:
        raise NotImplementedError

    def _run_now(self, op: Any, modes: Sequence[int], shots: int = 1) -> Any:
        registers = [RegRef(mode) for mode in modes]
        is_measurement = isinstance(op, ops.Measurement)
        return self.run_command(op, registers, shots, is_measurement, is_measurement)

    prepare_vacuum_state = _method(ops.Vacuum, 0)
    prepare_coherent_state = _method(ops.Coherent, 2)
    prepare_squeezed_state = _method(ops.Squeezed, 2)
    prepare_displaced_squeezed_state = _method(ops.DisplacedSqueezed, 4)
    prepare_thermal_state = _method(ops.Thermal, 1)
    prepare_fock_state = _method(ops.Fock, 1)
    prepare_ket_state = _method(ops.Ket, 1)
    prepare_dm_state = _method(ops.DensityMatrix, 1)
    rotation = _method(ops.Rgate, 1)
    displacement = _method(ops.Dgate, 2)
    squeeze = _method(ops.Sgate, 2)
    two_mode_squeeze = _method(ops.S2gate, 2)
    beamsplitter = _method(ops.BSgate, 2)
    mzgate = _method(ops.MZgate, 2)
    kerr_interaction = _method(ops.Kgate, 1)
    cross_kerr_interaction = _method(ops.CKgate, 1)
    loss = _method(ops.LossChannel, 1)
    thermal_loss = _method(ops.ThermalLossChannel, 2)
    passive = _method(ops.PassiveChannel, 1)
    gaussian_gate = _method(ops.Ggate, 2)
    del_mode = _method(ops._Delete, 0)

    def add_mode(self, n: int = 1, **kwargs: Any) -> list[int]:
        self._run_now(ops._New_modes(n), range(n))
        return self.get_modes()[-n:]

    def cubic_phase(self, gamma: float, mode: int) -> None:
        self._run_now(ops.Vgate(gamma / _unit()), [mode])

    def prepare_gkp(self, *parameters: Any, mode: int) -> None:
        self._run_now(ops.GKP(*parameters), [mode])

    def prepare_gaussian_state(self, r: np.ndarray, V: np.ndarray, modes: Any) -> None:
        self._run_now(ops.Gaussian(V * _unit() ** 2, r * _unit()), np.ravel(modes).tolist())

    def mb_squeeze_avg(self, mode: int, *parameters: float) -> None:
        self._run_now(ops.MSgate(*parameters), [mode])

    def mb_squeeze_single_shot(self, mode: int, *parameters: float) -> None:
        self._run_now(ops.MSgate(*parameters, avg=False), [mode])

    def measure_fock(self, modes: Any, shots: int = 1, select: Any = None, **kwargs: Any) -> Any:
        return self._run_now(ops.MeasureFock(select), modes, shots)

    def measure_threshold(
        self, modes: Any, shots: int = 1, select: Any = None, **kwargs: Any
    ) -> Any:
        return self._run_now(ops.MeasureThreshold(select), modes, shots)

    def measure_homodyne(
        self, phi: float, mode: int, shots: int = 1, select: Any = None, **kwargs: Any
    ) -> Any:
        op = ops.MeasureHomodyne(phi, None if select is None else select * _unit())
        return self._run_now(op, [mode], shots) / _unit()

    def measure_heterodyne(
        self, mode: int, shots: int = 1, select: Any = None, **kwargs: Any
    ) -> Any:
        return self._run_now(ops.MeasureHeterodyne(select), [mode], shots)

    def is_vacuum(self, tol: float = 0.0, **kwargs: Any) -> bool:
        fidelity = self.state().fidelity_vacuum(method="exact")
        return bool(1 - fidelity <= tol + fidelity.error)

    def get_cutoff_dim(self) -> int:
        raise UnsupportedError(
            "The 'additive' backend has no cutoff. Another compiler would make Catstate truncate "
            "itself: remove 'compiler' from compile_options."
        )


def _unit() -> float:
    return math.sqrt(sf.hbar / 2)
