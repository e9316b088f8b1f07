"""These moves prove: they solve the exact model, or a relaxation with integers or with cuts."""

import numpy as np

from ...bounds.narrow_exact import solve_narrowed
from ...bounds.peers import has_peers
from ...bounds.strengthened import Strengthened, allowance_for_bounds, can_strengthen
from ...masters.base import Limits, Status
from ...requirements import NormalCone, WithRecourse, exact_size
from ...running.stops import GaveUp, OutOfTime
from ...search.exact import exact_model, solve_exact
from ...search.relaxation import bound_with_integers, relaxation
from ...search.state import Search
from ..move import Context, Move
from .averaged_bound import WIDE_GAP

# A joint row with a random right-hand side has a chain of one step for each failure allowed. The
# solver's root takes a second on 200 steps and over 20 on 400, however few the rows are.
_MOST_STEPS = 250
# Without any answer, an extensive form of up to this size is worth a try.
_LAST_HOPE = 1e6
# Given time, any exact model of up to this size is.
_WORTH_A_TRY = 3e6
# Given time, its first try and its second get these shares of what is left.
_SHARES_OF_TIME = (0.25, 0.8)
# The second try needs the first to have left at most this share of the gap.
_PROMISING = 0.2
# Where `auto` has no other way, the exact model may have this share of `size_limit`.
_SHARE_OF_THE_LIMIT = 0.05
# Without a time limit it then stops after this much work, about two minutes, once it has a point.
_MOST_WORK = 120_000.0
# Within this gap, a bound is not worth a hard integer solve.
_FINE_GAP = 0.01
# Where each relaxation takes long, a gap below this is not worth several more of them.
_FAIR_GAP_IF_LARGE = 0.015


class OnlyWay(Move):
    """Solve the whole model, where no chance constraint is left or no other move can search it."""

    name = "exact"
    work = 60_000.0
    runs_once = True
    kind = None
    is_essential = True

    def applies(self, context: Context) -> bool:
        search = context.whole
        if _why_only_exact(search) is None:
            return search.is_plain and not search.chances
        if search.best is None or search.kind is not WithRecourse:
            return True
        recourse = search.requirement(WithRecourse)
        others = exact_size(search.requirements) - recourse.exact_size
        return recourse.is_worth_exact_model(_size_limit(search) - others, context.has_time)

    def allowance(self, context: Context) -> float:
        return np.inf if context.has_time or not context.whole.is_plain else self.work

    def run(self, context: Context) -> None:
        search, clock = context.whole, context.whole.clock
        if (reason := _why_only_exact(search)) is None:
            with clock.to_the_end():
                relaxation(search)
            return
        for requirement in search.requirements:
            requirement.require_exact_fit(_size_limit(search), f"Since {reason}, the search")
        search.how_solved = f"The extensive form was solved, since {reason}."
        limits = Limits(work=np.inf if clock.has_time_limit else _MOST_WORK)
        with clock.to_the_end():
            solution = solve_exact(search, exact_model(search), limits)
        if solution.status is Status.LIMIT and clock.has_time_limit:
            raise OutOfTime
        if solution.status is Status.FAILED:
            raise GaveUp(f"The extensive form was not solved ({solution.message}).")


class ShortProof(Move):
    """The exact model, where it is cheap or is the last hope of a model with recourse."""

    name = "exact"
    work = 60_000.0
    runs_once = True
    kind = None

    def applies(self, context: Context) -> bool:
        search = context.whole
        if search.best is None and search.problem.stage is not None:
            return _can_prove(context) and exact_size(search.requirements) <= _LAST_HOPE
        if search.best is not None and search.is_plain and _has_a_long_staircase(search):
            # Reallocation and the bound of shared risk leave little to prove there.
            return False
        return _can_prove(context) and _share_of_cheap(search) <= 1

    def allowance(self, context: Context) -> float:
        return np.inf if context.has_time else self.work

    def run(self, context: Context) -> None:
        search = context.whole
        solve_exact(search, exact_model(search), search.requirements[0].PROOF_LIMITS)


