"""Rare risks on three synthetic families, against the closed forms of their risks and optima."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import optimize, stats

from pyomo_chance import ChanceConstraint, RandomParam, validate

from .measuring import show, solve, timed

RISKS = (1e-3, 1e-4, 1e-6, 1e-9)
CONFIDENCE = 0.95


@dataclass(frozen=True)
class Family:
    """A linear cost within bounds, and joint rows that fail independently of each other."""

    prices: np.ndarray
    lowest: float
    highest: float
    distributions: list[Any]
    rows: Callable[[Any, Any], list[Any]]
    row_risks: Callable[[np.ndarray], np.ndarray]

    def model(self, risk: float, confidence: float | None = None) -> Any:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(len(self.prices)), bounds=(self.lowest, self.highest))
        by_index = dict(enumerate(self.distributions))
        m.z = RandomParam(list(by_index), distribution=by_index)
        m.safe = ChanceConstraint(
            expr=self.rows(m.x, m.z), probability=1 - risk, confidence=confidence
        )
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
        lambda height, flood: [flood[i] <= height[i] for i in height],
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
        lambda area, z: [z[i] <= z[5 + i] * area[i] for i in area],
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
            sum(share[i] * order[i] for i in order if i // 20 == product) >= 100
            for product in (0, 1)
        ],
        row_risks,
    )


FAMILIES = {"dikes": dikes, "bars": bars, "supplies": supplies}


def trial(family: Family, risk: float, seed: int, confidence: float | None) -> dict[str, float]:
    m = family.model(risk, confidence)
    found, seconds = timed(solve, m, seed=seed)
    if found.objective is None:
        return {"seconds": seconds}
    x = np.array([variable.value for variable in m.x.values()])
    excess, true_risk = found.objective / family.optimum(risk, x) - 1, family.risk_at(x)
    return {
        "seconds": seconds,
        "excess": 100 * excess,
        "ratio": true_risk / risk,
        "on target": abs(excess) <= 0.005 and 0.8 <= true_risk / risk <= 1.1,
        "covered": true_risk <= validate(m, confidence=CONFIDENCE, seed=seed)[m.safe].upper,
    }


def summary(trials: list[dict[str, float]]) -> dict[str, float]:
    table = pd.DataFrame(trials, columns=["seconds", "excess", "ratio", "on target", "covered"])
    return {
        "answers": table["ratio"].count(),
        "on target": table["on target"].sum(),
        "worst excess %": table["excess"].max(),
        "least risk ratio": table["ratio"].min(),
        "most risk ratio": table["ratio"].max(),
        f"validate's {CONFIDENCE:.0%} limit holds": table["covered"].sum(),
        "median seconds": table["seconds"].median(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--risks", nargs="+", type=float, default=RISKS)
    parser.add_argument("--confidence", type=float, help="then no risk ratio should exceed 1")
    given = parser.parse_args()
    for name in given.families:
        family, seeds = FAMILIES[name](), range(given.seeds)
        lines = {
            f"{risk:g}": summary([trial(family, risk, seed, given.confidence) for seed in seeds])
            for risk in given.risks
        }
        table = pd.DataFrame(lines).T
        table["time over the first"] = table["median seconds"] / table["median seconds"].iloc[0]
        show(f"{name}, {given.seeds} seeds", table)


if __name__ == "__main__":
    main()
