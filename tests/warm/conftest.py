import pytest

from cvxonline._warm.ticker import Ticker


@pytest.fixture(autouse=True)
def count_plain_solves_as_slow(monkeypatch):
    """Ticks give way to a quicker plain solve, and the machine's load must not decide that."""
    start = Ticker.__init__

    def patiently(ticker, problem, options, plain_seconds):
        start(ticker, problem, options, max(plain_seconds, 100.0))

    monkeypatch.setattr(Ticker, "__init__", patiently)
