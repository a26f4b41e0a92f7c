"""Ticks from pandas tables keep their dates and labels, in any order."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import cvxonline as co

ASSETS, DATES = list("CAB"), pd.bdate_range("2025-01-01", periods=14)
RETURNS = pd.DataFrame(np.random.default_rng(0).standard_normal((14, 3)), DATES, ASSETS)
MEANS, COVARIANCES = RETURNS.rolling(6).mean(), RETURNS.rolling(6).cov()


def portfolio():
    w, mu = cp.Variable(3, name="w"), cp.Parameter(3, name="mu")
    S = cp.Parameter((3, 3), PSD=True, name="S")
    return co.compile(cp.Problem(cp.Maximize(mu @ w - cp.quad_form(w, S) / 2)), tol="auto")


def by_hand():
    found = {d: np.linalg.solve(COVARIANCES.loc[d], MEANS.loc[d]) for d in DATES[5:]}
    return pd.DataFrame.from_dict(found, "index", columns=ASSETS).reindex(DATES)


def test_rolling_estimates_go_in_and_labelled_weights_come_out():
    frame = portfolio().step_many({"mu": MEANS, "S": COVARIANCES}).to_frame()
    assert frame["status"].tolist() == ["invalid"] * 5 + ["ok"] * 9
    pd.testing.assert_frame_equal(frame["w"], by_hand(), check_freq=False)


def test_rows_and_columns_are_aligned_to_those_first_seen():
    tracker = portfolio()
    tracker.step({"mu": MEANS.iloc[-1], "S": COVARIANCES.loc[DATES[-1]]})
    shuffled = {"mu": MEANS[list("ABC")], "S": COVARIANCES.iloc[::-1][list("BAC")]}
    pd.testing.assert_frame_equal(
        tracker.step_many(shuffled).to_frame()["w"], by_hand(), check_freq=False
    )


def test_a_table_teaches_its_labels_to_later_steps():
    tracker = portfolio()
    tracker.step_many({"mu": MEANS, "S": COVARIANCES})
    assert_allclose(tracker.step({"mu": MEANS.iloc[-1][::-1]})["w"], by_hand().iloc[-1])


def test_a_study_keeps_dates_and_labels():
    problem = portfolio()._plan.model.problem
    entries = {"auto": co.compile(problem, tol="auto"), (1, 2): co.Batch(problem)}
    runs = co.compare(entries, {"mu": MEANS, "S": COVARIANCES})
    frame = runs.to_frame(variables=True, status=True, iterations=True)
    assert frame.index.unique("entry").tolist() == list(entries)
    assert frame["status"].tolist() == (["invalid"] * 5 + ["ok"] * 9) * 2
    assert_allclose(frame["w"][ASSETS], np.tile(by_hand(), (2, 1)), atol=1e-4)
    assert runs["auto"].to_frame().index.equals(DATES)
    assert runs["auto"].to_frame().dtypes.isin([np.dtype(float), np.dtype(bool)]).all()


def test_labels_follow_the_model_and_not_the_sizes():
    x, y, X = cp.Variable(3, name="x"), cp.Variable(3, name="y"), cp.Variable((3, 2), name="X")
    b, total = cp.Parameter(3, name="b"), cp.Variable(name="status")
    cost = cp.sum_squares(np.tri(3) @ x - b) + cp.sum_squares(2 * y - b) + cp.sum_squares(X)
    problem = cp.Problem(cp.Minimize(cost), [X[:, 0] >= y, total == cp.sum(y)])
    frame = co.compile(problem, tol="auto").step_many({b: RETURNS}).to_frame()
    assert (list(frame["x"]), list(frame["y"])) == ([0, 1, 2], ASSETS)
    assert list(frame["X"])[:3] == ["C, 0", "C, 1", "A, 0"]
    assert_allclose(frame["status_"], frame["y"].sum(axis=1), atol=1e-9)


def test_a_frame_may_name_its_parameters():
    x, a, b = cp.Variable(3), cp.Parameter(name="a"), cp.Parameter(3, name="b")
    tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(x - a - b))))
    whole = pd.concat({"b": RETURNS, "a": RETURNS["A"].astype("Float64")}, axis=1)
    assert_allclose(tracker.step_many(whole)[x], RETURNS.add(RETURNS["A"], axis=0))


@pytest.mark.parametrize(
    ("ticks", "message"),
    [
        ({"mu": MEANS[1:], "S": COVARIANCES}, "other dates"),
        ({"mu": MEANS.to_numpy()[1:], "S": COVARIANCES}, "13 for mu, 14 for S"),
        ({"mu": MEANS.T}, r"in the shape \(ticks, 3\)"),
        ({"mu": 1.0}, "a row for each tick"),
        ({"nu": MEANS}, "Did you mean 'mu'"),
        ({}, "has none"),
        (MEANS["A"], "which parameter"),
    ],
)
def test_a_table_that_cannot_be_read_is_refused_at_once(ticks, message):
    with pytest.raises(co.ParameterError, match=message):
        portfolio().step_many(ticks)


def test_labels_in_two_orders_are_not_matched_by_position_unnoticed():
    in_order = COVARIANCES.sort_index()
    with pytest.raises(co.ParameterError, match="same labels in different orders"):
        portfolio().step_many({"mu": MEANS, "S": in_order})
    with pytest.warns(co.TrackingWarning, match="same labels in different orders"):
        portfolio().step({"mu": MEANS.iloc[-1], "S": in_order.loc[DATES[-1]]})


def test_a_missing_date_does_not_change_how_a_matrix_is_aligned():
    X, S = cp.Variable((3, 3)), cp.Parameter((3, 3))
    tracker = co.compile(cp.Problem(cp.Minimize(cp.sum_squares(X - S))))
    shuffled = COVARIANCES[list("ABC")].copy()
    shuffled.iloc[-1] = np.nan
    assert_allclose(tracker.step_many({S: shuffled})[X][8], COVARIANCES.loc[DATES[8]])


def sum_of_two(first_name, second_name):
    a, b = cp.Parameter(name=first_name), cp.Parameter(name=second_name)
    return co.compile(cp.Problem(cp.Minimize(cp.square(cp.Variable() - a - b)))), a, b


@pytest.mark.parametrize("counts", [(5, 3), (3, 5)])
def test_parameters_of_one_name_need_the_same_number_of_rows(counts):
    tracker, a, b = sum_of_two("p", "p")
    with pytest.raises(co.ParameterError, match="but has {} for p, {} for p".format(*counts)):
        tracker.step_many({a: np.ones(counts[0]), b: np.ones(counts[1])})


def test_a_repeated_date_is_not_aligned_to_distinct_ones():
    tracker, a, b = sum_of_two("a", "b")
    with pytest.raises(co.ParameterError, match="The rows for b have other dates"):
        tracker.step_many({a: pd.Series(1.0, DATES[[0, 0, 2]]), b: pd.Series(1.0, DATES[:3])})
