"""Portfolios."""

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
