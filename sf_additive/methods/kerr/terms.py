"""An amplitude behind a few Kerr gates, term by term: each is a query of linear optics."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

from additive_core import costs
from additive_core.error_bound import ErrorBound
from additive_core.errors import UnsupportedError
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import bound_of
from additive_core.routes import Chooser, Declined, Exact, Route, Sampled, Stage
from additive_core.running.threads import check_stopped
from additive_core.sampling.samplers import SumSampler
from sf_additive.methods.kerr import expansions
from sf_additive.methods.kerr.expansions import KerrGate
from sf_additive.methods.kerr.pruning import split
from sf_additive.methods.kerr.queries import KerrOverlap
from sf_additive.methods.kerr.routes import EXPANSION_SHARE
from sf_additive.methods.kerr.tails import Tail
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.queries.amplitudes import Overlap
from sf_additive.queries.limits import TIGHT, budget_seconds

# Each term is lowered anew, and so is each prefix of one, for the sake of its tails.
MAX_TERMS = 1024
# Planning stays below this many seconds.
_PLANNING = 2.0
# A gate has at least two terms, unless it is hardly a gate.
_MOST_GATES = MAX_TERMS.bit_length()


class ConservedPhotons(Route[KerrOverlap]):
    """Kerr gates keep the photon total, as interferometers do."""

    name = "conservation"
    serves = KerrOverlap

    def offers(self, query: KerrOverlap, options: Options) -> Iterator[Exact]:
        ket, bra = query.circuit.most_photons, query.bra.most_photons  # Neither has any loss.
        if math.isinf(ket + bra) or ket == bra:
            raise Declined("It needs two different photon totals.")
        yield Exact.known(self.name, 0j)


class _ByTerms(Route[KerrOverlap]):
    """It asks `chooser` for the amplitude of each term."""

    serves = KerrOverlap

    def __init__(self, chooser: Chooser) -> None:
        self._chooser = chooser


class SummedTerms(_ByTerms):
    """Any Gaussian gates, where each term has an exact route."""

    name = "term by term"

    def offers(self, query: KerrOverlap, options: Options) -> Iterator[Exact]:
        own = dataclasses.replace(options, epsilon=0.0, method="exact")
        _check_gates(query)
        each = 0.0
        with contextlib.suppress(Declined):  # Without its Kerr gates, it is quickly quoted.
            linear = Overlap(query.sites.model, query.bra.model)
            each = self._chooser.choose(linear, own).exact_seconds
        if each > budget_seconds(options):
            raise Declined("Even one term has no exact route within max_terms.")
        try:
            terms = _LinearCircuits(query, TIGHT)
        except Declined:
            terms = _LinearCircuits(query, max(EXPANSION_SHARE * options.epsilon, TIGHT))
        each = max(each, self._chooser.choose(terms.overlap(-1), own).exact_seconds)

        def compute(options: Options) -> tuple[complex, ErrorBound]:
            value, error = 0j, terms.error
            for index, (coefficient, _) in enumerate(terms.circuits):
                check_stopped()
                part = self._chooser.choose(terms.overlap(index), own).exact_within(math.inf)
                if part is None:
                    raise Declined("One of its terms has no exact route within max_terms.", True)
                value += coefficient * complex(part)
                error += abs(coefficient) * bound_of(part)
            return value, error

        yield Exact(self.name, len(terms.circuits) * (each + _lowering_seconds(query)), compute)


class SampledTerms(_ByTerms):
    """Gaussian inputs with squeezing anywhere, which only a term's own model makes passive."""

    name = "sampled terms"
    stage = Stage.SAMPLED

    @staticmethod
    def is_needed(query: KerrOverlap) -> bool:
        return any(isinstance(gate, gates.Squeeze) for gate in split(query.circuit.gates)[1])

    def offers(self, query: KerrOverlap, options: Options) -> Iterator[Sampled]:
        if not self.is_needed(query):
            raise Declined("It is only needed for squeezing after modes have met.")
        _check_gates(query)
        terms = _LinearCircuits(query, EXPANSION_SHARE * options.epsilon)
        own = dataclasses.replace(options, epsilon=options.epsilon / terms.norm)
        samplers = []
        for index, (coefficient, _) in enumerate(terms.circuits):
            if (sampler := self._chooser.choose(terms.overlap(index), own).sampler) is None:
                raise Declined("Its terms squeeze light that is not Gaussian after modes have met.")
            samplers.append((coefficient, sampler))
        total = SumSampler(samplers, True).with_bias(terms.error)
        total.name = self.name
        yield Sampled(total)


class _LinearCircuits:
    """Linear `circuits` with their coefficients, whose sum is within `error` of the ket."""

    def __init__(self, query: KerrOverlap, tolerance: float) -> None:
        inputs, body = split(query.circuit.gates)
        terms, error, norm = [(1 + 0j, inputs)], 0.0, 1.0
        most = min(MAX_TERMS, _PLANNING / _lowering_seconds(query))
        for gate in body:
            if not isinstance(gate, KerrGate):
                for _, steps in terms:
                    steps.append(gate)
                continue
            check_stopped()
            modes = gates.modes_of(gate)
            try:
                models = [Circuit(query.circuit.modes, steps).model for _, steps in terms]
            except UnsupportedError as refusal:
                raise Declined(str(refusal)) from None
            tails = [Tail.widest([model.reduced([mode]) for model in models]) for mode in modes]
            found = expansions.shortest(gate, tails, tolerance / len(query.kerr_gates) / norm)
            query.norms[gate.label] = math.inf if found is None else found.norm**2
            if found is None or len(terms) * found.terms > most:
                raise Declined(f"With {gate.label} the sum passes {most:.0f} terms.", True)
            (phases,) = found.factors
            error, norm = error + norm * found.error, norm * found.norm
            terms = [
                (before * c, [*steps, *map(gates.Rotate, modes, angles.tolist())])
                for before, steps in terms
                for c, angles in zip(phases.coefficients.tolist(), phases.angles, strict=True)
            ]
        rounding = 16 * (len(terms) + len(query.kerr_gates)) * norm * UNIT_ROUNDOFF
        self._query, self.circuits, self.norm = query, terms, norm
        self.error = ErrorBound(truncation=error, round_off=rounding)

    def overlap(self, index: int) -> Overlap:
        ket = Circuit(self._query.circuit.modes, self.circuits[index][1])
        return Overlap(ket.model, self._query.bra.model)


def _check_gates(query: KerrOverlap) -> None:
    body = split(query.circuit.gates)[1]
    for gate in body:
        if isinstance(gate, gates.Cubic):
            raise Declined(f"{gate.label} is no short sum of phase shifters.")
    if sum(isinstance(gate, KerrGate) for gate in body) > _MOST_GATES:
        raise Declined(f"It takes at most {_MOST_GATES} Kerr gates.")


def _lowering_seconds(query: KerrOverlap) -> float:
    modes, steps = query.circuit.modes, query.circuit.gates
    entries = modes * sum(len(gates.modes_of(gate)) ** 2 for gate in steps)
    return costs.seconds(calls=250 + 5 * len(steps), steps=entries)
