"""The prox of overlapping norms in C repeats Python's, and its bound is true."""

import cvxpy as cp
import numpy as np
import pytest
from numpy.linalg import norm

import cvxonline as co
from tests.native.marks import IN_C, needs_c

SIZE = 24
BESIDE = {
    "nothing": lambda x: (0, []),
    "l1": lambda x: (0.3 * cp.norm1(x), []),
    "hinges and a box": lambda x: (cp.sum(cp.pos(x - 0.2) + cp.abs(x + 0.1)) / 4, [x <= 0.7]),
    "a box without zero": lambda x: (0, [x[:5] >= 0.1]),
}


@needs_c
@pytest.mark.parametrize("beside", BESIDE)
@pytest.mark.parametrize("seed", range(3))
def test_it_has_pythons_iterates_and_a_true_error(beside, seed):
    rng, x = np.random.default_rng(seed), cp.Variable(SIZE)
    y, weight = cp.Parameter(SIZE), cp.Parameter(nonneg=True)
    groups = sum(cp.norm(x[i : i + rng.integers(3, 7)]) for i in range(0, SIZE - 2, 2))
    term, rules = BESIDE[beside](x)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) / 2 + weight * groups + term), rules)
    options = {"steps": 1, "x0": {x: np.full(SIZE, 9.0)}}
    ours, python = (co.compile(problem, native=native, **options) for native in (True, False))
    iterations = []
    for size, strength in [(0, 1), (1, 0.1), (1, 0.6), (1, 0), (1, 0.8), (3, 1), (1, 9), (0, 1)]:
        tick = {y: size * rng.standard_normal(SIZE), weight: strength}
        step, expected = ours.step(tick), python.step(tick)
        assert step.is_native and step.status == "ok"
        assert norm(step[x] - expected[x]) <= 1e-9 * norm(tick[y]) + 1e-15
        assert (step[x] == 0).tolist() == (expected[x] == 0).tolist()
        assert step.prox_iters == expected.prox_iters
        assert step.prox_error == pytest.approx(expected.prox_error, rel=1e-3, abs=1e-12)
        problem.solve(cp.CLARABEL)
        assert norm(step[x] - x.value) <= 2e-4
        tight = co.compile(problem, tol=1e-10, native=False).step()
        assert norm(step[x] - tight[x]) <= step.prox_error + tight.error_bound
        iterations.append(step.prox_iters)
    assert max(iterations) > 8  # so the steps with momentum are covered


@needs_c
def test_a_restored_run_keeps_the_warm_start(tmp_path):
    x, y = cp.Variable(6), cp.Parameter(6, value=np.sin(np.arange(6.0)) + 1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + cp.norm(x[:4]) + cp.norm(x[2:])))
    tracker = co.compile(problem, native=True)
    cold = tracker.step().prox_iters
    tracker.save(tmp_path / "run.npz")
    for native in (True, False):
        restored = co.compile(problem, native=native)
        restored.restore(tmp_path / "run.npz")
        assert restored.step().prox_iters == 1 < cold


@pytest.mark.parametrize("native", [IN_C, False])
def test_a_signal_and_a_weight_that_decay_together_keep_a_true_error(native):
    x, y, weight = cp.Variable(5), cp.Parameter(5), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(x - y) / 2 + weight * (cp.norm(x[:3]) + cp.norm(x[2:]))
    tracker = co.compile(cp.Problem(cp.Minimize(cost)), native=native, steps=1)
    signal = np.array([0.1, 0.1, 0.1, 2, 1])
    prox = np.append(np.zeros(3), signal[3:] * (1 - 5**-0.5))  # the first group vanishes
    for size in [*0.5 ** np.arange(0, 700, 3), 0.0]:
        step = tracker.step({y: size * signal, weight: size})
        assert abs(step[x] - size * prox).max() <= step.prox_error + 1e-15 * size
    assert tracker.step({y: signal, weight: 1.0})[x] == pytest.approx(prox, abs=1e-5)
