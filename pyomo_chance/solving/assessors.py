"""Each chance constraint has an assessor, which says how its risk is judged and what is promised.

The search reads from it which scenarios it may see. The gate asks it whether the final values meet
the constraint, and for the statement that the report makes.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np

from ..algebra.arrays import Array
from ..formulations.gaussian import holds_if_normal
from ..guarantees.correction import FreshRisk
from ..guarantees.held_out import HeldOut
from ..rare.random_terms import RandomTerms
from ..scenarios.chance import Chance
from .report import ConstraintReport, percent

# A budget of weights is a sum of many floats, which may be off by this share.
_BUDGET_ROUNDING = 1e-12
# A worst-case risk comes from a bisection or a long sum, and may be off by this much.
_RISK_ROUNDING = 1e-10
# The search's estimate of a rare risk and the gate's each have an error. They differ by more than
# this many standard errors about once in a thousand times.
_ERRORS_BETWEEN_ESTIMATES = 5.0
# With so many failures expected, an answer of twice the risk passes a check 1 time in 50.
FAILURES_TO_SEE_A_RISK = 20


class Evidence(NamedTuple):
    """What the gate has found for one constraint at the final values."""

    chance: Chance
    x: Array
    tolerance: float
    report: ConstraintReport
    fresh: FreshRisk | None


class Assessor:
    """The given scenarios are the problem, and nothing is said beyond them."""

    # The name of the way in which a stated distribution is solved.
    route: ClassVar[str | None] = None
    # Whether the scenarios only stand for a distribution, so that no proof on them carries over.
    rests_on_draws: ClassVar[bool] = False

    def holds(self, evidence: Evidence) -> bool:
        chance, column = evidence.chance, evidence.chance.probability_column
        mass = chance.mass_of(evidence.report._violated).sum()
        share = 1 - mass / chance.total_mass
        is_reached = column is None or evidence.x[column] <= share + _BUDGET_ROUNDING
        return bool(is_reached and mass <= chance.budget * (1 + _BUDGET_ROUNDING))

    def fault(self, evidence: Evidence) -> str:
        """Why a point at which the constraint does not hold is no answer."""
        return f"it misses {evidence.chance.name} too often in the final recount"

    def describe(self, report: ConstraintReport, fresh: FreshRisk | None) -> None:
        """Write what an answer that the gate has confirmed promises."""
        report.statement = (
            f"it holds in {_reached(report)} of the {report.scenarios:,} given scenarios. This "
            "speaks of that sample only, with no guarantee beyond it; set confidence= for one."
        )
        report.statement += _if_too_few(report)


class AllDraws(Assessor):
    """At probability 1 no count can confirm a risk, so the rows hold on the draws alone."""

    rests_on_draws = True


@dataclass(frozen=True)
class OnTraining(Assessor):
    """The guard of rules that are certified. What fails it elsewhere counts against the others."""

    training: Array

    def holds(self, evidence: Evidence) -> bool:
        return not np.isin(evidence.report._violated, self.training).any()


@dataclass(frozen=True)
class NotRandom(Assessor):
    confidence: float | None

    def describe(self, report: ConstraintReport, fresh: FreshRisk | None) -> None:
        outcome = "fails, as its probability of 0 allows" if report.violations else "holds"
        report.statement = f"it has no random terms, and {outcome}."
        if self.confidence is not None:
            _certify(report, self.confidence, None)


@dataclass(frozen=True)
class WorstCase(Assessor):
    # The ambiguity set, as the user wrote it.
    name: str

    def holds(self, evidence: Evidence) -> bool:
        ambiguity, risk = evidence.chance.ambiguity, evidence.report.worst_case_risk
        assert ambiguity is not None and risk is not None
        return risk <= ambiguity.risk + _RISK_ROUNDING

    def describe(self, report: ConstraintReport, fresh: FreshRisk | None) -> None:
        report.statement = (
            f"{_promise(report)} under every distribution in {self.name}: the worst-case risk is "
            f"{report.worst_case_risk:.3%}. Of the {report.scenarios:,} scenarios it holds in "
            f"{_reached(report)}. Whether the true distribution is in that set is for you to judge."
        )
        report.statement += _if_too_few(report)


@dataclass(frozen=True)
class Exact(Assessor):
    """The risk is computed from the distribution itself, so it has any confidence that is asked."""

    confidence: float | None

    def describe(self, report: ConstraintReport, fresh: FreshRisk | None) -> None:
        report.statement = self._statement(report)
        if self.confidence is not None:
            _certify(report, self.confidence, "exact")

    def _statement(self, report: ConstraintReport) -> str:
        raise NotImplementedError


class AllOutcomes(Exact):
    route = "outcomes"

    def _statement(self, report: ConstraintReport) -> str:
        return (
            f"it holds with probability {_reached(report)}, over all {report.scenarios:,} outcomes "
            "of its distributions."
        )


class Quantile(Exact):
    route = "quantile"

    def holds(self, evidence: Evidence) -> bool:
        return not len(evidence.chance.recount(evidence.x, evidence.tolerance)[0])

    def _statement(self, report: ConstraintReport) -> str:
        return _exactly(report, "its quantile")


class Cone(Exact):
    route: ClassVar[str | None] = "cone"

    def holds(self, evidence: Evidence) -> bool:
        return holds_if_normal(evidence.chance, evidence.x, evidence.tolerance)

    def _statement(self, report: ConstraintReport) -> str:
        return _exactly(report, "the normal cone")


@dataclass(frozen=True)
class TakenForNormal(Cone):
    """`method="socp"` holds the constraint to a normal distribution, stated or fitted."""

    is_stated: bool
    route = None

    def describe(self, report: ConstraintReport, fresh: FreshRisk | None) -> None:
        report.statement = (
            f"{_promise(report)} if the data follow the {'stated' if self.is_stated else 'fitted'} "
            f"normal distribution; of the {report.scenarios:,} scenarios, which it need not suit, "
            f"it holds in {_reached(report)}."
        )
        if self.confidence is not None:
            _certify(report, self.confidence, "normal")


@dataclass(frozen=True)
class FreshDraws(Assessor):
    # The constraint's number in the problem on the fresh draws.
    number: int
    route = "checked"
    rests_on_draws = True

    def holds(self, evidence: Evidence) -> bool:
        assert evidence.fresh is not None
        return evidence.fresh.is_within_error

    def describe(self, report: ConstraintReport, fresh: FreshRisk | None) -> None:
        assert fresh is not None
        report.statement = (
            f"it was solved on {report.scenarios:,} draws, and holds in {1 - fresh.found:.3%} of "
            f"{fresh.draws:,} fresh ones. That is an estimate, and within its sampling error no "
            f"less than the {percent(report.probability)} asked for; set confidence= for a "
            "guarantee."
        )
        report.rule_failures = fresh.rule_failures


@dataclass(frozen=True)
class Importance(Assessor):
    """A rare risk is estimated from weighted draws, which are moved to where the answer fails."""

    terms: RandomTerms
    confidence: float | None
    route = "importance"
    rests_on_draws = True

    def holds(self, evidence: Evidence) -> bool:
        assert evidence.fresh is not None and evidence.fresh.estimate is not None
        found, asked = evidence.fresh.estimate, evidence.chance.risk
        if found.flaw is not None:
            return False
        if self.confidence is not None:
            return found.limits(self.confidence)[1] <= asked
        return found.risk <= asked + _ERRORS_BETWEEN_ESTIMATES * found.standard_error

    def fault(self, evidence: Evidence) -> str:
        assert evidence.fresh is not None and evidence.fresh.estimate is not None
        found, name = evidence.fresh.estimate, evidence.chance.name
        if found.flaw is not None:
            return f"the risk of {name} cannot be estimated: {found.flaw}"
        return f"the final check does not confirm {name}: {found.in_words()}"

    def describe(self, report: ConstraintReport, fresh: FreshRisk | None) -> None:
        assert fresh is not None and fresh.estimate is not None
        report.estimated_risk, report.standard_error = fresh.found, fresh.estimate.standard_error
        promise = "That is no guarantee, and assumes that no region of failure was missed."
        if self.confidence is not None:
            _certify(report, self.confidence, "importance")
            promise = (
                f"With confidence about {percent(self.confidence)}, the true risk is within that. "
                "This limit is approximate, and assumes that no region of failure was missed."
            )
        report.statement = (
            f"a risk of {fresh.asked:.3g} is allowed, and {fresh.estimate.in_words()}. {promise} "
            f"The counts are of {report.scenarios:,} plain draws."
        )


@dataclass(frozen=True)
class Guarantee(Assessor):
    confidence: float
    # If the scenarios look like a series that cannot be certified: why not.
    obstacle: str | None

    def describe(self, report: ConstraintReport, fresh: FreshRisk | None) -> None:
        if self.obstacle is None:
            self._describe_certificate(report)
        else:
            report.statement = (
                f"it holds in {_reached(report)} of the {report.scenarios:,} given scenarios. They "
                f"look serially dependent, which voids the guarantee. {self.obstacle}"
            )

    def _describe_certificate(self, report: ConstraintReport) -> None:
        raise NotImplementedError

    def _if_independent(self, report: ConstraintReport, how: str) -> str:
        return (
            f"with confidence {percent(self.confidence)}, {_promise(report)} under the true "
            f"distribution ({how}), assuming that the {report.scenarios:,} scenarios are "
            "independent and identically distributed."
        )


@dataclass(frozen=True)
class ScenarioBound(Guarantee):
    dimension: int

    def _describe_certificate(self, report: ConstraintReport) -> None:
        _certify(report, self.confidence, "scenario")
        how = f"scenario guarantee, dimension {self.dimension}"
        report.statement = self._if_independent(report, how)


@dataclass(frozen=True)
class Holdout(Guarantee):
    test: HeldOut

    def holds(self, evidence: Evidence) -> bool:
        """An answer fails only where a candidate does, so it passes their test too.

        The limit of a series need not fall with its failures, so there that does not follow.
        """
        column = evidence.chance.probability_column
        test = self.test if column is None else replace(self.test, risk=1 - evidence.x[column])
        passes = test.series is not None or test.risk >= 1 or test.passes(evidence.report._violated)
        return passes and super().holds(evidence)

    def _describe_certificate(self, report: ConstraintReport) -> None:
        _certify(report, self.confidence, "holdout")
        if self.test.series is None:
            report.statement = self._if_independent(report, "holdout guarantee")
            return
        effective = round(self.test.effective_count(report._violated, self.confidence))
        report.effective_scenarios = effective
        report.statement = (
            f"with confidence about {percent(self.confidence)}, {_promise(report)} in the long run "
            "(holdout guarantee). This is approximate, and assumes a stationary series: its "
            f"{self.test.count:,} held-out scenarios count as {effective:,} effective ones."
        )
        if self.test.series.drifts:
            report.statement += " The series does not look stationary, which would void this."


def _certify(report: ConstraintReport, confidence: float, guarantee: str | None) -> None:
    report.risk_bound = round(1 - report.probability, 15)
    report.confidence, report.guarantee = confidence, guarantee


def _promise(report: ConstraintReport) -> str:
    return f"it holds with probability at least {percent(report.probability)}"


def _if_too_few(report: ConstraintReport) -> str:
    """A further sentence, where not even one scenario is allowed to fail."""
    risk = round(1 - report.probability, 15)
    if risk <= 0 or round(risk * report.scenarios, 6) >= 1:
        return ""
    return (
        f" The scenarios are too few to show a risk of {risk:.3g}, which takes about "
        f"{FAILURES_TO_SEE_A_RISK / risk:,.0f} of them."
    )


def _reached(report: ConstraintReport) -> str:
    return f"{report.probability_reached:.3%}"


def _exactly(report: ConstraintReport, how: str) -> str:
    return (
        f"{_promise(report)} under the stated distribution, exactly, by {how}. The counts are of "
        f"{report.scenarios:,} draws, which it need not suit."
    )
