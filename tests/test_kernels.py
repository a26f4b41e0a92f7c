"""Every closed-form kernel against Clarabel, then the cases a solver cannot judge."""

import pickle
from collections import namedtuple
from fractions import Fraction
from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from cvxonline._errors import InfeasibleError, StepError
from cvxonline._prox.kernels import affine, budget, cones, norms, separable
from cvxonline._prox.kernels.affine import AffineSet, Factored
from cvxonline._prox.kernels.budget import Budget
from cvxonline._prox.kernels.cones import SecondOrderCone, SemidefiniteCone
from cvxonline._prox.kernels.norms import (
    Composed,
    CutBall,
    L1Ball,
    L2Ball,
    L2Norm,
    LinfNorm,
    MaxEntry,
)
from cvxonline._prox.kernels.separable import Separable

INF = np.inf

# `build(s)` gives the kernel for x measured in units s times smaller. `model(x)` gives the cost
# and the constraints at s = 1. `steps` is the shape of an array step, if one is allowed.
Case = namedtuple("Case", "shape build model steps")


def frozen(values):
    """Return a read-only array, so that a kernel that edits its input fails."""
    if values is None:
        return None
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


def times(scale, values):
    return None if values is None else frozen(scale * np.asarray(values, dtype=float))


def spread(values, shape):
    """Repeat the values until they fill the shape."""
    return None if values is None else np.resize(np.asarray(values, dtype=float), shape)


def between(lower, vector, upper):
    constraints = []
    for sign, bound in ((-1, lower), (1, upper)):
        if bound is not None and len(finite := np.flatnonzero(np.isfinite(bound))):
            constraints.append(sign * (vector[finite] - np.ravel(bound)[finite]) <= 0)
    return constraints


def separable_case(shape, lower=None, upper=None, hinges=0, kinks=None):
    lower, upper = spread(lower, shape), spread(upper, shape)
    kinks = spread(kinks, (hinges, *shape))
    left = spread([-1, 0, -0.5, 0.2, 0, -2, -0.1], (hinges, *shape)) if hinges else None
    right = spread([1, 0, 0, 0.7, 1, -0.3, 0.1], (hinges, *shape)) if hinges else None

    def model(x):
        cost = 0
        for j in range(hinges):
            gap = x if kinks is None else x - kinks[j]
            cost += cp.sum(cp.maximum(cp.multiply(left[j], gap), cp.multiply(right[j], gap)))
        return cost, between(lower, x.flatten("C"), upper)

    data = (lower, upper, kinks, left, right)
    return Case(shape, lambda s: Separable(*(times(s, part) for part in data)), model, shape)


def budget_case(shape, normal, low, high, **entries):
    inner = separable_case(shape, **entries)
    normal, low, high = spread(normal, shape), spread(low, shape[0]), spread(high, shape[0])

    def build(s):
        part = inner.build(s) if entries else None
        return Budget(part, frozen(normal), times(s, low), times(s, high))

    def model(x):
        cost, constraints = inner.model(x)
        return cost, constraints + between(low, cp.sum(cp.multiply(normal, x), axis=1), high)

    return Case(shape, build, model, shape)


def penalty_case(kind, atom, weight, k=5):
    def model(x):
        return sum(w * atom(x[g]) for g, w in enumerate(weight) if w), []

    return Case((len(weight), k), lambda s: kind(times(s, weight)), model, (len(weight), 1))


def set_case(shape, build, constraints):
    return Case(shape, build, lambda x: (0, constraints(x)), (shape[0], 1))


def in_balls(x, radius):
    return between(None, cp.norm(x, 2, axis=1), np.array(radius))


def ball_case(radius):
    shape = (len(radius), 4)
    return set_case(shape, lambda s: L2Ball(times(s, radius)), lambda x: in_balls(x, radius))


def l1_ball_case(radius):
    scale = spread([1, 2, 0, 0.5, 1, 1], (len(radius), 5))
    return set_case(
        scale.shape,
        lambda s: L1Ball(times(s, radius), frozen(scale)),
        lambda x: between(None, cp.sum(cp.multiply(scale, cp.abs(x)), axis=1), radius),
    )


def cut_ball_case(k):
    radius = [1, 1, 1, 0.5, 0, INF, 2, 1]
    lower = [0, 0.6, -INF, 0.2, -1, -0.5, -INF, -3]
    upper = [0.5, INF, -0.7, 0.2, 1, 0.5, INF, 3]
    return set_case(
        (len(radius), k),
        lambda s: CutBall(times(s, radius), times(s, lower), times(s, upper)),
        lambda x: in_balls(x, radius) + between(lower, x[:, 0], upper),
    )


