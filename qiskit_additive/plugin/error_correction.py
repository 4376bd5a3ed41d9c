"""Circuits in Stim's format, and their logical error rate at any strength of their noise.

Users' pickles name `LogicalErrorRate` in this module, so it has to stay here.
"""

import math
import os
import warnings
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack, cast

import numpy as np
from numpy.typing import ArrayLike
from qiskit import QuantumCircuit
from scipy.sparse import csr_array, lil_array

from additive_core import results
from additive_core.checks import number_array, whole_number
from additive_core.errors import BudgetExceededError, UnsupportedError, round_up
from additive_core.options import Options
from additive_core.results import ArrayEstimate, Estimate, RealEstimate
from additive_core.running.progress import progress_bar
from additive_core.running.runner import answered
from additive_core.tables import aligned, html_table
from qiskit_additive.model.circuit import PauliStrings, QubitCircuit, QubitObservable
from qiskit_additive.planning.postselection import Flips, Rates
from qiskit_additive.planning.scheduler import estimate_all
from qiskit_additive.plugin.circuits.lowering import lower
from qiskit_additive.plugin.functions import PrecisionKeywords, bound_circuit, lowered, options_of
from qiskit_additive.plugin.stim_format.reading import Line, blamed_on, import_stim, read
from qiskit_additive.plugin.stim_format.translation import OBSERVABLES, Translation
from qiskit_additive.queries import Pub

if TYPE_CHECKING:
    import stim

Source: TypeAlias = "str | os.PathLike[str] | stim.Circuit"
Figure: TypeAlias = RealEstimate | ArrayEstimate

# Given a precision, a contraction that takes longer than this has to compete with other methods.
UNRIVALLED_SECONDS = 10.0
ELSE = "ELSE_CORRELATED_ERROR"
# At probabilities this small, what earlier errors take from an ELSE rounds away.
_FAINT = 2.0**-100


