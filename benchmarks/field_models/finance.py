"""Portfolios, risk models, bets and a retirement plan."""

import cvxpy as cp
import numpy as np

from benchmarks.field_models.datasets import START_DAYS, stock_returns
from benchmarks.field_models.loops import TICKS, ClosedLoop, parameter, primed, variable


def factor_portfolio(seed=0):
    """100 assets and 10 factors with leverage and costs, from CVXPYgen's examples (random data)."""
    rng, n, m = np.random.default_rng(seed), 100, 10
    w, trade, exposure = variable("w", n), variable("trade", n), variable("f", m)
    alpha, held = parameter("alpha", n), parameter("held", n)
    F = parameter("F", (n, m), value=rng.standard_normal((n, m)))
    root = parameter("root", (m, m), value=rng.random((m, m)))
    own, most = parameter("own", n, value=rng.random(n)), parameter("most", nonneg=True, value=1.6)
    fee = parameter("fee", n, nonneg=True, value=np.full(n, 0.01))
    short = parameter("short", n, nonneg=True, value=np.full(n, 0.05))
    gain = alpha @ w - cp.sum_squares(root @ exposure) - cp.sum_squares(cp.multiply(own, w))
    gain += short @ cp.minimum(w, 0) - fee @ cp.abs(trade)
    constraints = [exposure == F.T @ w, cp.sum(w) == 1, cp.norm1(w) <= most, trade == w - held]

    def plant(log):
        rng = np.random.default_rng(seed + 1)
        forecast, book = rng.standard_normal(n), np.full(n, 1 / n)
        while True:
            new = (yield {"alpha": forecast, "held": book})["w"]
            risk = np.sum((root.value @ F.value.T @ new) ** 2) + np.sum((own.value * new) ** 2)
            fees = 0.01 * abs(new - book).sum() - 0.05 * np.minimum(new, 0).sum()
            log.append((risk - forecast @ new + fees, 0))
            forecast, book = 0.995 * forecast + 0.1 * rng.standard_normal(n), new

    return ClosedLoop(cp.Problem(cp.Maximize(gain), constraints), plant)


def multi_period(seed=0):
    """Two periods with 3/2-power costs, shaped as cvxportfolio's first example. Real returns."""
    returns, n = stock_returns(), 10
    mean, root = parameter("mean", n), parameter("root", (n, n))
    vol, impact = parameter("vol", n, nonneg=True), parameter("impact", n, nonneg=True)
    gain, constraints, before = 0, [], parameter("held", n + 1)
    for t in range(2):
        w, z = variable(f"w{t}", n + 1), variable(f"z{t}", n + 1)
        risk = cp.sum_squares(root @ w[:n]) + 0.05 * cp.square(vol @ cp.abs(w[:n]))
        gain += mean @ w[:n] - 2.5 * risk - 5e-5 * cp.norm1(z[:n]) - impact @ cp.abs(z[:n]) ** 1.5
        constraints += [w == before + z, cp.sum(z) == 0, cp.norm1(w[:n]) <= 3]
        before = w

    def plant(log):
        book = np.r_[np.zeros(n), 1]
        for day in range(750 + seed % START_DAYS, len(returns)):
            past = returns[:day]
            covariance = past.T @ past / day
            tick = {
                "mean": past.mean(0),
                "root": np.linalg.cholesky(covariance).T,
                "vol": past.std(0),
                # A million dollars, where a billion is traded a day.
                "impact": past[-250:].std(0) * np.sqrt(1e6 / 1e9),
                "held": book,
            }
            new = (yield tick)["w0"]
            stocks, traded = new[:n], abs(new - book)[:n]
            risk = stocks @ covariance @ stocks + 0.05 * (tick["vol"] @ abs(stocks)) ** 2
            fees = 5e-5 * traded.sum() + tick["impact"] @ traded**1.5
            log.append((2.5 * risk - tick["mean"] @ stocks + fees, 0))
            book = new * np.r_[1 + returns[day], 1]
            book = book / book.sum()

    return ClosedLoop(cp.Problem(cp.Maximize(gain), constraints), plant)


def cvar(seed=0):
    """Least 95% CVaR over a rolling year, an LP, from PyPortfolioOpt. Real returns."""
    returns, year = stock_returns(), 252
    w, level, excess = variable("w", 10), variable("level"), variable("excess", year)
    R = parameter("R", (year, 10))
    constraints = [w >= 0, w <= 1, cp.sum(w) == 1, excess >= 0, R @ w + level + excess >= 0]
    problem = cp.Problem(cp.Minimize(level + cp.sum(excess) / (0.05 * year)), constraints)
    first = 600 + seed % START_DAYS
    days = range(first, first + TICKS)
    return primed(problem, ({"R": returns[day - year : day]} for day in days))


