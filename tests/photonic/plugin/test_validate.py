"""`validate` picks an oracle, passes on a sound estimator and fails on a broken one."""

import numpy as np
import pytest
import strawberryfields as sf
from strawberryfields import ops

from sf_additive import BudgetExceededError, UnsupportedError, validate
from sf_additive.methods.permanent.transition import CountingSampler
from sf_additive.plugin import validation
from tests.photonic.helpers import haar, program, state_of, through

PHOTONS = [*through([1, 2, 1], haar(6)), (ops.MeasureFock(), range(6))]
NOISY = [
    (ops.S2gate(0.4), [0, 1]),
    (ops.ThermalLossChannel(0.7, 0.5), [0]),
    (ops.MZgate(0, 1), [0, 1]),
]
MEASURED = [(ops.Fock(1), [0]), (ops.PassiveChannel(0.8 * haar(3)[:, :2]), range(3))]
CAT = [(ops.Catstate(0.8), [0]), (ops.Ket([0.6, 0.8j]), [1]), (ops.BSgate(0.5), [1, 0])]
HERALDED = [(ops.Sgate(0.4), [0]), (ops.BSgate(), [0, 1]), (ops.MeasureFock(select=0), [1])]


@pytest.mark.parametrize(
    ("steps", "oracle"),
    [
        (PHOTONS, "The Walrus"),
        (MEASURED, "The Walrus"),
        (NOISY, "gaussian"),
        (CAT, "fock"),
        (HERALDED, "fock"),
    ],
)
def test_it_passes(steps, oracle):
    report = validate(program(steps), seed=1, epsilon=0.02)
    assert report.passed and all(oracle in row.oracle for row in report.rows)
    assert max(row.error for row in report.rows) > 1e-3
    assert str(report).split()[:6] == ["query", "estimate", "error", "exact", "oracle", "verdict"]


def test_it_fails_on_a_broken_estimator(monkeypatch):
    sound = CountingSampler.draw
    monkeypatch.setattr(CountingSampler, "draw", lambda *arguments: 0.8 * sound(*arguments))
    report = validate(program(PHOTONS), seed=1)
    assert not report.passed and "FAIL" in str(report)


@pytest.mark.parametrize(
    ("source", "detector", "one_photon"),
    [
        (ops.Fock(1), ops.MeasureHomodyne(0, select=0.5), 1 / (1 + 0.5**2)),
        (ops.Squeezed(0.8), ops.MeasureFock(select=1), (1 - np.tanh(0.8) ** 2 / 4) ** 1.5),
    ],
)
def test_the_oracle_converges_behind_a_selected_outcome(source, detector, one_photon):
    steps = [(source, [0]), (ops.BSgate(), [0, 1]), (detector, [1])]
    _, error, values = validation.exact_values(steps, 2, [0], 0.05)
    (value,) = (each[2] for each in values if each[:2] == ("marginal_prob", {0: 1}))
    assert abs(value - one_photon) <= error


def test_free_parameters():
    prog = sf.Program(1)
    prog.append(ops.Dgate(prog.params("r")), [0])
    rows = {row.query: row for row in validate(prog, args={"r": 1.0}, seed=1).rows}
    assert rows["marginal_prob({0: 1})"].exact == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(
    "steps",
    [through([1] * 20, haar(30)), through([ops.Catstate(1)], haar(8)), through([1], haar(100))],
)
def test_a_big_program_is_refused(steps):
    with pytest.raises(BudgetExceededError, match="too big"):
        validate(program(steps))


def test_a_random_final_state_is_refused():
    with pytest.raises(UnsupportedError, match="select"):
        validate(program([(ops.MeasureX, [0]), (ops.Dgate(1), [0])]))


def test_what_no_oracle_reads_is_refused():
    for op, way_out in [
        (ops.MeasureFock(select=[0, None]), "of their own"),
        (ops.Ket(state_of([], 2, cutoff_dim=2)), "an array"),
    ]:
        with pytest.raises(UnsupportedError, match=way_out):
            validate(program([(op, [0, 1])]))


def test_two_cutoffs_do_not_show_convergence_behind_a_herald(monkeypatch):
    """Squeezed light has nothing on level 3, so cutoffs 3 and 4 agree on wrong values."""
    monkeypatch.setattr("sf_additive.plugin.validation.CUTOFFS", (3, 4))
    herald = (ops.MeasureFock(select=1), [1])
    with pytest.raises(BudgetExceededError, match="converge"):
        validate(program([(ops.Sgate(0.8), [0]), (ops.Fock(1), [1]), herald]), seed=1)
    steps = [(ops.Fock(2), [0]), (ops.BSgate(), [0, 1]), herald]
    assert validate(program(steps), seed=1, epsilon=0.1).passed
