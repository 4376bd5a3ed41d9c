"""A state pickles within one version of the package, and says so to any other."""

import copy
import pickle
from pathlib import Path

import pytest

from sf_additive.plugin.state import additive_state
from tests.photonic.helpers import assert_exact, ops, state_of

STEPS = [(ops.Fock(1), [0]), (ops.BSgate(), [0, 1])]


@pytest.mark.parametrize("folder", ["format_1", "format_2"])
def test_a_state_of_an_earlier_release_is_refused_plainly(folder):
    stored = (Path(__file__).parent / folder / "state.pickle").read_bytes()
    with pytest.raises(pickle.UnpicklingError, match=r"not a stored format.*Run its program again"):
        pickle.loads(stored)


def test_a_state_loads_in_its_own_version_only(monkeypatch):
    state = state_of(STEPS)
    stored = pickle.dumps(state)
    for twin in (pickle.loads(stored), copy.copy(state), copy.deepcopy(state)):
        assert_exact(twin.fock_prob([0, 1]), 0.5)
    monkeypatch.setattr(additive_state, "_version", lambda: "99")
    with pytest.raises(pickle.UnpicklingError, match="comes from version"):
        pickle.loads(stored)
