"""Logical error rates over a range of noise, and each line's share of them."""

import pickle
import re

import numpy as np
import pytest
import stim

from benchmarks.noisy_workloads import distillation, distillation_figures
from qiskit_additive import (
    BudgetExceededError,
    UnsupportedError,
    error_budget,
    from_json,
    from_stim,
    logical_error_rate,
    to_json,
)

EVERY_NOISE = """RX 0 1 2
# A comment, so that lines and instructions differ.
PAULI_CHANNEL_1(0.01, 0, 0.03) 0 1
REPEAT 2 {
    T 0 1
    DEPOLARIZE2(0.04) 0 1
    E(0.1) Z0 Z1
    ELSE_CORRELATED_ERROR(0.2) Z1
    ELSE_CORRELATED_ERROR(0.15) Z0 Z2
    T_DAG 0 1
}
HERALDED_ERASE(0.05) 2
X_ERROR(0) 1
MPP(0.02) X0*X1
DETECTOR rec[-1]
DETECTOR rec[-2]
CZ rec[-1] 2
MX(0.03) 0 2
MPAD(0.01) 0
DEPOLARIZE1(0.1) 1
OBSERVABLE_INCLUDE(0) rec[-1] rec[-2] rec[-3]"""


def with_line_scaled(text, numbers, factor):
    def scaled(found):
        return f"({', '.join(repr(float(p) * factor) for p in found[1].split(','))})"

    return "\n".join(
        re.sub(r"\((.*)\)", scaled, line) if number in numbers and "OBS" not in line else line
        for number, line in enumerate(text.splitlines(), 1)
    )


def test_the_budget_against_differences():
    budget, step = error_budget(EVERY_NOISE), 1e-4
    assert sorted(budget) == [3, 6, 7, 8, 9, 12, 14, 18, 19, 20]
    for number, share in budget.items():
        up, down = (
            logical_error_rate(with_line_scaled(EVERY_NOISE, [number], 1 + h)).rate
            for h in (step, -step)
        )
        assert abs(share - (up - down) / (2 * step)) <= 1e-8 and share.error < 1e-9
    assert sum(abs(share) > 1e-3 for share in budget.values()) >= 7
    printed = [int(line.split()[0]) for line in repr(budget).splitlines()[1:]]
    assert printed == sorted(budget, key=lambda number: -abs(budget[number]))
    assert pickle.loads(pickle.dumps(budget)) == from_json(to_json(budget)) == budget


def test_the_budget_of_distillation_adds_up_to_three_times_its_rate():
    budget, p = error_budget(distillation(1e-3)), 1e-3
    up, down = (distillation_figures(p * (1 + h))[1] for h in (1e-5, -1e-5))
    assert len(budget) == 15 and sum(budget.values()) == pytest.approx((up - down) / 2e-5, 1e-6)
    assert max(share.error for share in budget.values()) < 1e-3 * min(budget.values())


@pytest.mark.parametrize(
    "text", [EVERY_NOISE, EVERY_NOISE.replace("ELSE_", "") + 99 * "\nY_ERROR(0.1) 0 1"]
)
def test_noise_scale_multiplies_every_probability(text):
    factors = [0, 0.5, 1, 3]
    result = pickle.loads(pickle.dumps(logical_error_rate(text, noise_scale=factors)))
    assert result.rate.shape == result.acceptance.shape == (4,) and result.rate[3] > 0.3
    for factor, acceptance, rate in zip(factors, result.acceptance, result.rate, strict=True):
        expected = logical_error_rate(with_line_scaled(text, range(200), factor))
        assert (acceptance, rate) == pytest.approx((expected.acceptance, expected.rate), abs=1e-11)


def test_a_single_noise_scale_gives_numbers():
    single = logical_error_rate(distillation(1e-3), noise_scale=10)
    assert isinstance(single.rate, float) and "<table>" in single._repr_html_()
    assert abs(single.rate - distillation_figures(1e-2)[1]) <= single.rate.error


def test_a_rare_rate_is_exact_with_no_options():
    """In each round, only a flip of all three bits passes unseen."""
    circuit = stim.Circuit.generated(
        "repetition_code:memory", distance=3, rounds=40, before_round_data_depolarization=3e-4
    )
    result = logical_error_rate(circuit)
    assert result.rate.method == "contraction" and result.rate.error < 1e-3 * result.rate
    assert result.rate == pytest.approx(40 * (2e-4 / (1 - 2e-4)) ** 3, rel=1e-4)


@pytest.mark.parametrize(
    "source, scale, kind, message",
    [
        (EVERY_NOISE, 6, ValueError, r"Line 8 .*6 × ELSE"),
        (EVERY_NOISE, -1, ValueError, "not negative"),
        (EVERY_NOISE, [], ValueError, "one or more"),
        (EVERY_NOISE, [np.nan], ValueError, "noise_scale"),
        (from_stim, 2, UnsupportedError, "Stim's format"),
    ],
)
def test_bad_scales(source, scale, kind, message):
    with pytest.raises(kind, match=message):
        logical_error_rate(source(EVERY_NOISE) if callable(source) else source, noise_scale=scale)


def test_budgets_that_cannot_be_given():
    with pytest.raises(UnsupportedError, match=r"Line 8.*certain"):
        error_budget(EVERY_NOISE.replace("E(0.1)", "E(1)"))
    with pytest.raises(ValueError, match="never hold"):
        error_budget("X_ERROR(1) 0\nM 0\nDETECTOR rec[-1]\nOBSERVABLE_INCLUDE(0) rec[-1]")
    with pytest.raises(BudgetExceededError, match="width"):
        error_budget(EVERY_NOISE, max_samples=10)
    assert error_budget("M 0\nOBSERVABLE_INCLUDE(0) rec[-1]") == {}
