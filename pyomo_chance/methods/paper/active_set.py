"""ASM-1 is the Active Set method of Jeuken and Forbes (their section 3.1)."""

import numpy as np

from ...algebra.arrays import Array
from ...scenarios.point import Point
from ...scenarios.ranking import Tail
from ...scenarios.screen import Screen
from ...search.pool import Pool
from ...search.state import Search


def asm_1(search: Search) -> None:
    active_set(ActiveSet(search))


def active_set(active: "ActiveSet", cutoff: float = np.inf) -> Point | None:
    """The paper's box. Returns its answer, or None at a dead end.

    The objective only gets worse, so the first point beyond `cutoff` ends it too.
    """
    search, w = active.search, active.search.run.settings.weight
    # 1. Solve the relaxed problem.
    while (point := active.solve()) is not None:
        # 2, 3. Find the violated scenarios and their outcomes.
        tails = active.violated(point.x)
        # 4. Stop if there are at most k.
        violations = [tail.mass for tail in tails]
        search.offer(point, violations)
        if search.fits(violations) or point.objective > cutoff:
            return point
        # 5. Otherwise add the scenario of rank j, and solve again.
        for c, (chance, tail) in enumerate(zip(search.chances, tails, strict=True)):
            if tail.mass > chance.budget:
                j = np.floor(w * (chance.budget + 1) + (1 - w) * tail.mass)
                active.add(c, tail.scenarios[tail.first_beyond(max(j - 1, chance.budget))], point.x)
    search.why_no_answer = "The scenarios that it had chosen cannot all hold: a dead end."
    return None


class ActiveSet:
    """The constraint set C. The rows of a joint scenario enter the master only once they bind."""

    def __init__(self, search: Search) -> None:
        self.search, self.pool = search, Pool(search)
        self.members: list[dict[int, None]] = [{} for _ in search.chances]
        self._screens = [Screen(chance) for chance in search.chances]

    def violated(self, x: Array) -> list[Tail]:
        self.search.count_pass()
        return [screen.violated(x) for screen in self._screens]

    def add(self, c: int, scenario: int, x: Array) -> None:
        """Add a scenario that x violates."""
        self.members[c][int(scenario)] = None
        self.pool.enforce_worst(c, x, np.array([scenario]), batch=1)

    def remove(self, c: int, scenario: int) -> tuple[Array, Array]:
        del self.members[c][scenario]
        return self.pool.release(c, scenario)

    def restore(self, c: int, scenario: int, rows: tuple[Array, Array]) -> None:
        self.members[c][scenario] = None
        self.pool.include(c, *rows)

    def solve(self) -> Point | None:
        while (point := self.pool.solve()) is not None:
            clean = True
            for c, chance in enumerate(self.search.chances):
                if chance.is_joint and self.members[c]:
                    members = np.array(list(self.members[c]))
                    missed = members[chance.values(point.x, members).max(axis=1) > 0]
                    if len(missed):
                        self.pool.enforce_worst(c, point.x, missed, batch=2)
                        clean = False
            if clean:
                break
        if point is not None and all(chance.is_joint for chance in self.search.chances):
            # Slack rows of members come back above when they are missed.
            self.pool.trim(point.x, keep=sum(c.terms.count for c in self.search.chances) + 20)
        return point
