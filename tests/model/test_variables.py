"""Variable attributes, complex problems, nested problems and constraint classes, against CVXPY."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxonline as co
from cvxonline._model.internals import all_parameters
from tests.oracle import dense
from tests.rule_checks import Leaves, check_solves, compiled, draw, put

PATTERN = ([2, 0, 1, 0], [1, 2, 0, 0])
SIGNS = [{name: True} for name in ("nonneg", "nonpos", "pos", "neg")]
STRUCTURES = [{name: True} for name in ("symmetric", "PSD", "NSD", "diag", "hermitian")]
ATTRIBUTES = [
    *(((3, 3), one) for one in SIGNS + STRUCTURES),
    *(((2, 3, 3), {name: True}) for name in ("symmetric", "PSD", "nonneg", "complex")),
    *(((1, 1), one) for one in STRUCTURES[:4]),
    ((), {"nonneg": True}),
    ((3,), {"imag": True}),
    ((3,), {"bounds": [np.array([0, -np.inf, 0.5]), np.array([np.inf, -0.5, 0.5])]}),
    ((3, 3), {"bounds": [None, 0.2], "nonneg": True}),
    ((3, 3), {"symmetric": True, "nonneg": True}),
    ((3, 3), {"PSD": True, "bounds": [-0.1, 0.4]}),
    ((3, 3), {"PSD": True, "complex": True}),
    ((3, 3), {"diag": True, "nonneg": True}),
    ((3, 3), {"sparsity": PATTERN}),
    ((3, 3), {"sparsity": PATTERN, "nonneg": True}),
    ((3, 3), {"sparsity": PATTERN, "bounds": [-0.1, 0.2]}),
    ((3, 3), {"sparsity": PATTERN, "complex": True}),
    ((3, 3, 3), {"sparsity": (*PATTERN, [0, 1, 2, 2])}),
    ((4,), {"sparsity": ([3, 1],)}),
]


@pytest.mark.parametrize(("shape", "attributes"), ATTRIBUTES, ids=str)
def test_attributes_and_the_format_of_the_value(shape, attributes):
    if "sparsity" in attributes and len(shape) > 2:
        pytest.importorskip("scipy", minversion="1.15")  # sparse arrays of three dimensions
    s = Leaves()
    X = cp.Variable(shape, **attributes)
    target = s.complex(*shape) if X.is_complex() else s.c(*shape)
    cost = cp.sum_squares(cp.multiply(s.positive(*shape), X) - target)
    problem = cp.Problem(cp.Minimize(cost))
    check_solves(problem)

    def value():
        return X.value_sparse if "sparsity" in attributes else X.value

    theirs = value()
    compiled(cost, steps=300)[1].step()
    assert sp.issparse(value()) == sp.issparse(theirs)
    assert (value().shape, value().dtype) == (theirs.shape, theirs.dtype)
    np.testing.assert_allclose(dense(value()), dense(theirs), atol=1e-3)


@pytest.mark.parametrize("structure", ["symmetric", "diag"])
def test_a_complex_variable_keeps_its_structure(structure):
    target = Leaves().complex(3, 3)
    Z = cp.Variable((3, 3), complex=True, **{structure: True})
    tracker = compiled(cp.sum_squares(Z - target))[1]
    nearest = (target + target.T) / 2 if structure == "symmetric" else np.diag(np.diag(target))
    np.testing.assert_allclose(tracker.step()[Z], nearest, atol=1e-9)
    np.testing.assert_allclose(tracker.reference()[Z], nearest, atol=1e-6)


def test_bounds_follow_their_parameters():
    low, width = cp.Parameter(3), cp.Parameter(nonneg=True)
    x = cp.Variable(3, bounds=[low, low + width])
    tracker = compiled(cp.sum_squares(x))[1]
    np.testing.assert_allclose(tracker.step({low: [1, -3, -1], width: 2})[x], [1, -1, 0])
    np.testing.assert_allclose(tracker.step({width: np.inf})[x], [1, 0, 0])


def test_leaves_may_share_a_name():
    x, y = cp.Variable(name="x"), cp.Variable(name="x")
    a, b = cp.Parameter(name="a"), cp.Parameter(name="a")
    tracker = compiled((x - a) ** 2 + (y - b) ** 2)[1]
    step = tracker.step({a: 1, b: 2})
    assert (step[x], step[y]) == pytest.approx((1, 2))
    with pytest.raises(KeyError, match="More than one variable"):
        step["x"]
    with pytest.raises(co.ParameterError, match="More than one parameter"):
        tracker.step({"a": 1})


def _support(s):
    z = s.v(4)
    return cp.suppfunc(z, [cp.norm(z) <= 0.5, z >= -0.1])


def _hermitian(s):
    return s.v(3, 3, hermitian=True)


# Each gives terms and constraints, beside a sum of squares that makes the minimiser unique.
PROBLEMS = {
    "complex lasso": lambda s: [cp.norm1(s.p(3, 2, complex=True) @ s.v(2, complex=True) - 1j)],
    "complex norms": lambda s: [
        cp.norm(Z := s.v(2, 3, complex=True), "nuc") / 2,
        cp.sigma_max(Z) <= 1,
    ],
    "complex pnorm": lambda s: [cp.pnorm(z := s.v(3, complex=True), 3), cp.abs(z) <= 0.4],
    "complex equality": lambda s: [s.complex(2, 3) @ s.v(3, complex=True) == s.p(2, complex=True)],
    "real equals complex": lambda s: [s.v(2, complex=True) == s.v(2), s.v(2, imag=True) == 1j],
    "complex cone": lambda s: [cp.SOC(s.v(2), s.v(3, 2, complex=True) - 1j)],
    "complex quad_form": lambda s: [cp.quad_form(s.v(3, complex=True), s.p(3, 3, PSD=True)) <= 1],
    "real in a complex form": lambda s: [cp.quad_form(s.x, (R := s.complex(4, 4)) @ R.conj().T)],
    "complex matrix_frac": lambda s: [cp.matrix_frac(s.v(3, complex=True), _hermitian(s))],
    "density matrix": lambda s: [(H := _hermitian(s)) >> 0, cp.real(cp.trace(H)) == 1],
    "complex inequality": lambda s: [_hermitian(s) << s.p(3, 3, hermitian=True)],
    "eigenvalues": lambda s: [cp.lambda_max(H := _hermitian(s)), cp.lambda_sum_largest(H, 2)],
    "complex log_det": lambda s: [-cp.log_det(_hermitian(s))],
    "block of a PSD matrix": lambda s: [cp.lambda_max(s.v(3, 3, PSD=True)[:2, 1:])],
    "nonnegative PSD": lambda s: [cp.sum(cp.xexp(s.v(2, 2, PSD=True, nonneg=True))) <= 1],
    "indicator": lambda s: [2 * cp.transforms.indicator([s.x >= s.c(4), cp.sum(s.x) <= 9])],
    "perspective": lambda s: [cp.perspective(cp.sum_squares(s.x) + 1, s.v(pos=True))],
    "perspective, parameters": lambda s: [
        cp.perspective(cp.log_sum_exp(s.p(3, 4) @ s.x - s.p(3)) - s.p(pos=True) - 3, s.v(pos=True))
    ],
    "suppfunc": lambda s: [_support(s)(s.x)],
}


def _problem(parts, rng):
    terms = [part for part in parts if isinstance(part, cp.Expression)]
    constraints = [part for part in parts if isinstance(part, cp.Constraint)]
    for v in cp.Problem(cp.Minimize(sum(terms)), constraints).variables():
        terms.append(cp.sum_squares(v - draw(cp.Variable(v.shape, complex=v.is_complex()), rng)))
    return cp.Problem(cp.Minimize(sum(terms)), constraints)


@pytest.mark.parametrize("name", PROBLEMS)
def test_reaches_the_answer_of_cvxpy(name):
    rng = np.random.default_rng(0)
    problem = _problem(PROBLEMS[name](Leaves()), rng)
    check_solves(problem, {p: draw(p, rng) for p in all_parameters(problem)})


@pytest.mark.parametrize("seed", range(3))
def test_rounding_is_not_a_constraint(seed):
    s = Leaves()
    U = np.linalg.qr(s.complex(3 + seed, 3 + seed))[0]
    A, H = U * s.positive(3 + seed) @ U.conj().T, s.v(3 + seed, 3 + seed, hermitian=True)
    target = draw(H, s.rng)
    constraints = [cp.trace(A @ H) == 1, 0.1 * s.t + 0.2 * s.t - 0.3 * s.t <= 0]
    step = compiled(cp.sum_squares(H - target) + (s.t - 1) ** 2, constraints)[1].step()
    nearest = target + (1 - np.vdot(A, target)) / np.vdot(A, A) * A
    np.testing.assert_allclose(step[H], nearest, atol=1e-7)
    assert step[s.t] == pytest.approx(1)


def test_partial_optimize():
    x, y, cap = cp.Variable(3), cp.Variable(3), cp.Parameter()
    inner = cp.Problem(cp.Minimize(cp.sum_squares(y - x)), [y <= cap])
    distance = cp.transforms.partial_optimize.partial_optimize(inner, [y])
    tracker = compiled(distance + cp.sum_squares(x - [0, 2, 4]), steps=200)[1]
    np.testing.assert_allclose(tracker.step({cap: 1})[x], [0, 1.5, 2.5], atol=1e-6)
    np.testing.assert_allclose(tracker.step({cap: 2})[x], [0, 2, 3], atol=1e-6)


def test_a_parameter_in_a_support_function_moves():
    x, z, centre = cp.Variable(2), cp.Variable(2), cp.Parameter(2, value=np.zeros(2))
    tracker = compiled(cp.suppfunc(z, [cp.abs(z) <= 9])(x - centre) + cp.sum_squares(x))[1]
    np.testing.assert_allclose(tracker.step({centre: [1, -2]})[x], [1, -2], atol=1e-4)
    np.testing.assert_allclose(tracker.reference()[x], [1, -2], atol=1e-6)


@pytest.mark.parametrize(
    "outer",
    [
        lambda q: q,
        lambda q: cp.maximum(q, 0),
        lambda q: (q + cp.pos(q)) / 2,
        lambda q: cp.cumsum(cp.hstack([q, q]))[0],
    ],
)
def test_the_reference_follows_the_matrix_of_a_quadratic_form(outer):
    x, P = cp.Variable(2), cp.Parameter((2, 2), PSD=True)
    tracker = compiled(outer(cp.quad_form(x, P)) - cp.sum(x))[1]
    for size in (1, 4):
        tracker.step({P: size * np.eye(2)})
        np.testing.assert_allclose(tracker.reference()[x], 0.5 / size, atol=1e-4)


EXACT = {
    "inequality": lambda s: cp.abs(s.X) <= s.p(4),
    "equality": lambda s: s.x == s.p(4),
    "zero": lambda s: cp.Zero(s.X - 1),
    "nonneg": lambda s: cp.NonNeg(s.x),
    "nonpos": lambda s: cp.NonPos(s.x),
    "cone": lambda s: cp.SOC(s.t, s.x),
    "cones in columns": lambda s: cp.SOC(s.x, s.X),
    "cones in rows": lambda s: cp.SOC(s.x[:3] - 3, s.X, axis=1),
    "semidefinite": lambda s: s.S >> np.eye(3),
    "semidefinite, batched": lambda s: cp.PSD(s.T[:, :, :3]),
    "complex equality": lambda s: s.v(3, complex=True) == 1j,
}
ABOVE = {
    "exponential": lambda s: cp.ExpCone(s.t, s.v(), s.v()),
    "power": lambda s: cp.PowCone3D(s.t, s.v(), s.v(), 0.3),
    "power, many": lambda s: cp.PowConeND(s.x, s.t, np.array([0.125, 0.125, 0.25, 0.5])),
    "relative entropy": lambda s: cp.RelEntrConeQuad(s.v(1), s.v(1), s.v(1), 3, 3),
}


@pytest.mark.parametrize("name", [*EXACT, *ABOVE])
def test_violation(name):
    rng = np.random.default_rng(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        constraint = (EXACT | ABOVE)[name](Leaves())
        problem, tracker = compiled(0, [constraint])
        model = tracker._plan.model
        for low in (None, None, None, 0.1, 0.1, 0.1):
            for leaf in problem.variables() + problem.parameters():
                put(leaf, draw(leaf, rng, low))
            x = model.layout.pack([v.value for v in problem.variables()])
            ours, theirs = model.violation(x, tracker._now().data), np.max(abs(constraint.residual))
            if name in EXACT:
                assert ours == pytest.approx(theirs)
            else:
                assert theirs - 1e-4 <= ours <= 8 * theirs + 1e-4
