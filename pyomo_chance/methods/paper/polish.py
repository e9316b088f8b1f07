"""ASM-2 and ASM-3 follow the Active Set method with one of the paper's two polish steps.

A trial that does not give a better feasible point is undone, so neither ends below its start.
"""

from ...scenarios.point import Point
from ...search.state import Search
from .active_set import ActiveSet, active_set
from .requirements import require_duals


def asm_2(search: Search) -> None:
    active = ActiveSet(search)
    point = active_set(active)
    search.log.phase = "polish"
    for _ in range(search.run.settings.polish_iterations):
        if point is None or search.is_settled:
            return
        start = point
        # 1. For each constraint in C. Removing one with a dual of 0 would change nothing.
        for c, scenario in _binding(active, point):
            if scenario in active.members[c]:
                point = _replace(active, c, scenario, point)
        if point is start:
            return


def asm_3(search: Search) -> None:
    require_duals(search, "asm-3", instead="asm-2")
    active = ActiveSet(search)
    point = active_set(active)
    search.log.phase = "polish"
    if point is None or search.is_settled:
        return
    # 1, 2. Rank C by dual value. After a failed trial the next one is tried.
    ranked = _binding(active, point, solve_again=False)
    for _ in range(search.run.settings.polish_iterations):
        if not ranked:
            return
        start = point
        point = _replace(active, *ranked.pop(0), point)
        if point is not start:
            ranked = _binding(active, point, solve_again=False)


def _binding(active: ActiveSet, point: Point, solve_again: bool = True) -> list[tuple[int, int]]:
    if active.search.program.is_discrete:
        return [(c, scenario) for c, members in enumerate(active.members) for scenario in members]
    if solve_again:
        active.solve()
    return [(support.chance, support.scenario) for support in active.pool.support(point.x)]


def _replace(active: ActiveSet, c: int, scenario: int, incumbent: Point) -> Point:
    """Steps (a) to (f) of the polish. Returns the new incumbent, or else the old one."""
    search = active.search
    # (a) Remove the constraint and solve.
    removed, added = active.remove(c, scenario), []
    point = active.solve()
    if point is not None and search.is_better(point, incumbent):
        # (b) to (d) Test the (k+1)-th largest outcome.
        tails = active.violated(point.x)
        for i, (chance, tail) in enumerate(zip(search.chances, tails, strict=True)):
            if tail.mass > chance.budget:
                # (e) It is violated: put its scenario in instead.
                new = int(tail.scenarios[tail.first_beyond(chance.budget)])
                added += [(i, new)] * (new not in active.members[i])
                active.add(i, new, point.x)
        if added:
            point = active.solve()
            tails = [] if point is None else active.violated(point.x)
        # (f) Keep a feasible, better point.
        feasible = search.offer(point, [tail.mass for tail in tails])
        if point is not None and feasible and search.is_better(point, incumbent):
            return point
    for pair in added:
        active.remove(*pair)
    active.restore(c, scenario, removed)
    return incumbent