def cone_case(slope):
    return set_case(
        (len(slope), 4),
        lambda s: SecondOrderCone(frozen(slope)),
        lambda x: [cp.norm(x[:, 1:], 2, axis=1) <= cp.multiply(slope, x[:, 0])],
    )


def semidefinite_case(groups):
    def model(x):
        rows = x.flatten("C").reshape((3 * groups, 3), "C")
        blocks = [rows[3 * g : 3 * g + 3] for g in range(groups)]
        return 0, [block + block.T >> 0 for block in blocks]

    return Case((groups, 3, 3), lambda s: SemidefiniteCone(), model, None)


def affine_case(rows, rank, columns, form=frozen):
    rng = np.random.default_rng(0)
    basis = rng.standard_normal((rank, columns)) * (rng.random((rank, columns)) < 0.7)
    point = rng.standard_normal(columns)
    matrix = rng.standard_normal((rows, rank)) @ basis * spread([1e-6, 1, 1e6, 1], (rows, 1))
    if rows > rank:
        matrix[-1] = 0
    return Case(
        (columns,),
        lambda s: AffineSet(Factored(form(matrix)), times(s, matrix @ point)),
        lambda x: (0, [basis @ x == basis @ point] if rank else []),
        None,
    )


def composed_case(first, second):
    def model(x):
        (cost, constraints), (more, others) = first.model(x), second.model(x)
        return cost + more, constraints + others

    shape = first.shape
    return Case(shape, lambda s: Composed(first.build(s), second.build(s)), model, (shape[0], 1))


def l1_case(shape):
    ones = np.ones((1, *shape))
    return Case(
        shape,
        lambda s: Separable(None, None, None, times(-0.3 * s, ones), times(0.3 * s, ones)),
        lambda x: (0.3 * cp.sum(cp.abs(x)), []),
        shape,
    )


BOX = {"lower": [-1, -INF, 0, 0.5, -INF], "upper": [1, 0.3, INF, 0.5, INF]}
KINKS = [0.5, -1, 0, 0.5, 0.5, 2, 0, 0.5]
MIXED = [1, -2, 0, 0.5, 1, -1, 3]

CASES = {
    "nothing": separable_case((3,)),
    "box": separable_case((10,), **BOX),
    "l1": l1_case((6,)),
    "hinge in a box": separable_case((3, 5), hinges=1, **BOX),
    "shifted hinge": separable_case((9,), hinges=1, kinks=KINKS),
    "two hinges at zero": separable_case((9,), hinges=2),
    "two kinks": separable_case((3, 5), hinges=2, kinks=KINKS, **BOX),
    "four kinks": separable_case((3, 5), hinges=4, kinks=KINKS, upper=1.5),
    "simplex": budget_case((1, 8), 1, 1, 1, lower=0),
    "capped simplices": budget_case((4, 5), 1, [1, 0.9, 0, 2.5], [1, 1, 0, 3], lower=0, upper=0.5),
    "half-space": budget_case((1, 7), MIXED, None, -0.5),
    "slabs": budget_case((5, 4), MIXED, [-1, 2, -INF, 1, -INF], [1, 2, 0, INF, INF]),
    "zero normal": budget_case((2, 3), [0, 0, 0, 1, 1, 1], 0, None),
    "turnover": budget_case((1, 10), MIXED, 1, 1, hinges=2, kinks=KINKS, **BOX),
    "l1 budgets": budget_case((3, 5), MIXED, [0, 1, -2], [0, 4, -1], hinges=1),
    "l2": penalty_case(L2Norm, cp.norm, [1.5]),
    "l2 groups": penalty_case(L2Norm, cp.norm, [1, 0, 3, 0.2]),
    "linf": penalty_case(LinfNorm, cp.norm_inf, [1, 0, 8, 0.2]),
    "max": penalty_case(MaxEntry, cp.max, [1, 0, 8, 0.2]),
    "l2 ball": ball_case([2]),
    "l2 balls": ball_case([1, 0, INF, 3]),
    "l1 ball": l1_ball_case([2]),
    "l1 balls": l1_ball_case([1, 0, INF, 3]),
    "cut disc": cut_ball_case(2),
    "cut ball": cut_ball_case(4),
    "cones": cone_case([1, 0, 0.3, 4, 1, 0, 2]),
    "semidefinite": semidefinite_case(1),
    "semidefinite blocks": semidefinite_case(3),
    "affine": affine_case(3, 3, 7),
    "affine, dependent": affine_case(5, 2, 7),
    "affine, tall": affine_case(9, 4, 4, sp.csc_array),
    "affine, zero": affine_case(2, 0, 3),
    "sparse group": composed_case(l1_case((2, 5)), penalty_case(L2Norm, cp.norm, [1, 0.2])),
    "orthant, then ball": composed_case(separable_case((2, 5), lower=0), l1_ball_case([1, 2])),
}


