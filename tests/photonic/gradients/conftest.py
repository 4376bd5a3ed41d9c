import contextlib

import pytest

from tests.photonic.gradients.oracle import only_route


@pytest.fixture
def only():
    """Leave the chooser one route for gradients, until the next call or the end of the test."""
    with contextlib.ExitStack() as stack:
        yield lambda name: stack.enter_context(only_route(name))
