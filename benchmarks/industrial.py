"""`auto` beside a safety factor found by bisection, on the models of `planning`."""

import argparse
import logging
from functools import partial

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from . import instances, planning
from .measuring import show, solve, timed

FAMILIES = {
    "commitment": planning.Commitment,
    "depots": planning.Depots,
    "theatres": planning.Theatres,
    "grid-118-joint": partial(planning.Grid, case="case118_ieee", is_joint=True),
    "grid-118-each": partial(planning.Grid, case="case118_ieee", is_joint=False),
    "grid-300-joint": partial(planning.Grid, case="case300_ieee", is_joint=True),
    "lot-sizing": planning.LotSizing,
    "norms": planning.Norms,
}
# What a planner would allow: ten halvings of the range of factors, and three seconds for each.
HALVINGS, LARGEST_FACTOR, SECONDS = 10, 6.0, 3.0


def by_safety_factor(plan: planning.Plan) -> float:
    best, factor = np.inf, LARGEST_FACTOR / 2
    for step in LARGEST_FACTOR / 2 ** np.arange(2, HALVINGS + 2):
        m, is_too_bold = plan.with_factor(factor), False
        results = pyo.SolverFactory("highs").solve(m, load_solutions=False, timelimit=SECONDS)
        if len(results.solution):
            m.solutions.load_from(results)
            is_too_bold = plan.risk(m) > 1 - plan.probability + 1e-12
            best = best if is_too_bold else min(best, pyo.value(m.cost))
        factor += step if is_too_bold else -step
    return best


def families(names: list[str], seed: int) -> None:
    lines = {}
    for name in names:
        plan = FAMILIES[name](np.random.default_rng(seed))
        by_hand, baseline = timed(by_safety_factor, plan)
        found, seconds = timed(solve, m := plan.model())
        assert plan.risk(m) <= 1 - plan.probability + 1e-12
        first = next(step.seconds for step in found.history if step.best is not None)
        lines[name] = {"by hand": f"{by_hand:.7g}", "seconds": baseline}
        lines[name] |= {"auto": f"{found.objective:.7g}", "gap": found.gap}
        lines[name] |= {"over by hand": seconds / baseline, "first answer": first / baseline}
    show(f"Seed {seed}; times as shares of the time by hand", pd.DataFrame(lines).T)


def cardinality(seed: int) -> None:
    mean, returns = instances.many_assets(50, 10_000, seed)
    build = partial(instances.floor_portfolio, returns, 0.95, 500, instances.linear_cost(-mean))
    m = build()
    m.held = pyo.Var(m.assets, domain=pyo.Binary)
    m.if_held = pyo.Constraint(m.assets, rule=lambda m, a: m.x[a] <= m.held[a])
    m.few = pyo.Constraint(expr=sum(m.held.values()) <= 15)
    runs = {"any of 50 assets": timed(solve, build()), "15 of them": timed(solve, m)}
    lines = {name: (-found.objective, seconds) for name, (found, seconds) in runs.items()}
    table = pd.DataFrame(lines, ["mean return", "seconds"]).T
    show(
        "A limit on the assets held",
        table.assign(ratio=table["seconds"] / table["seconds"].iloc[0]),
    )


def many_constraints(seed: int) -> None:
    lines = {}
    for items in (50, 200, 800):
        seconds = timed(solve, planning.LotSizing(np.random.default_rng(seed), items).model())[1]
        lines[items] = {"seconds": seconds, "for each": seconds / items}
    show("Lot sizing, by the number of chance constraints", pd.DataFrame(lines).T)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    others = {"cardinality": cardinality, "many-constraints": many_constraints}
    parser.add_argument(
        "--parts", nargs="+", choices=[*FAMILIES, *others], default=[*FAMILIES, *others]
    )
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    # Each of the planner's solves that meets its time limit would print a warning.
    logging.getLogger("pyomo.core").setLevel(logging.ERROR)
    if chosen := [name for name in given.parts if name in FAMILIES]:
        families(chosen, given.seed)
    for name in others.keys() & given.parts:
        others[name](given.seed)
