"""Each photonic route's quote beside its time, and the time that `explain` takes.

Quotes are in seconds of one core, so times here are processor times. Every route that offers to
answer a workload is run, not only the one that would be chosen.
"""

import time
from unittest import mock

import numpy as np

import sf_additive
from additive_core.routes import Chooser, Declined, Exact, Sampled, Underquoted
from additive_core.running.threads import serial_blas
from additive_core.sampling.samplers import TableSampler
from benchmarks.bench_kerr import kerr_sandwich
from benchmarks.harness import Row, duration, limit_row
from sf_additive.observables import number, p, x
from tests.photonic.helpers import haar, ops, state_of, through

FACTOR = 5
# Shorter work is mostly Python, and nobody waits for it. Longer work would hold the benchmark up.
SHORTEST, LONGEST = 2e-2, 1.5
SAMPLING_SECONDS = 0.05
GRID = np.linspace(-5, 5, 101)
SOURCE = sf_additive.NoiseModel(indistinguishability=0.9, g2=0.02, transmittance=0.7)


def mixed(source, count, modes, *more, **options):
    return state_of([*through([source] * count, haar(modes)), *more], **options)


def workloads():
    """A label, a state, and a query with its arguments."""
    squeezed, cat = ops.Squeezed(0.6), ops.Catstate(1.0)
    loss = [(ops.LossChannel(0.8), [mode]) for mode in range(8)]
    photons, gaussian, cats = mixed(1, 16, 16), mixed(squeezed, 40, 80), mixed(cat, 10, 10)
    many, lossy, few = mixed(1, 100, 200), mixed(squeezed, 8, 8, *loss), mixed(squeezed, 4, 4)
    noisy, dot = mixed(1, 11, 16, noise_model=SOURCE), mixed(1, 60, 120, noise_model=SOURCE)
    yield "22 photons", mixed(1, 22, 22), "amplitude", [1] * 22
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
    yield "40 squeezers", gaussian, "fock_prob", [1] * 20 + [0] * 60
    yield "4 squeezers", few, "ket"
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
    yield "Kerr gates in 12 modes", state_of(kerr_sandwich(12, 4)), "amplitude", [1] * 12
    yield "Kerr gates in 9 modes", state_of(kerr_sandwich(9, 9, 0.3)), "marginal_probs", [0], 4
    yield "Kerr gates in 60 modes", state_of(kerr_sandwich(60, 3)), "marginal_prob", {0: 1}
    between = [(ops.Kgate(np.pi / 2), [0]), (ops.S2gate(0.1), [0, 1]), (ops.BSgate(), [1, 2])]
    yield "a Kerr gate among squeezers", mixed(squeezed, 6, 6, *between), "amplitude", [0] * 6
    cubic = [gate for k in range(3) for gate in ((ops.Vgate(0.1), [k]), (ops.BSgate(), [k, k + 1]))]
    yield "three Vgates", mixed(squeezed, 4, 4, *cubic), "expectation", x(3) * p(2) * p(3)


def processor_time(function):
    """The shorter of two calls, after one that compiles. A slow call is not repeated."""
    times = []
    while len(times) < 3 and (len(times) < 2 or times[-1] < 0.3):
        start = time.process_time()
        with serial_blas, np.errstate(all="ignore"):
            function()
        times.append(time.process_time() - start)
    return min(times[1:])


def leaves_of(state, query, arguments):
    """The first query of each type that the plan puts to a chooser."""
    asked, choose = [], Chooser.choose

    def spy(chooser, query, options):
        asked.append((chooser, query, options))
        return choose(chooser, query, options)

    with mock.patch.object(Chooser, "choose", spy):
        state.explain(query, *arguments)
    return {type(leaf): (chooser, leaf, options) for chooser, leaf, options in asked[::-1]}.values()


def quoted_work(offer, options):
    """An offer's quote and the work that it stands for. A sampler is quoted by the sample."""
    if isinstance(offer, Sampled):
        sampler = offer.sampler
        count = int(np.clip(SAMPLING_SECONDS / sampler.seconds, 64, 2**16))

        def draw():
            rng = np.random.default_rng(0)
            if not isinstance(sampler, TableSampler):
                return sampler.draw(rng, count)
            weights, spread = sampler.draw_table(rng, count)
            return spread(weights)

        return count * sampler.seconds + sampler.setup_seconds, draw
    if isinstance(offer, Exact):
        return offer.seconds, lambda: offer.compute(options)
    return np.inf, None


def offers_for(chooser, query, options):
    for route in chooser.routes:
        if isinstance(query, route.serves):
            try:
                for offer in route.offers(query, options):
                    yield f"`{offer.name}` ({type(route).__name__})", *quoted_work(offer, options)
            except Declined:
                continue


def quote_row(label, quote, seconds):
    ratio = max(quote, SHORTEST / FACTOR) / max(seconds, SHORTEST / FACTOR)
    shown = f"{max(ratio, 1 / ratio):.2g}× too {'high' if ratio > 1 else 'low'}"
    met = 1 / FACTOR <= ratio <= FACTOR
    return Row(
        label, duration(seconds), f"quote: {duration(quote)}", f"within {FACTOR}×", shown, met
    )


def rows():
    measured, slowest = {}, (0.0, "")
    for label, state, query, *arguments in workloads():
        label = f"{label}, `{query}`"
        explaining = processor_time(lambda: state.explain(query, *arguments))  # noqa: B023
        slowest = max(slowest, (explaining, label))
        for leaf in leaves_of(state, query, arguments):
            for route, quote, work in offers_for(*leaf):
                if quote <= LONGEST:
                    try:
                        measured.setdefault(route, []).append((label, quote, processor_time(work)))
                    except (Declined, Underquoted):
                        continue
        table = state.explain(query, *arguments)
        is_exact = not any(row.samples for row in table.rows if row.chosen)
        if table.parts and is_exact and table.total_seconds <= LONGEST:
            seconds = processor_time(lambda: getattr(state, query)(*arguments))  # noqa: B023
            measured.setdefault("Whole plans", []).append((label, table.total_seconds, seconds))
    for route, runs in measured.items():
        found = [quote_row(f"{route}: {label}", quote, seconds) for label, quote, seconds in runs]
        if found:
            yield max(found, key=lambda row: float(row.measured.split("×")[0]))
    yield limit_row(f"The slowest `explain`: {slowest[1]}", slowest[0], 1.0)
