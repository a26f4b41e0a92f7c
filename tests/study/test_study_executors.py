"""Studies give the same numbers on threads, on processes and on a Dask cluster."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import cvxonline as co


@pytest.fixture(scope="module", params=["threads", "spawn", "dask"])
def executor(request):
    if request.param == "dask":
        distributed = pytest.importorskip("distributed")
        cluster = distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        )
        with cluster, distributed.Client(cluster) as client:
            yield client.get_executor()
    elif request.param == "spawn":
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            yield pool
    else:
        with ThreadPoolExecutor(2) as pool:
            yield pool


def model():
    A = np.random.default_rng(0).standard_normal((6, 3))
    x, b, top = cp.Variable(3, name="x"), cp.Parameter(6, name="b"), cp.Parameter(name="top")
    limit = cp.sum(x) <= top
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0, limit])
    ticks = [{"b": A @ (1 + np.sin(0.1 * k + np.arange(3))), "top": 5} for k in range(12)]
    return problem, limit, ticks


def test_compare_gives_the_same_runs(executor):
    problem, _, ticks = model()
    ticks[4] = {"top": -1}
    here = co.run(co.compile(model()[0], steps=2), ticks)
    trackers = {n: co.compile(problem, steps=n) for n in (1, 2)}
    there = co.compare(trackers, iter(ticks), executor=executor)[2]
    assert [(k, type(error)) for k, error in there.failures] == [(5, co.InfeasibleError)]
    assert_allclose(there.reference["x"], here.reference["x"], atol=1e-9)
    assert_allclose(there.regret, here.regret, atol=1e-8)


def test_tune_scores_trials_as_a_run_does(executor):
    problem, limit, ticks = model()
    fixed = {"margin": {limit: 1.5}, "metric": "diagonal", "predict": 2, "steps": 2}
    tuning = co.tune(problem, ticks, budget=10, executor=executor, **fixed)
    assert tuning["margin"] is fixed["margin"]
    run = co.run(co.compile(problem, **tuning), ticks, executor=executor)
    assert tuning.best.error == pytest.approx(run.error[3:].mean(), rel=1e-5)


def test_step_many_gives_the_same_ticks(executor):
    x, b = cp.Variable(3), cp.Parameter(3)
    tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(x - b)), [x >= 0]), tol="auto")
    rows = np.random.default_rng(0).standard_normal((300, 3))
    rows[7] = np.nan
    steps = tracker.step_many({b: rows}, executor=executor)
    assert_allclose(steps[x], np.maximum(rows, 0), atol=1e-9)
    assert_allclose(steps.objective, (np.minimum(rows, 0) ** 2).sum(axis=1), atol=1e-9)
    assert [tick for tick, _ in steps.failures] == [8]
