"""Check all that a tracker claims, on a problem whose minimiser is known.

`python -m tests.claims.claims 0 5000` runs those seeds, and lists each false claim. With `conic`
after them, the problems have several cones and atoms each. With `moved` or `moved-conic`, the
origin is a million units away.
"""

import collections
import inspect
import sys
import tempfile
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from numpy.linalg import norm

import cvxonline as co
from cvxonline._prox.blocks import KernelBlock, SolverBlock
from cvxonline._solvers.adapters.daqp_adapter import Daqp
from tests.claims.conic_minimisers import ConicMinimiser
from tests.claims.known_minimisers import KnownMinimiser

FAMILIES = {"plain": KnownMinimiser, "conic": ConicMinimiser}
FAMILIES["moved"] = partial(KnownMinimiser, offset=2.0**20)
FAMILIES["moved-conic"] = partial(ConicMinimiser, offset=2.0**20)
TICKS = 3
ROUNDING = 1e-12  # of the minimiser's size
MOVED_ROUNDING = 1e-13  # of its distance from the origin
OPTIONS = {
    "tol": (0.55, [1e-2, 1e-4, 1e-6, 1e-9, "auto", "auto"]),
    "steps": (0.1, [1, 3, 30]),
    "closed_form": (0.2, [False]),
    "prox_solver": (0.3, ["DAQP", "HIGHS", "OSQP", "PIQP", "SCS", "CLARABEL"]),
    "prox_iters": (0.15, [1, 5, 50]),
    "metric": (0.2, ["diagonal", "hessian", "hessian"]),
    "accelerate": (0.1, [True]),
    "predict": (0.1, [2, 3]),
    "feasible": (0.15, [True]),
    "step_size": (0.05, ["backtracking"]),
    "gradient": (0.05, [co.Noisy(0.1, seed=0)]),
    "margin": (0.05, [1e-3]),
}


def draw_options(rng, case, size):
    options = {
        name: choices[rng.integers(len(choices))]
        for name, (chance, choices) in OPTIONS.items()
        if rng.random() < chance
    }
    if isinstance(options.get("tol"), float):
        options["tol"] *= size
    if case.has_cones:
        options["prox_solver"] = options.get("prox_solver") and rng.choice(["SCS", "CLARABEL"])
    if "tol" in options and options.keys() & {"gradient", "step_size", "prox_iters", "accelerate"}:
        options["steps"] = 50  # these may never reach it
    return options


def false_claims(seed, family="plain", notes=None):
    """Yield each false claim. `notes` counts the outcomes, and collects bounds over errors."""
    case, rng = FAMILIES[family](seed), np.random.default_rng([seed, 1])
    ticks, notes = [case.tick() for _ in range(TICKS)], {} if notes is None else notes
    options = draw_options(rng, case, norm(ticks[0][0]))
    if starts_at_rest := rng.random() < 0.3:
        options["x0"] = case.named(ticks[0][0])
    tracker, points = co.compile(case.problem, **options), []
    for best, values in ticks:
        try:
            step = tracker.step(values)
        except co.Error as error:
            notes.setdefault("outcomes", []).append(type(error).__name__)
            is_refuted = isinstance(error, co.InfeasibleError) or "is unbounded" in str(error)
            if is_refuted and "margin" not in options:
                yield f"it has a minimiser, but: {error}"
            return
        points.append(case.point(step))
        yield from _of_a_step(case, tracker, step, best, values, options, notes)
        is_plain = not options.keys() & {"gradient", "metric", "steps", "tol"}
        if starts_at_rest and step.k == 1 and is_plain:  # the exact prox is then the minimiser
            gradient = case.point(tracker.gradient(options["x0"])) + case.origin
            slope = norm(gradient) + norm(values["q"])
            error = norm(points[0] - best) - ROUNDING * (norm(best) + step.step_size * slope)
            error -= MOVED_ROUNDING * norm(case.origin)
            if not step.prox_error >= error:
                yield f"prox_error {step.prox_error:.1e} is below {error:.1e}"
    if seed % 4 == 0:
        yield from _of_a_broken_run(case, options, [values for _, values in ticks], points)


