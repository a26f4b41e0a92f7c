"""Subclassed, renamed and unknown classes mean what they mean to CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.wraps import Wrap
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.lin_ops import lin_utils
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from numpy.testing import assert_allclose, assert_array_equal

import cvxonline as co
from cvxonline._model import cloning, kinds
from cvxonline._model.affine import AFFINE_RULES
from cvxonline._model.kinks import KINK_RULES
from cvxonline._prox.subproblem import canonical
from cvxonline._smooth.atoms import SMOOTH_RULES
from tests.fixtures.checkpoint_files import rewrite
from tests.fixtures.runs import path, start

GOAL = np.array([3.0, -2, 1])


def subclassed(problem):
    """Give every node of a problem a subclass of its own class, under a misleading name."""
    subclasses = {}
    for node in cloning.nodes(problem):
        cls = type(node)
        node.__class__ = subclasses.setdefault(cls, type(cls)("log", (cls,), {}))
    return problem


def test_every_kind_is_found_in_this_cvxpy():
    assert sorted(kinds._names().values()) == sorted(kinds._EXAMPLES)
    assert {*AFFINE_RULES, *KINK_RULES, *SMOOTH_RULES} <= set(kinds._EXAMPLES)


def mixed():
    x, b = cp.Variable(3, name="x"), cp.Parameter(3, name="b")
    M, z = cp.Parameter(nonneg=True, name="M"), cp.Variable(2, complex=True, name="z")
    gain = cp.sum(cp.log1p(x)) + cp.geo_mean(x + 1, approx=False) - cp.sum_largest(x, 2)
    gain -= cp.sum(cp.huber(x - b, M) + cp.power(x + 1, 4)) + cp.sum(cp.abs(2 * z - 1j))
    cones = [cp.SOC(x[0] + 2, x[1:]), cp.ExpCone(x[0], cp.Constant(1), x[1] + 3)]
    problem = cp.Problem(cp.Maximize(gain), [*cones, cp.diag(x) + np.eye(3) >> 0, cp.sum(x) == 1])
    return problem, lambda k: {"b": GOAL + k, "M": 1 / (1 + k)}


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}], ids=str)
def test_subclasses_of_everything_change_nothing(options, tmp_path):
    (problem, tick), (other, _) = mixed(), mixed()
    plain, odd = co.compile(problem, **options), co.compile(subclassed(other), **options)
    assert_array_equal(path(odd, tick, 0, 3), path(plain, tick, 0, 3))
    assert odd.explain() == plain.explain()
    assert odd.step().violation == plain.step().violation
    assert_allclose(odd.reference()["x"], plain.reference()["x"], atol=1e-7)
    plain.save(tmp_path / "run.npz")
    odd.restore(tmp_path / "run.npz")


def test_a_renamed_class_keeps_its_rule():
    problem, tick = mixed()
    expected = co.compile(problem).explain()
    names = {type(node): type(node).__name__ for node in cloning.nodes(problem)}
    try:
        for cls, name in names.items():
            cls.__name__ = f"{name}Atom"
        kinds._names.cache_clear(), kinds._identified.cache_clear()
        tracker = co.compile(problem)
    finally:
        for cls, name in names.items():
            cls.__name__ = name
    assert tracker.explain() == expected and tracker.step(tick(0)).status == "ok"


class Labelled(cp.Variable):
    pass


def test_a_file_from_before_subclasses_were_told_apart_still_opens(tmp_path):
    def tracker():
        return co.compile(cp.Problem(cp.Minimize(cp.sum_squares(Labelled(3) - GOAL))))

    def as_released(state):
        state["model"]["trees"] = "6ccfc96bb6cf5f3b2667187bb4a62ab4e9eaf4a1420e43f423405ee010c81779"

    tracker().save(tmp_path / "run.npz")
    rewrite(tmp_path / "run.npz", tracker(), as_released)
    tracker().restore(tmp_path / "run.npz")


class DeadZone(Elementwise):
    """pos(|x| - width). It tells CVXPY of its width neither in `get_data` nor in `parameters`."""

    def __init__(self, x, width=0.0):
        self.width = self.cast_to_const(width)
        super().__init__(x)

    def numeric(self, values):
        return np.maximum(abs(values[0]) - self.width.value, 0)

    def sign_from_args(self):
        return True, False

    def is_atom_convex(self):
        return True

    def is_atom_concave(self):
        return False

    def is_incr(self, _):
        return False

    is_decr, _grad = is_incr, None


def dead_zone_rule(atom, args, **_):
    t = cp.Variable(atom.shape)
    return t, [t >= 0, t >= args[0] - atom.width, t >= -args[0] - atom.width]


class Doubled(type(cp.abs(cp.Variable()))):
    """A subclass with a meaning of its own."""

    def numeric(self, values):
        return 2 * abs(values[0])


def doubled_rule(atom, args, **_):
    t = cp.Variable(atom.shape)
    return t, [t >= 2 * args[0], t >= -2 * args[0]]


class Negated(AffAtom):
    def numeric(self, values):
        return -values[0]

    def shape_from_args(self):
        return self.args[0].shape

    def sign_from_args(self):
        return False, False

    def is_incr(self, _):
        return False

    def is_decr(self, _):
        return True

    def graph_implementation(self, args, shape, data=None):
        return lin_utils.neg_expr(args[0]), []


class Definite(Wrap):
    def is_psd(self):
        return True

    is_symmetric = is_hermitian = is_psd


class RSOC(cp.Constraint):
    """|x|^2 <= y z with y and z nonnegative."""

    def __init__(self, x, y, z, constr_id=None):
        self.x, self.y, self.z = args = [cp.Expression.cast_to_const(arg) for arg in (x, y, z)]
        super().__init__(args, constr_id)

    def name(self):
        return f"RSOC({self.x}, {self.y}, {self.z})"

    def is_dcp(self, dpp=False):
        return all(arg.is_affine() for arg in self.args)

    def is_dgp(self, dpp=False):
        return False

    @property
    def residual(self):
        return as_cone(self.x, self.y, self.z).residual


def as_cone(x, y, z):
    return cp.SOC(y + z, cp.hstack([2 * x, y - z]))


class Slack(type(cp.Variable() <= 0)):
    """An inequality that reports its violation in its own way."""

    @property
    def residual(self):
        return np.maximum(self.expr.value, 0)


@pytest.fixture
def registered(monkeypatch):
    monkeypatch.setitem(CANON_METHODS, DeadZone, dead_zone_rule)
    monkeypatch.setitem(CANON_METHODS, Doubled, doubled_rule)
    monkeypatch.setitem(CANON_METHODS, RSOC, lambda _, args, **__: (as_cone(*args), []))


def dead_zone(x, width):
    return cp.pos(cp.abs(x) - width)


# From x and a parameter p: an objective term or a constraint, then the same in known classes.
UNKNOWN = {
    "fixed setting": lambda x, p: [cp.sum(f(x - p, 0.7)) for f in (DeadZone, dead_zone)],
    "moving setting": lambda x, p: [p * cp.sum(f(x, p * p)) for f in (DeadZone, dead_zone)],
    "no variable": lambda x, p: [f(GOAL, p) @ x for f in (DeadZone, dead_zone)],
    "in a constraint": lambda x, p: [cp.sum(f(x, p)) <= 1 for f in (DeadZone, dead_zone)],
    "redefined": lambda x, p: [cp.sum(Doubled(x - p)), 2 * cp.norm1(x - p)],
    "affine": lambda x, p: [cp.sum_squares(y - p) for y in (Negated(x), -x)],
    "affine equality": lambda x, p: [y[0] == p for y in (Negated(x), -x)],
    "claim": lambda x, p: [cp.quad_form(x, f(p * np.eye(3) + 1)) for f in (Definite, cp.psd_wrap)],
    "cone": lambda x, p: [f(x[1:], x[0], p * p / 4) for f in (RSOC, as_cone)],
    "inequality": lambda x, p: [Slack(p * p * x + 1, x[0] / 2), p * p * x + 1 <= x[0] / 2],
    "huber of a constant": lambda x, p: [
        cp.sum_squares(x - y) for y in (cp.huber(GOAL, p), GOAL**2 - dead_zone(GOAL, p) ** 2)
    ],
}


def problem_with(part, x):
    cost = cp.sum_squares(x - GOAL)
    is_term = isinstance(part, cp.Expression)
    return cp.Problem(cp.Minimize(cost + part if is_term else cost), [] if is_term else [part])


@pytest.mark.parametrize("name", UNKNOWN)
def test_an_unknown_class_is_right(name, registered, tmp_path):
    x, p = cp.Variable(3, name="x"), cp.Parameter(nonneg=True, name="p")
    problem, known = (problem_with(part, x) for part in UNKNOWN[name](x, p))
    tracker, steps, optima = co.compile(problem, tol=1e-7), [], []
    for value in (1.5, 0.2):
        steps.append(tracker.step({p: value}))
        optima.append(known.solve(cp.CLARABEL, ignore_dpp=True))
        assert_allclose(steps[-1][x], x.value, atol=2e-4)
        assert_allclose(tracker.reference()[x], x.value, atol=2e-4)
    assert_allclose([step.objective for step in steps], optima, rtol=1e-5, atol=1e-9)
    assert max(step.violation for step in steps) < 1e-6 and tracker.explain()
    tracker.save(tmp_path / "run.npz")
    twin = pickle.loads(pickle.dumps(tracker))
    twin.restore(tmp_path / "run.npz")
    assert_allclose(twin.step()["x"], steps[-1][x], atol=1e-5)


def test_an_unknown_constraint_reports_its_own_violation(registered):
    x = cp.Variable(3)
    problem = problem_with(cone := RSOC(x[1:], x[0], 0.1), x)
    step = co.compile(problem, prox_solver="SCS", prox_iters=2).step()
    assert step.violation == pytest.approx(cone.violation()) and step.violation > 1e-3


def test_two_unknown_atoms_are_two_models(registered, tmp_path):
    x = cp.Variable(3)
    co.compile(problem_with(cp.sum(DeadZone(x)), x)).save(tmp_path / "run.npz")
    with pytest.raises(co.CheckpointError, match="another model"):
        co.compile(problem_with(cp.sum(Doubled(x)), x)).restore(tmp_path / "run.npz")


def test_what_cvxpy_would_ignore_or_cannot_do_is_refused():
    x = cp.Variable(3)
    for part, words in (
        (RSOC(x[1:], x[0], 1), "ignore the constraint RSOC"),
        (cp.sum(DeadZone(x)), "cannot canonicalise"),
        (cp.sum(DeadZone(x, cp.Variable(name="w"))), "DeadZone .* holds w"),
    ):
        with pytest.raises(co.CompileError, match=words):
            co.compile(problem_with(part, x))


@pytest.mark.parametrize("width", [lambda w: w * w, lambda w: w.value], ids=["not DPP", "baked"])
def test_a_rule_that_could_not_follow_its_parameter_is_refused(width, monkeypatch):
    def rule(atom, args, **_):
        return dead_zone_rule(DeadZone(args[0], 2 * width(atom.width)), args)

    monkeypatch.setitem(CANON_METHODS, DeadZone, rule)
    x = cp.Variable(3)
    with pytest.raises(co.CompileError, match="cannot canonicalise"):
        co.compile(problem_with(cp.sum(DeadZone(x, cp.Parameter(value=1.0))), x))


def test_a_parameter_with_its_own_value_property():
    source = [1.0]

    class Computed(cp.Parameter):
        value = property(lambda self: source[0])

    class Stored(cp.Parameter):
        value = property(lambda self: self._value, cp.Parameter.value.fset)

    x, stored = cp.Variable(), Stored()
    tracker = co.compile(cp.Problem(cp.Minimize(cp.square(x - Computed() - stored))))
    assert tracker.step({stored: 2})[x] == pytest.approx(3)
    source[0] = 5.0
    assert tracker.step()[x] == pytest.approx(7) == tracker.reference()[x]


def test_a_private_name_that_is_gone_names_the_tested_versions(monkeypatch):
    problem, tracker, tick = start("DAQP")
    tracker.step(tick(0))
    x = problem.var_dict["x"]
    conic = problem_with(cp.sum_largest(x[:3], 2), x[:3])
    with monkeypatch.context() as patch:
        patch.delattr(cp.Problem, "_construct_chain")
        with pytest.raises(co.Error, match=r"_construct_chain.*tested with CVXPY 1\.9\.4"):
            co.compile(conic)
    with monkeypatch.context() as patch:
        patch.delattr(cp.Problem, "get_problem_data")
        with pytest.raises(co.Error, match=r"get_problem_data.*tested with CVXPY 1\.9\.4"):
            tracker.reference()
    with monkeypatch.context() as patch, pytest.raises(co.CompileError, match=r"_value.*1\.9\.4"):
        patch.setattr(cp.Variable, "value", property(lambda self: vars(self).get("_kept")))
        co.compile(problem)
    del (part := x[0])._orig_key
    with pytest.raises(co.CompileError, match=r"_orig_key.*1\.9\.4"):
        co.compile(cp.Problem(cp.Minimize(cp.square(part))))


@pytest.mark.parametrize("is_reordered", [False, True])
def test_an_untested_cvxpy_is_used_only_if_its_rows_are_read_rightly(is_reordered, monkeypatch):
    x, in_order = cp.Variable(3), canonical._cone_by_cone
    problem = problem_with(cp.norm(x, 3) <= 1, x)
    monkeypatch.setattr(cp, "__version__", "9.0.0")
    monkeypatch.setattr(canonical, "_has_known_layout", canonical._has_known_layout.__wrapped__)
    if is_reordered:
        monkeypatch.setattr(canonical, "_cone_by_cone", lambda rows: np.sort(in_order(rows)))
        with pytest.raises(co.CompileError, match=r"order of a cone's rows.*CVXPY 9\.0\.0"):
            co.compile(problem)
    else:
        assert np.linalg.norm(co.compile(problem).step()[x], 3) == pytest.approx(1)


NEW_IN_1_10 = {
    "rotated cone": lambda x, p: cp.RSOC(x[0], p, x[1:]),
    "huber with a scale": lambda x, p: cp.sum(cp.huber(x[1:], p, x[0])),
    "block": lambda x, p: cp.norm1(cp.block([x, p * GOAL])),
}


@pytest.mark.skipif(not hasattr(cp, "RSOC"), reason="it needs CVXPY 1.10")
@pytest.mark.parametrize("name", NEW_IN_1_10)
def test_a_newer_atom_is_right(name):
    x, p = cp.Variable(3), cp.Parameter(nonneg=True)
    problem = problem_with(NEW_IN_1_10[name](x, p), x)
    tracker = co.compile(problem, tol="auto")
    for value in (1.5, 0.2):
        step = tracker.step({p: value})
        assert step.objective == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)
        assert_allclose(step[x], x.value, atol=2e-4)