def from_stim(source: Source) -> QuantumCircuit:
    """Read Stim's circuit format, with the gates that Tsim and Clifft add, such as `T`.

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
    return translation.circuit(_references(translation))


def _references(translation: Translation) -> list[int]:
    """The parities of the detectors and of the observables without noise."""
    parities = [*translation.detectors, *translation.observables.values()]
    noiseless, bits = translation.noiseless(), list(translation.register)
    plain = lower(noiseless, records=[[bits[i] for i in parity.records] for parity in parities])
    strings = ([("Z", [noiseless.num_qubits + index])] for index in range(len(parities)))
    signs = [QubitObservable(PauliStrings.from_sparse(each), np.ones(1)) for each in strings]
    entries, exact = [(i, 0) for i in range(len(signs))], Options(0.0, method="exact")
    means = estimate_all(Pub(plain, signs, entries), exact) if signs else []
    is_fixed = [abs(float(mean)) + mean.error >= 1 for mean in means]
    if not all(is_fixed):
        fault = f"{parities[is_fixed.index(False)].line}: this parity is random even without noise"
        if translation.ancillas:
            raise UnsupportedError(
                f"{fault}, and Pauli targets have a meaning only where none is. Measure those, and "
                "give their records."
            )
        outcome = f"so it is compared with 0. That holds for {is_fixed.count(False)} in all."
        warnings.warn(f"{fault}, {outcome}", stacklevel=3)
    return [int(f and float(m) < 0) for f, m in zip(is_fixed, means, strict=True)]


class LogicalErrorRate:
    """What `logical_error_rate` finds. Both numbers hold at once with probability `1 - delta`.

    With a list as `noise_scale`, they are arrays with an entry for each factor.

    Attributes:
        acceptance: The share of the runs in which no detector fires.

    Examples:
        >>> result = logical_error_rate("X_ERROR(0.1) 0 \\n M 0 \\n OBSERVABLE_INCLUDE(0) rec[-1]")
        >>> print(f"{result.acceptance:.4f} {result.rate:.4f}")
        1.0000 0.1000
    """

    def __init__(self, acceptance: Figure, rate: Figure | BudgetExceededError) -> None:
        self.acceptance = acceptance
        self._rate = rate

    @property
    def rate(self) -> Figure:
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

    def _repr_html_(self) -> str:
        rate = "beyond the budget" if isinstance(self._rate, Exception) else repr(self._rate)
        return html_table([("acceptance", "logical error rate"), (repr(self.acceptance), rate)])


class ErrorBudget(dict[int, RealEstimate]):
    """What `error_budget` finds: an estimate for each line number. It prints largest first."""

    def __repr__(self) -> str:
        return "\n".join(aligned(self._rows()))

    def _repr_html_(self) -> str:
        return html_table(self._rows())

    def _rows(self) -> list[tuple[str, str, str, str]]:
        total = math.fsum(map(abs, self.values())) or 1.0
        rows = [("line", "derivative", "error", "share")]
        for line, each in sorted(self.items(), key=lambda item: -abs(item[1])):
            value, error = results.supported_digits(each, each.error), f"{round_up(each.error):.2g}"
            rows.append((str(line), value, error, f"{each / total:.1%}"))
        return rows


def logical_error_rate(
    source: "Source | QuantumCircuit",
    observable: int = 0,
    *,
    noise_model: Any = None,
    noise_scale: ArrayLike | None = None,
    **options: Unpack[PrecisionKeywords],
) -> LogicalErrorRate:
    """The acceptance and the logical error rate, with every detector post-selected.

    With no options they are exact, wherever the budget allows.

    Args:
        source: As for `from_stim`, or a circuit with a register `observables`, such as it returns.
        observable: The number of the observable.
        noise_model: An Aer `NoiseModel`, on top of the circuit's own noise.
        noise_scale: A factor, or a list of them, for every probability in Stim's format.
        **options: As for `expectation`. `epsilon` is absolute: give `precision=0` to insist on an
            exact rate.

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
    factors = number_array(1.0 if noise_scale is None else noise_scale, "noise_scale")
    if np.iscomplexobj(factors) or not factors.size or (factors < 0).any():
        raise ValueError("noise_scale must hold one or more factors, real and not negative.")
    if noise_scale is not None and (isinstance(source, QuantumCircuit) or noise_model is not None):
        raise UnsupportedError(
            "noise_scale multiplies the probabilities in Stim's format. Give the text or the file, "
            "without a noise_model."
        )
    is_precise = settings.epsilon and not options.keys().isdisjoint(["epsilon", "precision"])

    def work() -> list[Rates]:
        if isinstance(source, QuantumCircuit) or noise_model is not None:
            translated = bound_circuit if isinstance(source, QuantumCircuit) else from_stim
            points = [(_flips(translated(source), index, settings, noise_model), 0)]
        else:
            points = _Protocol(source, index, settings).points(factors.ravel())
        found, longest = [], UNRIVALLED_SECONDS if is_precise else math.inf
        with progress_bar(len(points), "rates", len(points) > 1 and settings.progress) as advance:
            for (flips, point), own in zip(points, settings.split(len(points)), strict=True):
                found.append(flips.rates(point, own, longest))
                advance(1)
        return found

    acceptances, rates = zip(*answered(work, settings, 1.0), strict=True)
    refusal = next((rate for rate in rates if isinstance(rate, BudgetExceededError)), None)
    return LogicalErrorRate(_stacked(acceptances, factors), refusal or _stacked(rates, factors))


def error_budget(
    source: Source, observable: int = 0, **options: Unpack[PrecisionKeywords]
) -> dict[int, RealEstimate]:
    """How much of the logical error rate each line of noise causes.

    An entry is the derivative of the rate as that line's probabilities are scaled together, in all
    rounds of a `REPEAT`. Where the rate grows as the k-th power of the noise, they add up to k
    times the rate. It is always exact.

    Args:
        source: As for `from_stim`.
        observable: The number of the observable.
        **options: As for `expectation`.

    Returns:
        `{line number: derivative}`, which prints as a table with the largest first.

    Raises:
        ValueError: If there is no such observable, or the detectors can never hold.
        BudgetExceededError: For a circuit whose contraction is too wide. See also `from_stim`.

    Examples:
        >>> text = '''X_ERROR(0.01) 0
        ...     M(0.002) 0
        ...     OBSERVABLE_INCLUDE(0) rec[-1]'''
        >>> print({line: round(float(share), 6) for line, share in error_budget(text).items()})
        {1: 0.00996, 2: 0.00196}
    """
    settings, index = options_of(options), whole_number(observable, "observable")
    if settings.method == "sample":
        raise UnsupportedError("An error budget is not sampled. Leave method='sample' out.")

    def work() -> ErrorBudget:
        protocol = _Protocol(source, index, settings)
        flips = protocol.flips(1.0)
        numbers, jacobian = protocol.jacobian(flips.circuit)
        slopes = flips.slopes(jacobian, settings)
        pairs = zip(numbers, np.asarray(slopes), strict=True)
        error = results.bound_of(slopes)
        return ErrorBudget(
            {n: results.as_real(results.derived(s, error, slopes)) for n, s in pairs}
        )

    return answered(work, settings)


