"""`to_json` keeps every bit, and `from_json` refuses whatever is broken."""

import json
import math

import numpy as np
import pytest
from qiskit import QuantumCircuit

import qiskit_additive
from additive_core import archive
from additive_core.results import Estimate, with_error
from sf_additive import from_json, to_json
from tests.photonic.helpers import ops, state_of

PARTS = {"sampling": 0.01, "round-off": 1 / 3e12}
VALUES = [1 / 3, -0.0, 5e-324, 0.1 - 1j / 7, np.eye(2, 3) / 3, np.array([1j / 3]), np.zeros((0, 2))]


def sampled(value):
    return with_error(value, sum(PARTS.values()), 0.05, 1000, "a+b", PARTS, ["a guess"])


def assert_same(one, other):
    assert type(one) is type(other) and np.shape(one) == np.shape(other)
    assert np.asarray(one).tobytes() == np.asarray(other).tobytes()
    if isinstance(one, Estimate):
        assert vars(one) == vars(other)


@pytest.mark.parametrize("value", VALUES, ids=repr)
def test_an_estimate_comes_back_whole(value):
    assert_same(from_json(to_json(sampled(value))), sampled(value))


def test_containers_keep_their_keys_and_the_text_is_strict_json():
    written = sampled(np.ones(2))
    written[0] = math.inf
    stored = {(1, 0): sampled(0.5), "type": [written, (None, True, "é")], 7: {"type": "estimate"}}
    text = to_json(stored)
    json.loads(text, parse_constant=pytest.fail)
    for spelling in (text, "\ufeff" + text, text.encode("utf-16"), text.encode("utf-8-sig")):
        loaded = from_json(spelling)
        assert list(loaded) == list(stored) and loaded[7] == stored[7]
        assert loaded["type"][1] == (None, True, "é")
        assert loaded["type"][0].error == math.inf == loaded["type"][0][0]
        assert_same(loaded[1, 0], stored[1, 0])


def test_grouped_probabilities_keep_their_type():
    totals = state_of([(ops.Fock(1), [0]), (ops.BSgate(), [0, 1])]).grouped_probs([1, 2], 2)
    assert_same(from_json(to_json(totals)), totals)


def test_an_estimators_result_comes_back_whole(monkeypatch):
    circuit = QuantumCircuit(1, metadata={"name": "<b>", "angles": (0.3,)})
    circuit.ry(0.3, 0)
    result = qiskit_additive.AdditiveEstimator().run([(circuit, "Z"), (circuit, [["X", "Z"]])])
    text = qiskit_additive.to_json(result := result.result())
    loaded = qiskit_additive.from_json(text)
    assert loaded.metadata == result.metadata and len(loaded) == 2
    for one, other in zip(loaded, result, strict=True):
        assert one.data.shape == other.data.shape
        assert_same(one.data.evs, other.data.evs)
        np.testing.assert_equal(one.metadata, other.metadata)
    others = [codec for codec in archive.CODECS if "qiskit" not in codec.kind.__module__]
    monkeypatch.setattr(archive, "CODECS", others)
    with pytest.raises(ValueError, match="plugin that wrote it"):
        from_json(text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "version 2.*Upgrade"),
        ('"format"', '"form"', "not from to_json"),
        ('"method": "a+b"', '"method": "a+b', "not JSON"),
        ('"delta": 0.05, ', "", "cannot be read.*delta"),
        ('"sampling", 0.01', '"sampling", 0.001', "do not add up"),
        ('"sampling"', '"magic"', "do not add up"),
        ('"shape": [2]', '"shape": [3]', "cannot be read"),
        ("0.25", "null", "other than numbers"),
        ("0.25", "NaN", "value of an estimate"),
        ('"float64"', '"object"', "other than numbers"),
    ],
)
def test_a_broken_file_is_a_clear_error(old, new, message):
    text = to_json(sampled(np.array([0.25, 0.5])))
    assert old in text
    with pytest.raises(ValueError, match=message):
        from_json(text.replace(old, new))


def test_what_cannot_be_stored_is_named(tmp_path):
    with pytest.raises(TypeError, match="cannot store a set"):
        to_json({"a": {1}})
    with pytest.raises(TypeError, match="read_text"):
        from_json(tmp_path)
