"""Wasserstein balls: their speed, their gap to the exact model, and what they buy out of sample."""

import argparse
import logging
import warnings

import numpy as np
import pandas as pd

from pyomo_chance import ChanceWarning, Wasserstein, choose_radius
from pyomo_chance.examples import portfolio

from . import instances
from .certified import MEAN, true_risk
from .measuring import show, solve, timed


def speed(given: argparse.Namespace) -> None:
    balls = [Wasserstein(r, norm=norm) for r in (1e-5, 1e-3) for norm in (1, 2, np.inf)]
    lines = []
    for seed in range(given.samples):
        returns = portfolio.sample(100_000, seed)
        plain = timed(solve, portfolio.build(returns))[1]
        for ball in [*balls, Wasserstein(0.02, np.inf)]:
            m = portfolio.build(returns, probability=0.95, ambiguity=ball)
            found, seconds = timed(solve, m)
            cautious = solve(m, method="cvar").objective
            lines.append((str(ball), found.objective, cautious, seconds, seconds / plain))
    table = pd.DataFrame(lines, columns=["set", "auto", "cvar", "seconds", "over plain"])
    show("The portfolio on 100,000 scenarios", table.groupby("set", sort=False).mean())


def small_models():
    """Each with its sense. A transport radius is in units of demand; a customer has 25,000."""
    for count in (100, 300, 1_000, 3_000, 10_000):
        for radius in (1, 30):
            m = instances.transport(*instances.synthetic_transport(count, 0, count // 20))
            m.service.ambiguity = Wasserstein(radius)
            yield f"transport, N = {count:,}, radius {radius}", m, 1
    for count, radius, norm in (
        (100, 1e-3, 1),
        (100, 1e-4, 2),
        (200, 1e-4, 1),
        (200, 1e-3, np.inf),
    ):
        ball = Wasserstein(radius, norm=norm)
        m = portfolio.build(portfolio.sample(count), probability=0.9, ambiguity=ball)
        yield f"portfolio, N = {count}, radius {radius}, norm {norm}", m, -1
    rng = np.random.default_rng(0)
    for binary in (False, True):
        usual = rng.uniform(10, 50, 20)
        weights = usual * rng.gamma(25, 1 / 25, (200, 1, 20))
        m = instances.knapsack(usual * rng.uniform(1, 1.5, 20), weights, [300], 20, binary)
        m.fit.ambiguity = Wasserstein(0.05, norm=np.inf)
        yield f"{'binary ' * binary}knapsack, N = 200", m, -1


def exact(given: argparse.Namespace) -> None:
    lines = {}
    for name, m, sense in small_models():
        (found, seconds), cautious = timed(solve, m), solve(m, method="cvar").objective
        proof, proof_seconds = timed(solve, m, method="big-m", time_limit=given.cap)
        lines[name] = {
            "auto, % behind": 100 * sense * (found.objective / proof.objective - 1),
            "cvar, % behind": 100 * sense * ((cautious or np.nan) / proof.objective - 1),
            "auto, seconds": seconds,
            "big-m, seconds": proof_seconds,
            "big-m's gap, %": 100 * proof.gap,
        }
    show(f"Beside the exact model, which gets {given.cap:g} s", pd.DataFrame(lines).T.round(3))


def _answer(returns: np.ndarray, route: str) -> np.ndarray | None:
    m = portfolio.build(returns, probability=0.9)
    if route == "confidence 0.8":
        m.floor.confidence = 0.8
    elif route != "plain":
        m.floor.ambiguity = Wasserstein(0.005, norm=1)
    if route == "cross-validated":
        radii = [0.0005, 0.001, 0.002, 0.005, 0.01]
        m.floor.ambiguity = choose_radius(m, m.floor, radii, folds=3, method="cvar").ambiguity
        if m.floor.ambiguity is None:
            return None
    found = solve(m, method="cvar" if route == "cross-validated" else "auto")
    return None if found.objective is None else np.array([x.value for x in m.x.values()])


def out_of_sample(given: argparse.Namespace) -> None:
    lines = []
    for count in (100, 200, 500):
        for route in ("plain", "confidence 0.8", "radius 0.005", "cross-validated"):
            for seed in range(given.runs):
                x = _answer(portfolio.sample(count, seed), route)
                if x is not None:
                    lines.append((count, route, 1 / given.runs, MEAN @ x, true_risk(x)))
    table = pd.DataFrame(lines, columns=["N", "route", "answers", "return", "risk"])
    table["over the limit"] = table["risk"] > 0.1
    how = {"answers": "sum", "return": "mean", "risk": "mean", "over the limit": "mean"}
    show(
        f"{given.runs} portfolios at probability 0.9",
        table.groupby(["N", "route"], sort=False).agg(how),
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {"speed": speed, "exact": exact, "out-of-sample": out_of_sample}
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--samples", type=int, default=3, help="for the speed")
    parser.add_argument("--cap", type=float, default=20, help="seconds for the exact model")
    parser.add_argument("--runs", type=int, default=20, help="out of sample")
    arguments = parser.parse_args()
    logging.getLogger("pyomo.chance").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", ChanceWarning)
    for part in arguments.parts:
        parts[part](arguments)
