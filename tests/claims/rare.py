"""Random models with rare risks are solved here, and every claim is checked against closed forms.

    python -m tests.claims.rare --models 200
    python -m tests.claims.rare --first 17 --models 1

A model buys a capacity against each of a few independent loads, and all must hold together. Each
load is a function of several random parameters whose exact distribution is known.
"""

import argparse
import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import stats

from pyomo_chance import ChanceConstraint, ChanceError, RandomParam, RecourseVar, validate

from ..models import report, values

CONFIDENCE = 0.9
# An honest estimate is further from the truth than so many standard errors almost never.
MOST_ERRORS = 5.0
# Without a confidence, an answer's true risk may be up to this multiple of what is allowed.
MOST_RISK = 1.15
# The answer is short if another is cheaper with only this share of the risk.
LEAST_RISK = 0.7
# The shares of the risk that the search for a cheaper answer gives to each load.
SHARES = np.linspace(0.025, 1, 40)
CONTINUOUS, INTEGER, RECOURSE = "continuous", "integer", "recourse"


@dataclass(frozen=True)
class Load:
    """A capacity must cover each of `sides(parameters)`, whose maximum follows `largest`."""

    distribution: Any
    size: int
    sides: Callable[[list[Any]], list[Any]]
    largest: Any


def _total(z):
    return [sum(z)]


def _both_signs(z):
    return [sum(z), -sum(z)]


def _correlated(size):
    covariance = 0.6 ** np.abs(np.subtract.outer(range(size), range(size)))
    normal = stats.multivariate_normal(np.ones(size), covariance)
    return Load(normal, size, _total, stats.norm(size, np.sqrt(covariance.sum())))


# Each gives a load with so many random parameters.
LOADS = {
    "waits": lambda n: Load(stats.expon(), n, _total, stats.gamma(n)),
    "two sides": lambda n: Load(stats.norm(), n, _both_signs, stats.halfnorm(scale=np.sqrt(n))),
    "two regions": lambda n: Load(stats.norm(), n, lambda z: [sum(z) ** 2], stats.chi2(1, scale=n)),
    "all around": lambda n: Load(stats.norm(), n, lambda z: [sum(v**2 for v in z)], stats.chi2(n)),
    "floods": lambda n: Load(stats.gumbel_r(), n, list, stats.gumbel_r(np.log(n))),
    "product": lambda n: Load(
        stats.lognorm(0.2), n, lambda z: [pyo.prod(z)], stats.lognorm(0.2 * np.sqrt(n))
    ),
    "heavy tails": lambda n: Load(
        stats.cauchy(scale=1e-4), n, _total, stats.cauchy(scale=1e-4 * n)
    ),
    "outages": lambda n: Load(stats.bernoulli(0.03), 5 * n, _total, stats.binom(5 * n, 0.03)),
    "calls": lambda n: Load(stats.poisson(1.5), n, _total, stats.poisson(1.5 * n)),
    "correlated": _correlated,
}


