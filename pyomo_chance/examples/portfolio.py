"""Jeuken and Forbes's portfolio seeks the best mean return that rarely loses more than 5%.

Scenarios are synthetic normal draws. Their moments are those of the 12-month price ratios of 20 US
stocks, 1991 to 2022, computed from ``skfolio.datasets.load_sp500_dataset()``.

Run it with ``python -m pyomo_chance.examples.portfolio``.
"""

import argparse
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, RandomParam

# The wealth must seldom fall below this share of what is invested.
FLOOR = 0.95


def moments() -> tuple[pd.Series, pd.DataFrame]:
    """The mean and covariance of the returns, with cash as the last asset."""
    with (resources.files("pyomo_chance.examples") / "annual_return_moments.csv").open() as file:
        table = pd.read_csv(file, index_col=0)
    assets = [*table.index, "cash"]
    mean = table.pop("mean").reindex(assets, fill_value=1.0)
    return mean, table.reindex(index=assets, columns=assets, fill_value=0.0)


def sample(count: int, seed: int = 0) -> np.ndarray:
    """Normal returns, one scenario a row."""
    mean, covariance = moments()
    factor = np.linalg.cholesky(covariance.iloc[:-1, :-1])
    noise = np.random.default_rng(seed).standard_normal((count, len(factor)))
    returns = noise @ np.pad(factor.T, ((0, 0), (0, 1)))
    returns += mean.to_numpy()
    return returns


def build(returns: Any, lots: tuple[float, float] | None = None, **target: Any) -> Any:
    """The model on these samples, or on a distribution.

    With `lots`, each stock's weight is 0 or lies in that range. The other keywords go to the
    `ChanceConstraint`; without any it has probability 0.95.
    """
    mean, _ = moments()
    m = pyo.ConcreteModel("portfolio")
    m.assets = pyo.Set(initialize=mean.index)
    m.x = pyo.Var(m.assets, bounds=(0, 1))
    is_law = hasattr(returns, "rvs") or callable(returns)
    m.r = RandomParam(m.assets, **{"distribution" if is_law else "samples": returns})

    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.gain = pyo.Objective(expr=sum(mean[a] * m.x[a] for a in m.assets), sense=pyo.maximize)
    wealth = sum(m.r[a] * m.x[a] for a in m.assets)
    m.floor = ChanceConstraint(expr=wealth >= FLOOR, **(target or {"probability": 0.95}))
    if lots is not None:
        m.stocks = pyo.Set(initialize=mean.index[:-1])
        m.held = pyo.Var(m.stocks, domain=pyo.Binary)
        m.least = pyo.Constraint(m.stocks, rule=lambda m, a: m.x[a] >= lots[0] * m.held[a])
        m.most = pyo.Constraint(m.stocks, rule=lambda m, a: m.x[a] <= lots[1] * m.held[a])
    return m


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", type=int, default=1_000_000)
    parser.add_argument("--method", default="auto")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    m = build(sample(arguments.scenarios, arguments.seed))
    results = pyo.SolverFactory("asm").solve(m, method=arguments.method)
    if results.chance.objective is not None:
        print("Allocation, on synthetic scenarios with the moments of real stock returns")
        for asset, weight in sorted(m.x.extract_values().items(), key=lambda pair: -pair[1]):
            if weight > 5e-5:
                print(f"  {asset:<5} {weight:7.2%}")
    print(f"\n{results.chance}")


if __name__ == "__main__":
    main()
