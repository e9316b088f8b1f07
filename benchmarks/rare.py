"""Rare risks on three synthetic families, against the closed forms of their risks and optima."""

import argparse
import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import optimize, special, stats

from pyomo_chance import ChanceConstraint, RandomParam, validate

from .measuring import show, solve

RISKS = (1e-3, 1e-4, 1e-6, 1e-9)
CONFIDENCE = 0.95
# Below this risk, `confidence=` gives the approximate limit of importance sampling.
LEAST_EXACTLY_CERTIFIED = 1e-4
# Each round of the baseline has so many draws.
BASELINE_DRAWS = 40_000
# A row's next centre is the mean of its failing draws, and of at least this share of the worst.
BASELINE_ELITE = 0.005


@dataclass(frozen=True)
class Family:
    """A linear cost within bounds, and joint rows that fail independently of each other."""

    prices: np.ndarray
    lowest: float
    highest: float
    distributions: list[Any]
    # From the variables and the random values to each row's value, which fails if it is positive.
    excesses: Callable[[Any, Any], list[Any]]
    row_risks: Callable[[np.ndarray], np.ndarray]

    def model(self, risk: float, confidence: float | None = None, **table: Any) -> Any:
        """It has the distributions, unless `samples` and `weights` take their place."""
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.prices)), bounds=(self.lowest, self.highest))
        by_index = dict(enumerate(self.distributions))
        m.z = RandomParam(list(by_index), **(table or {"distribution": by_index}))
        rows = [excess <= 0 for excess in self.excesses(m.x, m.z)]
        m.safe = ChanceConstraint(expr=rows, probability=1 - risk, confidence=confidence)
        m.cost = pyo.Objective(
            expr=pyo.quicksum(price * m.x[i] for i, price in enumerate(self.prices))
        )
        return m

    def risk_at(self, x: np.ndarray) -> float:
        return float(-np.expm1(np.log1p(-np.minimum(self.row_risks(x), 1 - 1e-12)).sum()))

    def optimum(self, risk: float, near: np.ndarray) -> float:
        """The problem is convex in the logarithm of the risk, so any good start leads there."""
        size = self.prices @ near
        limit = optimize.NonlinearConstraint(lambda x: np.log(self.risk_at(x) / risk), -np.inf, 0)
        found = optimize.minimize(
            lambda x: self.prices @ x / size,
            near,
            method="SLSQP",
            bounds=optimize.Bounds(self.lowest, self.highest),
            constraints=limit,
            options={"ftol": 1e-12, "maxiter": 1_000},
        )
        return float(self.prices @ found.x)


def dikes() -> Family:
    """Eight dikes, each against its own Gumbel flood."""
    modes, scales = np.linspace(3, 4.75, 8), np.linspace(0.2, 0.55, 8)
    return Family(
        np.linspace(3, 1, 8),
        5,
        40,
        list(map(stats.gumbel_r, modes, scales)),
        lambda height, flood: [flood[i] - height[i] for i in range(8)],
        stats.gumbel_r(modes, scales).sf,
    )


def bars() -> Family:
    """Five bars, whose loads and strengths are lognormal."""
    medians, shapes = np.linspace(20, 60, 5), np.linspace(0.15, 0.35, 5)
    loads = [stats.lognorm(shape, 0, median) for shape, median in zip(shapes, medians, strict=True)]
    return Family(
        np.linspace(1, 2, 5),
        0.1,
        100,
        loads + 5 * [stats.lognorm(0.1, 0, 25)],
        lambda area, z: [z[i] - z[5 + i] * area[i] for i in range(5)],
        stats.lognorm(np.sqrt(shapes**2 + 0.1**2), 0, medians / 25).sf,
    )


def supplies() -> Family:
    """Two products, each ordered from twenty sources with normal yields. Safer ones cost more."""
    deviations = np.linspace(0.05, 0.3, 20)

    def row_risks(x: np.ndarray) -> np.ndarray:
        orders = x.reshape(2, 20)
        return stats.norm.cdf(100, orders.sum(axis=1), np.sqrt(orders**2 @ deviations**2))

    return Family(
        np.tile(1.5 - 2 * deviations, 2),
        0,
        60,
        2 * [stats.norm(1, deviation) for deviation in deviations],
        lambda order, share: [
            100 - sum(share[i] * order[i] for i in sources)
            for sources in (range(20), range(20, 40))
        ],
        row_risks,
    )


FAMILIES = {"dikes": dikes, "bars": bars, "supplies": supplies}


def values(m: Any) -> np.ndarray:
    return np.array([variable.value for variable in m.x.values()])


