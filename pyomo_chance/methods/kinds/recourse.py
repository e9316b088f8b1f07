"""These are the moves that find a point of a problem with recourse, in their order."""

from collections.abc import Callable

import numpy as np

from ...algebra.formula import ONE
from ...recourse.linear import LinearRecourse
from ...requirements import WithRecourse
from ...search.cautious_scenario import CautiousScenario
from ...search.near_integers import binaries_of
from ...search.state import Search
from ...search.trimming import Trimming
from ..move import Context, Move
from .alternation import Alternate, can_alternate
from .decompose import Decompose
from .decomposition import Decomposition
from .integer_recourse import Relaxed
from .mean_limits import PriceMeans

# Where rounds on strong cuts follow, the first answer gets only this much work, about a second.
_ENOUGH_BEFORE_CUTS = 1_000.0
# Without a time limit nobody waits for a better start, and the cuts do as well from the first.
_ENOUGH_WITHOUT_A_LIMIT = 100.0
# An answer that uses less than this share of a budget of risk is worth trimming.
_WELL_USED = 0.8
# Trimming may take as much work as all before it, and always this much, about two seconds.
_LEAST_WORK_FOR_TRIMMING = 2_000.0


def recourse_moves(chooser: Callable[[Search], None] | None = None) -> list[Move]:
    """A `chooser` takes the place of `auto` in choosing the scenarios to give up."""
    if chooser is not None:
        return [Decompose(chooser), PriceMeans(chooser), Relaxed(chooser)]
    cautious = Cautious()
    return [cautious, Alternate(), _DecomposeAfter(cautious), PriceMeans(), Relaxed(), Trim()]


class Cautious(Move):
    """A first answer for any kind of recourse, from a few scenarios."""

    name = "cautious"
    work = np.inf
    runs_once = True
    kind = WithRecourse

    def __init__(self) -> None:
        # Whether it has found that masters on cuts will not lead to better integers.
        self.has_last_word = False
        # Whether the cuts have had their turn, which leaves it the last hope of an answer.
        self.follows_cuts = False

    def applies(self, context: Context) -> bool:
        search = context.whole
        own = context.whole.requirement(WithRecourse)
        # Where equalities determine the recourse, cuts are far quicker than a whole scenario.
        is_condensed = isinstance(own.solver, LinearRecourse) and own.solver.is_condensed
        is_needed = search.best is None and not own.is_small and not is_condensed
        if not (self.follows_cuts or search.clock.has_time_limit) and _cuts_answer_soon(context):
            return False
        return is_needed and own.can_be_checked(search.run.settings.size_limit)

    def run(self, context: Context) -> None:
        clock = context.whole.clock
        planner = CautiousScenario(context.whole, context.search_quickly)
        has_outages = _has_outages(context)
        if has_outages:
            planner.build_everything()
        # Beside that point, hard integer solves are not worth the wait.
        with clock.allowance(np.inf if context.whole.best is None else _ENOUGH_BEFORE_CUTS):
            planner.run(_enough_work(context))
        if not (context.has_time or has_outages):
            self.has_last_word = planner.beats_integer_masters()


def _enough_work(context: Context) -> float:
    """After this much, the cautious scenario stops at its first answer."""
    if _has_strong_cuts(context) and not context.whole.clock.has_time_limit:
        return _ENOUGH_WITHOUT_A_LIMIT
    return _ENOUGH_BEFORE_CUTS if _has_strong_cuts(context) or can_alternate(context) else np.inf


def _has_outages(context: Context) -> bool:
    """Whether what the binaries provide is random, so that no one scenario may be cautious."""
    own = context.whole.requirement(WithRecourse)
    solver, stage = own.solver, own.stage
    if not (isinstance(solver, LinearRecourse) and stage.chances and context.is_discrete):
        return False
    is_binary = np.append(binaries_of(stage.both), False)[solver.terms.variable]
    return bool((is_binary & (solver.terms.feature != ONE)).any())


def _has_strong_cuts(context: Context) -> bool:
    """Whether cuts will follow on a first stage without integers, where they seldom fail."""
    own = context.whole.requirement(WithRecourse)
    return own.why_only_exact is None and not context.is_discrete


def _cuts_answer_soon(context: Context) -> bool:
    """Whether the decomposition gives an answer too, only a little later."""
    own = context.whole.requirement(WithRecourse)
    has_only_cost = own.stage.cost is not None and (not own.chances or own.has_only_caps)
    return has_only_cost and _has_strong_cuts(context)


class _DecomposeAfter(Decompose):
    def __init__(self, cautious: Cautious) -> None:
        super().__init__()
        self._cautious = cautious

    def _use(self, decomposition: Decomposition, search: Search) -> None:
        self._cautious.follows_cuts = True
        if self._cautious.has_last_word and search.best is not None:
            decomposition.polish()
        else:
            decomposition.run()


class Trim(Move):
    """Where the cuts have left much of the risk unused, integers step down until it is used."""

    name = "trim"
    work = np.inf
    runs_once = True
    kind = WithRecourse

    def applies(self, context: Context) -> bool:
        search = context.whole
        own = context.whole.requirement(WithRecourse)
        if search.best is None or own.is_small or own.stage.cost is not None or own.stage.means:
            return False
        if not (search.program.integer & search.problem.seen_by_recourse()).any():
            return False
        if not own.can_be_checked(search.run.settings.size_limit):
            return False
        failing = search.violations_at(search.best)
        return any(failing[c] < _WELL_USED * search.chances[c].budget for c in own.stage.chances)

    def run(self, context: Context) -> None:
        search = context.whole
        Trimming(search).run(max(search.clock.work, _LEAST_WORK_FOR_TRIMMING))