class _Protocol:
    """A circuit in Stim's format, to be lowered at any strength of its noise."""

    def __init__(self, source: Source, observable: int, options: Options) -> None:
        self._lines = read(source)
        self._observable, self._options = observable, options
        self._translation = Translation(self._lines)
        self._references = _references(self._translation)
        self._is_linear = all(line.instruction.name != ELSE for line in self._lines)

    def points(self, factors: np.ndarray) -> list[tuple[Flips, int]]:
        """A circuit and a point of its sweep for each factor. The largest is checked by Stim."""
        if len(factors) == 1 or not self._is_linear:
            return [(self.flips(factor), 0) for factor in factors]
        swept = self.flips(largest := factors.max() or 1.0).scaled(factors / largest)
        return [(swept, point) for point in range(len(factors))]

    def flips(self, factors: float | np.ndarray) -> Flips:
        """With one factor for all probabilities, or one for each line."""
        translation, each = self._translation, np.broadcast_to(factors, len(self._lines))
        if (each != 1).any():
            translation = Translation([*map(_scaled, self._lines, each.tolist())])
        flips = _flips(translation.circuit(self._references), self._observable, self._options)
        # The bound needs probabilities that are read to a few round-offs, and errors that are
        # no likelier than none.
        chances = flips.circuit.values * flips.circuit.is_pauli_noise
        totals = np.add.reduceat(chances, flips.circuit.steps[:-1])
        return Flips(flips.circuit, flips.qubit, self._is_linear and bool((totals <= 0.5).all()))

    def jacobian(self, circuit: QubitCircuit) -> tuple[list[int], csr_array]:
        """The numbers of the noisy lines, and the derivatives of the values by their scales.

        Each operation's line shows in the ratio of its probabilities at two sets of factors.
        """
        lines = self._lines
        numbers = sorted({line.number for line in lines if _is_noisy(line)})
        summed, before = lil_array((len(numbers), len(lines))), list[Line]()
        for place, line in enumerate(lines):
            name = line.instruction.name
            before = [] if name == "E" else before
            if not _is_noisy(line):
                continue
            summed[np.searchsorted(numbers, line.number), place] += 1
            # An ELSE happens with its own probability times 1 − p for each error before it.
            for earlier in before if name == ELSE else ():
                (chance,) = earlier.instruction.gate_args_copy()
                if chance == 1:
                    raise UnsupportedError(f"{line}: it follows a certain error. Remove it.")
                summed[np.searchsorted(numbers, earlier.number), place] -= chance / (1 - chance)
            before += [line] if name in ("E", ELSE) else []

        rows, marks = np.flatnonzero(circuit.is_pauli_noise), np.arange(1, len(lines) + 1)
        plain, marked = (self.flips(_FAINT * each).circuit.values[rows] for each in (1, marks))
        entries = circuit.values[rows], (np.rint(marked / plain).astype(np.int64) - 1, rows)
        return numbers, summed.tocsr() @ csr_array(entries, (len(lines), len(circuit.values)))


def _flips(circuit: QuantumCircuit, index: int, options: Options, noise_model: Any = None) -> Flips:
    bits = next((register for register in circuit.cregs if register.name == OBSERVABLES), ())
    if index >= len(bits):
        raise ValueError(
            f"The circuit has {len(bits)} observable(s), and none with the number {index}. "
            f"Declare it with OBSERVABLE_INCLUDE({index})."
        )
    return Flips(lowered(circuit, noise_model, options, [bits[index]]), circuit.num_qubits)


def _stacked(answers: tuple[Estimate, ...], factors: np.ndarray) -> Figure:
    worst = results.worst_bound(answers)
    return cast(Figure, results.derived(np.reshape(answers, factors.shape), worst, *answers))


def _is_noisy(line: Line) -> bool:
    """Whether its arguments are probabilities, and one is not 0."""
    gate = import_stim().gate_data(line.instruction.name)
    has_chances = gate.is_noisy_gate or gate.produces_measurements
    return bool(has_chances and any(line.instruction.gate_args_copy()))


def _scaled(line: Line, factor: float) -> Line:
    """Stim checks the new probabilities."""
    if not _is_noisy(line):
        return line
    given = line.instruction
    parts = given.name, given.targets_copy(), [factor * p for p in given.gate_args_copy()]
    with blamed_on(line._replace(text=f"{factor:g} × {line.text}")):
        return line._replace(instruction=import_stim().CircuitInstruction(*parts, tag=given.tag))