class LongProof(Move):
    """Given time, the exact model: briefly, and again for long if that closed much of the gap."""

    name = "exact"
    work = np.inf
    stage = 1
    kind = None

    def __init__(self) -> None:
        self._shares = list(_SHARES_OF_TIME)

    def applies(self, context: Context) -> bool:
        search = context.whole
        if not (context.has_time and self._shares and _can_prove(context)):
            return False
        return exact_size(search.requirements) <= min(search.run.settings.size_limit, _WORTH_A_TRY)

    def turns_without_gain(self, context: Context) -> int:
        return len(_SHARES_OF_TIME)

    def run(self, context: Context) -> None:
        whole, before = context.whole, context.whole.bound
        # Only counted constraints have other moves that could use the time.
        share = self._shares.pop(0) if whole.is_plain else 1.0
        with whole.clock.to_the_end():
            solve_narrowed(whole, Limits(seconds=share * whole.clock.seconds_left))
        value = np.inf if whole.best is None else whole.best.objective
        if not whole.is_plain or value - whole.bound > _PROMISING * (value - before):
            self._shares = []


class IntegerBound(Move):
    """The integers raise the bound of the relaxation, and may show that there is no point."""

    name = "relaxation"
    work = np.inf
    runs_once = True

    def applies(self, context: Context) -> bool:
        return context.is_discrete and context.search is context.whole and context.has_easy_masters

    def run(self, context: Context) -> None:
        bound_with_integers(context.whole)


class Bounds(Move):
    """Once the other moves rest, a share of their work goes to the bound that is reported."""

    name = "bounds"
    work = np.inf
    runs_once = True
    stage = 1
    kind = None

    def applies(self, context: Context) -> bool:
        whole = context.whole
        is_reported = whole.parent is None and whole.problem.stage is None
        is_large = context.slow_relaxation is not None
        if is_large and whole.gap < _FAIR_GAP_IF_LARGE and not context.has_time:
            return False
        is_for_averages = whole.gap > WIDE_GAP and all(map(has_peers, whole.chances))
        if context.shares_out_integers and is_for_averages and not context.has_time:
            # These cuts close little of such a gap, and averages over the scenarios far more.
            return False
        return is_reported and can_strengthen(context.relaxation)

    def allowance(self, context: Context) -> float:
        return allowance_for_bounds(context.whole.clock)

    def run(self, context: Context) -> None:
        whole, relaxed = context.whole, context.relaxation
        if relaxed is not whole:
            relaxed.offer(whole.best)
        try:
            self._strengthen(context, Strengthened(relaxed))
        finally:
            whole.raise_bound(relaxed.bound)

    def _strengthen(self, context: Context, relaxation: Strengthened) -> None:
        relaxation.strengthen()
        if not context.is_discrete or relaxation.search.is_settled:
            return
        clock, has_fixed = relaxation.clock, context.has_fixed_coefficients
        is_affordable = clock.hardest_integer_solve < 2 * clock.work_left
        is_promising = context.has_easy_masters or relaxation.is_close
        # With random right-hand sides the integers are all that the bound still lacks.
        if (has_fixed and relaxation.search.gap > _FINE_GAP) or (is_affordable and is_promising):
            # The integers of so tight a relaxation are a good guess.
            can_guess = has_fixed and context.whole.is_plain
            relaxation.solve_with_integers(context.finish_with_integers_of if can_guess else None)


def _size_limit(search: Search) -> float:
    limit, stage = search.run.settings.size_limit, search.problem.stage
    # A tree's model is far smaller than its size, which counts a copy for each leaf.
    is_tree = stage is not None and stage.lookups is not None
    return limit if is_tree else _SHARE_OF_THE_LIMIT * limit


def _has_a_long_staircase(search: Search) -> bool:
    return any(
        chance.is_joint and chance.terms.has_fixed_coefficients.any()
        for chance in search.chances
        if _MOST_STEPS < chance.budget < chance.total_mass
    )


def _share_of_cheap(search: Search) -> float:
    return sum(own.exact_size / own.cheap_size for own in search.requirements)


def _why_only_exact(search: Search) -> str | None:
    return search.requirements[0].why_only_exact


def _can_prove(context: Context) -> bool:
    search, masters = context.whole, context.whole.masters
    # The move of the cones has already searched the rest, with its exact model.
    if not masters.takes_integers or _why_only_exact(search) or search.kind is NormalCone:
        return False
    if not search.is_plain:
        # Their own moves are weak enough for even a solve that proves nothing to be worth it.
        return True
    is_limited = masters.limits_nodes or context.has_time
    return bool(search.chances) and is_limited and search.problem.unproved is None
