"""Limits on means of recourse are met here by searching at prices, and mixing the answers.

Two answers can be mixed if they have the same integers and give up the same scenarios. So the
search without limits makes those choices, and the L-shaped method then tries prices for them.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...algebra.accuracy import objective_size
from ...algebra.arrays import Array
from ...algebra.program import Program
from ...errors import ModelError
from ...formulations.switches import NoFiniteM
from ...masters.base import Limits
from ...recourse.limits import MeanLimits, Mix, Prices
from ...recourse.linear import LinearRecourse
from ...requirements import WithRecourse, exact_size
from ...running.stops import GaveUp
from ...scenarios.point import Point
from ...search.exact import exact_model, solve_exact
from ...search.l_shaped import GAP, Cutting, Goal, Subproblems
from ...search.probabilities import offer_with_shares
from ...search.state import Search
from ..move import Context, Move
from .decompose import Decompose

# A missing bound is put so many typical sizes away. Bounds are proved without this box.
_RADIUS = 1e6
# Up to this much work, about three seconds, any gain is worth it.
_FREE_WORK = 3_000.0
# Beyond that, a smaller share of the objective is not.
_LEAST_GAIN = 2e-4
# Prices that only guide a choice are tried until the mix is within this share of the objective.
_ROUGH_GAP = 2e-3
# A solve at one set of prices is this much more exact than the mix is so far.
_INNER_SHARE = 0.1
# As in the decomposition, steps go on while they gain this share for a unit of work.
_WORTHWHILE_RATE = 5e-8
# An exact model of this share of the cheap size is solved sooner than choices are priced.
_SMALL_SHARE = 0.25
# The prices of one choice have settled long before this.
_MOST_PRICES = 60
# So many choices are made at most.
_MOST_CHOICES = 10
# Where work counts, a choice is made again only if its prices were off by more than this share.
_SAME_PRICES = 0.6
# The master that proves a bound is solved to this gap.
_PROOF_GAP = 1e-7
# Rounding explains a miss of the limits up to this share of the tolerance.
_ROUNDING = 1e-3


class PriceMeans(Move):
    """The `chooser` is that of `Decompose`."""

    name = "recourse"
    work = np.inf
    runs_once = True
    kind = WithRecourse

    def __init__(self, chooser: Callable[[Search], None] | None = None) -> None:
        self._decompose = Decompose(chooser)

    def applies(self, context: Context) -> bool:
        own = context.whole.requirement(WithRecourse)
        return bool(own.stage.means) and own.why_only_exact is None

    def run(self, context: Context) -> None:
        def choose(priced: Search) -> None:
            own = replace(context, whole=priced, search=priced, stated=priced.problem)
            with suppress(GaveUp):
                self._decompose.run(replace(own, has_time=False))

        try:
            _Pricing(context.whole, context.has_time).run(choose)
        except ModelError as error:
            # At some prices a scenario's cost may be unbounded, though the limits bound it.
            context.whole.why_no_answer = f"Apart from the limits on its means: {error}"
        if (best := context.whole.best) is not None:
            lower, upper = context.whole.program.box(_RADIUS / 2)
            if ((best.x < lower) | (best.x > upper)).any():
                context.whole.why_unproved = "The model may be unbounded, so bound its variables."


class Choice(NamedTuple):
    """The points that can be mixed with x. They keep its integers and give up its scenarios."""

    x: Array
    # For each scenario and constraint with recourse, whether that scenario is given up.
    dropped: Array


def solve_choice(
    search: Search, choice: Choice, prices: Prices | None
) -> tuple[Point | None, Prices | None]:
    """The optimum for this choice, and the duals of the limits. `prices` are a guess at those."""
    mix = Mix(limits := MeanLimits(search.problem))
    duals = _Pricing(search, has_time=True).balance(mix, prices or limits.free, choice)
    return mix.best, duals


class _Pricing:
    """The prices here are the multipliers of the limits, and not the `price` of a report."""

    def __init__(self, search: Search, has_time: bool) -> None:
        self._search, self._has_time = search, has_time
        self._requirement = search.requirement(WithRecourse)
        self._limits = MeanLimits(search.problem)
        recourse = self._requirement.solver
        assert isinstance(recourse, LinearRecourse)
        self._recourse, self._began = recourse, search.clock.work
        # The last trust region, from which the next solve starts.
        self._radius = np.inf
        first_stage = search.problem.first_stage()
        self._has_choices = bool(
            recourse.may_drop.any() or first_stage.chances or search.program.is_discrete
        )

    @property
    def _is_cheap(self) -> bool:
        """Whether even the smallest gain is still worth more work."""
        return self._has_time or self._search.clock.work - self._began < _FREE_WORK

    def run(self, choose: Callable[[Search], None]) -> None:
        """`choose` searches a problem that has prices in place of the limits."""
        search, limits, prices = self._search, self._limits, self._limits.free
        is_small = exact_size(search.requirements) <= _SMALL_SHARE * self._requirement.cheap_size
        if self._has_choices and is_small and search.masters.takes_integers:
            with suppress(GaveUp, NoFiniteM):
                solve_exact(search, exact_model(search), WithRecourse.PROOF_LIMITS)
            if search.is_settled:
                return
        with suppress(GaveUp):
            self.balance(relaxed := Mix(limits), prices, None)
            prices = relaxed.prices if relaxed.best is not None else prices
            if not self._has_choices or (search.best is not None and not search.chances):
                return
            if relaxed.best is not None and not search.is_better(relaxed.best, search.best):
                return
        self._try_choices(choose, prices)

    def _try_choices(self, choose: Callable[[Search], None], prices: Prices) -> None:
        """Make a choice at the prices, find the prices that suit it, and so on in turn."""
        search, limits = self._search, self._limits
        # Points of different choices cannot be mixed into an answer, but they suggest prices.
        choices = Mix(limits)
        tried: list[Prices] = []
        while not search.is_settled and len(tried) < _MOST_CHOICES:
            before = search.best
            priced = search.on(limits.problem_at(prices))
            choose(priced)
            self._raise_bound(priced.bound, prices)
            if priced.best is None or priced.best.recourse is None:
                search.take_notes_from(priced)
                return
            tried.append(prices)
            point = limits.point_of(priced.best.x, priced.best.recourse)
            mix = Mix(limits)
            self._offer(point)
            for own in (choices, mix):
                own.add(point)
                own.update(prices)
            if not search.is_settled and not mix.is_close_to(priced.best.objective, GAP):
                with suppress(GaveUp):
                    failing = search.requirement(WithRecourse).failing_at(point)
                    self.balance(mix, mix.prices, Choice(point.x, failing))
            has_gained = search.is_better(search.best, before)
            prices = mix.prices if has_gained else choices.prices
            if search.best is not None and not self._is_cheap:
                if not has_gained or prices.are_near(tried[-1], _SAME_PRICES):
                    return
            elif any(prices.are_near(own, GAP) for own in tried):
                prices = choices.prices
                if any(prices.are_near(own, GAP) for own in tried):
                    return

    def balance(self, mix: Mix, prices: Prices, choice: Choice | None) -> Prices | None:
        """Improve the mix for a choice, or without one for the relaxation.

        It returns the prices that gave the highest bound.
        """
        search = self._search
        bound = -np.inf
        gap = _ROUGH_GAP
        best_prices = None
        near = None if choice is None else choice.x
        for _ in range(_MOST_PRICES):
            if (point := self._solve(mix, prices, choice, near, gap)) is None or not mix.points:
                break
            mix.update(prices)
            is_answer = self._offer(mix.best)
            if prices.objective:
                error = gap * objective_size(search.program, point.objective)
                if point.objective - error > bound:
                    bound, best_prices = point.objective - error, prices
            elif mix.best is None and point.objective > 0:
                break
            # `wanted` is the gap at which the mix is done, and `gap` is that of one priced solve.
            wanted = 2 * GAP if self._is_cheap else _LEAST_GAIN
            if choice is None and self._has_choices and not is_answer:
                wanted = 2 * _ROUGH_GAP
            is_stuck = mix.prices.are_near(prices, GAP) and gap <= wanted / 2
            if search.is_settled or mix.is_close_to(bound, wanted) or is_stuck:
                break
            if mix.best is not None:
                size = objective_size(search.program, mix.best.objective) or 1.0
                left = _INNER_SHARE * (mix.best.objective - bound) / size
                gap = wanted / 4 if mix.prices.are_near(prices, GAP) else min(gap, left)
                gap = max(gap, wanted / 4)
            prices, near = mix.prices, (mix.best or point).x
        return best_prices

    def _solve(
        self, mix: Mix, prices: Prices, choice: Choice | None, near: Array | None, gap: float
    ) -> Point | None:
        """The optimum at these prices. The points on the way there join the mix."""
        search = self._search
        problem = self._limits.problem_at(prices)
        assert problem.stage is not None
        lower, upper = problem.program.box(_RADIUS)
        boxed = problem.with_program(replace(problem.program, lower=lower, upper=upper))
        if choice is None:
            first = boxed.first_stage().with_chances(())
            dropped = self._recourse.may_drop
            program = first.program.relaxed()
        else:
            first = boxed.at_risks(boxed.risks_at(choice.x)).first_stage()
            dropped = choice.dropped
            program = first.program.with_integers_at(choice.x)

        def add(point: Point) -> None:
            if point.recourse is not None:
                mix.add(own := self._limits.point_of(point.x, point.recourse))
                if search.best is None:
                    self._offer(own)

        recourse = self._recourse.with_cost_of(problem.stage)
        worthwhile = 0.0 if self._has_time else _WORTHWHILE_RATE
        subproblems = Subproblems.of(recourse, self._requirement.chances, worthwhile, self._began)
        subproblems.radius = self._radius
        cutting = Cutting(subproblems, dropped, add)
        bare = search.on(first.with_program(program))
        goal = Goal(gap, proved_gap=_ROUGH_GAP)
        if near is None:
            point = cutting.start(bare, program, None, goal)
        else:
            near = np.clip(near, program.lower, program.upper)
            point = cutting.solve(bare, program, near if choice is None else choice.x, goal, near)
        self._radius = subproblems.radius
        if choice is None:
            self._prove(cutting.master.with_cuts(problem.program.relaxed()), prices)
        return point

    def _prove(self, program: Program, prices: Prices) -> None:
        """The priced relaxation with its cuts, and without the box, gives a bound."""
        search = self._search
        with search.clock.loose(gap=_PROOF_GAP):
            bound = search.solve(program, Limits(prove=True), offers=False)[0].bound
        self._raise_bound(bound, prices)

    def _raise_bound(self, bound: float, prices: Prices) -> None:
        """Without the objective, a price that every point has to pay proves infeasibility."""
        search = self._search
        if not prices.objective:
            rounding = _ROUNDING * search.program.tolerance * np.abs(prices.rows).sum()
            bound = np.inf if bound > rounding else -np.inf
            if bound == np.inf:
                search.why_no_answer = "No recourse keeps its means within their limits."
        if bound < np.inf or search.best is None:
            search.raise_bound(bound)

    def _offer(self, point: Point | None) -> bool:
        if point is None or point.recourse is None or not self._search.meets_program(point.x):
            return False
        # The L-shaped method passes over the scenarios without weight.
        idle = np.flatnonzero(np.isnan(point.recourse[:, 0]) & (self._limits.stage.weights == 0))
        if len(idle):
            point.recourse[idle] = self._recourse.cheapest(
                point.x, idle, self._recourse.may_drop[idle]
            )
        return offer_with_shares(self._search, point)
