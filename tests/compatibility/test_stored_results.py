"""`format_1/` holds pickles written by commit dd8a412. They are never to be made again.

The photonic results are of one photon behind a beamsplitter that reflects a quarter, and the qubit
ones of ⟨Z⟩ = 1/2.
"""

import math
import pickle
from pathlib import Path

import matplotlib
import numpy as np
import pytest

from qiskit_additive import BudgetExceededError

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
