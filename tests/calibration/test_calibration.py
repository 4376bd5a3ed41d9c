import pytest

from tests.calibration.measure import NAMES, calibrate


@pytest.mark.parametrize("name", NAMES)
def test_the_error_bar_holds(name):
    measured = calibrate(name, seeds=8 if "rare herald" in name else 40)
    assert measured.passed, measured
