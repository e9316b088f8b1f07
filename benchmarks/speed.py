"""The whole `solve()` call beside a plain ASM-1 loop, and beside one pass over the samples."""

import argparse

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from pyomo_chance import ChanceConstraint, RandomParam
from pyomo_chance.compiler.model import compile_model
from pyomo_chance.compiler.sources import Sampling
from pyomo_chance.compiler.survey import Survey
from pyomo_chance.examples import portfolio

from . import baselines, instances
from .measuring import peak_bytes, show, solve, timed

MEAN = portfolio.moments()[0].to_numpy()


def one_pass(samples: np.ndarray) -> float:
    return min(timed(np.dot, samples, np.ones(samples.shape[1]))[1] for _ in range(5))


def million() -> None:
    k, lines = instances.BUDGETS[10**6], []
    for seed in range(5):
        returns = portfolio.sample(10**6, seed)
        expected, baseline = timed(baselines.portfolio_loop, MEAN, returns, portfolio.FLOOR, k)
        m, limit = portfolio.build(returns, max_violations=k), one_pass(returns)
        lines.append({"method": "plain loop", "seconds": baseline, "passes": baseline / limit})
        for method in ("asm-1", "auto"):
            found, seconds = timed(solve, m, method=method)
            assert method != "asm-1" or abs(found.objective - expected) < 1e-9
            memory = peak_bytes(solve, m, method=method) / returns.nbytes
            ratios = {"over loop": seconds / baseline, "passes": seconds / limit, "memory": memory}
            lines.append({"method": method, "seconds": seconds, **ratios})
    show("Portfolio, N = 10^6, mean of five samples", pd.DataFrame(lines).groupby("method").mean())


def ten_million() -> None:
    lines = {}
    for count in (10**6, 10**7):
        returns = portfolio.sample(count)
        m = portfolio.build(returns, probability=1 - 0.045978)
        seconds = np.median([timed(solve, m)[1] for _ in range(3)])
        memory = peak_bytes(solve, m) / returns.nbytes
        lines[count] = {"seconds": seconds, "passes": seconds / one_pass(returns), "memory": memory}
    table = pd.DataFrame(lines).T
    show("auto as N grows", table.assign(ratio=table["seconds"] / table["seconds"].iloc[0]))


def wide() -> None:
    mean, returns = instances.many_assets(500, 10**5, seed=0)
    network = instances.synthetic_transport(10**5, seed=0, k=5_000)
    cases = {
        "500 assets (negated mean return)": (
            instances.floor_portfolio(returns, 0.95, 5_000, instances.linear_cost(-mean)),
            lambda: -baselines.portfolio_loop(mean, returns, 0.95, 5_000),
            returns,
        ),
        "transport (cost)": (
            instances.transport(*network),
            lambda: baselines.transport_loop(*network),
            network[2],
        ),
    }
    lines = {}
    for name, (m, loop, samples) in cases.items():
        (found, seconds), (expected, baseline) = timed(solve, m), timed(loop)
        lines[name] = {"auto": found.objective, "loop": expected, "seconds": seconds}
        lines[name] |= {"over loop": seconds / baseline, "passes": seconds / one_pass(samples)}
    show("Wide models, N = 10^5", pd.DataFrame(lines).T)


def compiling() -> None:
    def build(rows: int, samples: np.ndarray) -> pyo.ConcreteModel:
        m = pyo.ConcreteModel()
        m.x = pyo.Var(range(10 * rows), bounds=(0, 1))
        m.r = RandomParam(range(rows), samples=samples)
        m.cost = pyo.Objective(expr=sum(m.x.values()))
        m.joint = ChanceConstraint(
            expr=[
                sum(m.r[(j + i) % rows] * m.x[10 * j + i] for i in range(10)) >= 1
                for j in range(rows)
            ],
            probability=0.95,
        )
        return m

    def compiled(m: pyo.ConcreteModel) -> None:
        survey = Survey(m)
        compile_model(survey, survey.sources(Sampling()), 1e-6)

    lines = {}
    for rows in (500, 1_000, 2_000, 4_000):
        samples = np.random.default_rng(0).uniform(0.5, 1.5, (1_000, rows))
        builds = [timed(build, rows, samples) for _ in range(7)]
        built = np.median([seconds for _, seconds in builds])
        seconds = np.median([timed(compiled, m)[1] for m, _ in builds])
        lines[10 * rows] = {"build": built, "compile": seconds, "ratio": seconds / built}
    show("Compiling, by number of variables, with a joint row for every ten", pd.DataFrame(lines).T)


def cvar() -> None:
    import cvxpy as cp
    from skfolio import RiskMeasure
    from skfolio.optimization import MeanRisk, ObjectiveFunction

    # skfolio refuses an asset without variance, so cash gets a trace of it.
    returns = portfolio.sample(10**5)
    returns[:, -1] += np.random.default_rng(1).normal(0, 1e-3, len(returns))
    mean = returns.mean(axis=0)

    def with_cvxpy() -> float:
        x, t = cp.Variable(len(mean), nonneg=True), cp.Variable()
        tail = t + cp.sum(cp.pos(portfolio.FLOOR - returns @ x - t)) / (0.05 * len(returns))
        return cp.Problem(cp.Maximize(mean @ x), [cp.sum(x) == 1, tail <= 0]).solve(cp.CLARABEL)

    def with_skfolio() -> float:
        goal, limit = ObjectiveFunction.MAXIMIZE_RETURN, 1 - portfolio.FLOOR
        model = MeanRisk(objective_function=goal, risk_measure=RiskMeasure.CVAR, max_cvar=limit)
        return mean @ model.fit(returns - 1).weights_

    m = instances.floor_portfolio(returns, portfolio.FLOOR, 5_000, instances.linear_cost(-mean))
    runs = {
        "cvar": lambda: -solve(m, method="cvar").objective,
        "cvxpy": with_cvxpy,
        "skfolio": with_skfolio,
    }
    table = pd.DataFrame(
        {name: timed(run) for name, run in runs.items()}, ["objective", "seconds"]
    ).T
    table["over cvar"] = table["seconds"] / table.loc["cvar", "seconds"]
    table["difference"] = table["objective"] - table.loc["cvar", "objective"]
    show("CVaR portfolio, N = 10^5", table)


def reliability() -> None:
    """The highest probability at which the return of probability 0.95 can be had."""
    lines = {}
    for seed in range(5):
        m = portfolio.build(portfolio.sample(100_000, seed=seed))
        m.floor.probability = 0.95
        fixed, baseline = timed(solve, m)
        gain = next(m.component_data_objects(pyo.Objective))
        gain.deactivate()
        m.as_much = pyo.Constraint(expr=gain.expr >= fixed.objective)
        m.p = pyo.Var(bounds=(0, 1))
        m.floor.probability, m.most = m.p, pyo.Objective(expr=m.p, sense=pyo.maximize)
        found, seconds = timed(solve, m)
        lines[seed] = {"p": found.objective, "over the fixed solve": seconds / baseline}
    show("Maximising the probability, N = 10^5", pd.DataFrame(lines).T)


PARTS = {part.__name__: part for part in (million, ten_million, wide, compiling, cvar, reliability)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    for name in parser.parse_args().parts:
        PARTS[name]()
