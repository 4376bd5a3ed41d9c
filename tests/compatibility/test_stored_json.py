"""`json_1/` holds the first version of the JSON format. It is never to be made again."""

from pathlib import Path

import numpy as np
import pytest

import qiskit_additive
import sf_additive

FOLDER = Path(__file__).parent / "json_1"


def test_photonic_results():
    stored = sf_additive.from_json((FOLDER / "photonic.json").read_text())
    expected = {"real": 0.75, "complex": 0.5, "array": [0.25, 0.75], "grouped": [0, 0.75, 0.25]}
    for name, value in expected.items():
        assert np.abs(stored[name] - np.array(value)).max() <= stored[name].error <= 0.01
    real = stored["real"]
    assert (real.delta, real.samples, real.method) == (0.01, 5640, "fourier")
    assert stored["outcomes"] == pytest.approx({(1, 0): 0.75, (0, 1): 0.25})
    assert stored["fit"]["efficiency"].unproven and hasattr(stored["grouped"], "plot")


def test_an_estimators_result():
    (pub,) = qiskit_additive.from_json((FOLDER / "qubits.json").read_text())
    assert abs(pub.data.evs - 0.5) <= pub.metadata["error_bound"] < 1e-12
    assert pub.metadata["method"] == "propagation"
