"""`format_1/` and `format_2/` hold pickles written by commits dd8a412 and 8438c54. They are never
to be made again.

The photonic results are of one photon behind a beamsplitter that reflects a quarter, and the qubit
ones of ⟨Z⟩ = 1/2.
"""

import math
import pickle
import subprocess
import sys
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from qiskit_additive import BudgetExceededError, Detector
from qiskit_additive.plugin.versions import VERSION

FOLDER = Path(__file__).parent / "format_1"


@pytest.fixture(params=["as stored", "stored again"])
def stored(request):
    results = pickle.loads((FOLDER / "results.pickle").read_bytes())
    return results if request.param == "as stored" else pickle.loads(pickle.dumps(results))


def test_numbers_and_arrays(stored):
    expected = {"real": 0.75, "complex": 0.5j, "array": [0.25, 0.75], "grouped": [0, 0.75, 0.25]}
    for name, value in expected.items():
        result = stored[name]
        assert np.abs(result - np.array(value)).max() <= result.error <= 0.01
        assert result.error_parts == {"unspecified": result.error} and not result.unproven
    real = stored["real"]
    assert (real.delta, real.samples, real.method) == (0.01, 16384, "fourier")
    assert isinstance(real, float) and isinstance(stored["complex"], complex)


def test_distributions_and_spectra(stored):
    assert stored["outcomes"] == pytest.approx({(1, 0): 0.75, (0, 1): 0.25})
    assert stored["sparse"].sample(4000, seed=1).mean(axis=0) == pytest.approx([0.75, 0.25], 0.1)
    spectrum = stored["spectrum"]
    assert abs(spectrum.intensities[0] - math.exp(-0.5)) <= spectrum.intensities.error
    matplotlib.use("agg")
    assert spectrum.plot().lines and stored["grouped"].plot().lines


def test_reports(stored):
    assert stored["validation"].passed and "Statevector" in repr(stored["validation"])
    assert stored["inspection"].method == "propagation" in str(stored["inspection"])
    assert "rotations=0" in repr(stored["inspection"])
    assert stored["pub"].data.evs == pytest.approx(0.5)
    assert isinstance(stored["refusal"], BudgetExceededError)
    assert stored["refusal"].affordable_epsilon == 1.2


# It holds a circuit, which Qiskit cannot unpickle in a version older than the one that wrote it.
WAS_WRITTEN_LATER = VERSION < (2, 6)
SECOND = Path(__file__).parent / "format_2" / "results.pickle"


@pytest.fixture(params=["as stored", "stored again"])
def second(request):
    if WAS_WRITTEN_LATER:
        pytest.skip("It needs Qiskit 2.6.")
    results = pickle.loads(SECOND.read_bytes())
    return results if request.param == "as stored" else pickle.loads(pickle.dumps(results))


@pytest.mark.skipif(WAS_WRITTEN_LATER, reason="It needs Qiskit 2.6.")
def test_the_second_format_loads_before_any_import():
    code = f"import pickle; print(len(repr(pickle.load(open({str(SECOND)!r}, 'rb')))))"
    assert int(subprocess.check_output([sys.executable, "-c", code], cwd=SECOND.parents[3])) > 1000


def test_second_numbers_keep_the_parts_of_their_error(second):
    expected = {"real": 0.75, "array": [0.25, 0.75], "grouped": [0, 0.75, 0.25], "gradient": [-0.5]}
    for name, value in (expected | {"complex": 0.5}).items():
        result = second[name]
        assert np.abs(result - np.array(value)).max() <= result.error <= 0.01
        assert (
            sum(result.error_parts.values()) == result.error and "round-off" in result.error_parts
        )
    assert second["photonic_gradient"][1] == pytest.approx([-math.sqrt(0.75)])
    assert second["fit"]["efficiency"].unproven == ("the fit's monotone response",)
    test_distributions_and_spectra(second)


def test_second_reports(second):
    report, inspection = second["report"], second["inspection"]
    matplotlib.use("agg")
    assert report.passed and report.shots == 2000 and "one-mode" in repr(report) and report.plot()
    assert second["explanation"].chosen in repr(second["explanation"])
    assert inspection.explanation.chosen == inspection.method == "propagation" in str(inspection)
    assert second["validation"].passed and "<table>" in second["validation"]._repr_html_()
    assert second["primitive"][0].data.evs == pytest.approx(0.5)
    assert (second["rate"].acceptance, second["rate"].rate) == pytest.approx((0.9, 0.1))
    assert "0.9" in repr(second["rate"])
    assert second["refusal"].remedies == [{"epsilon": 0.36}]


def test_second_inputs_still_run(second):
    from tests.photonic.helpers import ops, state_of

    state = state_of([(ops.Fock(1), [0])], noise_model=second["noise"])
    assert state.marginal_prob({0: 1}) == pytest.approx(0.8) and "0.8" in repr(second["noise"])
    assert any(isinstance(each.operation, Detector) for each in second["circuit"].data)