class RareModel:
    """The model of one seed."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 3])
        self.seed = seed
        others = rng.choice(list(LOADS), rng.integers(3))
        self.kinds = [list(LOADS)[seed % len(LOADS)], *map(str, others)]
        self.loads = [LOADS[kind](int(rng.integers(2, 7))) for kind in self.kinds]
        self.prices = rng.uniform(1, 4, len(self.loads))
        self.risk = 10 ** rng.uniform(-9, -4.1)
        self.form = str(rng.choice([CONTINUOUS, INTEGER, RECOURSE], p=[0.6, 0.2, 0.2]))
        self.confidence = CONFIDENCE if rng.random() < 0.4 else None

    def __str__(self):
        loads = ", ".join(f"{k} ({v.size})" for k, v in zip(self.kinds, self.loads, strict=True))
        return f"{self.form}; {loads}; risk {self.risk:.1e}; confidence {self.confidence}"

    def write(self):
        m, numbers = pyo.ConcreteModel(), range(len(self.loads))
        domain = pyo.NonNegativeIntegers if self.form == INTEGER else pyo.NonNegativeReals
        m.capacity = covers = pyo.Var(numbers, domain=domain)
        m.cost = pyo.Objective(expr=sum(self.prices[i] * m.capacity[i] for i in numbers))
        if self.form == RECOURSE:
            m.used = covers = RecourseVar(numbers, bounds=(0, None))
            m.within = pyo.Constraint(numbers, rule=lambda m, i: m.used[i] <= m.capacity[i])
        rows = []
        for i, load in enumerate(self.loads):
            z = RandomParam(range(load.size), distribution=load.distribution)
            m.add_component(f"z{i}", z)
            rows += [side <= covers[i] for side in load.sides(list(z.values()))]
        m.safe = ChanceConstraint(expr=rows, probability=1 - self.risk, confidence=self.confidence)
        return m

    def true_risk(self, capacities):
        # A row may miss by the solver's tolerance.
        pairs = zip(self.loads, capacities + 1e-6, strict=True)
        return -np.expm1(sum(np.log1p(-load.largest.sf(capacity)) for load, capacity in pairs))

    def cost_within(self, risk):
        """The least cost over a grid of ways to share out this risk, which is a feasible cost."""
        needs = np.array([load.largest.isf(SHARES * risk) for load in self.loads])
        costs = self.prices[:, None] * (np.ceil(needs) if self.form == INTEGER else needs)
        ways = np.array(list(itertools.product(range(len(SHARES)), repeat=len(self.loads))))
        ways = ways[SHARES[ways].sum(axis=1) <= 1 + 1e-9]
        return costs[np.arange(len(self.loads)), ways].sum(axis=1).min()


@dataclass
class Findings:
    false_claims: list[str]
    shortfalls: list[str]
    has_false_certificate: bool = False


def audit(model, m, found):
    """Compare the report of a solve, and `validate` on its answer, with the truth."""
    if found.objective is None:
        is_claim = found.status in ("infeasible", "unbounded")
        return Findings([f"it is called {found.status}"] * is_claim, [f"{found.message}"])
    own, truth = found[m.safe], model.true_risk(values(m.capacity))
    findings = Findings([], [], model.confidence is not None and truth > model.risk)
    if truth > MOST_RISK * model.risk:
        findings.false_claims.append(f"the risk is {truth / model.risk:.2f} of what is allowed")
    bound = found.objective if found.status == "optimal" else found.bound
    if bound is not None and bound > model.cost_within(model.risk) * (1 + 1e-4):
        findings.false_claims.append(f"the bound {bound} cuts off a feasible point")
    checked = validate(m, seed=model.seed)[m.safe]
    for source, estimate, error in [
        ("the report", own.estimated_risk, own.standard_error),
        ("validate", checked.violation_rate, checked.standard_error),
    ]:
        if error is None:
            findings.shortfalls += [f"{source} has no estimate"] * (own.route == "importance")
        elif abs(estimate - truth) > MOST_ERRORS * error:
            findings.false_claims.append(f"{source} has {estimate:.3g} for a risk of {truth:.3g}")
    if found.objective > (known := model.cost_within(LEAST_RISK * model.risk)) * (1 + 1e-4):
        findings.shortfalls.append(f"it costs {found.objective:.6g}, where {known:.6g} is enough")
    return findings


def judge(seed):
    model = RareModel(seed)
    m = model.write()
    try:
        return audit(model, m, report(m, seed=seed))
    except ChanceError as error:
        return Findings([], [repr(error)])


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.claims.rare", description=__doc__)
    parser.add_argument("--models", type=int, default=200, help="how many seeds to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    given, results = parser.parse_args(), []
    seeds = range(given.first, given.first + given.models)
    for seed in seeds:
        started = time.process_time()
        results.append(findings := judge(seed))
        notes = [f"FALSE: {text}" for text in findings.false_claims] + findings.shortfalls
        seconds = time.process_time() - started
        print(f"seed {seed} ({seconds:.1f} s): {RareModel(seed)}", *notes, sep="\n  ", flush=True)
    asked = sum(RareModel(seed).confidence is not None for seed in seeds)
    false = sum(findings.has_false_certificate for findings in results)
    faults = sum(bool(findings.false_claims) for findings in results)
    print(f"false certificates: {false} of {asked} at confidence {CONFIDENCE}")
    print(f"models that fall short: {sum(bool(findings.shortfalls) for findings in results)}")
    print(f"models with false claims: {faults}")
    raise SystemExit(faults > 0 or false > stats.binom.isf(1e-3, asked, 1 - CONFIDENCE))


if __name__ == "__main__":
    main()
