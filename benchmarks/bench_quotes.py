"""Each photonic route's quote beside its time, and the time that `explain` takes.

Quotes are in seconds of one core, so times here are processor times. Every route that offers to
answer a workload is run, not only the one that would be chosen. A first pass compiles, and the
second is timed on new states, which have nothing kept.
"""

import contextlib
import functools
import time
from unittest import mock

import numpy as np

import sf_additive
from additive_core.options import Options
from additive_core.plans.relative import RelativeMean
from additive_core.routes import Declined, Exact, Randomized, Underquoted
from additive_core.routes.chooser import Chooser
from additive_core.running.threads import serial_blas
from additive_core.sampling.mean import SamplePlan, estimate_mean
from additive_core.sampling.samplers import Sampler
from benchmarks.bench_kerr import kerr_sandwich
from benchmarks.harness import Row, duration, limit_row
from sf_additive.matrices.blocks import CHOOSER as MATRIX_CHOOSER
from sf_additive.matrices.blocks import MatrixBlock
from sf_additive.matrices.matchings import Hafnian, Permanent
from sf_additive.matrices.nesting import NestedSampler
from sf_additive.observables import number, p, x
from tests.photonic.helpers import haar, ops, sf, state_of, through

FACTOR = 5
# Less counts as this much: it is mostly Python, and nobody waits for it.
SHORTEST = 4e-3
# An offer that is quoted above this is not run.
LONGEST = 1.5
GRID = np.linspace(-5, 5, 101)
SOURCE = sf_additive.NoiseModel(indistinguishability=0.9, g2=0.02, transmittance=0.7)


def mixed(source, count, modes, *more, **options):
    return state_of([*through([source] * count, haar(modes)), *more], **options)


def state_queries():
    """A label, a state, and a query with its arguments."""
    squeezed, cat = ops.Squeezed(0.6), ops.Catstate(1.0)
    loss = [(ops.LossChannel(0.8), [mode]) for mode in range(8)]
    photons, gaussian, cats = mixed(1, 16, 16), mixed(squeezed, 40, 80), mixed(cat, 10, 10)
    many, lossy, few = mixed(1, 100, 200), mixed(squeezed, 8, 8, *loss), mixed(squeezed, 6, 6)
    noisy, dot = mixed(1, 11, 16, noise_model=SOURCE), mixed(1, 60, 120, noise_model=SOURCE)
    yield "24 photons", mixed(1, 24, 24), "amplitude", [1] * 24
    yield "16 photons", photons, "binned_probs", [range(8)], 17
    yield "16 photons", photons, "reduced_dm", [0, 1]
    yield "16 photons", photons, "click_prob", dict.fromkeys(range(4), True)
    yield "6 photons", mixed(1, 6, 6), "all_fock_probs"
    yield "100 photons", many, "marginal_probs", [0, 1], 6
    yield "100 photons", many, "expectation", np.prod([number(mode) for mode in range(6)])
    yield "100 photons", many, "poly_quad_expectation", np.ones((400, 400)) / 400
    yield "100 photons", many, "wigner", 0, GRID, GRID
    yield "100 photons", many, "fock_prob", [1] * 100 + [0] * 100
    yield "40 squeezers", gaussian, "binned_probs", [range(40), range(40, 80)], 20
    yield "40 squeezers", gaussian, "marginal_prob", dict.fromkeys(range(10), 1)
    yield "40 squeezers", gaussian, "click_prob", dict.fromkeys(range(9), True)
    yield "40 squeezers", gaussian, "click_prob", dict.fromkeys(range(20), True)
    yield "40 squeezers", gaussian, "click_cumulants", None, 4
    yield "40 squeezers", gaussian, "binned_click_probs", [range(9), range(9, 18)]
    yield "40 squeezers", gaussian, "fock_prob", [1] * 20 + [0] * 60
    yield "6 squeezers", few, "ket"
    yield "4 squeezers", mixed(squeezed, 4, 4), "ket"
    yield "8 lossy squeezers", lossy, "reduced_dm", [0, 1, 2]
    yield "8 lossy squeezers", lossy, "fidelity", (np.zeros(16), 2 * np.eye(16)), range(8)
    yield "10 cats", cats, "wigner", 0, GRID, GRID
    yield "10 cats", cats, "marginal_probs", [0, 1], 8
    yield "10 cats", cats, "amplitude", [1] * 10
    yield "11 imperfect photons", noisy, "marginal_probs", [0, 1, 2], 4
    yield "60 imperfect photons", dot, "marginal_probs", [0], 30
    yield "60 imperfect photons", dot, "number_expectation", [0, 1]
    herald = (ops.MeasureFock(select=[1, 1]), [12, 13])
    yield "14 photons, heralded", mixed(1, 14, 14, herald), "marginal_probs", [0, 1], 4
    yield "Kerr gates in 16 modes", state_of(kerr_sandwich(16, 6)), "amplitude", [1] * 16
    yield "Kerr gates in 9 modes", state_of(kerr_sandwich(9, 9, 0.3)), "marginal_probs", [0], 4
    yield "Kerr gates in 60 modes", state_of(kerr_sandwich(60, 3)), "marginal_prob", {0: 1}
    between = [(ops.Kgate(np.pi / 2), [0]), (ops.S2gate(0.1), [0, 1]), (ops.BSgate(), [1, 2])]
    yield "a Kerr gate among squeezers", mixed(squeezed, 6, 6, *between), "amplitude", [0] * 6
    cubic = [gate for k in range(3) for gate in ((ops.Vgate(0.1), [k]), (ops.BSgate(), [k, k + 1]))]
    yield "three Vgates", mixed(squeezed, 4, 4, *cubic), "expectation", x(3) * p(2) * p(3)