def by_cross_entropy(family: Family, risk: float) -> np.ndarray:
    """The baseline, as one would write it by hand. It has no check of its answer.

    The risk falls tenfold a round. Each round solves a weighted sample, which is drawn in standard
    normal space around the origin and around each row's failures in the round before.
    """
    rng, origin = np.random.default_rng(0), np.zeros(len(family.distributions))
    centres = np.array([origin])
    for power in range(1, math.ceil(round(-math.log10(risk), 6)) + 2):
        points = rng.normal(rng.choice(centres, BASELINE_DRAWS))
        shifts = np.exp(points @ centres.T - np.sum(centres**2, axis=1) / 2)
        weights = len(centres) / shifts.sum(axis=1)
        tails = zip(family.distributions, special.ndtr(-points.T), strict=True)
        draws = np.array([distribution.isf(tail) for distribution, tail in tails])
        share = max(10.0**-power, risk) / weights.mean()
        m = family.model(share, samples=np.ascontiguousarray(draws.T), weights=weights)
        solve(m, method="band")
        elites = [
            excess >= min(np.quantile(excess, 1 - BASELINE_ELITE), 0)
            for excess in family.excesses(values(m), draws)
        ]
        centres = np.array([origin, *(np.average(points[own], 0, weights[own]) for own in elites)])
    return values(m)


def quality(family: Family, risk: float, x: np.ndarray) -> dict[str, float]:
    excess, ratio = family.prices @ x / family.optimum(risk, x) - 1, family.risk_at(x) / risk
    return {
        "excess": 100 * excess,
        "ratio": ratio,
        "on target": abs(excess) <= 0.005 and 0.8 <= ratio <= 1.1,
    }


def trial(family: Family, risk: float, seed: int) -> dict[str, float]:
    m = family.model(risk)
    found, seconds = cpu_timed(solve, m, seed=seed)
    if found.objective is None:
        return {"seconds": seconds}
    limit = validate(m, confidence=CONFIDENCE, seed=seed)[m.safe].upper
    is_covered = family.risk_at(values(m)) <= limit
    return {"seconds": seconds, "covered": is_covered, **quality(family, risk, values(m))}


def certificates(family: Family, risk: float, seeds: int) -> dict[str, float]:
    """How often `confidence=` gives an answer, and how often its true risk is within the limit."""
    ratios = []
    for seed in range(seeds):
        m = family.model(risk, CONFIDENCE)
        if solve(m, seed=seed).objective is not None:
            ratios.append(family.risk_at(values(m)) / risk)
    return {
        f"answers at confidence {CONFIDENCE:.0%}": len(ratios),
        "of those, within the risk": sum(ratio <= 1 for ratio in ratios),
        "their least risk ratio": min(ratios, default=math.nan),
    }


def cpu_timed(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> tuple[Any, float]:
    start = time.process_time()
    return function(*arguments, **keywords), time.process_time() - start


def summary(family: Family, risk: float, seeds: int) -> dict[str, float]:
    trials = [trial(family, risk, seed) for seed in range(seeds)]
    table = pd.DataFrame(trials, columns=["seconds", "excess", "ratio", "on target", "covered"])
    x, baseline_seconds = cpu_timed(by_cross_entropy, family, risk)
    baseline = quality(family, risk, x)
    return {
        "answers": table["ratio"].count(),
        "on target": table["on target"].sum(),
        "worst excess %": table["excess"].max(),
        "least risk ratio": table["ratio"].min(),
        "most risk ratio": table["ratio"].max(),
        f"validate's {CONFIDENCE:.0%} limit holds": table["covered"].sum(),
        "median CPU seconds": table["seconds"].median(),
        "baseline's CPU seconds": baseline_seconds,
        "baseline's excess %": baseline["excess"],
        "baseline's risk ratio": baseline["ratio"],
        **(certificates(family, risk, seeds) if risk < LEAST_EXACTLY_CERTIFIED else {}),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--risks", nargs="+", type=float, default=RISKS)
    given = parser.parse_args()
    for name in given.families:
        family = FAMILIES[name]()
        table = pd.DataFrame(
            {f"{risk:g}": summary(family, risk, given.seeds) for risk in given.risks}
        )
        seconds = table.loc["median CPU seconds"]
        table.loc["time over the baseline's"] = seconds / table.loc["baseline's CPU seconds"]
        table.loc["time over the first risk's"] = seconds / seconds.iloc[0]
        show(f"{name}, {given.seeds} seeds", table)


if __name__ == "__main__":
    main()
