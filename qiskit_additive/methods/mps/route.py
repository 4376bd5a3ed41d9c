"""The whole state as a matrix product. Exact at any depth, while the entanglement stays low."""

import bisect
import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from additive_core import costs
from additive_core.options import Options
from additive_core.results import UNIT_ROUNDOFF, ErrorBound, Estimate, exact
from additive_core.routes import Declined, Offer, Trial
from additive_core.running import threads
from additive_core.running.progress import progress_bar
from qiskit_additive.method import Method, no_noise
from qiskit_additive.methods.mps import state
from qiskit_additive.methods.mps.gates import Gates
from qiskit_additive.model.bits import terms_allowed
from qiskit_additive.model.circuit import PAULI_MATRICES, QubitObservable, offsets, values_at
from qiskit_additive.queries import CircuitExpectation, Pub

NAME = "matrix product"
# A kernel cannot be interrupted, so each call lasts some hundredths of a second at most.
SHORTEST_CALL, LONGEST_CALL = costs.TASK_SECONDS / 20, 3 * costs.TASK_SECONDS
# Bonds may shrink again, so a forecast is never more than this multiple of the time spent.
LONGEST_FORECAST = 32
# One below this multiple is good enough for a quote.
TRUSTED_FORECAST = 4
# A value counts as exact if no more than this norm is cut off the state.
EXACT_CUT = 1e-9
# The most time is that of so many steps for each of `max_samples`.
STEPS_PER_SAMPLE = 5
# The time of Python for one site of one term, and for one observable besides.
SITE_SECONDS, OBSERVABLE_SECONDS = costs.seconds(calls=4), costs.seconds(calls=100)
# Covers the norms of the sites and the centre, which exceed 1 by under `LARGEST_SKEW` in all.
MARGIN = 1.01
LARGEST_SKEW = 1e-3

# A position in the MPS, and a number in the list of matrices.
Factor = tuple[int, int]


class MatrixProduct(Method[CircuitExpectation]):
    """In the quick turns it is exact. After those it cuts off as much as the precision allows."""

    name, serves, needs = NAME, CircuitExpectation, (no_noise,)

    def values(self, query: CircuitExpectation, options: Options) -> Iterator[Offer]:
        forecasts = [math.nan]
        attempt = functools.partial(self._attempt, query, forecasts)
        yield Trial(self.name, attempt, lambda: (forecasts[-1], ""))

    def _attempt(
        self, query: CircuitExpectation, forecasts: list[float], options: Options, seconds: float
    ) -> Estimate:
        pub, entries = query.pub, terms_allowed(options.max_terms, 1)
        allowance = _allowance(query, options, 0.2 if seconds > costs.QUICK_SECONDS else EXACT_CUT)
        sampling = costs.seconds(steps=STEPS_PER_SAMPLE * options.max_samples)
        longest = max(sampling, costs.QUICK_SECONDS)
        # The others at this point share the run, though some may have a quicker way.
        seconds = min(seconds * math.sqrt(len(pub.observed[query.point])), longest)
        outcome = simulated(pub, query.point, allowance, (seconds, entries), options.progress)
        if outcome.values is None:
            reason = f"is set to take more than {seconds:.2g} s of one core"
            forecasts.append(math.nan)
            if outcome.entries > entries:
                reason = f"outgrows max_terms={entries:,}"
            elif outcome.seconds < TRUSTED_FORECAST * outcome.spent:
                forecasts[-1] = outcome.seconds
            raise Declined(f"With bonds of {outcome.bond:,} or more, it {reason}.", True)
        value, error = outcome.values[query.index]
        if not math.isfinite(error.total):
            raise Declined("Its rounding is beyond any bound.", over_budget=True)
        return exact(value if query.is_complex else value.real, error, self.name)


def _allowance(query: CircuitExpectation, options: Options, most: float) -> float:
    """The norm to cut off. It moves a value by about twice as much, and rounding takes some too."""
    if not options.epsilon:
        return EXACT_CUT
    observables = query.pub.observables
    norm, slack = query.pub.kept(
        "largest",
        lambda: (max(o.norm for o in observables), max(o.slack.total for o in observables)),
    )
    return min(0.4 * max(options.epsilon - slack, 0.0) / norm if norm else 0.4, most)


