"""The price of a constraint is the objective's slope in its probability, found when it is read.

The problem is solved at a slightly lower and a slightly higher risk, and the scenarios to give up
are chosen without a search. The difference is the rows' duals times the spacing of the outcomes
near the boundary.

The scenarios that are worst at the answer are the right ones only if all outcomes can shift alike.
So they are also ranked at the point of a `RiskLine` that has the new risk. Any ranking gives a
feasible point, so the best one counts.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..algebra.arrays import Array
from ..compiler.model import Compiled
from ..errors import ModelError
from ..formulations.lifting import Lifted, lifted
from ..formulations.margins import with_margins
from ..formulations.matching import with_matched_equalities
from ..masters.highs import own_thread_pool
from ..methods import run_method
from ..methods.kinds.mean_limits import Choice, solve_choice
from ..modeling.ambiguity import Moments
from ..recourse.limits import MeanLimits
from ..recourse.limits import Prices as Duals
from ..recourse.linear import why_not_linear
from ..requirements import WithRecourse
from ..running.clock import Clock
from ..running.log import Log
from ..running.run import Run, Settings
from ..running.stops import GaveUp, Stop
from ..scenarios.chance import Chance
from ..scenarios.point import Point
from ..scenarios.problem import Problem
from ..search.finish import finish_exactly
from ..search.frozen import FrozenRecourse
from ..search.risk_line import RiskLine, line_towards, steepest_line
from ..search.state import Search
from .fresh import backend_for
from .stated import exact_forms
from .task import Task

# The risk moves by this share, over the fifth root of the number of scenarios that may fail. That
# rate balances noise against bias, as it does for a kernel estimate of a density.
_BANDWIDTH = 0.9
# Where a distribution is solved exactly there is no noise, and the risk moves by this share.
_EXACT_STEP = 0.05
# A difference below this share of the objective is the solver's noise.
_NOISE = 1e-9


class Prices:
    """It holds what the prices of one answer need, and does nothing until one is asked for."""

    def __init__(self, compiled: Compiled, task: Task, point: Point) -> None:
        self._compiled, self._task, self._point = compiled, task, point

    def of(self, c: int) -> float | None:
        part = next(part for part in self._task.parts if c in part.numbers)
        if any(self._task.assessors[own].route == "importance" for own in part.numbers):
            # The problem has plain draws, and those never come near a rare risk's boundary.
            return None
        problem = part.of(self._task.problem)
        if self._task.options.method == "socp":
            cones = (replace(own, is_cone=own.ambiguity is None) for own in problem.chances)
            problem = problem.with_chances(cones)
        if not _has_slope(problem):
            return None
        slope = None
        with suppress(GaveUp, Stop, ModelError), own_thread_pool():
            place = part.numbers.index(c)
            near = _Near(problem, part.point_of(self._point, problem), self._task, place)
            slope = near.slope(*self._neighbours(c, problem.chances[place]))
        return None if slope is None else self._compiled.sense * slope + 0.0

    def _neighbours(self, c: int, chance: Chance) -> tuple[list[Chance], list[float]]:
        """The constraint at a lower risk, as it is, and at a higher one; and those risks."""
        compiled = self._compiled
        target = compiled.declared[c].target
        route = self._task.assessors[c].route
        risk = chance.risk if target.probability is None else 1 - target.probability
        is_quantile = route == "quantile"
        if is_quantile or chance.is_cone or isinstance(target.ambiguity, Moments):
            step = _EXACT_STEP * min(risk, 1 - risk)
        else:
            failing = min(risk, 1 - risk) * chance.total_mass
            step = max(round(_BANDWIDTH * failing**0.8), 1) / chance.total_mass
        # A cone is convex only up to a risk of one half.
        most = 0.5 if chance.is_cone else 1.0
        risks = [max(risk - step, 0.0), risk, min(risk + step, most)]
        if not is_quantile and target.ambiguity is None:
            return [chance.at_risk(own) for own in risks], risks
        chances = []
        for own in risks:
            changed = compiled.with_targets({c: target._replace(probability=1 - own)})
            forms = exact_forms(changed, [c]) if is_quantile else {}
            chances.append(forms[c][1] if forms else changed.problem.chances[c])
        return chances, risks


def _has_slope(problem: Problem) -> bool:
    """Integers make steps of the objective. The other kinds cannot be solved without a search."""
    if problem.program.is_discrete or problem.probability_columns:
        return False
    if any(chance.ball is not None for chance in with_margins(problem).chances):
        return False
    if problem.stage is None:
        return True
    if any(chance.is_cone for chance in problem.chances):
        return False
    if problem.stage.means and MeanLimits(problem).rows.curves:
        return False
    return problem.stage.lookups is None and why_not_linear(problem) is None


class _Near:
    """A problem near its answer, in which the constraint `c` changes."""

    def __init__(self, problem: Problem, point: Point, task: Task, c: int) -> None:
        self._problem, self._point, self._c = problem, point, c
        options = task.options
        settings = Settings(options.weight, options.polish_iterations, options.size_limit, [], None)
        rng = np.random.default_rng(options.seed)
        self._run = Run(backend_for(problem, options), rng, settings, Clock(), Log())
        # The latest duals of the limits on means of recourse, from which the next solve starts.
        self._duals: Duals | None = None

    def slope(self, chances: list[Chance], risks: list[float]) -> float | None:
        """A central difference, or a one-sided one where the lower risk cannot be reached."""
        if self._recourse is not None and self._recourse.spends_on_savings(self._c):
            return self._best_saving()
        lines = self._lines(chances[2], risks)

        def objective(side: int) -> float | None:
            rankings = [self._point.x, *(line.at(risks[side]) for line in lines)]
            problem = self._with(chances[side])
            points = (self._optimum(problem, x) for x in rankings if x is not None)
            return min((point.objective for point in points if point is not None), default=None)

        safer, risk = objective(0), risks[0]
        if safer is None:
            safer, risk = objective(1), risks[1]
        bolder = objective(2)
        if safer is None or bolder is None or risk == risks[2]:
            return None
        if safer - bolder <= _NOISE * abs(safer):
            return 0.0
        return (safer - bolder) / (risks[2] - risk)

    def _with(self, chance: Chance) -> Problem:
        chances = list(self._problem.chances)
        chances[self._c] = chance
        return self._problem.with_chances(chances)

    def _lines(self, bolder: Chance, risks: list[float]) -> list[RiskLine]:
        problem = self._problem
        x = self._point.x
        chance = self._problem.chances[self._c]
        if chance.is_cone or chance.ambiguity is not None or chance.count == 1:
            return []
        program, stage = problem.program, problem.stage
        others = [
            own
            for c, own in enumerate(problem.chances)
            if c not in (self._c, *problem.with_recourse) and not own.is_cone
        ]
        if self._recourse is not None and self._c in problem.with_recourse:
            search, lift = self._search(problem)
            chance = self._recourse.on_rays(search, self._c, x := lift.point(x))
            program = search.program
        lines = [steepest_line(program, chance, others, x, (risks[0], risks[2]))]
        if stage is not None and stage.means:
            # That line does not know the gradients of these means, but an optimum respects them.
            moved = self._optimum(self._with(bolder), self._point.x)
            if moved is not None:
                towards = np.append(moved.x, x[len(moved.x) :])
                lines.append(line_towards(chance, x, towards, program.typical))
        return [line for line in lines if line is not None]

    def _best_saving(self) -> float | None:
        """A limit on a mean of recourse counts as a cost, at its dual."""
        assert self._recourse is not None and self._problem.stage is not None
        if not self._problem.stage.means:
            return self._recourse.best_saving(self._c)
        search, lift = self._search(self._problem)
        point = replace(self._point, x=lift.point(self._point.x))
        failing = search.requirement(WithRecourse).failing_at(point)
        duals = solve_choice(search, Choice(point.x, failing), None)[1]
        if duals is None:
            return None
        priced = search.on(MeanLimits(search.problem).problem_at(duals))
        return FrozenRecourse(priced, point).best_saving(self._c)

    @cached_property
    def _recourse(self) -> FrozenRecourse | None:
        if self._problem.stage is None:
            return None
        search, lift = self._search(self._problem)
        return FrozenRecourse(search, replace(self._point, x=lift.point(self._point.x)))

    def _search(self, problem: Problem) -> tuple[Search, Lifted]:
        masters = self._run.masters
        lift = lifted(with_margins(with_matched_equalities(problem)), masters.needs_tangents)
        run = replace(self._run, masters=masters.fitted_to(lift.problem))
        return Search(run, lift.problem, start=lift.point(self._point.x)), lift

    def _optimum(self, problem: Problem, ranked_at: Array) -> Point | None:
        """Each constraint gives up the scenarios that are worst at the point `ranked_at`."""
        search, lift = self._search(problem)
        program = problem.program
        x = lift.point(np.clip(ranked_at[: program.size], program.lower, program.upper))
        if self._recourse is not None:
            found = self._optimum_with_recourse(self._recourse, search, x)
        elif search.is_plain and search.problem.nonconvex is None:
            found = finish_exactly(search, x, rounds=1)
        else:
            kept = (own if own.is_cone else _on_kept(own, x) for own in search.chances)
            start = None if search.problem.nonconvex is None else search.start
            search = search.on(search.problem.with_chances(kept), start)
            run_method("auto", search)
            found = search.best
        if found is None:
            return None
        return Point(found.x[: program.size], lift.objective(found.objective))

    def _optimum_with_recourse(
        self, frozen: FrozenRecourse, search: Search, x: Array
    ) -> Point | None:
        assert search.problem.stage is not None
        dropped = frozen.dropped(search, self._c, x)
        if not search.problem.stage.means:
            return frozen.optimum(search, dropped, x)
        found, duals = solve_choice(search, Choice(x, dropped), self._duals)
        self._duals = self._duals if found is None else duals
        return found


def _on_kept(chance: Chance, x: Array) -> Chance:
    kept = np.setdiff1d(np.arange(chance.count), chance.discards(x))
    return chance.on(kept, 0) if len(kept) else chance
