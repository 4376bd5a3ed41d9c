"""The plans that need more of a state than a mean: all of it, its Wigner function, a fidelity."""

import contextlib
import dataclasses
import functools
import math

import numpy as np

from additive_core import plans
from additive_core.errors import BudgetExceededError
from additive_core.options import Options
from additive_core.plans import Plan, Share
from additive_core.plans.plan import check_error
from additive_core.results import UNIT_ROUNDOFF, ErrorBound, Estimate, bound_of, derived
from sf_additive.methods.phase_space import wigner
from sf_additive.model import fock_space, gates
from sf_additive.model.channels import matrices
from sf_additive.model.circuit import Circuit
from sf_additive.model.operators.one_mode import PARITY
from sf_additive.model.states.tensor import MAX_CUTOFF, trim
from sf_additive.planning.routes import CHOOSER
from sf_additive.planning.terms import Planner, gaussian_model, with_doubts
from sf_additive.queries import program, truncation
from sf_additive.queries.closed_forms import PEAK, GaussianFidelity, Grid, WignerTable
from sf_additive.queries.limits import DEFAULT_MAX_TERMS

# An exact Wigner function is worth a few more levels than epsilon asks for.
_FINE = 1e-9
# Each point of a Wigner function that is read as a parity takes a few milliseconds.
_MOST_POINTS, _POINT_TERMS = 2**14, 5 * 10**6


def gaussian_fidelity(query: program.FidelityWithMoments, plan_of: Planner) -> Plan:
    """For a pure σ it is the chance of vacuum, once the preparation of σ is undone."""
    light, modes = query.light, query.light.modes
    steps = matrices.gaussian_state(modes, query.mean, query.covariance, "cov of other_state")
    if any(isinstance(gate, gates.Loss | gates.Noise) for gate in steps):
        mixed = GaussianFidelity(light.plain(modes), query.mean, query.covariance)
        return plans.Clipped(plans.Leaf(CHOOSER, mixed))
    # With a weight w on σ's other components, (1 − w)F₀ ≤ F ≤ (√F₀ + √w)². If ρ is pure, F is
    # linear in σ.
    weight = sum(gate.impurity for gate in steps if isinstance(gate, gates.Squeeze))
    if weight and (light.heralds_of(modes).modes or not light.is_pure):
        weight += 2 * math.sqrt(weight)
    undone = light.then(gates.inverse(gate) for gate in reversed(steps))
    vacuum = plan_of(program.Mean.of_counts(undone, dict.fromkeys(modes, 0)))
    role = "The chance of the vacuum, once the other state's preparation is undone:"
    return plans.Mapped(role, [vacuum], error=ErrorBound(round_off=weight))


def wigner_function(query: program.WignerFunction, plan_of: Planner) -> Plan:
    """Behind a herald or a last gate, it is worked out from the density matrix."""
    light, grid, weights = query.light, query.grid, query.weights
    program.check_table([grid.x.size, grid.p.size])
    if light.plain(light.modes) is not None:
        model = light.as_linear(light.modes).model
        table: Plan = plans.Leaf(CHOOSER, WignerTable.of(model, light.modes[0], grid))
    else:
        # Each level adds its rounding, so behind a rare herald fewer levels may do better.
        states = (plan_of(program.Purification(light, fine)) for fine in (_FINE, 1.0))
        table = plans.FirstOf([_WignerOfState(state, grid) for state in states], rivals=2)
    if weights is not None:
        gain = max(float(np.abs(weights).sum()), 1e-300) * (1 + 1e-9)
        summed = functools.partial(np.tensordot, weights, axes=(0, query.axis))
        table = plans.Mapped("Summed by Simpson's rule:", [table], summed, gain)
    table = with_doubts(table, light, light.modes)
    if (parities := as_parities(query, plan_of)) and gaussian_model(light, light.modes, False):
        return _OrParities(table, parities, grid.x.size * grid.p.size)
    return table


class _OrParities(plans.Lazy):
    """The Wigner `table` gets as long as the `parities` at its `points` would take."""

    def __init__(self, table: Plan, parities: Plan, points: int) -> None:
        super().__init__(str(table), lambda: table)
        self.table, self.parities, self.points = table, parities, points

    def run(self, options: Options) -> Estimate:
        if options.method == "sample":
            return self.table.run(options)
        most = min(options.max_terms or DEFAULT_MAX_TERMS, _POINT_TERMS * (self.points + 50))
        with contextlib.suppress(BudgetExceededError):
            return self.table.run(dataclasses.replace(options, method="exact", max_terms=most))
        return plans.FirstOf([self.parities, self.table], rivals=2).run(options)