def trainable(source, modes, layers):
    prog = sf.Program(modes)
    with prog.context as q:
        ops.All(source) | q
        for layer in range(layers):
            for mode in range(layer % 2, modes - 1, 2):
                ops.BSgate(prog.params(f"t{layer}_{mode}"), 0.3) | (q[mode], q[mode + 1])
    return prog, np.random.default_rng(1).random(len(prog.free_params))


def gradients():
    """A label, a program with its parameters, and a query."""
    photons, squeezed = trainable(ops.Fock(1), 16, 16), trainable(ops.Squeezed(0.4), 40, 40)
    yield "an amplitude of 16 photons", *photons, lambda s: s.amplitude([1] * 16)
    yield "a marginal of 16 photons", *photons, lambda s: s.marginal_probs([0, 1], 4)
    yield "a moment of 16 photons", *photons, lambda s: s.number_expectation(range(4))[0]
    yield "a marginal of 40 squeezers", *squeezed, lambda s: s.marginal_probs([0, 1, 2], 5)
    yield "bins of 40 squeezers", *squeezed, lambda s: s.binned_probs([range(20)], 12)
    cats = trainable(ops.Catstate(0.8), 4, 4)
    yield "a marginal of 4 cats", *cats, lambda s: s.marginal_probs([0], 6)
    yield "the Wigner function of 4 cats", *cats, lambda s: s.wigner(0, [0], [0])


def matrices():
    """A label, and a block of a permanent or a hafnian."""
    rng = np.random.default_rng(1)
    positive = rng.random((200, 200)) + 0j
    signed = positive - 0.5 + 1j * rng.normal(size=(200, 200))
    for name, entries in (("non-negative", positive), ("complex", signed)):
        symmetric = entries + entries.T
        for size in (16, 24, 100):
            yield f"a {name} permanent of {size} rows", Permanent.of(entries[:size, :size])
            graph = symmetric[:size, :size]
            yield f"a {name} loop hafnian of {size} rows", Hafnian(graph, graph.diagonal())
        yield (
            f"a {name} band",
            Hafnian(np.triu(np.tril(symmetric, 14), -14), np.zeros(200, complex)),
        )
    yield "repeated rows", Permanent(signed[:6, :6], np.full(6, 12), np.full(6, 12))


def matrix_measurements():
    """The exact sums and the nested samples of a block are not all chosen by a chooser."""
    options = Options(progress=False)
    for label, matchings in matrices():
        block = MatrixBlock(matchings, True)
        _ = block.balanced  # It is part of no quote, since the offers need it.
        ways = [Exact(*way) for way in block.exact_sums(options)]
        ways += [MATRIX_CHOOSER.choose(block, options).sampler]
        for way in ways:
            if (found := quote_and_time(way, options)) is not None:
                yield f"`{way.name}` ({type(matchings).__name__})", label, *found
        if matchings.is_nonnegative:
            yield f"`nested` ({type(matchings).__name__})", label, *nested_quote_and_time(block)


