"""An amplitude behind a few Kerr gates, term by term: each is a query of linear optics."""

import dataclasses
import math
from collections.abc import Iterator

from additive_core import costs
from additive_core.jit import UNIT_ROUNDOFF
from additive_core.options import Options
from additive_core.results import ErrorBound, bound_of
from additive_core.routes import Declined, Exact, Route, Sampled, Stage
from additive_core.routes.chooser import Chooser
from additive_core.running.threads import check_stopped
from additive_core.sampling.samplers import SumSampler
from sf_additive.methods.kerr.brightness import Tail
from sf_additive.methods.kerr.expansions import EXPANSION_SHARE, shortest
from sf_additive.methods.kerr.pruning import (
    KerrGate,
    model_of,
    model_without_kerr,
    of_amplitude,
    split,
)
from sf_additive.model import gates
from sf_additive.model.circuit import Circuit
from sf_additive.queries.amplitudes import Overlap
from sf_additive.queries.limits import TIGHT, budget_seconds
from sf_additive.queries.program import Amplitude

# Each term is lowered anew, and so is each prefix of one, for the sake of its tails.
MAX_TERMS = 1024
# Planning stays below this many seconds.
_PLANNING = 2.0
# A gate has at least two terms, unless it is hardly a gate.
_MOST_GATES = MAX_TERMS.bit_length()

# Linear circuits, each after its coefficient.
_Terms = list[tuple[complex, list[gates.Gate]]]


@dataclasses.dataclass(eq=False)
class SummedTerms(Route[Amplitude]):
    """Any Gaussian gates, where `chooser` has an exact route to each term."""

    chooser: Chooser
    name = "term by term"
    serves = Amplitude
    planning_seconds = costs.seconds(calls=15_000)  # It expands every gate before it can quote.

    def offers(self, query: Amplitude, options: Options) -> Iterator[Exact]:
        ket, bra = of_amplitude(query)
        totals = ket.most_photons, bra.most_photons  # Neither has any loss.
        if totals[0] != totals[1] and math.isfinite(sum(totals)):
            yield Exact.known(self.name, 0j)
            return
        target = model_of(bra.modes, bra.gates)
        own = dataclasses.replace(options, epsilon=0.0, method="exact")
        # Phase shifters change no cost, so a term is quoted before any is made.
        each = self.chooser.choose(Overlap(model_without_kerr(ket), target), own).exact_seconds
        if each > budget_seconds(options):
            raise Declined("Even one term has no exact route within max_terms.")
        try:
            terms, missed = _linear_terms(ket, TIGHT)
        except Declined:
            terms, missed = _linear_terms(ket, max(EXPANSION_SHARE * options.epsilon, TIGHT))

        def compute(options: Options) -> tuple[complex, ErrorBound]:
            value, error = 0j, missed
            for coefficient, steps in terms:
                check_stopped()
                choice = self.chooser.choose(Overlap(model_of(ket.modes, steps), target), own)
                if (part := choice.exact_within(math.inf)) is None:
                    raise Declined("One of its terms has no exact route within max_terms.", True)
                value += coefficient * complex(part)
                error += abs(coefficient) * bound_of(part)
            return value, error

        yield Exact(self.name, len(terms) * (each + _lowering_seconds(ket)), compute)


@dataclasses.dataclass(eq=False)
class SampledTerms(Route[Amplitude]):
    """Gaussian inputs with squeezing anywhere, which only a term's own model makes passive."""

    chooser: Chooser
    name = "sampled terms"
    serves = Amplitude
    stage = Stage.SAMPLED

    def offers(self, query: Amplitude, options: Options) -> Iterator[Sampled]:
        ket, bra = of_amplitude(query)
        if not options.epsilon or not any(
            isinstance(g, gates.Squeeze) for g in split(ket.gates)[1]
        ):
            raise Declined("It is only needed for squeezing after modes have met.")
        terms, missed = _linear_terms(ket, EXPANSION_SHARE * options.epsilon)
        own = dataclasses.replace(options, epsilon=options.epsilon / sum(abs(c) for c, _ in terms))
        target, samplers = model_of(bra.modes, bra.gates), []
        for coefficient, steps in terms:
            overlap = Overlap(model_of(ket.modes, steps), target)
            if (sampler := self.chooser.choose(overlap, own).sampler) is None:
                raise Declined("Its terms squeeze light that is not Gaussian after modes have met.")
            samplers.append((coefficient, sampler))
        total = SumSampler(samplers, True).with_bias(missed)
        total.name = self.name
        yield Sampled(total)


def _linear_terms(ket: Circuit, tolerance: float) -> tuple[_Terms, ErrorBound]:
    """The terms, and how far their sum is from the ket."""
    inputs, body = split(ket.gates)
    if (count := sum(isinstance(gate, KerrGate) for gate in body)) > _MOST_GATES:
        raise Declined(f"It takes at most {_MOST_GATES} Kerr gates.")
    terms, error, norm = [(1 + 0j, inputs)], 0.0, 1.0
    most = min(MAX_TERMS, _PLANNING / _lowering_seconds(ket))
    for gate in body:
        if not isinstance(gate, KerrGate):
            for _, steps in terms:
                steps.append(gate)
            continue
        check_stopped()
        modes, models = gates.modes_of(gate), [model_of(ket.modes, steps) for _, steps in terms]
        tails = [Tail.widest([model.reduced([mode]) for model in models]) for mode in modes]
        found = shortest(gate, tails, tolerance / count / norm)
        if found is None or len(terms) * found.terms > most:
            raise Declined(f"With {gate.label} the sum passes {most:.0f} terms.", True)
        (phases,) = found.factors
        error, norm = error + norm * found.error, norm * found.norm
        terms = [
            (before * c, [*steps, *map(gates.Rotate, modes, angles.tolist())])
            for before, steps in terms
            for c, angles in zip(phases.coefficients.tolist(), phases.angles, strict=True)
        ]
    rounding = 16 * (len(terms) + count) * norm * UNIT_ROUNDOFF
    return terms, ErrorBound(truncation=error, round_off=rounding)


def _lowering_seconds(circuit: Circuit) -> float:
    entries = circuit.modes * sum(len(gates.modes_of(gate)) ** 2 for gate in circuit.gates)
    return costs.seconds(calls=250 + 5 * len(circuit.gates), steps=entries)
