import numpy as np
import pytest

from additive_core.options import Options


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *(("epsilon", bad) for bad in (0, -1, np.nan, np.inf, "small", None)),
        *(("delta", bad) for bad in (0, 1, 1.5, np.nan)),
        *(("seed", bad) for bad in (-1, 1.5, "seven")),
        *(("max_samples", bad) for bad in (0, 2.5, None)),
        ("method", "fast"),
        ("max_terms", -3),
        ("executor", 4),
        ("progress", "yes"),
    ],
)
def test_bad_options_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        Options().updated(**{name: value})


def test_an_unknown_option_suggests_the_nearest():
    with pytest.raises(TypeError, match="Did you mean 'epsilon'"):
        Options().updated(epsilom=0.1)


def test_numpy_numbers_and_whole_floats_are_accepted():
    options = Options().updated(epsilon=np.float32(0.5), seed=np.int64(3), max_samples=1e6)
    assert options == Options(epsilon=0.5, seed=3, max_samples=10**6)


def test_parts_have_their_own_repeatable_streams():
    def state(index):
        return Options(seed=1).part(index).seed_sequence().generate_state(1)[0]

    assert state(0) == state(0) != state(1)
