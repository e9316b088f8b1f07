"""How often a certified answer's true risk is over the limit, on models where it is known."""

import argparse
import logging
import re
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from scipy import stats

from pyomo_chance import ChanceConstraint, ChanceError, ChanceWarning, RandomParam, RecourseVar
from pyomo_chance.examples import portfolio

from . import planning, series
from .certified import true_risk
from .measuring import show, solve

SCENARIOS = 1_000
TARGET = {"probability": 0.9, "confidence": 0.9}
STRICT = {"probability": 0.95, "confidence": 0.95}


def stocks(seed: int):
    return portfolio.build(portfolio.sample(SCENARIOS, seed), **TARGET), true_risk


def joint(seed: int):
    """Levels that cover three independent exponential demands at once."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), domain=pyo.NonNegativeReals)
    m.demand = RandomParam(
        range(3), samples=np.random.default_rng(seed).exponential(size=(SCENARIOS, 3))
    )
    m.cost = pyo.Objective(expr=sum((1 + j) * m.x[j] for j in m.x))
    m.cover = ChanceConstraint(expr=[m.x[j] >= m.demand[j] for j in m.x], **TARGET)
    return m, lambda x: 1 - stats.expon.cdf(x).prod()


def integer(seed: int):
    """A knapsack of whole numbers of three items with normal weights."""
    mean, deviation = np.array([1.0, 1.3, 1.7]), np.array([0.2, 0.4, 0.7])
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(3), domain=pyo.NonNegativeIntegers, bounds=(0, 300))
    m.w = RandomParam(
        range(3), samples=np.random.default_rng(seed).normal(mean, deviation, (SCENARIOS, 3))
    )
    m.worth = pyo.Objective(expr=m.x[0] + 1.4 * m.x[1] + 1.9 * m.x[2], sense=pyo.maximize)
    m.fit = ChanceConstraint(expr=sum(m.w[i] * m.x[i] for i in m.x) <= 300, **TARGET)
    return m, lambda x: stats.norm.sf(300, mean @ x, np.linalg.norm(deviation * x))


def reserve(history: np.ndarray, serial: bool):
    m = pyo.ConcreteModel()
    m.x = pyo.Var([0])
    m.error = RandomParam(range(history.shape[1]), samples=history, serial=serial)
    m.cost = pyo.Objective(expr=m.x[0])
    m.cover = ChanceConstraint(expr=m.x[0] >= sum(m.error.values()), **STRICT)
    return m


def wind(seed: int, folder: Path, serial: bool = True):
    year = series.wind_errors(folder)
    m = reserve(series.in_blocks(np.random.default_rng(seed), year), serial)
    return m, lambda x: (year.sum(axis=1) > x[0] + 1e-6).mean()


def overlapping(seed: int, serial: bool = True):
    returns = series.monthly_returns()
    m = portfolio.build(series.in_blocks(np.random.default_rng(seed), returns), **STRICT)
    m.r.serial = serial
    return m, lambda x: (returns @ x < portfolio.FLOOR - 1e-6).mean()


def autoregressive(seed: int, coefficient: float, count: int = 7_200):
    history = series.autoregressive(np.random.default_rng(seed), coefficient, count, 1)
    return reserve(history, serial=True), lambda x: stats.norm.sf(x[0])


def with_recourse(seed: int, coefficient: float):
    """Two plants and a line serve two loads, which are standard normal around 10."""
    m, sites = pyo.ConcreteModel(), range(2)
    loads = 10 + series.autoregressive(np.random.default_rng(seed), coefficient, 5_000, 2)
    m.x = pyo.Var(sites, bounds=(0, 30))
    m.load_ = RandomParam(sites, samples=loads, serial=coefficient > 0)
    m.flow = RecourseVar(bounds=(-1, 1))
    m.cost = pyo.Objective(expr=m.x[0] + 1.2 * m.x[1])
    rows = [m.x[0] - m.flow >= m.load_[0], m.x[1] + m.flow >= m.load_[1]]
    m.served = ChanceConstraint(expr=rows, **STRICT)

    def risk(x: np.ndarray) -> float:
        first = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
        spare = x[0] - 10 - first
        return 1 - np.mean((spare >= -1) * stats.norm.cdf(x[1] - 10 + np.minimum(spare, 1)))

    return m, risk


def lot_sizing(seed: int):
    """The risk of each of its 50 constraints, counted on 40,000 years that it has not seen."""
    plan = planning.LotSizing(np.random.default_rng(seed), count=45_000)
    plan.samples, fresh = np.split(plan.samples, [5_000])
    m = plan.model(confidence=0.95)
    m.x = pyo.Reference(m.made)

    def risks(x: np.ndarray) -> np.ndarray:
        made = x.reshape(-1, 12).cumsum(axis=1)
        return (fresh.reshape(len(fresh), -1, 12) > made + 1e-6).any(axis=2).mean(axis=0)

    return m, risks


class Case(NamedTuple):
    name: str
    build: Callable
    target: dict = STRICT
    options: dict | None = None
    # Of the runs asked for.
    share: float = 1.0


def cases(folder: Path | None) -> list[Case]:
    # The scenario guarantee holds for any method, and band keeps the study short.
    holdout, scenario = {"guarantee": "holdout"}, {"guarantee": "scenario"}
    on_wind = [
        Case("wind", partial(wind, folder=folder)),
        Case("wind, serial=False", partial(wind, folder=folder, serial=False)),
    ]
    return [
        Case("portfolio, holdout", stocks, TARGET, holdout),
        Case("portfolio, scenario", stocks, TARGET, scenario | {"method": "band"}),
        Case("joint demands, holdout", joint, TARGET, holdout),
        Case("joint demands, scenario", joint, TARGET, scenario),
        Case("integer knapsack, holdout", integer, TARGET, holdout),
        *(on_wind if folder else ()),
        Case("overlapping returns", overlapping),
        Case("overlapping returns, serial=False", partial(overlapping, serial=False)),
        *(Case(f"AR(1) {a}", partial(autoregressive, coefficient=a)) for a in (0.5, 0.9, 0.95)),
        Case("AR(1) 0.95, short", partial(autoregressive, coefficient=0.95, count=2_000)),
        Case("AR(1) 0.99, short", partial(autoregressive, coefficient=0.99, count=2_000)),
        Case("recourse", partial(with_recourse, coefficient=0.0)),
        Case("recourse, AR(1) 0.9", partial(with_recourse, coefficient=0.9)),
        Case("lot sizing, each constraint", lot_sizing, share=0.04),
    ]


def risks_of(case: Case, seed: int) -> np.ndarray:
    """One for each chance constraint; NaN without a certificate."""
    logging.getLogger("pyomo.chance").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", ChanceWarning)
    m, risk = case.build(seed)
    try:
        found = solve(m, progress=False, **(case.options or {}))
    except ChanceError as refusal:
        if "no certificate" not in str(refusal):
            raise
        return np.array([np.nan])
    if found.objective is None:
        return np.array([np.nan])
    return np.atleast_1d(risk(np.array([x.value for x in m.x.values()])))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--data", type=Path, help="the folder that has the wind data")
    parser.add_argument("--only", default="", help="a pattern for the cases to run")
    given, lines = parser.parse_args(), {}
    with ProcessPoolExecutor(given.workers, get_context("spawn")) as pool:
        for case in (case for case in cases(given.data) if re.search(given.only, case.name)):
            seeds = range(max(round(case.share * given.runs), 1))
            risks = np.concatenate(list(pool.map(partial(risks_of, case), seeds)))
            over = int((risks > 1 - case.target["probability"]).sum())
            doubt = 1 - case.target["confidence"]
            lines[case.name] = {
                "certificates": f"{np.isfinite(risks).sum()} of {len(risks)}",
                "mean risk": pd.Series(risks).mean(),
                "share over": over / len(risks),
                "allowed": doubt,
                "p-value": stats.binomtest(over, len(risks), doubt, alternative="greater").pvalue,
            }
    show("A small p-value would refute the guarantee", pd.DataFrame(lines).T.infer_objects())


if __name__ == "__main__":
    main()
