"""One solve is compared with the truth here. A false claim raises `FalseClaim`."""

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pyomo.environ as pyo

from .optimum import has_exact_form, optimum
from .parts import RECOURSE
from .recourse import OVER_THE_LIMIT
from .terms import ESTIMATION_ERROR
from .writing import label

# An objective or a bound may be off by this much, since rows may miss by 1e-6 on both sides.
SLACK = 3e-4
# A row that misses by less than the first surely holds, and by more than the second surely fails.
HOLDS_WITHIN = 0.9e-6
FAILS_BEYOND = 1.1e-6
# A probability that is called exact may be off by this much.
ROUNDING = 1e-7
# An estimated risk may be off by this many standard errors, which chance alone never brings.
STANDARD_ERRORS = 6
# A worst-case risk around draws is compared with that around this many draws of our own.
OWN_DRAWS = 20_000
EXACT_ROUTES = ("outcomes", "quantile", "cone")


class FalseClaim(AssertionError):
    """The report says something that is not so."""


def require(is_true, otherwise):
    if not is_true:
        raise FalseClaim(otherwise)


@dataclass
class Findings:
    """What there is to say of a solve without a false claim."""

    # The model is known to be feasible and bounded, and yet there is no answer.
    lacks_answer: bool = False
    # The groups whose cost is above that of a known feasible point, with both costs.
    short: list = field(default_factory=list)
    # The constraints that did not get the exact route that they have on their own.
    rerouted: list = field(default_factory=list)
    # The constraints that were solved although their truth is not known here.
    unchecked: list = field(default_factory=list)
    false_certificates: int = 0


# A change of form keeps most groups, whose optimum need not be found again.
_optimum = lru_cache(maxsize=16)(optimum)