def nested_quote_and_time(block):
    """A relative run is quoted by its own pilot, or else by its budget, if that ends first."""
    sampler = NestedSampler(block.matchings)
    most = int(LONGEST / sampler.seconds)
    options = Options(3e-3, max_samples=most, seed=1, progress=False)
    mean = RelativeMean(sampler, lambda: 0.0, options, most)

    def run():
        with contextlib.suppress(sf_additive.BudgetExceededError):
            mean.run(options)

    return mean.seconds(options), timed(run)[0]


def workloads():
    """A label, a call, and its `explain`."""
    for label, state, query, *arguments in state_queries():
        call = functools.partial(getattr(state, query), *arguments)
        yield f"{label}, `{query}`", call, functools.partial(state.explain, query, *arguments)
    for label, prog, values, query in gradients():
        f = sf_additive.differentiate(prog, query, epsilon=0.3)
        calls = (functools.partial(each, values) for each in (f, f.explain))
        yield f"the gradient of {label}", *calls


def timed(function):
    start = time.process_time()
    with serial_blas, np.errstate(all="ignore"):
        result = function()
    return time.process_time() - start, result


def leaves_of(call):
    """The first query of each type that a call puts to a chooser."""
    asked, choose = {}, Chooser.choose

    def spy(chooser, query, options):
        asked.setdefault(type(query), (chooser, query, options))
        return choose(chooser, query, options)

    with mock.patch.object(Chooser, "choose", spy):
        call()
    return asked.values()


def quote_and_time(offer, options):
    """None for work that is too long. A sampler runs whole, to an epsilon that it can afford."""
    if isinstance(offer, Sampler):
        sampler, most = offer, int(LONGEST / offer.seconds)
        if not (epsilon := SamplePlan(sampler, 1.0, options.delta).affordable_epsilon(most + 1)):
            return None
        quote = SamplePlan(sampler, epsilon, options.delta).likely_seconds
        return quote, timed(lambda: estimate_mean(sampler, Options(epsilon, options.delta)))[0]
    if not (isinstance(offer, Exact | Randomized) and offer.seconds <= LONGEST):
        return None
    if isinstance(offer, Exact):
        return offer.seconds, timed(lambda: offer.compute(options))[0]
    return offer.seconds, timed(lambda: offer.run(options))[0]


def offers_for(chooser, query, options):
    for route in (route for route in chooser.routes if isinstance(query, route.serves)):
        with contextlib.suppress(Declined, Underquoted, sf_additive.BudgetExceededError):
            for offer in route.offers(query, options):
                if (found := quote_and_time(offer, options)) is not None:
                    yield f"`{offer.name}` ({type(route).__name__}, {type(query).__name__})", *found


def measurements():
    """The route, the workload, the quote and the time. `explain` is a route with no quote."""
    for label, call, explain in workloads():
        seconds, table = timed(explain)
        yield "explain", label, 0.0, seconds
        for leaf in leaves_of(explain):
            for route, quote, seconds in offers_for(*leaf):
                yield route, label, quote, seconds
        is_tree = table.parts and table.total_seconds <= LONGEST
        if is_tree and not any(row.samples for row in table.rows if row.chosen):
            yield "Whole plans", label, table.total_seconds, timed(call)[0]
    yield from matrix_measurements()


def quote_row(label, quote, seconds):
    ratio = max(quote, SHORTEST) / max(seconds, SHORTEST)
    shown = f"{max(ratio, 1 / ratio):.2g}× too {'high' if ratio > 1 else 'low'}"
    met = 1 / FACTOR <= ratio <= FACTOR
    return Row(
        label, duration(seconds), f"quote: {duration(quote)}", f"within {FACTOR}×", shown, met
    )


def rows():
    """For each route, the workload on which its quote is farthest off."""
    list(measurements())
    runs = {}
    for route, label, quote, seconds in measurements():
        runs.setdefault(route, []).append((label, quote, seconds))
    label, _, seconds = max(runs.pop("explain"), key=lambda run: run[2])
    yield limit_row(f"The slowest `explain`: {label}", seconds, 1.0)
    for route, own in runs.items():
        found = [quote_row(f"{route}: {label}", quote, seconds) for label, quote, seconds in own]
        yield max(found, key=lambda row: float(row.measured.split("×")[0]))
