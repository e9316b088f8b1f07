"""These methods start by keeping every scenario, and then discard k, one at a time.

|                          | the master holds  | it discards                              |
|--------------------------|-------------------|------------------------------------------|
| GR-P (Pagnoncelli et al.)| every scenario    | the best, by trying each support scenario|
| RA-P                     | every scenario    | a random support scenario                |
| FGR-P                    | every scenario    | the one with the largest dual            |
| PND (Kudela and Popela)  | a pool            | the best, by trying each support scenario|
| FPND                     | a pool            | the one with the largest dual            |

To *pool* is to add the most violated scenario that is not discarded, until none is left.
"""

from collections.abc import Callable

import numpy as np

from ...algebra.arrays import Array
from ...formulations.size import require_fit
from ...scenarios.point import Point
from ...search.elastic import elastic, without_slack
from ...search.pool import Pool, Support
from ...search.recovery import recover
from ...search.state import Search
from .requirements import require_duals

# With integers, the paper calls a row binding if its slack is below this.
_INTEGER_SLACK = 0.1

_Choice = Callable[["_Discarder", list[Support]], Support]


def gr_p(search: Search) -> None:
    # With integers the paper tries every scenario. Only pooled ones can change the answer.
    _discard(search, _best_by_trial, whole=_is_written_out(search, "gr-p"), slack=np.inf)


def ra_p(search: Search) -> None:
    _discard(search, _at_random, whole=_is_written_out(search, "ra-p"))


def fgr_p(search: Search) -> None:
    require_duals(search, "fgr-p", instead="gr-p")
    _discard(search, _by_dual, whole=_is_written_out(search, "fgr-p"))


def pnd(search: Search) -> None:
    _discard(search, _best_by_trial, whole=False)


def fpnd(search: Search) -> None:
    require_duals(search, "fpnd", instead="pnd")
    _discard(search, _by_dual, whole=False)


def _discard(search: Search, choose: _Choice, whole: bool, slack: float = _INTEGER_SLACK) -> None:
    discarder = _Discarder(search, whole, slack)
    point = discarder.solve()
    if point is None and not search.is_settled:
        search.log.phase, phase = "start", search.log.phase
        point = _feasible_start(discarder)
        search.log.phase = phase
    while point is not None:
        search.offer(point)
        candidates = discarder.candidates(point)
        if not candidates:
            return
        discarder.discard(choose(discarder, candidates))
        point = discarder.solve()


def _best_by_trial(discarder: "_Discarder", candidates: list[Support]) -> Support:
    """The largest gain for its mass. Ties, as between copies of a scenario, go to the dual."""
    now = discarder.objective

    def gain(candidate: Support) -> float:
        rows = discarder.discard(candidate)
        point = discarder.solve()
        discarder.restore(candidate, rows)
        return 0.0 if point is None else (now - point.objective) / discarder.mass(candidate)

    gains = np.array([gain(candidate) for candidate in candidates])
    return candidates[int(np.argmax(gains >= gains.max() - 1e-11 * abs(now)))]


def _by_dual(discarder: "_Discarder", candidates: list[Support]) -> Support:
    return max(candidates, key=lambda candidate: candidate.price / discarder.mass(candidate))


def _at_random(discarder: "_Discarder", candidates: list[Support]) -> Support:
    return candidates[discarder.search.rng.integers(len(candidates))]


class _Discarder:
    """A pool, the scenarios discarded so far, and the budget that is left."""

    def __init__(self, search: Search, whole: bool, slack: float) -> None:
        self.search = search
        self.pool = Pool(search)
        self._slack = slack
        self.objective = np.inf
        self.discarded = self.pool.nothing_discarded()
        self._left = [float(chance.budget) for chance in search.chances]
        for c, chance in enumerate(search.chances):
            self.discarded[c] |= chance.is_void
            if whole:
                self.pool.include(c, *chance.all_rows(np.flatnonzero(~self.discarded[c])))

    def solve(self) -> Point | None:
        point = self.pool.settle(self.discarded, batch=1)
        self.objective = np.inf if point is None else point.objective
        return point

    def mass(self, support: Support) -> float:
        masses = self.search.chances[support.chance].masses
        return 1.0 if masses is None else float(masses[support.scenario])

    def candidates(self, point: Point) -> list[Support]:
        """The support scenarios that the budget still allows."""
        if self.search.program.is_discrete:
            found = self.pool.support(point.x, self._slack) or self.pool.support(point.x, np.inf)
        else:
            found = self.pool.support(point.x)
        return [support for support in found if self.mass(support) <= self._left[support.chance]]

    def discard(self, support: Support) -> tuple[Array, Array]:
        self.discarded[support.chance][support.scenario] = True
        self._left[support.chance] -= self.mass(support)
        return self.pool.release(support.chance, support.scenario)

    def restore(self, support: Support, rows: tuple[Array, Array]) -> None:
        self.discarded[support.chance][support.scenario] = False
        self._left[support.chance] += self.mass(support)
        self.pool.include(support.chance, *rows)


def _is_written_out(search: Search, method: str) -> bool:
    """Whether the master holds every row. With integers or curves, pooling gives the same."""
    require_fit(f'method="{method}"', search.chances, search.run.settings.size_limit)
    return not search.program.is_discrete and not search.problem.has_curves


def _feasible_start(discarder: _Discarder) -> Point | None:
    """Where the scenarios cannot all hold, first discard those that are in the way."""
    search = discarder.search
    if Pool(search).solve() is None:
        return None
    slack = _Discarder(search.on(elastic(search.problem)), whole=False, slack=np.inf)
    while (point := slack.solve()) is not None and (x := without_slack(point)) is None:
        candidates = slack.candidates(point)
        if not candidates:
            break
        slack.discard(_by_dual(slack, candidates))
    if point is None or x is None:
        x = recover(search)
    if x is None:
        search.why_no_answer = "It found no scenarios to discard that let the others hold."
        return None
    for c, chance in enumerate(search.chances):
        for scenario in chance.above(x).scenarios.tolist():
            if not discarder.discarded[c][scenario]:
                discarder.discard(Support(c, scenario, 0.0))
    return discarder.solve()
