"""Other consoles, other word sizes, and another CVXPY."""

import ast
import json
import re
import sys

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import cvxonline as co
from cvxonline._backoff import after_try
from cvxonline._solvers.choice import SOLVERS
from tests.fixtures.runs import flat, in_new_interpreter, overlap, path, polytope
from tests.project.test_docs import PAGES, ROOT, blocks


def sources(*folders):
    return [file for folder in folders for file in (ROOT / folder).rglob("*.py")]


def calls(code):
    return [node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call)]


def test_all_that_is_printed_is_ascii():
    assert [f.name for f in sources("cvxonline") if not f.read_bytes().isascii()] == []
    cells = json.loads((ROOT / "examples" / "lesson.ipynb").read_bytes())["cells"]
    programs = [block for page in PAGES for block in blocks(page)]
    programs += [file.read_text("utf-8") for file in sources("examples")]
    programs += ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    texts = [ast.unparse(call) for code in programs for call in calls(re.sub("(?m)^%.*", "", code))]
    assert [text for text in texts if text.startswith("print(") and not text.isascii()] == []


def test_no_text_is_read_in_the_encoding_of_the_locale():
    bare = re.compile(r"\.read_text\(\)$|^open\([^,]*\)$")
    found = [
        (file.name, call.lineno)
        for file in sources("cvxonline", "tests", "examples")
        if re.search(r"read_text|open\(", code := file.read_text("utf-8"))
        for call in calls(code)
        if bare.search(ast.unparse(call))
    ]
    assert found == []


HUGE = [2**31, sys.maxsize, 10**400]


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_cap_may_exceed_any_machine_integer(solver):
    problem, tick = polytope()
    x, b = problem.var_dict["x"], problem.param_dict["b"]
    if solver == "HIGHS":
        problem = cp.Problem(cp.Minimize(b[:5] @ x), problem.constraints)
    options = {"prox_solver": solver, "x0": np.zeros(5), "metric": "hessian"}
    runs = [path(co.compile(problem, prox_iters=n, **options), tick, 0, 2) for n in (10**6, *HUGE)]
    assert_allclose(runs[1:], [runs[0]] * len(HUGE), atol=1e-9)


@pytest.mark.parametrize("count", HUGE, ids=["2**31", "maxsize", "10**400"])
def test_so_may_every_other_count(count, tmp_path):
    for options in (
        {"prox_iters": count},
        {"prox_iters": count, "tol": 1e-6},
        {"steps": count, "tol": 1e-6},
        {"gradient": co.Noisy(0.1, seed=count)},
    ):
        problem, tick = overlap()
        tracker = co.compile(problem, **options)
        path(tracker, tick, 0, 3)
        tracker.save(tmp_path / "run.npz")
        tracker.restore(tmp_path / "run.npz")
        assert np.isfinite(flat(tracker.step())).all() and tracker.explain()


def test_a_number_beyond_double_precision_is_refused():
    with pytest.raises(co.CompileError, match="tol must be a positive number"):
        co.compile(overlap()[0], tol=10**400)


def test_endless_failures_keep_the_wait_a_machine_integer():
    setbacks = {}
    for _ in range(10_000):
        setbacks = after_try(setbacks, "last resort", False)
    assert 10**9 < setbacks["last resort"].wait < 2**63


def test_a_sparse_matrix_may_have_more_cells_than_its_indices_can_count(tmp_path):
    n = 70_000
    at = np.arange(n, dtype=np.int32)
    x, D = cp.Variable(n), cp.Parameter((n, n), sparsity=(at, at[::-1]))
    flip = sp.csr_array((np.ones(n), (at, at[::-1])))
    cost = cp.sum_squares(flip @ x + D @ x - 2.0 * at)
    tracker = co.compile(cp.Problem(cp.Minimize(cost)), step_size=1 / 8)
    assert_allclose(tracker.step({D: flip})[x], at[::-1])
    tracker.save(tmp_path / "run.npz")
    tracker.restore(tmp_path / "run.npz")


@pytest.mark.parametrize("options", [{}, {"closed_form": False}, {"tol": 1e-6}], ids=str)
def test_an_infeasible_tick_says_so_once(options):
    x, p = cp.Variable(3), cp.Parameter(value=-1.0)
    for constraints in ([x >= 0, x <= p], [cp.norm(cp.diff(x)) <= p], [x >= 0, cp.sum(x) == p]):
        tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(x)), constraints), **options)
        for call in (tracker.step, tracker.reference):
            with pytest.raises(co.InfeasibleError) as refusal:
                call()
            assert str(refusal.value).lower().count("no point meets") == 1


def test_an_import_that_is_gone_names_the_tested_versions():
    in_new_interpreter("""
import cvxpy.atoms.affine.wraps as wraps
del wraps.nsd_wrap
try:
    import cvxonline
except ImportError as error:
    assert "nsd_wrap" in str(error) and "tested with CVXPY 1.9.4" in str(error), error
else:
    raise AssertionError
""")