def prox(kernel, y, step=1.0, memory=None):
    return kernel.prox(frozen(y), step, memory, None, None)[0]


def check_against_clarabel(case):
    rng = np.random.default_rng(1)
    shape = case.shape
    trials = [
        (2 * rng.standard_normal(shape), 0.3),
        (np.asfortranarray(rng.standard_normal(shape)), 2.0),
        (rng.integers(-2, 3, shape) / 2, 1.0),
        (np.zeros(shape), 0.05),
        (2 * rng.standard_normal(shape), rng.uniform(0.1, 2, case.steps)),
    ]
    kernels = {scale: case.build(scale) for scale in (1.0, 1e-6, 1e6)}
    memory = None
    for y, step in trials:
        x = cp.Variable(shape)
        cost, constraints = case.model(x)
        total = cost + cp.sum_squares(cp.multiply((2 * step) ** -0.5, x - y).flatten("C"))
        problem = cp.Problem(cp.Minimize(total), constraints)
        problem.solve("CLARABEL", canon_backend="SCIPY", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        solved, best = x.value, total.value

        # Clarabel's point is good only to the root of its gap, so the value is the sharp test.
        x.value = ours = prox(kernels[1.0], y, step)
        assert ours.shape == shape
        np.testing.assert_allclose(ours, solved, rtol=0, atol=3e-4)
        assert total.value <= best + 1e-7 * (1 + abs(best))
        assert all(np.max(constraint.violation()) <= 1e-12 for constraint in constraints)

        for scale, kernel in kernels.items():
            point, memory, *rest = kernel.prox(frozen(scale * y), step, memory, None, None)
            np.testing.assert_allclose(point / scale, ours, rtol=0, atol=1e-11)
            assert rest == [0, 0.0, False]


@pytest.mark.parametrize("name", CASES)
def test_kernel_matches_clarabel(name):
    check_against_clarabel(CASES[name])


@pytest.mark.parametrize("name", ["l2 groups", "simplex", "cut disc"])
@pytest.mark.parametrize("factor", [0.999, 1.001])
def test_checker_catches_slightly_wrong_data(name, factor):
    case = CASES[name]
    with pytest.raises(AssertionError):
        check_against_clarabel(case._replace(build=lambda s: case.build(factor * s)))


def test_every_kernel_has_a_case():
    modules = (affine, budget, cones, norms, separable)
    members = [member for module in modules for member in vars(module).values()]
    kinds = {kind for kind in members if isinstance(kind, type) and hasattr(kind, "prox")}
    assert kinds - {norms.Kernel} == {type(case.build(1.0)) for case in CASES.values()}


@pytest.mark.parametrize("name", CASES)
def test_kernel_pickles_and_never_turns_nan_into_a_point(name):
    case = CASES[name]
    kernel, y = case.build(1.0), np.ones(case.shape)
    assert np.array_equal(prox(pickle.loads(pickle.dumps(kernel)), y), prox(kernel, y))
    try:
        assert np.isnan(prox(kernel, np.nan * y)).any()
    except StepError:
        assert isinstance(kernel, SemidefiniteCone)


def box(lower, upper):
    return Separable(frozen(lower), frozen(upper), None, None, None)


def pair_budget(part, low, high, normal=1, groups=1):
    return Budget(part, spread(normal, (groups, 2)), spread(low, groups), spread(high, groups))


@pytest.mark.parametrize("s", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize(
    "attempt",
    [
        lambda s: box([0, s * (1 + 1e-9)], [s, s]),
        lambda s: box([0, INF], None),
        lambda s: box(None, [0, -INF]),
        lambda s: box([INF], [INF]),
        lambda s: pair_budget(None, 2 * s, s),
        lambda s: pair_budget(None, INF, INF),
        lambda s: pair_budget(None, None, [s, -INF], groups=2),
        lambda s: prox(pair_budget(None, s, s, normal=0), [[1, 2]]),
        lambda s: prox(pair_budget(box([[0, 0]], [[s, s]]), s * (2 + 1e-9), None), [[1, 2]]),
        lambda s: L2Ball(frozen([s, -s])),
        lambda s: L1Ball(frozen([-s]), np.ones((1, 2))),
        lambda s: CutBall(frozen([-s]), frozen([-INF]), frozen([INF])),
        lambda s: CutBall(frozen([s]), frozen([1.001 * s]), frozen([INF])),
        lambda s: CutBall(frozen([s]), frozen([0.5 * s]), frozen([0])),
        lambda s: AffineSet(Factored(frozen([[1, 1], [2, 2]])), frozen([s, s * (2 + 1e-8)])),
        lambda s: AffineSet(Factored(frozen([[1, 1], [0, 0]])), frozen([1, s])),
    ],
)
def test_empty_set_raises(attempt, s):
    with pytest.raises(InfeasibleError):
        attempt(s)


def test_set_that_is_empty_only_by_rounding_is_a_point():
    assert prox(box([0.1 + 0.2], [0.3]), [5]) == 0.3
    caps = np.full((1, 49), 1 / 49)
    full = Budget(box(0 * caps, caps), np.ones((1, 49)), frozen([1 + 4e-16]), None)
    assert np.array_equal(prox(full, np.linspace(-3, 3, 49)[None]), caps)
    pole = CutBall(frozen([0.3]), frozen([-1]), frozen([-0.1 - 0.2]))
    assert np.array_equal(prox(pole, [[1, 1]]), [[-0.3, 0]])


def test_entries_land_exactly_on_kinks():
    kinks, ones = frozen([[0.1, 0.7], [0.7, 0.1]]), np.ones((2, 2))
    assert list(prox(Separable(None, None, kinks, -ones, ones), [1.1, -0.3], 0.3)) == [0.7, 0.1]


def test_cut_ball_keeps_its_digits_near_a_pole():
    x = prox(CutBall(frozen([1]), frozen([0]), frozen([2])), [[2, 2e-9]])
    np.testing.assert_allclose(x, [[1, 1e-9]], rtol=1e-14)


@pytest.mark.parametrize("groups", [1, 3])
def test_budget_holds_when_y_dwarfs_the_set(groups):
    ones = np.ones((groups, 6))
    simplex = Budget(box(0 * ones, None), ones, ones[:, 0], ones[:, 0])
    for offset in (1e6, -1e12, 1e18):
        x = prox(simplex, offset + np.linspace(0, 0.5, 6) * ones)
        np.testing.assert_allclose(x.sum(axis=1), 1, rtol=1e-12)


@pytest.mark.parametrize("name", ["simplex", "turnover", "slabs", "l1 budgets"])
def test_budget_needs_no_search_under_slow_drift(name, monkeypatch):
    kernel, rng = CASES[name].build(1.0), np.random.default_rng(2)
    y, speed = 2 * rng.standard_normal((2, *CASES[name].shape))
    memory = kernel.prox(y, 0.2, None, None, None)[1]
    monkeypatch.setattr(budget, "search", None)
    for tick in range(50):
        memory = kernel.prox(y + 0.002 * tick * speed, 0.2, memory, None, None)[1]


def exact_budget(y, step, normal, low, high, lower, upper, kinks, left, right):
    """Return one group's prox in rational arithmetic, or None if its set is empty."""

    def rational(values):
        return np.vectorize(lambda v: Fraction(np.clip(v, -1e60, 1e60)), otypes=[object])(values)

    y, step, normal, lower, upper = map(rational, (y, step, normal, lower, upper))
    kinks, left, right, (low, high) = map(rational, (kinks, left, right, [low, high]))
    entries, bends = [], {Fraction(0)}
    for i in range(len(y)):
        hinges = list(zip(kinks[:, i], left[:, i], right[:, i]))
        edges = sorted({lower[i], upper[i], *(k for k in kinks[:, i] if lower[i] < k < upper[i])})
        pieces = [
            (a, b, step[i] * sum(r if k <= a else s for k, s, r in hinges))
            for a, b in pairwise(edges)
        ]
        entries.append(pieces)
        if normal[i]:
            bends |= {(y[i] - e - m) / (step[i] * normal[i]) for *ends, m in pieces for e in ends}

    def point(t):
        z = y - t * step * normal
        moved = [sum(min(max(v - m, a), b) - a for a, b, m in p) for v, p in zip(z, entries)]
        return lower + np.array(moved, dtype=object)

    start = point(0)
    target = min(max(normal @ start, low), high)
    if target == normal @ start:
        return start.astype(float)
    sign = 1 if normal @ start > target else -1
    for t in sorted((t for t in bends if sign * t > 0), key=abs):
        end = point(t)
        if sign * (normal @ end - target) <= 0:
            share = (target - normal @ start) / (normal @ (end - start))
            return (start + share * (end - start)).astype(float)
        start = end
    return None


def fuzz_budget(seed):
    """Halves make ties, flat pieces and one-point sets common, and keep feasibility exact."""
    rng = np.random.default_rng(seed)
    groups, k, m = rng.choice([1, 1, 3]), rng.integers(1, 7), rng.integers(1, 4)
    shape, unit = (groups, k), 2.0 ** rng.choice([-20, 0, 20])

    def halves(shape):
        return unit * rng.integers(-4, 5, shape) / 2

    def widths(shape):
        return unit * rng.choice(
            [0, 0.5, 1, 3, 2**30, INF], shape, p=[0.2, 0.3, 0.2, 0.1, 0.1, 0.1]
        )

    centre, kinks = halves(shape), halves((m, *shape)) * rng.integers(2)
    lower, upper = centre - widths(shape), centre + widths(shape)
    left, right = np.sort(halves((2, m, *shape)), axis=0) * rng.integers(2)
    normal = rng.integers(-2, 3, shape) * 2.0 ** rng.choice([-20, 0, 20])
    size = np.abs(normal).max() or 1.0
    total = np.vecdot(normal, centre) + size * halves(groups)
    slab = rng.random(groups) < 0.5
    low, high = total + size * np.where(slab, [-widths(groups), widths(groups)], 0)
    hinges = (kinks if kinks.any() else None, left, right) if np.any([left, right]) else [None] * 3
    kernel = Budget(Separable(lower, upper, *hinges), normal, low, high)

    memory = (rng.standard_normal(groups) * unit / size * rng.choice([0, 1, 1e12]),)
    y = halves(shape)
    for _ in range(3):
        step = rng.uniform(0.1, 3, shape) if rng.random() < 0.3 else float(rng.choice([1, 0.3]))
        steps = step * np.ones(shape)
        by_group = zip(y, steps, normal, low, high, lower, upper)
        expected = [
            exact_budget(*data, kinks[:, g], left[:, g], right[:, g])
            for g, data in enumerate(by_group)
        ]
        if any(row is None for row in expected):
            with pytest.raises(InfeasibleError):
                prox(kernel, y, step, memory)
            return
        x, memory, *_ = kernel.prox(y, step, memory, None, None)
        np.testing.assert_allclose(x, expected, rtol=0, atol=1e-11 * unit, err_msg=f"seed {seed}")
        assert (lower <= x).all() and (x <= upper).all()
        y = y + unit * rng.choice([0.01, 3]) * rng.standard_normal(shape)


def test_budget_matches_rational_arithmetic():
    for seed in range(150):
        fuzz_budget(seed)


def differences(n):
    return sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)


def grid_flows(n):
    along, eye = differences(n), sp.eye_array(n)
    return sp.vstack([sp.kron(along, eye), sp.kron(eye, along)]).T


LARGE = {
    "chain": lambda: differences(100_000),
    "dependent rows": lambda: grid_flows(30),
    "tall": lambda: grid_flows(30).T,
    "full row": lambda: sp.vstack([differences(20_000), np.ones((1, 20_000))]),
    "full column": lambda: sp.hstack([sp.eye_array(20_000), np.ones((20_000, 1))]),
}


@pytest.mark.parametrize("name", LARGE)
def test_large_sparse_projection_removes_a_combination_of_rows(name):
    rng, matrix = np.random.default_rng(3), LARGE[name]()
    point = rng.standard_normal(matrix.shape[1])
    y = point + matrix.T @ rng.standard_normal(matrix.shape[0])
    matrix = sp.diags_array(10 ** rng.uniform(-6, 6, matrix.shape[0])) @ matrix
    factored = pickle.loads(pickle.dumps(Factored(matrix)))
    for scale in (1e-6, 1e6):
        x = prox(AffineSet(factored, scale * (matrix @ point)), scale * y)
        np.testing.assert_allclose(x / scale, point, rtol=0, atol=1e-9)


def test_rounding_in_a_long_sum_is_not_a_conflict():
    n = 100_000
    factored = Factored(sp.csr_array(np.ones((1, n))))
    for total in (1, 0.7, 3e4):
        x = prox(AffineSet(factored, frozen([total])), np.zeros(n))
        np.testing.assert_allclose(x, total / n, rtol=1e-10)


def test_large_sparse_system_tells_a_conflict_from_bad_conditioning():
    flows = grid_flows(30)
    with pytest.raises(InfeasibleError):
        prox(AffineSet(Factored(flows), np.full(900, 1e-6)), np.ones(flows.shape[1]))
    n = 50_000
    straight = AffineSet(Factored(differences(n - 1) @ differences(n)), np.zeros(n - 2))
    with pytest.raises(StepError, match="too close to dependent"):
        prox(straight, np.sin(np.linspace(0, 3, n)))
