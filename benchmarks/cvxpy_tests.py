"""A pytest plugin that adds `method="warm"` to every `solve` in the tests of CVXPY's own wheel.

    python -m pytest -p benchmarks.cvxpy_tests --pyargs cvxpy.tests --warm=keyword

Few of those tests solve a problem with parameters twice, so the keyword alone seldom reaches a
tracker. `--warm=tracker` also passes `tol="auto"`, which makes every solve a tick if it can be.
`--warm=block` adds no keyword, and runs each test under `co.warm()`.
"""

import sys
from collections import Counter
from contextlib import nullcontext

import cvxpy as cp
import pytest

import cvxonline as co

KEYWORDS = {"keyword": {"method": "warm"}, "tracker": {"method": "warm", "tol": "auto"}}
KEYWORDS |= {"block": {}, "off": {}}


def pytest_addoption(parser):
    parser.addoption("--warm", choices=KEYWORDS, default="keyword")


@pytest.fixture(autouse=True)
def _add_the_keyword(request, monkeypatch, record_property):
    """Also note in the test's report how often it solved, and with which solvers."""
    plain, solvers = cp.Problem.solve, Counter()

    def solve(problem, *args, **keywords):
        if not sys._getframe(1).f_globals["__name__"].startswith("cvxpy.tests"):
            return plain(problem, *args, **keywords)  # CVXPY's own, as in a bisection
        try:
            return plain(problem, *args, **KEYWORDS[request.config.option.warm] | keywords)
        finally:
            solvers[problem.solver_stats.solver_name if problem.solver_stats else "none"] += 1

    monkeypatch.setattr(cp.Problem, "solve", solve)
    with co.warm() if request.config.option.warm == "block" else nullcontext():
        yield
    record_property("solves", solvers.total())
    record_property("ours", solvers["CVXONLINE"])
