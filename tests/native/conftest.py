import pytest

from cvxonline._native import qp


@pytest.fixture
def sparse_only(monkeypatch):
    """Send small QPs to the sparse kernel too."""
    monkeypatch.setattr(qp, "MOST_VARIABLES", 0)
