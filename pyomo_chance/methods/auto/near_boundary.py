"""The exact model over only the scenarios near the boundary."""

from dataclasses import replace

import numpy as np

from ...algebra.arrays import Array
from ...formulations.bigm import ExactModel
from ...masters.base import Limits, Status
from ...scenarios.chance import Chance
from ...search.finish import solve_without
from ...search.pool import Pool
from ...search.state import Point, Search

# A row with fixed coefficients needs no M, so it can afford this many scenarios on each side.
_DEPTH = 10


def solve_near_boundary(search: Search, point: Point, size: int, nodes: int | None) -> bool:
    """Let about `size` scenarios on each side of the boundary change sides, and offer the result.

    The M are guesses that keep the model tight, so this improves points and proves nothing.
    Without `nodes` only the linear relaxation is solved, and rounded. Returns whether the solve
    came to its end.
    """
    run = search.run
    model = ExactModel(search.program)
    parts = [_Near(chance, point.x, size) for chance in search.chances]
    for near in parts:
        model.add(near.chance, near.reach * near.chance.scale, derive=False)
    search.count_pass(3.0)
    program = model.program if nodes else model.program.relaxed()
    limits = Limits(nodes=nodes, gap=1e-6, start=model.start_from(point.x))
    solution, moved = search.solve(run.masters.master(program), program, limits)
    if solution.x is None or moved is None or not search.is_better(moved, point):
        return solution.status is Status.OPTIMAL
    if not (search.offer_all(solution, moved) and search.program.integer.all()):
        switches = model.switches(solution.x)
        discarded = [near.discarded(switches.get(id(near.chance))) for near in parts]
        fixed, settled = search.program.with_integers_at(moved.x), None
        if search.program.is_discrete and not search.program.integer.all():
            settled = solve_without(Pool(search, fixed), discarded, moved.x)
        search.offer(settled or solve_without(Pool(search), discarded, moved.x))
    return solution.status is Status.OPTIMAL


class _Near:
    """A constraint on the scenarios that are free to change sides, and a guard of kept ones."""

    def __init__(self, whole: Chance, x: Array, size: int) -> None:
        self._whole = whole
        count = whole.terms.count
        fixed = whole.terms.has_fixed_coefficients.all()
        depth = max(size // count, _DEPTH * size // 25 if fixed else 2)
        scenarios = whole.worst(x, whole.budget + 6 * depth * count).ranked().scenarios
        values, masses = whole.values(x, scenarios), whole.mass_of(scenarios)
        is_out = masses.cumsum() <= whole.budget

        given_up, free, guard = np.zeros((3, len(scenarios)), dtype=bool)
        for line in values.T:
            order = np.argsort(-line, kind="stable")
            first_kept = int(np.append(is_out[order], False).argmin())
            given_up[order[: max(first_kept - depth, 0)]] = True
            free[order[max(first_kept - depth, 0) : first_kept + depth]] = True
            behind = order[first_kept + depth :]
            guard[behind[~is_out[behind]][: 1 if fixed else 4 * depth]] = True
        free = (free | is_out) & ~given_up & ~(guard & ~free)
        chosen = free | guard
        budget = whole.budget - masses[given_up].sum()
        self._given_up, self._scenarios = scenarios[given_up], scenarios[chosen]
        own_masses = np.where(free, masses, budget + 1)[chosen]
        self.chance = replace(whole.on(self._scenarios, budget), masses=own_masses)
        outcomes = np.append(values[free].max(axis=1), 0.0)
        self.reach = float(outcomes.max() + max(np.ptp(outcomes) / 2, 1e-3))

    def discarded(self, switches: tuple[Array, Array] | None) -> Array:
        mask = self._whole.weightless() | self._whole.is_void
        mask[self._given_up] = True
        if switches is not None:
            order = np.argsort(-switches[1], kind="stable")
            chosen = switches[0][order]
            fits = self.chance.mass_of(chosen).cumsum() <= self.chance.budget
            mask[self._scenarios[chosen[fits]]] = True
        return mask
