"""`from_perceval` gives what `processor.probs()` does, or names what it cannot take."""

import itertools
import pickle

import numpy as np
import pytest

import sf_additive
from sf_additive import UnsupportedError, from_perceval
from tests.photonic.helpers import assert_sampled, haar, ops, program, sf, state_of

pcvl = pytest.importorskip("perceval")


def random_component(rng, modes):
    angles = rng.uniform(0, 6, 5).tolist()
    size = int(rng.integers(2, modes + 1))
    kinds = [
        lambda: getattr(pcvl.BS, rng.choice(["H", "Rx", "Ry"]))(*angles),
        lambda: pcvl.PS(angles[0]),
        lambda: pcvl.PERM(rng.permutation(size).tolist()),
        lambda: pcvl.Unitary(pcvl.Matrix(haar(size, int(rng.integers(99))))),
        lambda: nested(rng, size),
    ]
    return kinds[rng.integers(len(kinds))]()


def nested(rng, modes):
    circuit = pcvl.Circuit(modes)
    for _ in range(2):
        part = random_component(rng, modes)
        circuit.add(int(rng.integers(modes - part.m + 1)), part, merge=False)
    return circuit


def random_processor(rng):
    modes, is_imperfect = 4, rng.random() < 0.5
    fields = {"brightness": 0.8, "transmittance": 0.7, "phase_imprecision": 0.5}
    if is_imperfect:
        fields |= {"indistinguishability": 0.8, "g2": 0.1, "g2_distinguishable": False}
    noise = pcvl.NoiseModel(**{k: v for k, v in fields.items() if rng.random() < 0.6})
    processor = pcvl.Processor("SLOS", pcvl.Unitary(pcvl.Matrix(haar(modes))), noise)
    for _ in range(4):
        part = pcvl.LC(0.3) if rng.random() < 0.15 else random_component(rng, modes)
        processor.add(rng.permutation(modes)[: part.m].tolist(), part)
    processor.add(0, pcvl.Unitary(pcvl.Matrix(haar(modes, 2))))
    if rng.random() < 0.6:
        processor.add_herald(int(rng.integers(modes)), int(rng.integers(2)))
    kinds = [pcvl.Detector.ppnr(wires, None, share) for wires in (None, 1) for share in (1, 0.6)]
    for mode in np.flatnonzero(rng.random(modes) < 0.5).tolist():
        processor.add(mode, kinds[rng.integers(len(kinds))])
    photons = [1 if is_imperfect else int(rng.integers(1, 3)), 1] + [0] * (processor.m - 2)
    processor.with_input(pcvl.BasicState(rng.permutation(photons).tolist()))
    processor.min_detected_photons_filter(0)
    return processor


RULES = [
    "[0,1] == 1",
    "[0] > 0 & [1, 3] < 2",
    "[0,2] == 1 | ![1,2,3] >= 1",
    "[1] == 0 xor [2] == 1",
]


@pytest.mark.parametrize("seed", range(40))
def test_random_processors(seed):
    processor = random_processor(np.random.default_rng(seed))
    if seed >= 24:
        processor.min_detected_photons_filter(seed % 3)
        if seed < 36:
            processor.set_postselection(pcvl.PostSelect(RULES[seed % 4]))
    state = from_perceval(processor, cutoff_dim=7, method="exact")
    table, found = state.all_fock_probs(), processor.probs(precision=0)
    detectors = [d for mode, d in enumerate(processor.detectors) if mode not in processor.heralds]
    ours, theirs = np.zeros(table.shape), np.zeros(table.shape)
    most = [6 if each is None else each.max_detections or 6 for each in detectors]
    for pattern, chance in np.ndenumerate(table):
        ours[tuple(np.minimum(pattern, most))] += chance
    for pattern, chance in found["results"].items():
        theirs[tuple(pattern)] = chance
    assert np.abs(ours - theirs).max() <= table.size * table.error + 1e-9 < 1e-3
    assert state.herald_probability() == pytest.approx(found["global_perf"])


def test_a_heralded_gate_of_the_catalog():
    processor = pcvl.catalog["heralded cnot"].build_processor()
    processor.with_input(pcvl.BasicState([0, 1, 1, 0]))
    for given in (processor, processor.experiment):
        assert from_perceval(given).fock_prob([0, 1, 0, 1]) == pytest.approx(1)


@pytest.mark.parametrize("name", ["postprocessed cnot", "heralded cnot"])
@pytest.mark.parametrize("detector", [pcvl.Detector.pnr, pcvl.Detector.threshold])
def test_a_gate_of_the_catalog_with_a_lossy_source(name, detector):
    processor = pcvl.catalog[name].build_processor()
    processor.noise = pcvl.NoiseModel(indistinguishability=0.9, g2=0.01, transmittance=0.4)
    for mode in range(4):
        processor.add(mode, detector())
    processor.min_detected_photons_filter(2)
    processor.with_input(pcvl.BasicState([0, 1, 1, 0]))
    state = pickle.loads(pickle.dumps(from_perceval(processor)))
    ask = state.fock_prob if detector == pcvl.Detector.pnr else state.click_prob
    theirs = processor.probs(precision=0)["results"][pcvl.BasicState([0, 1, 0, 1])]
    assert 0.5 < theirs == pytest.approx(ask([0, 1, 0, 1]))