def as_parities(query: program.ProgramQuery, plan_of: Planner) -> Plan | None:
    """The Wigner function of heralded Gaussian light, as displaced parities.

    It is slow, but its error grows neither with the levels nor with powers of the heralds' chance.
    """
    light, heralds = query.light, query.light.heralds
    if not isinstance(query, program.WignerFunction) or not (heralds.counts or heralds.clicks):
        return None
    grid, weights, (mode,) = query.grid, query.weights, light.modes
    is_prepared = any(isinstance(gate, gates.Prepare) for gate in light.circuit.gates)
    if is_prepared or grid.x.size * grid.p.size > _MOST_POINTS:
        return None
    light.check_is_state()

    def table(*parities: np.ndarray) -> np.ndarray:
        values = PEAK * grid.unit * np.reshape(parities, (grid.p.size, grid.x.size))
        return values if weights is None else np.tensordot(weights, values, (0, query.axis))

    def plan() -> Plan:
        shifts = [gates.Displace(mode, -complex(x, p) / 2) for p in grid.p for x in grid.x]
        means = [plan_of(program.Mean(light.then([d]), [(1, {mode: PARITY})])) for d in shifts]
        gain = PEAK * grid.unit * (1.0 if weights is None else max(np.abs(weights).sum(), 1e-300))
        rounding = (len(means) + 4) * UNIT_ROUNDOFF * gain
        return plans.Mapped("As displaced parities:", means, table, gain, rounding)

    return plans.Lazy(query.subject, plan)


@dataclasses.dataclass(frozen=True, eq=False)
class _WignerOfState(Plan):
    purification: Plan
    grid: Grid
    role = "The Wigner function is worked out from the density matrix:"

    def shares(self, options: Options) -> list[Share]:
        epsilon = options.epsilon / (PEAK * self.grid.unit) * (1 - 1e-6)
        return [Share(self.purification, options, epsilon)]

    def run(self, options: Options) -> Estimate:
        psi = np.asarray(source := self.shares(options)[0].run())
        error = bound_of(source) + ErrorBound(round_off=1e-15 * len(psi) ** 2)
        table = wigner.of_density_matrix(psi @ psi.conj().T, self.grid)
        return derived(table, PEAK * self.grid.unit * error, source)


@dataclasses.dataclass(frozen=True, eq=False)
class LinearPurification(Plan):
    """The state is read at the end of the channel, where its tails are bounded.

    Then it goes through its last gates. Unless it is sampled, the tails cut are also below `fine`.
    """

    query: program.Purification
    chance: plans.Chance
    plan_of: Planner
    role = "The whole state, on the levels that hold it:"

    def shares(self, options: Options) -> list[Share]:
        own = dataclasses.replace(options, delta=options.delta / 2)
        return [self._source(own, self.chance.likely(options))[0]]

    def run(self, options: Options) -> Estimate:
        model, modes = self.query.light.model, self.query.light.modes
        first, second = options.split(2)
        chance = self.chance.rough(first)
        share, sizes, gain = self._source(second, float(chance) - chance.error)
        psi = np.asarray(source := share.run())
        if psi.ndim == len(modes):
            psi = psi[..., None]
        else:
            levels, axes = math.prod(sizes), [*range(0, psi.ndim, 2), *range(1, psi.ndim, 2)]
            rho = psi.transpose(axes).reshape(levels, levels)
            weights, vectors = np.linalg.eigh((rho + rho.conj().T) / 2)
            psi = (vectors * np.sqrt(np.maximum(weights, 0.0)))[:, ::-1].reshape(*sizes, levels)
        tail = self._tail(options)
        psi, lost = trim(psi, len(modes), tail / 8)
        for axis, mode in enumerate(modes):
            for gate in model.last_gates.get(mode, ()):
                psi, more = fock_space.apply_on_axis(gate, psi, axis)
                lost += more
        error = gain * bound_of(source) + ErrorBound(truncation=2 * tail + 3 * lost)
        check_error(error, options)
        return derived(psi, error, chance, source)

    def _tail(self, options: Options) -> float:
        tail = options.epsilon / 8
        return tail if options.method == "sample" else min(tail, self.query.fine)

    def _source(self, options: Options, chance: float) -> tuple[Share, list[int], float]:
        """The ket or the density matrix, its levels, and its gain in the trace norm."""
        light = self.query.light
        model, modes = light.model, light.modes
        for mode in model.counted_only.keys() & set(modes):
            raise truncation.counting_only(model.counted_only[mode])
        allowed = self._tail(options) ** 2 * chance / len(modes)
        cutoffs = [model.reduced([mode]).cutoff(allowed) for mode in modes]
        if max(cutoffs) > MAX_CUTOFF:
            raise fock_space.too_bright()
        sizes = [int(cutoff) for cutoff in cutoffs]
        if last := {id(gate) for mode in modes for gate in model.last_gates.get(mode, ())}:
            earlier = [gate for gate in light.circuit.gates if id(gate) not in last]
            light = dataclasses.replace(light, circuit=Circuit(light.circuit.modes, earlier))
        query: program.ProgramQuery
        if len(modes) > 1 and options.method != "sample" and light.pure is not None:
            query = program.AmplitudeTable(light, max(sizes))
            gain = 3 * max(sizes) ** (len(modes) / 2)
        else:
            query = program.Mean.of_density_matrix(light, dict(zip(modes, sizes, strict=True)))
            # The nearest positive matrix is no farther in the Frobenius norm.
            gain = math.prod(sizes) ** 1.5
        return Share(self.plan_of(query), options, options.epsilon / (2 * gain)), sizes, gain