def _of_a_step(case, tracker, step, best, values, options, notes):
    x, size, tol = case.point(step), norm(best), options.get("tol")
    error, bound = norm(x - best), step.error_bound
    notes.setdefault("outcomes", []).append(f"{step.status}{' with tol' * bool(tol)}")
    is_unique = case.features["convexity"] != "none"
    if is_unique and error > 1e-6 * size and not tol:
        notes.setdefault("ratios", []).append(bound / error)
    if not bound >= max(error - ROUNDING * size - MOVED_ROUNDING * norm(case.origin), 0):
        yield f"error_bound {bound:.1e} is below the error, {error:.1e}, of size {size:.1e}"
    violation, terms = case.violation(x, values)
    offset = max(abs(case.origin / case.units))
    if not step.violation >= violation - (ROUNDING + MOVED_ROUNDING * offset) * terms:
        yield f"violation {step.violation:.1e} is below {violation:.1e}"
    least, most = case.curvatures()
    mu, L = tracker.strong_convexity, tracker.lipschitz
    if not (0 <= mu <= L and L >= most * (1 - ROUNDING)):
        yield f"mu {mu:.3e} and L {L:.3e} do not enclose {least:.3e} and {most:.3e}"
    if case.features["term"] != "exp" and mu > least * (1 + ROUNDING) and not case._is_boxed:
        yield f"mu {mu:.9e} is above {least:.9e}"
    if tol and step.status == "ok":
        if tol != "auto" and bound < np.inf:
            if not bound <= tol:
                yield f"it is ok, with error_bound {bound:.1e} over tol {tol:.1e}"
        elif max(misses := case.misses(x, best, values)) > 1e-5 and error > 1e-5 * size:
            yield f"it is ok, but misses the objective by {misses[0]:.0e}, a row by {misses[1]:.0e}"


def _of_a_broken_run(case, options, ticks, points):
    """Interrupt the second tick after a prox, then save, and restore into another tracker."""
    tracker, restored = (co.compile(case.problem, **_from_zero(case, options)) for _ in range(2))
    tracker.step(ticks[0])

    def interrupted(prox):
        def call(*given):
            prox(*given)
            raise KeyboardInterrupt

        return call

    kernel, solver = (
        mock.patch.object(block, "prox", interrupted(block.prox))
        for block in (KernelBlock, SolverBlock)
    )
    with tempfile.TemporaryDirectory() as folder:
        tracker.save(path := Path(folder, "run.npz"))
        restored.restore(path)
        is_uninterrupted = False
        with kernel, solver, suppress(KeyboardInterrupt, co.StepError):
            inspect.unwrap(co.Tracker.step)(tracker, ticks[2])  # with no comparison to interrupt
            is_uninterrupted = True  # it had no prox in Python
        if is_uninterrupted:
            tracker.restore(path)
    for name, carrier in (("interrupted", tracker), ("restored", restored)):
        with mock.patch.object(Daqp, "solve", autospec=True, side_effect=Daqp.solve) as daqp:
            steps = [carrier.step(values) for values in ticks[1:]]
        found = [case.point(step) for step in steps]
        is_active_set = daqp.called or any(step.is_native and step.prox_iters for step in steps)
        if not np.array_equal(found, points[1:]) and not (
            # Its factors hold the rounding of their past updates, which later ticks may magnify.
            is_active_set and norm(found[0] - points[1]) <= 1e-7 * norm(points[1])
        ):
            yield f"the {name} run differs"


def _from_zero(case, options):
    return {"x0": case.named(np.zeros(case.size) - case.origin), **options}


def main(first, last, family="plain"):
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", co.TrackingWarning)
    notes = {}
    for seed in range(int(first), int(last)):
        for claim in false_claims(seed, family, notes):
            print(f"seed {seed}: {claim}", flush=True)
    print(dict(collections.Counter(notes["outcomes"])))
    ratios = np.array(notes.get("ratios", [np.nan]))
    print(f"One step: a finite bound on {np.isfinite(ratios).mean():.0%} of {len(ratios)} ticks,")
    print(f"in the median {np.median(ratios):.2f} times the error, and over 3 times on ", end="")
    print(f"{(ratios > 3).mean():.0%}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
