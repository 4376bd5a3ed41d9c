import pytest

from qiskit_additive.exact.matrix_product import MatrixProduct


@pytest.fixture
def without_matrix_product(monkeypatch):
    """For tests of the other routes: it answers most circuits that are small enough to check."""
    monkeypatch.setattr(MatrixProduct, "offers", lambda *_: [])
