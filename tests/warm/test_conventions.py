"""What a CVXPY program expects of a solve, beyond its answer."""

import multiprocessing
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

import cvxonline as co
from benchmarks.field_models import assign
from tests.fixtures.runs import polytope
from tests.project.test_examples import python
from tests.warm.test_method import solve, tracked

HIGHS_SCRIPT = """
import multiprocessing, cvxpy as cp, numpy as np, cvxonline as co
rng, x, z = np.random.default_rng(0), cp.Variable(30), cp.Variable(30, integer=True)
A, c = rng.random((8, 30)), cp.Parameter(30)
lp, milp = (cp.Problem(cp.Maximize(c @ v), [A @ v <= 7, v >= 0, v <= 3]) for v in (x, z))
tracker = co.compile(lp, prox_solver="HIGHS", tol="auto")
for threads in (3, 1, 2):
    tracker.step({c: rng.random(30)})
    assert tracker._last.moves[-1].warm[-1].start.solver == "HIGHS"
    cp.Problem(lp.objective, lp.constraints).solve("HIGHS", threads=threads)
tracker.step({c: rng.random(30)})
child = multiprocessing.get_context("fork").Process(target=milp.solve, args=["HIGHS"])
child.start()
child.join(30)
code = child.exitcode
child.kill()
assert code == 0
"""


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_highs_leaves_its_threads_to_the_program_and_none_for_a_fork(tmp_path):
    done = python("-c", HIGHS_SCRIPT, cwd=tmp_path)
    assert done.returncode == 0, done.stderr


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("mode", ["gp", "qcp"])
def test_time_limit_reaches_the_default_solver(mode):
    x = cp.Variable(30, pos=True)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.geo_mean(x) >= 2])
    problem.solve(method="warm", time_limit=1e-9, **{mode: True})
    assert (problem.solver_stats.solver_name, problem.status) == ("CLARABEL", cp.USER_LIMIT)


@pytest.mark.filterwarnings("ignore:method=")
@pytest.mark.parametrize("option", [{"tol": 1e-3}, {"time_limit": 5.0}])
def test_a_custom_solver_gets_all_of_its_options(option):
    seen = []

    class Custom(CLARABEL):
        def name(self):
            return "CUSTOM"

        def solve_via_data(self, data, warm_start, verbose, options, solver_cache=None):
            seen.append(dict(options))
            return super().solve_via_data(data, warm_start, verbose, {}, solver_cache)

    problem, tick = polytope()
    solve(problem, tick(0), solver=Custom(), **option)
    assert seen == [option]


@pytest.mark.parametrize("method", ["warm", "online"])
def test_backward_never_uses_a_solve_from_before_a_tick(method):
    problem, tick = tracked(polytope)
    problem._solver_cache["DIFFCP"] = {}  # as a solve with requires_grad leaves it
    assign(problem, tick(5))
    problem.solve(method=method)
    with pytest.raises(ValueError, match="requires_grad=True"):
        problem.backward()


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
@pytest.mark.parametrize("options", [{"tol": "auto"}, {"tol": "auto", "native": False}, {}])
@pytest.mark.parametrize("protocol", [4, 5])
def test_an_unpickled_parameter_with_a_pattern_is_tracked(protocol, options):
    band = sp.coo_array(sp.diags_array([1.0, 3.0, 1.0], offsets=[-1, 0, 1], shape=(300, 300)))
    A, x = cp.Parameter((300, 300), sparsity=band.coords, name="A"), cp.Variable(300)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)), [A @ x >= np.sin(np.arange(300) / 9)])
    problem = pickle.loads(pickle.dumps(problem, protocol))
    step = co.compile(problem, **options).step({"A": band})
    assert step.objective == pytest.approx(problem.solve("CLARABEL", ignore_dpp=True), rel=1e-5)
