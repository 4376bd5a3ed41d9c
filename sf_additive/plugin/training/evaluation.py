"""A traced query with its options: the plan of its value and gradient at given parameters."""

import dataclasses
import math
import warnings
from collections.abc import Iterable, Mapping

import numpy as np

from additive_core import results
from additive_core.checks import whole_number
from additive_core.errors import UnsupportedError
from additive_core.options import NAMES, Options, reject_unknown
from additive_core.plans import Share, run_all
from additive_core.plans.plan import largest_entry
from additive_core.results import UNIT_ROUNDOFF, ArrayEstimate, ErrorBound, Estimate
from additive_core.running.threads import serial_blas
from sf_additive.model import gates
from sf_additive.model.gates import FreeGate, Kind
from sf_additive.model.states.fock import Fock
from sf_additive.planning.gradients.jets import Jets
from sf_additive.plugin.training.free_program import Expressions, Values, vector_of
from sf_additive.plugin.training.tracing import Combination
from sf_additive.queries.light import Light


class Ranges:
    """Where some light has a value and a derivative. With `is_counting`, only counts are read."""

    def __init__(self, light: Light, is_counting: bool) -> None:
        circuit = light.circuit
        if any(gate.kind is Kind.FOCK for gate in circuit.free_gates):
            raise UnsupportedError("Argument 0 of Fock has no derivative. Give it a number.")
        lossy = (g for g in circuit.free_gates if g.kind in (Kind.LOSS, Kind.THERMAL_LOSS))
        self._transmissions = np.array([g.slots[0] for g in lossy if g.slots[0] >= 0], np.intp)
        self._others = [gate for gate in circuit.free_gates if gate.kind not in gates.PASSIVE]
        self._may_vanish = _before_phases(circuit.gates)
        if is_counting:
            self._may_vanish |= _before_phases(circuit.gates[::-1])

    def check(self, arguments: np.ndarray) -> None:
        """Raise `ValueError` for an argument that is out of range, or has no derivative."""
        slots = self._transmissions
        for slot in slots[~((arguments[slots] > 0) & (arguments[slots] <= 1))]:
            if given := arguments[slot]:
                raise ValueError(f"A free T of a loss channel must lie in [0, 1], not {given}.")
            if slot not in self._may_vanish:
                raise ValueError(
                    "Light moves with the root of T, so a free T of a loss channel must lie in "
                    "(0, 1]. It may be 0 only in a LossChannel straight after a Fock or Thermal "
                    "state, or straight before its mode is counted."
                )
        for gate in self._others:
            gate.at(arguments)
            is_free = gate.kind is Kind.MEASURED_SQUEEZER and gate.slots[0] >= 0
            if is_free and not arguments[gate.slots[0]]:
                raise ValueError("The noise of MSgate grows with |r|, so has no derivative at 0.")


def _before_phases(circuit: Iterable[gates.Gate]) -> set[int]:
    """The free transmissions that meet their mode before any gate that cares for its phase."""
    found, mixed = set[int](), set[int]()
    for gate in circuit:
        if isinstance(gate, FreeGate):
            is_blind = gate.kind in (Kind.LOSS, Kind.PHASE, Kind.KERR, Kind.THERMAL)
            if gate.kind is Kind.LOSS and gate.modes[0] not in mixed:
                found.update(gate.slots)
        elif isinstance(gate, gates.Prepare):
            is_blind = isinstance(gate.state, Fock)
        else:
            is_blind = isinstance(gate, gates.OneModeGate) and gates.keeps_phase_symmetry(gate)
        if not is_blind:
            mixed.update(gates.modes_of(gate))
    return found


@dataclasses.dataclass(frozen=True)
class Evaluation:
    """What is `asked`, as a function of the parameters. `samples` is as for `differentiate`."""

    expressions: Expressions
    ranges: Ranges
    asked: Combination
    options: Options = dataclasses.field(default_factory=Options)
    samples: int | None = None

    def updated(self, keywords: Mapping[str, object]) -> "Evaluation":
        """A later `epsilon` or `method="exact"` takes the place of earlier `samples`."""
        reject_unknown(keywords, (*NAMES, "samples"))
        rest, samples = dict(keywords), self.samples
        given = rest.pop("samples", None)
        by_error = "epsilon" in rest or rest.get("method") == "exact"
        if given is not None and by_error:
            raise ValueError("samples fixes the work. Give it without epsilon and method='exact'.")
        if "samples" in keywords or by_error:
            samples = None if given is None else whole_number(given, "samples", 1)
        options = self.options.updated(**rest)
        if samples is not None and samples > options.max_samples:
            raise ValueError(f"samples is {samples:,}, which is above max_samples. Raise that too.")
        return dataclasses.replace(self, options=options, samples=samples)

    def shares(self, x: Values, options: Options) -> list[Share]:
        """The plan of the jet of each query, with its part of the options."""
        point = self.expressions.point(vector_of(x, self.expressions.names))
        self.ranges.check(point.arguments)
        if not (gains := self.asked.gains):
            return []
        samples = self.samples and max(self.samples // len(gains), 1)
        jets = Jets(point, samples, options.method == "sample")
        if samples:
            options = dataclasses.replace(options, epsilon=math.inf, method="sample")
        epsilon = 0.9999 * options.epsilon / float(np.max(sum(gains.values()), initial=1e-300))
        pairs = zip(gains, options.split(len(gains)), strict=True)
        return [Share(jets.plan(asked.query), own, epsilon) for asked, own in pairs]

    def run(self, x: Values, options: Options) -> tuple[Estimate, ArrayEstimate]:
        """The value and the gradient."""
        asked, gains = self.asked, self.asked.gains
        with serial_blas:
            shares = self.shares(x, options)
            answers = dict(zip(gains, run_all(shares), strict=True))
        errors, sizes = np.zeros(asked.size), np.abs(asked.constant.ravel())
        for each, result in answers.items():
            errors += gains[each] * result.error
            sizes += gains[each] * largest_entry(result)
            if not result.samples and (self.samples or options.method == "sample"):
                warnings.warn(
                    f"No sampled route serves the gradient of {each.name} here, so "
                    f"{'samples' if self.samples else 'method'} is set aside and it is computed by "
                    f"{result.method!r}. explain gives the reasons.",
                    stacklevel=5,
                )
        error = ErrorBound.sum(map(results.bound_of, answers.values())).scaled_to(
            largest_entry(errors)
        )
        additions = 1 + sum(weights.shape[1] for weights in asked.weights.values())
        error += ErrorBound(round_off=2 * additions * UNIT_ROUNDOFF * largest_entry(sizes))
        jets = {each: np.asarray(result) for each, result in answers.items()}
        table = asked.of_jets(jets, 1 + len(self.expressions.names))
        sources = list(answers.values()) or [results.exact(0.0, error, "constant")]
        value = results.derived(table[..., 0].copy(), error, *sources)
        return value, results.as_array(results.derived(table[..., 1:].copy(), error, *sources))
