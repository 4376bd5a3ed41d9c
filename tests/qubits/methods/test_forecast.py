"""Propagation that is going to outgrow `max_terms` is stopped early."""

import pytest

from benchmarks import qubit_workloads as workloads
from qiskit_additive.methods.pauli import driver
from qiskit_additive.methods.pauli.workspace import Program, Run
from tests.qubits.oracles import (
    propagate,
    query_of,
    register_of,
)


def test_a_forecast_stops_a_hopeless_run_and_not_one_that_just_fits(monkeypatch):
    monkeypatch.setattr(driver, "SMALLEST_LIMIT", 0)
    register = register_of(*workloads.ising_2d(7, 4))
    fitting = Run(Program(register), register.at(0))
    ample = propagate(fitting, 10**9)
    assert ample.peak > 10**5 and propagate(fitting, ample.peak).value == ample.value

    register = register_of(*workloads.kicked_ising(0.6))
    outcome = propagate(Run(Program(register), register.at(0)), 10**7)
    assert outcome.value is None and outcome.work < 10**7 < outcome.peak


@pytest.mark.parametrize(("slowing", "overflows"), [(1.0, True), (1.2, True), (2.0, False)])
def test_the_pace_of_slow_growth_predicts_an_overflow(slowing, overflows):
    """The terms double in 10 steps, and then ever more slowly. The limit is 2^10 times away."""
    start = Run.of(query_of(*workloads.kicked_ising(0.6)))
    pace, step = driver.Forecast(start, 2**24), 0
    for doubling in range(4):
        verdict = pace.outpaces(step, 2 ** (11 + doubling))
        step += round(10 * slowing**doubling)
    assert verdict == overflows


def test_slow_growth_ends_a_run_only_once_its_patience_is_spent():
    start = Run.of(query_of(*workloads.echo(200)))
    patient, hasty = (driver.Propagator(start, 2**19, patience=p).advance() for p in (1e3, 0))
    assert patient.is_full and hasty.is_full and hasty.work < patient.work / 2