class Audit:
    """It checks the report `found` of the Pyomo model `m`, which was written from `model`."""

    def __init__(self, model, m, found):
        self.model, self.m, self.found = model, m, found
        self.findings = Findings()
        self.figures = {part.name: found[m.component(part.name).chance] for part in model.parts}
        self.sampled = {part.name for part in model.parts if self._is_sampled(part)}

    def run(self):
        found, groups = self.found, self.model.groups
        optima = [self._optimum_of(group) for group in groups]
        values = [each.value for each in optima]
        best = np.inf if np.inf in values else sum(values)
        is_exact = all(each.is_exact for each in optima)
        if found.status == "infeasible":
            require(best == np.inf, f"it is called infeasible, but a point costs {best:.6g}")
        if found.status == "unbounded":
            require(any(group.gains_for_ever for group in groups), "it is not unbounded")
            require(best < np.inf or not is_exact, "it is called unbounded, but is infeasible")
        slack = SLACK + sum(map(self._noise, groups))
        if found.bound is not None:
            bound = self.model.sense * found.bound
            require(bound <= best + slack, f"the bound {bound:.6g} cuts off a point at {best:.6g}")
        if found.objective is None:
            require(found.status not in ("optimal", "feasible"), "the status promises an answer")
            self.findings.lacks_answer = bool(np.isfinite(best))
            return self.findings
        require(found.status not in ("infeasible", "unbounded"), "the status denies the answer")
        cost = sum(self._check_group(*each) for each in zip(groups, optima, strict=True))
        value = self.model.sense * found.objective
        require(abs(value - cost) <= slack, f"the objective is {value:.6g}, and not {cost:.6g}")
        self._check_summary()
        return self.findings

    def _is_sampled(self, part):
        """Whether draws stand in for the constraint's distributions."""
        if self.model.is_entangled(part):
            return True
        if part.ambiguity and not part.ambiguity.is_around_draws:
            return False
        # Only an answer has a route. Any other claim speaks of the distribution.
        if self.found.objective is None:
            return bool(part.distributions) and not has_exact_form(part)
        return bool(part.distributions) and self.figures[part.name].route not in EXACT_ROUTES

    def _optimum_of(self, group):
        """Under the scenario guarantee, "optimal" speaks of the table with the reported budget."""
        parts = list(group.parts)
        for i, part in enumerate(parts):
            figures = self.figures[part.name]
            is_on_table = figures.guarantee == "scenario" and not part.distributions
            if is_on_table and self.found.status == "optimal":
                parts[i] = replace(part, confidence=None, risk=figures.allowed / len(part.table))
        sampled = tuple(part.name for part in parts if part.name in self.sampled)
        return _optimum(group if parts == group.parts else replace(group, parts=parts), sampled)

    def _noise(self, group):
        """How far the cost may be off. An optimum must not rest on an estimated mean."""
        if self.found.status == "optimal" and not self.sampled:
            return 0.0
        noise = sum(term.noise(part) for part in group.parts for term in part.terms)
        priced = (part for part in group.parts if part.recourse and part.recourse.price)
        return noise + sum(ESTIMATION_ERROR for part in priced if part.name in self.sampled)

    def _check_summary(self):
        found = self.found
        if found.status == "optimal":
            require(abs(found.bound - found.objective) <= SLACK, "an optimum has an open gap")
        if found.gap and found.objective and np.isfinite(found.gap):
            gap = abs(found.bound - found.objective) / abs(found.objective)
            require(abs(found.gap - gap) <= ROUNDING, "the gap is not that of bound and objective")
        doubts = [1 - each.confidence for each in found if each.confidence is not None]
        if found.confidence is not None:
            most = max(1 - sum(doubts), 0) + ROUNDING
            require(doubts and found.confidence <= most, "the combined confidence is too high")

    def _check_group(self, group, best):
        """Returns the group's true cost."""
        block = self.m.component(group.name)
        x = np.array([block.x[i].value for i in range(len(group.cost))], dtype=float)
        upper = np.where(group.is_open, np.inf, group.upper)
        is_inside = (group.lower - FAILS_BEYOND <= x) & (x <= upper + FAILS_BEYOND)
        require(is_inside.all(), f"{group.name} is outside its bounds")
        require(not (x[group.is_integer] % 1).any(), f"{group.name} is fractional")
        require(x[~group.is_open].sum() <= group.total + 10 * FAILS_BEYOND, "an ordinary row fails")
        cost = group.cost @ x + sum(self._check_part(part, x) for part in group.parts)
        slack = SLACK + self._noise(group)
        shown = pyo.value(block.cost)
        require(abs(shown - cost) <= slack, f"pyo.value gives {shown:.6g} for a cost of {cost:.6g}")
        both = f"{group.name} costs {cost:.6g}, against {best.value:.6g}"
        require(cost >= best.value - slack or not best.is_exact, f"no point is so good: {both}")
        if cost > best.value + slack:
            require(self.found.status != "optimal", f"it is not optimal: {both}")
            self.findings.short.append(both)
        return cost

    def _check_part(self, part, x):
        """Returns what the constraint adds to the cost."""
        block, figures = self.m.component(part.name), self.figures[part.name]
        probability = block.p.value if part.reward else 1 - part.risk
        require(1 - part.risk - FAILS_BEYOND <= probability <= 1, f"{part.name}.p is out of bounds")
        require(abs(figures.probability - probability) <= ROUNDING, "the probability is misquoted")
        if part.exact_route and figures.route != part.exact_route:
            self.findings.rerouted.append(f"{part.name}: {figures.route} for {part.exact_route}")
        cost = -(part.reward or 0.0) * probability
        is_table = not part.distributions and part.name not in self.sampled
        if is_table:
            counts = f"{figures.scenarios} scenarios for {len(part.table)} lines"
            require(figures.scenarios == len(part.table), f"{part.name} reports {counts}")
        y = np.zeros(len(part.table))
        if part.recourse:
            y, recourse_cost = self._check_recourse(part, x, is_table)
            cost += recourse_cost
        if is_table:
            self._check_counts(part, x, y)
        if part.confidence:
            self._check_certificate(part, x, 1 - probability)
        else:
            self._check_risk(part, x, 1 - probability, is_table)
        if part.ambiguity:
            self._check_worst_case(part, x, 1 - probability)
        # Under the holdout, an Expectation in a row is that of the training scenarios.
        is_held_out = any(each.guarantee == "holdout" for each in self.found)
        for term in part.terms:
            require(is_held_out or term.miss(part, x) <= SLACK, "a row with an Expectation fails")
            cost += term.cost(part, x)
        return cost

    def _check_recourse(self, part, x, is_table):
        """Returns the recourse in each line of a table, and its cost."""
        recourse, block = part.recourse, self.m.component(part.name)
        reported = self.found.recourse(block.y).iloc[:, 0]
        counts = part.shares > 0
        if recourse.needs is not None:
            need = recourse.needs[counts].max()
            require(need <= recourse.most(x) + FAILS_BEYOND, "a scenario has no recourse")
        if not is_table:
            # The order of the scenarios is the solver's, so only its own mean can be read.
            return None, recourse.price and pyo.value(block.recourse_cost)
        y = reported[[label(line) for line in range(len(part.table))]].to_numpy()
        fault = recourse.fault(x, y, part.shares, FAILS_BEYOND)
        # Under the holdout a limit is met on the training scenarios, and a miss must be reported.
        is_reported = f"Constraint '{part.name}.limited' misses by" in self.found.message
        linked = next(own.parts for own in self.model.groups if any(p is part for p in own.parts))
        is_held_out = any(self.figures[own.name].guarantee == "holdout" for own in linked)
        is_excused = fault == OVER_THE_LIMIT and is_reported and is_held_out
        require(fault is None or is_excused, f"the recourse of {part.name} {fault}")
        return y, recourse.price * part.shares[counts] @ y[counts]

    def _check_counts(self, part, x, y):
        figures, lines = self.figures[part.name], len(part.table)
        rows = part.table @ np.r_[x, 0, 1] + part.table[:, :, RECOURSE] * y[:, None]
        surely, perhaps = rows > FAILS_BEYOND, ~(rows <= HOLDS_WITHIN)
        listed = np.isin([label(line) for line in range(lines)], figures.violated)
        is_right = (surely.any(axis=1) <= listed) & (listed <= perhaps.any(axis=1))
        require(is_right.all(), f"{part.name} lists other failures than it has")
        require(figures.violations == listed.sum(), f"{part.name} miscounts its failures")
        rate = part.shares @ listed
        require(abs(figures.violation_rate - rate) <= ROUNDING, f"{part.name} has another rate")
        by_row = np.array(figures.row_violations)
        is_right = (surely.sum(axis=0) <= by_row) & (by_row <= perhaps.sum(axis=0))
        require(is_right.all(), f"{part.name} miscounts the failures of a row")

    def _sampling_error(self, part, risk):
        if part.name not in self.sampled:
            return ROUNDING
        count = min(self.figures[part.name].scenarios, OWN_DRAWS)
        return STANDARD_ERRORS * np.sqrt(max(risk * (1 - risk), 1 / count) / count)

    def _check_risk(self, part, x, allowed, is_table):
        figures, risk = self.figures[part.name], part.true_risk(x, FAILS_BEYOND)
        error = self._sampling_error(part, allowed)
        require(risk <= allowed + error, f"{part.name} has the risk {risk:.6g}, over {allowed:.6g}")
        if is_table or figures.route == "outcomes":
            # Recourse may give a scenario up that it could keep, which then counts as a failure.
            rate = figures.violation_rate
            most = allowed if part.recourse else min(allowed, part.true_risk(x, HOLDS_WITHIN))
            is_right = risk - ROUNDING <= rate <= most + ROUNDING
            require(is_right, f"{part.name} reports the rate {rate:.6g}, at a risk of {risk:.6g}")
        require(figures.confidence is None, f"{part.name} has a certificate that nobody asked for")

    def _check_certificate(self, part, x, allowed):
        """One certificate may be false. The run counts how many are."""
        figures = self.figures[part.name]
        if figures.confidence is None:
            return
        require(figures.confidence == part.confidence, f"{part.name} misquotes its confidence")
        require(figures.risk_bound <= allowed + ROUNDING, f"{part.name} certifies too little")
        risk = part.population().true_risk(x, FAILS_BEYOND)
        self.findings.false_certificates += bool(risk > figures.risk_bound + ROUNDING)

    def _check_worst_case(self, part, x, allowed):
        ambiguity, reported = part.ambiguity, self.figures[part.name].worst_case_risk
        require(reported <= allowed + ROUNDING, f"{part.name} admits a worst case of {reported}")
        if not ambiguity.has_truth(part):
            self.findings.unchecked.append(part.name)
            return
        coefficients, shares, _ = part.outcomes
        if part.is_continuous and ambiguity.is_around_draws:
            coefficients, shares = part.draws(OWN_DRAWS), np.full(OWN_DRAWS, 1 / OWN_DRAWS)
        least, most = (
            ambiguity.worst_risk(part, part.point(x), coefficients, shares, tolerance)
            for tolerance in (FAILS_BEYOND, -FAILS_BEYOND)
        )
        # Recourse may give up scenarios that it could keep.
        most = allowed if part.recourse else most
        error = 2 * self._sampling_error(part, allowed)
        require(
            least - error <= reported <= most + error,
            f"{part.name} has the worst-case risk {least:.6g}, and not {reported:.6g}",
        )