@dataclasses.dataclass
class Simulated:
    """The limits of a run, and what it has found and cost.

    Attributes:
        values: The value and error of each observable. None if a limit stopped the run.
        seconds: The most time that was counted or predicted. With any less, the run stops too.
        entries: The most numbers held at a pause.
        bond: The largest bond of the centre at a pause.
    """

    most_seconds: float
    most_entries: int
    values: dict[int, tuple[complex, ErrorBound]] | None = None
    spent: float = 0.0
    seconds: float = 0.0
    entries: int = 1
    bond: int = 1

    def spend(self, seconds: float, predicted: float = 0.0) -> None:
        threads.check_stopped()
        self.spent += seconds
        self.seconds = max(self.seconds, self.spent + predicted)
        if self.seconds > self.most_seconds or self.entries > self.most_entries:
            raise Declined("The run has passed a limit, or is set to.")

    def run(self, pub: Pub, point: int, allowance: float, progress: bool | None) -> None:
        """The time that is left is predicted from the pace of the later half of that spent."""
        self.spend(state.GATE_SECONDS * len(pub.circuit.paulis.qubits) / 2)
        gates = pub.kept(Gates, lambda: Gates(pub.circuit, pub.observed_qubits))
        angles = values_at(gates.values, gates.columns, pub.circuit.sweep[point])
        mps, end, times, done = state.MPS(gates, angles, allowance), len(angles) + 1, [0.0], [0]
        with progress_bar(end, NAME, progress) as advance:
            while mps.done < end:
                mps.advance(times[-1] + min(max(times[-1] / 4, SHORTEST_CALL), LONGEST_CALL))
                advance(mps.done - done[-1])
                now = float(mps.tally[state.SECONDS])
                half = bisect.bisect_right(times, now / 2) - 1
                pace = (now - times[half]) / max(mps.done - done[half], 1)
                self.entries = max(self.entries, mps.entries)
                self.bond = max(self.bond, *mps.centre.shape[1:])
                self.spend(now - times[-1], min(pace * (end - mps.done), LONGEST_FORECAST * now))
                times.append(now)
                done.append(mps.done)
        readout = Readout(mps, gates.outputs, self.spend)
        self.values = {i: readout.expectation(pub.observables[i]) for i in pub.observed[point]}


def simulated(
    pub: Pub, point: int, allowance: float, limits: tuple[float, int], progress: bool | None = False
) -> Simulated:
    """The observables of `pub` at one point. They share each run, and so its time.

    `allowance` is the norm that may be cut off the state. An outcome depends on that and on its
    `limits` alone, whether it is computed or remembered.
    """
    (seconds, entries), outcomes = limits, pub.kept(Simulated, dict[object, Simulated])
    known = outcomes.get(key := (point, allowance, entries), Simulated(*limits))
    if known.values is None and known.seconds <= seconds and known.entries <= entries:
        known = Simulated(*limits)
        with contextlib.suppress(Declined), threads.serial_blas:
            known.run(pub, point, allowance, progress)
        outcomes[key] = known
    return known if known.seconds <= seconds else dataclasses.replace(known, values=None)


