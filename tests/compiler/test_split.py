"""The objective's terms add up to it, and what cannot be tracked is refused by name."""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxonline as co
from cvxonline._model.kinks import KINK_RULES
from cvxonline._smooth.atoms import SMOOTH_RULES
from tests.rule_checks import Leaves, check_solves, compiled, draw, kinds_in, put, value_of

# Each has both a smooth and a nonsmooth part. Its minimiser is unique.
MIXED = {
    "sum": lambda s: cp.sum_squares(s.x - s.p(4)) + cp.norm1(s.x) + 3,
    "signs": lambda s: -(-cp.sum_squares(s.x - 1) - (cp.norm1(s.x) - s.p())),
    "weights": lambda s: (
        s.p(pos=True) * (2 * (cp.sum_squares(s.x - 1) + cp.norm(s.x)) + s.x[0]) / 3
    ),
    "negative weight": lambda s: s.p(neg=True) * (cp.min(s.x) - cp.sum_squares(s.x - s.c(4))),
    "quotient": lambda s: (cp.sum_squares(s.x - 2) + cp.max(s.x)) / s.p(pos=True),
    "sum of a sum": lambda s: cp.sum(cp.square(s.X - s.p(3, 4)) + cp.abs(s.X[0]) / 4 + 1),
    "scalar in a sum": lambda s: cp.sum(cp.square(s.x - 2) + cp.norm(s.x) / 4),
    "inner product": lambda s: s.p(4, pos=True) @ (cp.square(s.x - 1) + cp.pos(s.x)),
    "mean": lambda s: cp.mean(cp.sum(cp.square(s.X - 1) + cp.abs(s.X), axis=0)),
    "stack": lambda s: 2 * cp.sum(cp.hstack([cp.square(s.x - 1), cp.norm1(s.x), s.p(2)])),
    "entry": lambda s: (cp.sum_squares(s.x - 1) + cp.abs(s.x))[1],
    "trace": lambda s: cp.trace(cp.diag(cp.square(s.x - 1) + cp.abs(s.x))),
    "one by one": lambda s: cp.reshape(cp.norm1(s.x), (1, 1), order="C") + cp.sum_squares(s.x - 1),
    "shared": lambda s: (q := cp.sum_squares(s.x - 1)) + cp.maximum(q, 3) / 9 + cp.norm1(s.x) + q,
    "real part": lambda s: cp.real(
        cp.sum_squares(z := s.v(2, complex=True)) + s.complex(2) @ z + cp.norm1(z) / 4
    ),
}


@pytest.mark.parametrize("maximise", [False, True])
@pytest.mark.parametrize("name", MIXED)
def test_g_and_h_add_up_to_the_objective(name, maximise):
    cost, rng = MIXED[name](Leaves()), np.random.default_rng(0)
    problem = cp.Problem(cp.Maximize(-cost) if maximise else cp.Minimize(cost))
    tracker = co.compile(problem)
    assert not tracker.smooth.is_affine() and not tracker.nonsmooth.is_affine()
    assert tracker.smooth.is_convex() and tracker.nonsmooth.is_convex()
    for leaf in problem.variables() + problem.parameters():
        put(leaf, draw(leaf, rng))
    assert value_of(tracker.smooth) + value_of(tracker.nonsmooth) == pytest.approx(value_of(cost))
    check_solves(problem)


x, w = cp.Variable(3, name="x"), cp.Parameter(name="w")
REFUSED = {
    "log(x[0]) is concave": lambda: (cp.sum_squares(x) + cp.log(x[0]), []),
    "x[0] * x[1] is neither": lambda: (cp.norm1(x) + cp.exp(x[0] * x[1]), []),
    "declare the sign (nonneg=True, PSD=True) of 'w'": lambda: (w * cp.norm1(x), []),
    "1.0 <= norm1(x) is not convex": lambda: (x[0], [x <= 1, cp.norm1(x) >= 1]),
    "1.0 <= norm1(x) is not convex by": lambda: (cp.transforms.indicator([cp.norm1(x) >= 1]), []),
    "'n' is integer": lambda: (cp.Variable(integer=True, name="n"), []),
    "'b' is integer or boolean": lambda: (cp.sum(cp.Variable(2, boolean=[(0,)], name="b")), []),
    "makes an integer problem": lambda: (x[0], [cp.FiniteSet(x, [1, 2])]),
    "'H' has a sign or bounds": lambda: (
        cp.norm1(cp.Variable((2, 2), hermitian=True, nonneg=True, name="H")),
        [],
    ),
    "'a' in": lambda: (x[2], [cp.PowCone3D(*x, cp.Parameter(name="a", value=0.5))]),
    "'c' in": lambda: (
        cp.perspective(cp.Parameter(name="c", pos=True) * cp.exp(x[0]), cp.Variable(nonneg=True)),
        [],
    ),
}


@pytest.mark.parametrize("wording", REFUSED)
def test_a_refusal_names_the_smallest_culprit(wording):
    with pytest.raises(co.CompileError, match=re.escape(wording)):
        compiled(*REFUSED[wording]())


def documented_rows():
    """Yield (expression, side) from the tables of the page on atoms."""
    page = (Path(__file__).parents[2] / "docs" / "atoms.md").read_text("utf-8")
    for examples, side in re.findall(r"^\| (`.*?) \| ([gh][^|]*?) \|", page, re.MULTILINE):
        yield from ((example, side) for example in re.findall("`(.*?)`", examples))


def documented(example):
    names = {
        "x": cp.Variable(3),
        "y": cp.Variable(3),
        "t": cp.Variable(nonneg=True),
        "X": cp.Variable((3, 3), symmetric=True),
        "P": cp.Parameter((3, 3), PSD=True),
        "c": cp.Parameter(3, pos=True),
    }
    atom = eval(example, vars(cp) | names)
    return cp.sum(atom if atom.is_convex() else -atom)


@pytest.mark.parametrize(("example", "side"), list(documented_rows()))
def test_the_documented_side_is_the_real_one(example, side):
    def is_in_g(confined, **options):
        cost = documented(example)
        box = [v >= 0.5 for v in cost.variables() if confined]
        return compiled(cost, box, **options)[1].nonsmooth.is_constant()

    found = [is_in_g(True, step_size=0.1), is_in_g(False), is_in_g(False, step_size=0.1)]
    assert (
        found
        == {
            "g": [True, True, True],
            "g if confined or backtracking": [True, True, False],
            "g if backtracking": [False, True, False],
            "g if confined": [True, False, False],
            "h": [False, False, False],
        }[side]
    )


def test_every_rule_is_documented():
    shown = kinds_in(*(documented(example) for example, _ in documented_rows()))
    assert set(SMOOTH_RULES) | set(KINK_RULES) <= shown
