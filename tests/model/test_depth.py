"""Trees as deep as CVXPY can hold work in every method, and deeper ones are refused."""

import copy
import pickle
import sys
import threading

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxonline as co
from cvxonline._model import depth

# CVXPY solves none of these at this many stages. Each stage is two levels, and changes nothing.
STAGES = 170


def repeated(stage, tree, count=STAGES):
    for _ in range(count):
        tree = stage(tree)
        tree.curvature, tree.sign  # noqa: B018  # cached as it grows, or CVXPY could not build it
    return tree


# The objective's goal is 1, and the constraints are those of x <= b.
DEEP = {
    "parameters": lambda x, b: (cp.sum_squares(x - 1), x <= repeated(lambda e: e / 2 + b / 2, b)),
    "variables": lambda x, b: (cp.sum_squares(repeated(lambda e: e / 2 + x / 2, x) - 1), x <= b),
    "kinks": lambda x, b: (
        cp.sum_squares(x - 1),
        repeated(lambda e: cp.maximum(e, -9) + 0, x) <= b,
    ),
    "transposes": lambda x, b: (
        cp.sum_squares(repeated(lambda A: A.T.T, cp.Constant(np.eye(2))) @ x - 1),
        x <= b,
    ),
}


@pytest.mark.parametrize("name", DEEP)
def test_every_method_takes_a_deep_tree(name, tmp_path):
    x, b, limit = cp.Variable(2, name="x"), cp.Parameter(2, name="b"), sys.getrecursionlimit()
    cost, constraint = DEEP[name](x, b)
    tracker = co.compile(cp.Problem(cp.Minimize(cost), [constraint, x >= -1]), tol=1e-7)
    step = tracker.step({b: [0.5, 2]})
    assert step.objective == pytest.approx(0.25) and step.violation < 1e-7
    assert "x" in tracker.explain()
    tracker.save(tmp_path / "run.npz")
    twin = pickle.loads(pickle.dumps(tracker)) if name == "parameters" else copy.deepcopy(tracker)
    twin.restore(tmp_path / "run.npz")
    for point in (step, tracker.reference(), twin.step(), tracker.prox({x: [1, 1]}, 1.0)):
        assert_allclose(point["x"], [0.5, 1], atol=1e-6)
    with pytest.raises(co.InfeasibleError):
        tracker.step({b: [-2, 0]})
    assert sys.getrecursionlimit() == limit


def test_messages_can_name_a_deep_tree():
    x, b = cp.Variable(), cp.Parameter(name="b")
    deep = repeated(lambda e: e / 2 + b / 2, b, 230)
    tracker = co.compile(cp.Problem(cp.Minimize(cp.square(x - cp.log(deep)))))
    with pytest.raises(co.ParameterError, match="Keep 'b' inside its domain"):
        tracker.step({b: -1})
    with pytest.raises(co.ParameterError, match="not a parameter"):
        tracker.step({deep: 1})


def test_a_tree_beyond_the_recursion_limit_is_refused():
    limit = sys.getrecursionlimit()
    with depth.recursion_room(limit):
        cost = cp.square(repeated(lambda e: -e, cp.Variable(), limit))
        problem = cp.Problem(cp.Minimize(cost))
    with pytest.raises(co.CompileError, match=rf"nested {limit + 4} levels"):
        co.compile(problem)
    assert sys.getrecursionlimit() == limit


def test_the_last_thread_to_finish_puts_the_limit_back():
    limit, entered, done = sys.getrecursionlimit(), threading.Event(), threading.Event()

    def work():
        with depth.recursion_room(100):
            entered.set(), done.wait()

    thread = threading.Thread(target=work)
    with depth.recursion_room(200):
        thread.start(), entered.wait()
    during = sys.getrecursionlimit()
    done.set(), thread.join()
    assert during > limit == sys.getrecursionlimit()
