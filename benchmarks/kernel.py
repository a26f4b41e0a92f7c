"""Measure the sparse kernel alone: warm against cold starts, and its growth with the problem."""

import argparse
from time import perf_counter
from unittest import mock

import cvxpy as cp
import numpy as np

import cvxonline as co
from benchmarks import peers, report
from benchmarks.field_models import MODELS
from benchmarks.report import mebibytes, microseconds, milliseconds, number
from cvxonline._native.conic.state import Learned, StateCells
from cvxonline._native.conic.system import System

REPEATS, SETTLING_TICKS, GROWTH_TICKS = 3, 2, 30


def sparse_tick(tracker):
    lowered = tracker._native and tracker._native.lowered
    return lowered if lowered and isinstance(lowered.warms[0], StateCells) else None


def solves(tracker, ticks, is_cold):
    """Return the mean seconds and factorisations of a solve, once the run has settled."""
    lowered, found = sparse_tick(tracker), []
    state, parameters = lowered.warms[0].state.of(lowered.arena), tracker._plan.model.parameters
    for _ in range(REPEATS):
        state[:], values = 0, {}
        for tick in ticks:
            values |= tick
            given = tuple(np.array(values[p.name()], float) for p in parameters)
            state[:] *= not is_cold
            started = perf_counter()
            lowered.runner.advance(given, True, started)
            found.append((perf_counter() - started, Learned.of(state).iterations))
    return np.reshape(found, (REPEATS, -1, 2)).min(axis=0)[SETTLING_TICKS:].mean(axis=0)


def warm_against_cold(name, run):
    warm, cold = (solves(*run, is_cold) for is_cold in (False, True))
    return {
        "Warm µs": microseconds(warm[0]),
        "Factorisations": number(warm[1]),
        "Cold µs": microseconds(cold[0]),
        "Its factorisations": number(cold[1]),
        "Cold / warm": cold[0] / warm[0],
    }


def thrust(rng, stages):
    """MPC of six states, with a limit on the norm of three inputs."""
    A = np.kron([[1, 0.1], [0, 1]], np.eye(3))
    B = np.kron([[0.005], [0.1]], np.eye(3))
    x, u = cp.Variable((6, stages + 1)), cp.Variable((3, stages))
    start, path = cp.Parameter(6, name="start"), cp.Parameter((3, stages), name="path")
    rules = [x[:, 0] == start, x[:, 1:] == A @ x[:, :-1] + B @ u, cp.norm(u, axis=0) <= 1]
    cost = cp.sum_squares(x[:3, 1:] - path) + 0.1 * cp.sum_squares(u)
    track = 0.1 * rng.standard_normal((3, stages + GROWTH_TICKS)).cumsum(axis=1)
    ticks = [
        {"start": np.append(track[:, k], np.zeros(3)), "path": track[:, k : k + stages]}
        for k in range(GROWTH_TICKS)
    ]
    return cp.Problem(cp.Minimize(cost), rules), ticks


def image(rng, pixels):
    """Total-variation denoising of a square image, whose factor grows faster than it does."""
    shape = (round(pixels**0.5),) * 2
    x, seen = cp.Variable(shape), cp.Parameter(shape, name="seen")
    first, drift = rng.standard_normal((2, *shape))
    ticks = [{"seen": first + 0.01 * k * drift} for k in range(GROWTH_TICKS)]
    return cp.Problem(cp.Minimize(cp.sum_squares(x - seen) + cp.tv(x))), ticks


def growth(label, case):
    (problem, ticks), started = case, perf_counter()
    with mock.patch.object(System, "places", autospec=True, side_effect=System.places) as spy:
        tracker = co.compile(problem, tol="auto", native=True)
    compiling, elimination = perf_counter() - started, spy.call_args.args[0].elimination
    seconds, factorisations = solves(tracker, ticks, False)
    return {
        "Entries in L": number(elimination.entries),
        "Products": number(elimination.products),
        "Compile ms": milliseconds(compiling),
        "Solve ms": milliseconds(seconds),
        "Factorisations": number(factorisations),
        "Arena MiB": mebibytes(sparse_tick(tracker).arena.nbytes),
    }


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.kernel", description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed, runs = parser.parse_args().seed, {}
    peers.silence_cvxpy()
    report.print_machine()
    for name, model in MODELS.items():
        problem, ticks = model(seed)
        if sparse_tick(tracker := co.compile(problem, tol="auto")):
            first = {parameter.name(): parameter.value for parameter in problem.parameters()}
            runs[name] = tracker, [first | ticks[0], *ticks[1:]]
    report.print_columns("Mean solves of the field models", runs, warm_against_cold, "Model")
    cases = {
        f"{family.__name__}, {size:,}": family(np.random.default_rng(seed), size)
        for family, sizes in ((thrust, (100, 1_000)), (image, (400, 4_000)))
        for size in sizes
    }
    report.print_columns("Ten times the size", cases, growth, "Problem")


if __name__ == "__main__":
    main()
