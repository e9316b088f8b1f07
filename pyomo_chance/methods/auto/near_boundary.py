"""This module solves the exact model over only the scenarios near the boundary."""

from dataclasses import replace

import numpy as np

from ...algebra.arrays import Array
from ...formulations.bigm import ExactModel
from ...formulations.size import full_size
from ...formulations.switches import budget_row
from ...masters.base import Limits, Status
from ...running.stops import GaveUp
from ...scenarios.chance import Chance
from ...scenarios.point import Point
from ...search.finish import solve_without
from ...search.pool import Pool
from ...search.state import Search

# A row with fixed coefficients needs no M, so it can afford this many scenarios on each side.
_DEPTH = 10
# Beyond this size, rows with random coefficients keep the solver at its root for many seconds.
_LARGEST_SIZE = 1.5e6
# With more entries on free variables, no limit on its work stops the solver within a minute.
_MOST_FREE_ENTRIES = 4e5


def solve_near_boundary(search: Search, point: Point, size: int, nodes: int | None) -> bool:
    """Let about `size` scenarios on each side of the boundary change sides, and offer the result.

    The M are guesses that keep the model tight, so this improves points and proves nothing.
    Without `nodes` only the linear relaxation is solved, and rounded. Returns whether the solve
    came to its end.
    """
    model = ExactModel(search.program)
    risks = search.problem.risks_at(point.x)
    parts = [_Near(chance, point.x, size, risks.get(c)) for c, chance in enumerate(search.chances)]
    general = (n.chance for n in parts if not n.chance.terms.has_fixed_coefficients.all())
    if sum(map(full_size, general)) > _LARGEST_SIZE:
        raise GaveUp("Too many rows are near the boundary for an exact model.")
    for near in parts:
        near.add_to(model)
    search.count_pass(3.0)
    program = model.program if nodes else model.program.relaxed()
    free_entries = (program.lower < program.upper)[program.rows.column].sum()
    if nodes and free_entries > _MOST_FREE_ENTRIES and not search.clock.has_time_limit:
        raise GaveUp("The exact model near the boundary is too large to be solved in passing.")
    limits = Limits(nodes=nodes, gap=1e-6, start=model.start_from(point))
    solution, moved = search.solve(program, limits)
    if solution.x is None or moved is None or not search.is_better(moved, point):
        return solution.status is Status.OPTIMAL
    if not (search.offer_all(solution, moved) and search.program.integer.all()):
        discarded = [near.discarded(model, solution.x) for near in parts]
        reached = {c: _share_of(search.chances[c], discarded[c]) for c in risks}
        part = search.on(search.problem.at_risks(reached)) if risks else search
        settled = None
        if search.program.is_discrete and not search.program.integer.all():
            fixed = part.program.with_integers_at(moved.x)
            settled = solve_without(Pool(part, fixed), discarded, moved.x)
        search.offer(settled or solve_without(Pool(part), discarded, moved.x))
    return solution.status is Status.OPTIMAL


def _share_of(chance: Chance, mask: Array) -> float:
    return float(chance.mass_of(np.flatnonzero(mask)).sum() / chance.total_mass)


class _Near:
    """A constraint on the scenarios that are free to change sides, and a guard of kept ones."""

    def __init__(self, whole: Chance, x: Array, size: int, risk: float | None) -> None:
        """With a variable probability, the boundary is that of the present `risk`."""
        self._whole = whole
        boundary = whole.budget if risk is None else whole.at_risk(risk).budget
        count = whole.terms.count
        fixed = whole.terms.has_fixed_coefficients.all()
        depth = max(size // count, _DEPTH * size // 25 if fixed else 2)
        scenarios = whole.worst(x, boundary + 6 * depth * count).ranked().scenarios
        values = whole.values(x, scenarios)
        masses = whole.mass_of(scenarios)
        is_out = masses.cumsum() <= boundary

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
        own_masses = np.where(free, masses, budget + 1 if risk is None else whole.total_mass)[
            chosen
        ]
        self.chance = replace(whole.on(self._scenarios, budget), masses=own_masses)
        outcomes = np.append(values[free].max(axis=1), 0.0)
        self.reach = float(outcomes.max() + max(np.ptp(outcomes) / 2, 1e-3))

    def add_to(self, model: ExactModel) -> None:
        whole = self._whole
        model.add(self.chance, self.reach * self.chance.scale, derive=False)
        if whole.probability_column is not None:
            scenarios, z = model.switches[id(self.chance)]
            row = budget_row(whole, z, self.chance.mass_of(scenarios))
            lost = whole.mass_of(self._given_up).sum()
            model.program = model.program.with_rows(replace(row, upper=row.upper - lost))

    def discarded(self, model: ExactModel, solution: Array) -> Array:
        """The scenarios whose z is largest, as far as the budget goes."""
        is_free = self._whole.probability_column is not None
        mask = self._whole.weightless() | (self._whole.is_void and not is_free)
        mask[self._given_up] = True
        if id(self.chance) in model.switches:
            scenarios, columns = model.switches[id(self.chance)]
            order = np.argsort(-solution[columns], kind="stable")
            fits = self.chance.mass_of(scenarios[order]).cumsum() <= self.chance.budget
            fits &= (solution[columns[order]] > 0.5) | (not is_free)
            mask[self._scenarios[scenarios[order[fits]]]] = True
        return mask