def test_a_filter_leaves_only_probabilities():
    state = from_perceval(two_modes(least=2, indistinguishability=0.4, transmittance=0.9))
    assert_sampled(state.fock_prob([1, 1], method="sample", seed=1), 0.3)
    assert state.explain("marginal_probs", 0).chosen and "pure=False" in repr(state)
    plain = state_of([(ops.Fock(1), [1])])
    for call in (
        state.dm,
        lambda: state.mean_photon(0),
        lambda: state.heavy_outcomes(0.1),
        lambda: plain.overlap(state),
        lambda: sf_additive.compare_samples(state, {"11": 5}),
    ):
        with pytest.raises(UnsupportedError, match="clear_postselection"):
            call()
    with pytest.raises(ValueError, match="No outcome passes"):
        from_perceval(two_modes(least=3))
    for part, least in itertools.product((pcvl.LC(0.1), pcvl.Detector.threshold()), (None, 2)):
        processor = two_modes(part, least=least)
        theirs = processor.probs(precision=0)["results"][pcvl.BasicState([0, 2])]
        assert from_perceval(processor).fock_prob([0, 2]) == pytest.approx(theirs)


def two_modes(*parts, photons=(1, 1), least=0, **noise):
    processor = pcvl.Processor("SLOS", pcvl.BS(), pcvl.NoiseModel(**noise))
    for part in parts:
        processor.add(0, part)
    if least is not None:
        processor.min_detected_photons_filter(least)
    if photons is not None:
        processor.with_input(pcvl.BasicState(photons) if isinstance(photons, tuple) else photons)
    return processor


def test_what_has_no_counterpart_is_named():
    selected, adaptive = pcvl.Processor("SLOS", 17), two_modes(pcvl.Detector.pnr())
    selected.with_input(pcvl.BasicState([1] + [0] * 16))
    selected.set_postselection(pcvl.PostSelect(" & ".join(f"[{k}] < 2" for k in range(17))))
    adaptive.add(0, pcvl.FFCircuitProvider(1, 0, pcvl.Circuit(1)))
    for processor, cause in [
        (two_modes(pcvl.HWP(0.1)), "polarisation"),
        (two_modes(photons=pcvl.BasicState("|{P:H},0>")), "polarisation"),
        (two_modes(photons=pcvl.BasicState([1, 0]) + pcvl.BasicState([0, 1])), "SVDistribution"),
        (two_modes(pcvl.TD(1)), "time delay"),
        (adaptive, "feed-forward"),
        (selected, "PostSelect.*binned_probs"),
        (two_modes(pcvl.PS(1, max_error=0.1)), "max_error"),
        (two_modes(pcvl.PS(1), phase_error=0.1), "phase_error"),
        (two_modes(pcvl.Detector.ppnr(4)), "PPNR on mode 0"),
        (two_modes(photons=(2, 0), g2=0.1), "2 imperfect photons"),
    ]:
        with pytest.raises(UnsupportedError, match=cause):
            from_perceval(processor)
    for processor, cause in [
        (two_modes(photons=None), "with_input"),
        (two_modes(pcvl.PS(pcvl.P("phi"))), "phi have no value"),
        (pcvl.BS(), "must be a Processor"),
    ]:
        with pytest.raises((ValueError, TypeError), match=cause):
            from_perceval(processor)
    state = from_perceval(two_modes(least=2, indistinguishability=0.92))
    assert state.fock_prob([1, 1]) == pytest.approx(0.04)


def test_its_objects_get_a_message_anywhere_else():
    steps, stranger = [(ops.Fock(1), [0])], type("Program", (), {"__module__": "piquasso.api"})()
    state = state_of(steps)
    for given, cause in [
        (two_modes(), "Perceval's Processor.*from_perceval"),
        (pcvl.NoiseModel(), "Perceval's NoiseModel"),
        (stranger, "Piquasso's Program"),
    ]:
        for call in (
            sf.Engine("additive").run,
            sf_additive.validate,
            sf_additive.permanent,
            lambda x: sf_additive.compare_samples(x, [1]),
            lambda x: sf_additive.compare_samples(state, x),
            lambda x: sf_additive.fit_noise(x, [1]),
            lambda x: sf_additive.fit_noise(program(steps), [1], noise_model=x),
            lambda x: sf_additive.differentiate(x, lambda state: state.fock_prob([1])),
            lambda x: sf_additive.kernel_matrix(x, [[1.0]]),
            lambda x: state.fidelity(x, 0),
        ):
            with pytest.raises(TypeError, match=cause):
                call(given)
