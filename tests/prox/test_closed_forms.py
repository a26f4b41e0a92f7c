"""Every closed form, through `compile`, against an independent solve."""

import re
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import cvxonline as co
from cvxonline._prox import nonsmooth
from cvxonline._prox.kernels import norms
from cvxonline._prox.rules import closed_forms, lone_units
from tests import oracle
from tests.prox.closed_form_table import AFTER, NEAR_MISSES, ROWS, SOLVER, STRUCTURED, Leaves, draw

TABLE = ROWS | {name: ([SOLVER], write) for name, write in NEAR_MISSES.items()}
TOLERANCE = 1e-6


def methods(tracker):
    return [
        SOLVER if "subproblem" in method else method.removeprefix("closed form: ")
        for method in tracker._plan.prox.methods(tracker._plan.identity, None, False)
    ]


def check_prox(name):
    expected, write = TABLE[name]
    problem, rng = oracle.build(write(Leaves())), np.random.default_rng(1)
    tracker = co.compile(problem)
    assert methods(tracker) == expected
    for step, ties, degenerate in ((0.05, False, False), (1.0, True, False), (3.0, False, True)):
        for parameter in problem.parameters():
            draw(parameter, rng, degenerate)
        point = oracle.random_point(problem, rng, ties)
        assert oracle.gap(tracker.prox(point, step), oracle.prox(problem, point, step)) < TOLERANCE
    origin = {variable: 0 * value for variable, value in point.items()}
    assert oracle.gap(tracker.prox(origin, 0.5), oracle.prox(problem, origin, 0.5)) < TOLERANCE


@pytest.mark.parametrize("name", TABLE)
def test_prox_matches_a_solver(name):
    check_prox(name)


@pytest.mark.parametrize("name", ROWS)
def test_a_step_size_for_each_entry_keeps_the_minimiser(name):
    h, rng = oracle.build(ROWS[name][1](Leaves())), np.random.default_rng(2)
    for parameter in h.parameters():
        draw(parameter, rng, degenerate=False)
    g = sum(
        cp.sum_squares(cp.multiply(rng.uniform(1, 2, variable.shape), variable - value))
        for variable, value in oracle.random_point(h, rng).items()
    )
    problem = cp.Problem(cp.Minimize(g + h.objective.expr), h.constraints)
    step = co.compile(problem, metric="diagonal", steps=80).step()
    assert oracle.gap(step, oracle.solve(problem)[1]) < TOLERANCE


def test_every_rule_has_a_row(monkeypatch):
    used = set()

    def watched(rule):
        def run(h):
            for block in rule(h):
                used.add(rule)
                yield block

        return run

    def noted(build):
        return lambda batch: used.add(build) or build(batch)

    builders = {build for rules in lone_units.LONE_RULES.values() for _, build in rules}
    monkeypatch.setattr(nonsmooth, "CLOSED_FORMS", [*map(watched, closed_forms.CLOSED_FORMS)])
    for kind, rules in list(lone_units.LONE_RULES.items()):
        monkeypatch.setitem(lone_units.LONE_RULES, kind, [(a, noted(b)) for a, b in rules])
    for _, write in ROWS.values():
        co.compile(oracle.build(write(Leaves())))
    assert used == builders | set(closed_forms.CLOSED_FORMS)


def test_a_slightly_wrong_rule_fails(monkeypatch):
    planted = lone_units._norm("l2 norm", lambda weight: norms.L2Norm(1.001 * weight))
    monkeypatch.setitem(lone_units.LONE_RULES, "l2", [(lone_units._radial, planted)])
    with pytest.raises(AssertionError):
        check_prox("frobenius")


def test_the_docs_list_exactly_the_closed_forms():
    page = (Path(__file__).parents[2] / "docs" / "proxes.md").read_text("utf-8")
    table = page.split("## Closed forms")[1].split("\n## ")[0]
    listed = set(re.findall(r"^\| \*\*(.+?)\*\*", table, re.MULTILINE))
    names = {name for expected, _ in ROWS.values() for name in expected if name}
    assert listed == {name.removesuffix(AFTER).removesuffix(STRUCTURED) for name in names}


@pytest.mark.parametrize(
    "write",
    [
        lambda v: [v.x >= 1, v.x <= v.s],
        lambda v: [cp.norm(v.x) <= v.s],
        lambda v: [cp.sum_squares(v.x) <= v.s],
        lambda v: [v.lam * cp.norm1(v.x) <= v.s],
        lambda v: [v.lam * cp.max(v.x) <= v.s],
        lambda v: [cp.norm1(cp.multiply(v.w, v.x) - 1) <= 1],
        lambda v: [cp.sum(v.plus) == v.s],
        lambda v: [v.w @ v.x == v.s],
        lambda v: [cp.diff(v.x) == 0, v.x[0] - v.x[-1] == v.s],
    ],
)
@pytest.mark.parametrize("closed_form", [True, False])
def test_an_empty_set_is_reported(write, closed_form):
    problem = oracle.build(write(Leaves()))
    values = {p: np.full(p.shape, 0.0 if p.is_nonneg() else -1.0) for p in problem.parameters()}
    with pytest.raises(co.InfeasibleError):
        co.compile(problem, closed_form=closed_form).step(values)