class Readout:
    """Gives expectation values in a finished MPS.

    All sites are on the left, so a term is contracted from its first site to its last only.
    `spend` is told the seconds of each contraction beforehand, and may raise.
    """

    def __init__(self, mps: state.MPS, outputs: np.ndarray, spend: Callable[[float], None]) -> None:
        self._mps, self._outputs, self._spend = mps, outputs, spend
        self._sites = [mps.site(wire) for wire in mps.wires.tolist()]
        self._positions = np.full(len(mps.vectors), -1)
        self._positions[mps.wires] = np.arange(len(self._sites))
        # For each bond, the density matrix that the part to its right leaves on it.
        self._densities = [np.outer(mps.centre.conj(), mps.centre)]
        for site in reversed(self._sites):
            self._charge(site)
            inner, _, outer = site.shape
            image = self._densities[-1] @ site.reshape(inner, -1)
            self._densities.append(site.reshape(-1, outer).conj().T @ image.reshape(-1, outer))
        self._densities.reverse()

    def expectation(self, observable: QubitObservable) -> tuple[complex, ErrorBound]:
        paulis, products = observable.paulis, observable.products
        self._spend(OBSERVABLE_SECONDS)
        # Each factor of a product has norm 1, so that a long one cannot overflow.
        factors = [np.tensordot(product.weights, PAULI_MATRICES, 1) for product in products]
        matrices = np.concatenate([PAULI_MATRICES, *factors])
        norms = np.linalg.norm(matrices, 2, axis=(1, 2))
        matrices /= np.where(norms, norms, 1.0)[:, None, None]
        scales = [p.norm * (p.scale / abs(p.scale)) if p.scale else 0 for p in products]
        weights = np.append(observable.coefficients, scales).astype(complex)
        lengths = np.append(paulis.lengths, [len(p.qubits) for p in products]).astype(np.int64)
        numbers = np.append(paulis.letters, np.arange(len(PAULI_MATRICES), len(matrices)))
        wires = self._outputs[observable.qubits]
        owners, positions = np.repeat(np.arange(len(weights)), lengths), self._positions[wires]

        free = positions < 0
        vectors = self._mps.vectors[wires[free]]
        means = np.einsum("ia,iab,ib->i", vectors.conj(), matrices[numbers[free]], vectors)
        np.multiply.at(weights, owners[free], means)
        order = np.flatnonzero(~free)[np.lexsort((positions[~free], owners[~free]))]
        pairs = list(zip(positions[order].tolist(), numbers[order].tolist(), strict=True))
        bounds = offsets(np.bincount(owners[order], minlength=len(weights))).tolist()
        terms = [pairs[bounds[i] : bounds[i + 1]] for i in range(len(weights))]
        weights *= self._contract(terms, matrices)
        value = complex(math.fsum(weights.real), math.fsum(weights.imag))
        return value, self._error(int(lengths.max(initial=0))) * observable.norm

    def _contract(self, terms: list[list[Factor]], matrices: np.ndarray) -> np.ndarray:
        """In sorted order, so that each term takes over the start that it shares with the last."""
        values = np.full(len(terms), np.trace(self._densities[0]))
        trail: list[tuple[Factor, np.ndarray]] = []
        for index in sorted(filter(terms.__getitem__, range(len(terms))), key=terms.__getitem__):
            numbers = dict(terms[index])
            span = range(terms[index][0][0], terms[index][-1][0] + 1)
            for depth, position in enumerate(span):
                factor = position, numbers.get(position, 0)
                if depth < len(trail) and trail[depth][0] == factor:
                    continue
                del trail[depth:]
                site = self._sites[position]
                self._charge(site)
                inner, _, outer = site.shape
                image = matrices[factor[1]] @ site if factor[1] else site
                if depth:
                    image = image.reshape(-1, outer) @ trail[-1][1].T
                trail.append((factor, site.reshape(inner, -1).conj() @ image.reshape(inner, -1).T))
            values[index] = trail[len(span) - 1][1].ravel() @ self._densities[span.stop].ravel()
        return values

    def _charge(self, site: np.ndarray) -> None:
        self._spend(SITE_SECONDS + state.BLAS_SECONDS * site.size * (site.shape[0] + site.shape[2]))

    def _error(self, factors: int) -> ErrorBound:
        """For an observable of norm 1. A change η of the state moves its value by 2η + η²."""
        tally = self._mps.tally
        if not tally[state.SKEW] + tally[state.ROUNDING] < LARGEST_SKEW:
            return ErrorBound(round_off=math.inf)
        moved = ErrorBound(truncation=tally[state.CUT], round_off=tally[state.ROUNDING]) * MARGIN
        bonds = sum((max(site.shape) + 2) ** 2 for site in self._sites)
        rounding = 32 * UNIT_ROUNDOFF * (bonds + factors + 1) + float(self._mps.skews.sum())
        return moved * (2 + moved.total) + ErrorBound(round_off=MARGIN * rounding)
