"""Circuits in Stim's format, and their logical error rate.

Users' pickles name `LogicalErrorRate` in this module, so it has to stay here.
"""

import dataclasses
import os
import warnings
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

import numpy as np
from qiskit import QuantumCircuit

from additive_core.checks import whole_number
from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.results import RealEstimate, as_probability, as_real
from qiskit_additive.model.circuit import Observable, PauliStrings
from qiskit_additive.planning.postselection import Selection
from qiskit_additive.planning.scheduler import estimate_all
from qiskit_additive.plugin.circuits.lowering import lower
from qiskit_additive.plugin.functions import PrecisionKeywords, bound_circuit, lowered, options_of
from qiskit_additive.plugin.stim_format.reading import read
from qiskit_additive.plugin.stim_format.translation import OBSERVABLES, Translation
from qiskit_additive.queries import Pub

if TYPE_CHECKING:
    import stim

Source: TypeAlias = "str | os.PathLike[str] | stim.Circuit"

# The default of `max_terms` for a rate whose acceptance was already too costly to be exact. It
# keeps a refusal to seconds.
SAMPLED_TERMS = 2**16


def from_stim(source: Source) -> QuantumCircuit:
    """Read Stim's circuit format, with `T` and `T_DAG` (or `S[T]` and `S_DAG[T]`) as extra gates.

    Measurement i writes bit i of the register `rec`. Each `DETECTOR` becomes a `Detector` for the
    parity that it has without noise. Bit k of the register `observables` is 1 where observable k
    differs from its noiseless parity. A parity that is random without noise is compared with 0,
    with a warning.

    Args:
        source: The text, the path of a file, or a `stim.Circuit`.

    Returns:
        The circuit, with its noise as instructions and its `REPEAT` blocks written out.

    Raises:
        ImportError: If `stim` is not installed.
        OSError: If the file cannot be read.
        ValueError, UnsupportedError: For a bad line, with its number.
        BudgetExceededError: For more than 16 MB of text, blocks nested more than 16 deep, or more
            than a million instructions and targets once the blocks are written out.

    Examples:
        >>> from qiskit_additive import probability
        >>> circuit = from_stim("RX 0 \\n T 0 \\n MX 0")
        >>> print(round(probability(circuit, {circuit.clbits[0]: 1}), 6))
        0.146447
    """
    translation = Translation(read(source))
    parities = [*translation.detectors, *translation.observables.values()]
    noiseless, bits = translation.noiseless(), list(translation.register)
    plain = lower(noiseless, records=[[bits[i] for i in parity.records] for parity in parities])
    signs = [_z_on(noiseless.num_qubits + index) for index in range(len(parities))]
    entries, exact = [(i, 0) for i in range(len(signs))], Options(0.0, method="exact")
    means = estimate_all(Pub(plain, signs, entries), exact) if signs else []
    is_fixed = [abs(float(mean)) + mean.error >= 1 for mean in means]
    if not all(is_fixed):
        warnings.warn(
            f"{parities[is_fixed.index(False)].line}: this parity is random even without noise, "
            f"so it is compared with 0. That holds for {is_fixed.count(False)} in all.",
            stacklevel=2,
        )
    return translation.circuit(
        [int(f and float(m) < 0) for f, m in zip(is_fixed, means, strict=True)]
    )


class LogicalErrorRate:
    """What `logical_error_rate` finds. Both numbers hold at once with probability `1 - delta`.

    Attributes:
        acceptance: The share of the runs in which no detector fires.

    Examples:
        >>> result = logical_error_rate("X_ERROR(0.1) 0 \\n M 0 \\n OBSERVABLE_INCLUDE(0) rec[-1]")
        >>> print(f"{result.acceptance:.4f} {result.rate:.4f}")
        1.0000 0.1000
    """

    def __init__(self, acceptance: RealEstimate, rate: RealEstimate | BudgetExceededError) -> None:
        self.acceptance = acceptance
        self._rate = rate

    @property
    def rate(self) -> RealEstimate:
        """The share of the accepted runs in which the observable is flipped.

        Raises:
            BudgetExceededError: If only the acceptance was within the budget.
        """
        if isinstance(self._rate, BudgetExceededError):
            raise self._rate.with_traceback(None)
        return self._rate

    def __repr__(self) -> str:
        rate = "beyond the budget" if isinstance(self._rate, Exception) else repr(self._rate)
        return f"LogicalErrorRate(acceptance={self.acceptance!r}, rate={rate})"


def logical_error_rate(
    source: "Source | QuantumCircuit",
    observable: int = 0,
    *,
    noise_model: Any = None,
    **options: Unpack[PrecisionKeywords],
) -> LogicalErrorRate:
    """The acceptance and the logical error rate, with every detector post-selected.

    Args:
        source: As for `from_stim`, or a circuit with a register `observables`, such as it returns.
        observable: The number of the observable.
        noise_model: An Aer `NoiseModel`, on top of the circuit's own noise.
        **options: `epsilon` or `precision`, `delta`, `method`, `seed`, `max_samples`, `max_terms`,
            `executor`, `progress`. `epsilon` is absolute: give `precision=0` to insist on an exact
            rate.

    Raises:
        ValueError: If there is no such observable, or the detectors can never hold.
        BudgetExceededError: For an acceptance beyond the budget. The rate often costs far more, so
            its refusal waits until `.rate` is read. See also `from_stim`.

    Examples:
        >>> text = '''X_ERROR(0.01) 0 1
        ...     M 0 1
        ...     DETECTOR rec[-1] rec[-2]
        ...     OBSERVABLE_INCLUDE(0) rec[-1]'''
        >>> result = logical_error_rate(text)
        >>> print(f"{result.acceptance:.4f} {result.rate:.4e}")
        0.9802 1.0202e-04
    """
    settings, index = options_of(options), whole_number(observable, "observable")
    circuit = bound_circuit(source) if isinstance(source, QuantumCircuit) else from_stim(source)
    flips = next((register for register in circuit.cregs if register.name == OBSERVABLES), ())
    if index >= len(flips):
        raise ValueError(
            f"The circuit has {len(flips)} observable(s), and none with the number {index}. "
            f"Declare it with OBSERVABLE_INCLUDE({index})."
        )
    plain = lowered(circuit, noise_model, settings.epsilon, [flips[index]])
    strings = PauliStrings.from_sparse([("", []), ("Z", [circuit.num_qubits])])
    flipped = Observable(strings, np.array([0.5, -0.5]))
    selection = Selection(Pub(plain, [flipped], [(0, 0)]), settings)
    half = settings.part(0, delta=settings.delta / 2)
    share = selection.acceptance(0, half.part(0))
    if share.samples and settings.max_terms is None:
        half = dataclasses.replace(half, max_terms=SAMPLED_TERMS)
    try:
        (rate,) = selection.values(half.part(1))
    except BudgetExceededError as error:
        if not plain.is_post_selected:
            raise
        refusal = BudgetExceededError(str(error), error.cost, error.affordable_epsilon)
        return LogicalErrorRate(as_real(share), refusal)
    return LogicalErrorRate(as_real(share), as_real(as_probability(rate)))


def _z_on(qubit: int) -> Observable:
    return Observable(PauliStrings.from_sparse([("Z", [qubit])]), np.ones(1))