def experts(seed=0):
    """Daily weights of five covariance predictors by likelihood, from cvxgrp/cov_pred_finance.

    Real returns. Each expert is one exponentially weighted average, at the source's half-lives.
    """
    returns, half_lives, window = stock_returns(), np.array([21, 63, 125, 250, 500]), 10
    n, first = returns.shape[1], 600 + TICKS * (seed % 7)
    w, D, C = variable("w", 5), parameter("D", (n * window, 5)), parameter("C", (5, 5))
    likelihood = cp.sum(cp.log(D @ w)) - cp.sum_squares(C.T @ w) / 2

    def days():
        decay, total, mass = 0.5 ** (1 / half_lives)[:, None, None], 0, 0
        diagonals, whitened = [], []
        for day, today in enumerate(returns[: first + TICKS]):
            if day > first - window:
                whiteners = np.linalg.cholesky(np.linalg.inv(total / mass))
                diagonals.append(np.einsum("kii->ik", whiteners))
                whitened.append(np.einsum("kij,i->jk", whiteners, today))
            if day >= first:
                Z = np.vstack(whitened[-window:])
                yield {"D": np.vstack(diagonals[-window:]), "C": np.linalg.cholesky(Z.T @ Z)}
            total, mass = decay * total + np.outer(today, today), decay * mass + 1

    return primed(cp.Problem(cp.Maximize(likelihood), [cp.sum(w) == 1, w >= 0]), days())


def kelly(seed=0):
    """Risk-constrained Kelly bets as the aversion rises, from cvxgrp/kelly_code (random data)."""
    rng, bets, outcomes = np.random.default_rng(seed), 20, 100
    chance, payoff = rng.random(outcomes), rng.uniform(0.7, 1.3, (outcomes, bets))
    for extreme in (0.1, 2.5):
        payoff[rng.integers(outcomes, size=30), rng.integers(bets, size=30)] = extreme
    chance /= chance.sum()
    payoff[:, -1] = 1  # cash
    b, aversion = variable("b", bets), parameter("aversion", nonneg=True)
    growth = cp.log(payoff @ b)
    constraints = [cp.sum(b) == 1, b >= 0, cp.log_sum_exp(np.log(chance) - aversion * growth) <= 0]
    ticks = ({"aversion": value} for value in np.linspace(2, 10, 40))
    return primed(cp.Problem(cp.Maximize(chance @ growth), constraints), ticks)


def retirement(seed=0):
    """Yearly withdrawals under US tax brackets, in thousands of dollars, from cvxgrp/retirement.

    An LP with many minimisers. The accounts are a brokerage, an IRA and a Roth IRA. The horizon
    stays at 30 years. The pension, the required withdrawals and the returns are synthetic.
    """
    T, growth = 30, np.diag([1.033, 1.057, 1.057])
    brackets = [0, 11.6, 47.15, 100.525, 191.95, 243.725, 609.35]
    rises = np.diff([0.1, 0.12, 0.22, 0.24, 0.32, 0.35, 0.37], prepend=0)
    held, spend = variable("held", (3, T + 1), nonneg=True), variable("spend", nonneg=True)
    tax, sell = variable("tax", T, nonneg=True), variable("sell", T)
    convert, ira, roth = (variable(name, T, nonneg=True) for name in ("convert", "ira", "roth"))
    now, pension = parameter("now", 3, nonneg=True), parameter("pension", T)
    target, required = parameter("target"), parameter("required", T, nonneg=True)
    gain = parameter("gain", nonneg=True)
    taken, income = cp.vstack([sell, convert + ira, roth - convert]), convert + ira + pension
    owed = sum(rise * cp.pos(income - bracket) for rise, bracket in zip(rises, brackets))
    constraints = [
        held[:, 0] == now,
        held[:, 1:] == growth @ (held[:, :-1] - taken),
        taken <= held[:, :-1],
        cp.sum(taken, axis=0) + pension == spend + tax,
        ira >= cp.multiply(required, held[1, :-1]),
        tax >= owed + 0.15 * gain * cp.pos(sell),
    ]
    worth = cp.sum(held[:, T]) - 500 * cp.pos(target - spend)

    def plant(log):
        rng, in_stocks = np.random.default_rng(seed), np.array([0.4, 1, 1])
        while True:  # one retiree after another
            balances = np.array([200.0, 400, 200])
            for age in range(65, 85):
                ages = age + np.arange(T)
                plan = yield {
                    "now": balances,
                    "pension": 47.0 * (ages >= 70),
                    "target": 58.0,
                    "gain": 1 - 0.5 / 1.03 ** (age - 65),
                    "required": (ages >= 73) / np.maximum(26.5 - 0.8 * (ages - 73), 3),
                }
                log.append((500 * max(58 - plan["spend"], 0), 0))
                market = np.exp(rng.normal(0, 0.1) * in_stocks)
                balances = np.maximum(plan["held"][:, 1], 0).round(6) * market

    return ClosedLoop(cp.Problem(cp.Maximize(worth), constraints), plant, 60)
