"""What has to hold for any program."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from strawberryfields import ops

from tests.photonic.helpers import assert_within, state_of

MODES = 4
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)
angles = st.floats(-3.2, 3.2)
pairs = st.lists(st.integers(0, MODES - 1), min_size=2, max_size=2, unique=True)
singles = st.integers(0, MODES - 1).map(lambda mode: [mode])
methods = st.sampled_from(["exact", "sample"])

photons = st.builds(ops.Fock, st.integers(0, 2))
pure = st.one_of(
    photons,
    st.builds(ops.DisplacedSqueezed, st.floats(0, 1), angles, st.floats(-0.6, 0.6), angles),
    st.builds(ops.Catstate, st.floats(0.01, 1.5), angles, st.sampled_from([0, 0.5, 1])),
)
passive = st.one_of(
    st.tuples(st.builds(ops.BSgate, angles, angles), pairs),
    st.tuples(st.builds(ops.MZgate, angles, angles), pairs),
    st.tuples(st.builds(ops.Rgate, angles), singles),
)
lossy = st.one_of(passive, st.tuples(st.builds(ops.LossChannel, st.floats(0, 1)), singles))
unitary = st.one_of(
    passive,
    st.tuples(st.builds(ops.S2gate, st.floats(-0.3, 0.3), angles), pairs),
    st.tuples(st.builds(ops.Dgate, st.floats(-1, 1), angles), singles),
)


def inputs(kind):
    return st.lists(kind, min_size=MODES, max_size=MODES)


def steps_of(preparations, gates):
    return [*((op, [mode]) for mode, op in enumerate(preparations)), *gates]


@seeded
@given(inputs(photons), st.lists(lossy, max_size=8), methods)
def test_probabilities_sum_to_one(preparations, gates, method):
    table = state_of(steps_of(preparations, gates), method=method).marginal_probs([0, 2], 9)
    assert table.min() >= 0 and abs(table.sum() - 1) <= table.size * table.error + 1e-12


@seeded
@given(inputs(pure), st.lists(lossy, max_size=8), methods)
def test_marginals_are_consistent(preparations, gates, method):
    state = state_of(steps_of(preparations, gates), delta=1e-6, epsilon=0.02)
    whole = state.marginal_prob({0: 0}, method=method)
    parts = [state.click_prob({0: False, 1: click}) for click in (False, True)]
    assert_within(whole, sum(parts), sum(part.error for part in parts))


@seeded
@given(inputs(pure), st.lists(lossy, max_size=8), st.permutations(range(MODES)), methods)
def test_relabelling_changes_nothing(preparations, gates, label, method):
    steps = steps_of(preparations, gates)
    renamed = [(op, [label[mode] for mode in modes]) for op, modes in steps]
    table = state_of(steps).marginal_probs([1, 3], 3)
    other = state_of(renamed, method=method, delta=1e-6, epsilon=0.02)
    assert_within(other.marginal_probs([label[1], label[3]], 3), np.asarray(table), table.error)


@seeded
@given(inputs(pure), st.lists(unitary, max_size=6))
def test_a_circuit_and_its_inverse_do_nothing(preparations, gates):
    undone = [(op.H, modes) for op, modes in reversed(gates)]
    assert_within(state_of(steps_of(preparations, gates + undone)).amplitude(preparations), 1 + 0j)
