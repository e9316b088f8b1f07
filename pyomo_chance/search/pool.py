"""A pool is a master together with the scenario rows that are in it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, sum_by
from ..algebra.program import Program, Rows
from ..masters.base import Limits, Solution, Status
from ..running.stops import GaveUp, Unbounded
from ..scenarios.point import Point
from ..scenarios.ranking import Tail
from ..scenarios.terms import UNDEFINED
from .directions import directions, improves_for_ever
from .state import Search

# For each chance constraint, a mask of the scenarios that may fail.
Discarded = Sequence[Array]

# An unbounded master is tried in boxes of these multiples of its variables' typical sizes.
_RADII = (1e3, 1e6, 1e9)
# Each tightening triples a row's margin, so after this many the solver's tolerance is not to blame.
_MOST_TIGHTENINGS = 12
# The worst rows of a joint constraint are sought among this many of its worst scenarios.
_MOST_EXAMINED = 4_000
# This is the work to choose, build and pass on the rows of one constraint.
_WORK_OF_A_BLOCK = 0.15
# Each entry of those rows adds this much.
_WORK_OF_AN_ENTRY = 3e-4


class Support(NamedTuple):
    """A scenario in the master, and what relaxing it by one unit of its scale would gain."""

    chance: int
    scenario: int
    price: float


def worst_rows(values: Array, batch: int) -> tuple[Array, Array]:
    """From scaled rows, a line a scenario, the worst `batch` cells, at most a few for each row."""
    if values.shape[1] == 1 and batch >= len(values):
        return np.arange(len(values)), np.zeros(len(values), dtype=int)
    if batch == 1:
        lines = np.full(values.shape[1], values.max(axis=1).argmax())
        return lines, np.arange(values.shape[1])
    each = min(max(batch // values.shape[1], 1), len(values))
    if each == 1:
        return values.argmax(axis=0), np.arange(values.shape[1])
    lines = np.argpartition(-values, each - 1, axis=0)[:each]
    return lines.ravel(), np.tile(np.arange(values.shape[1]), each)


class Pool:
    def __init__(self, search: Search, program: Program | None = None) -> None:
        self.search, self.chances = search, search.chances
        self.program = program or search.program
        self.master = search.masters.master(self.program)
        self.solution = Solution(Status.FAILED)
        # True while the master holds only rows that every feasible point meets.
        self.is_relaxation = program is None
        self._known = np.empty((0, 4), dtype=int)
        self._margins: dict[tuple[int, int, int], tuple[int, float]] = {}
        self._keys: set[tuple[int, int, int]] = set()
        # Rows that wait to go to the master in one call, with their entries less the ids.
        self._waiting: list[tuple[Rows, Array]] = []
        self._first_rows = np.cumsum([0, *(chance.terms.count for chance in self.chances)])
        self._scales = np.concatenate([[], *(chance.scale for chance in self.chances)])
        self.violated: list[Tail] = []

    @property
    def _entries(self) -> Array:
        """One line for each scenario row: its id, constraint, scenario and row."""
        self._flush()
        return self._known

    def _flush(self) -> None:
        if self._waiting:
            blocks, entries = zip(*self._waiting, strict=True)
            self._waiting, ids = [], self.master.add(Rows.stack(blocks))
            self._known = np.vstack([self._known, np.column_stack([ids, np.vstack(entries)])])

    def __len__(self) -> int:
        return len(self._keys)

    def hand_to(self, search: Search) -> None:
        """Serve another search on the same constraints, whose program is that of this pool."""
        self.search = search

    def nothing_discarded(self) -> list[Array]:
        """Masks of only the scenarios that have no mass."""
        return [chance.weightless() for chance in self.chances]

    def constraints(self) -> set[int]:
        """The constraints that have a row here."""
        return set(self._entries[:, 1].tolist())

    def cut(self, rows: Rows) -> Array:
        """Add rows that are not a scenario's."""
        self.is_relaxation = False
        return self.master.add(rows)

    def include(self, c: int, scenarios: Array, rows: Array) -> None:
        """Add those of these rows that are not here yet."""
        keys = [(c, s, j) for s, j in zip(scenarios.tolist(), rows.tolist(), strict=True)]
        keys = [key for key in dict.fromkeys(keys) if key not in self._keys]
        if not keys:
            return
        entries, chance = np.array(keys), self.chances[c]
        block = chance.rows(entries[:, 1], entries[:, 2])
        if self._margins:
            margins = [self._margins.get(key, (0, 0.0))[1] for key in keys]
            block = replace(block, upper=block.upper - margins)
        if self.is_relaxation:
            self.is_relaxation = bool((chance.mass_of(entries[:, 1]) > chance.budget).all())
        self._keys.update(keys)
        self._waiting.append((block, entries))
        self.search.clock.work += _WORK_OF_A_BLOCK + len(block.value) * _WORK_OF_AN_ENTRY

    def enforce(self, c: int, scenarios: Array, rows: Array, outcomes: Array) -> None:
        """Add violated rows. If all are here, and so look fine to the solver, tighten them."""
        chance = self.chances[c]
        keys = [(c, s, j) for s, j in zip(scenarios.tolist(), rows.tolist(), strict=True)]
        for key, outcome in zip(keys, outcomes, strict=True) if self._keys >= set(keys) else ():
            times, margin = self._margins.get(key, (0, 0.0))
            if times == _MOST_TIGHTENINGS:
                raise GaveUp(
                    f"The solver keeps returning points that miss a row of {chance.name} "
                    "which it was given. Rescale the row, or raise tolerance=.",
                )
            row = key[2]
            # A row just outside its domain has no size of miss to go by.
            excess = (outcome if outcome < UNDEFINED else 0.0) * chance.scale[row]
            self._margins[key] = times + 1, 3 * margin + excess + chance.threshold[row]
            self.is_relaxation = False
            self._drop((self._entries[:, 1:] == key).all(axis=1))
        self.include(c, scenarios, rows)

    def release(self, c: int, scenario: int) -> tuple[Array, Array]:
        """Take a scenario's rows out. Returns what `include` needs to put them back."""
        dropped = self._drop((self._entries[:, 1] == c) & (self._entries[:, 2] == scenario))
        return dropped[:, 2], dropped[:, 3]

    def release_all(self, discarded: Discarded) -> None:
        gone = np.zeros(len(self._entries), dtype=bool)
        for c, mask in enumerate(discarded):
            own = self._entries[:, 1] == c
            gone[own] = mask[self._entries[own, 2]]
        self._drop(gone)

    def _drop(self, gone: Array) -> Array:
        dropped = self._entries[gone]
        if len(dropped):
            self.master.drop(dropped[:, 0])
            self._known = self._known[~gone]
            self._keys.difference_update(map(tuple, dropped[:, 1:].tolist()))
        return dropped

    def slacks(self, x: Array) -> Array:
        """How far each row here is from binding, on its scale."""
        slacks = np.empty(len(self._entries))
        for c, chance in enumerate(self.chances):
            own = self._entries[:, 1] == c
            scenarios, line = np.unique(self._entries[own, 2], return_inverse=True)
            slacks[own] = -chance.values(x, scenarios)[line, self._entries[own, 3]]
        return slacks

    def trim(self, x: Array, keep: int) -> None:
        """Drop all rows but the `keep` tightest, once there are twice as many."""
        if len(self) > 2 * keep:
            slacks = self.slacks(x)
            self._drop(slacks > max(np.partition(slacks, keep)[keep], 1e-5))

    def prices(self) -> Array | None:
        """For each row here, what relaxing it by one unit of its scale would gain."""
        duals = None if self.program.is_discrete else self.master.duals(self._entries[:, 0])
        if duals is None:
            return None
        prices = np.abs(duals) * self._scales[self._places]
        return np.where(prices > 1e-7 * prices.max(initial=0.0), prices, 0.0)

    @property
    def _places(self) -> Array:
        """For each row here, the place of its inequality among those of all constraints."""
        return self._first_rows[self._entries[:, 1]] + self._entries[:, 3]

    def row_prices(self) -> list[Array] | None:
        """For each constraint, the prices summed for each of its rows."""
        if (prices := self.prices()) is None:
            return None
        return np.split(sum_by(self._places, prices, len(self._scales)), self._first_rows[1:-1])

    def support(self, x: Array, slack: float | None = None) -> list[Support]:
        """The scenarios that hold the last answer in place, dearest first.

        Without duals they are the binding ones or, given `slack`, those that are within that
        share of their row's order of magnitude, tightest first.
        """
        weights, entries = self.prices(), self._entries
        if weights is None:
            slacks, limit = self.slacks(x), np.full(len(entries), 1e-5)
            for c, chance in enumerate(self.chances if slack else ()):
                order = 10 ** np.round(np.log10(chance.magnitude)) / chance.scale
                limit[entries[:, 1] == c] = slack * order[entries[entries[:, 1] == c, 3]]
            weights = np.where(slacks < limit, 1 / (1 + np.maximum(slacks, 0)), 0.0)
        totals: dict[tuple[int, int], float] = {}
        for (c, s), weight in zip(
            entries[weights > 0, 1:3].tolist(), weights[weights > 0], strict=True
        ):
            totals[c, s] = totals.get((c, s), 0.0) + weight
        return sorted(
            (Support(*key, price) for key, price in totals.items()), key=lambda s: -s.price
        )

    def solve(self, rough: bool = False) -> Point | None:
        """The master's optimum; None if it is infeasible.

        An unbounded master is solved inside a large box, which gives a point to cut off.
        """
        search, program = self.search, self.program
        for _ in _RADII:
            self._flush()
            self.solution, point = search.solve(
                program, Limits(prove=self.is_relaxation, rough=rough), self.master
            )
            status, message = self.solution.status, self.solution.message
            if self.is_relaxation:
                search.raise_bound(self.solution.bound)
            if point is not None or status is Status.INFEASIBLE:
                return point
            is_open = status is not Status.LIMIT and np.isinf(program.upper - program.lower).any()
            point = self._solve_in_box() if is_open else None
            if point is None:
                break
            if not (search.meets_program(point.x) and search.fits(search.violations(point.x))):
                return point
            is_linear = status is Status.UNBOUNDED and not search.problem.has_curves
            direction = self._direction_from(point) if is_linear else None
            if is_linear and direction is None:
                continue
            if search.parent is not None:
                # What holds on some of the scenarios proves nothing, so put it to the whole.
                root = search.root
                if is_linear and root.problem.stage is None and root.program.size == len(point.x):
                    Pool(root)._require_bounded(point)
                return point
            if direction is not None:
                raise Unbounded(point.x, direction)
            if _is_inside(point.x, search.program):
                return point
            search.offer(point)
            message = f"{message}; the model may be unbounded, so bound its variables"
            break
        raise GaveUp(f"The solver found no answer to a master problem ({message}).")

    def _require_bounded(self, point: Point) -> None:
        search = self.search
        is_feasible = search.meets_program(point.x) and search.fits(search.violations(point.x))
        if is_feasible and (direction := self._direction_from(point)) is not None:
            raise Unbounded(point.x, direction)

    def _direction_from(self, feasible: Point) -> Array | None:
        """One in which the point improves for ever. Without one, the rows in the way are added."""
        problem = self.search.problem
        cone = Pool(self.search.on(directions(problem, self.program)))
        discarded = self.nothing_discarded()
        for chance, mask in zip(self.chances, discarded, strict=True):
            mask[chance.discards(feasible.x)] = True
        best = cone.settle(discarded)
        if best is not None and improves_for_ever(problem, feasible.x, best.x):
            return best.x
        for c in range(len(self.chances)):
            self.include(c, *cone._entries[cone._entries[:, 1] == c, 2:].T)
        return None

    def _solve_in_box(self) -> Point | None:
        point = None
        for radius in _RADII:
            self.master.set_bounds(*self.program.box(radius))
            try:
                self.solution, point = self.search.solve(self.program, master=self.master)
            finally:
                self.master.set_bounds(self.program.lower, self.program.upper)
            if point is not None:
                break
        return point

    def settle(self, discarded: Discarded, batch: int = 10) -> Point | None:
        """The optimum over all scenarios but the discarded, adding rows as they are missed."""
        while (point := self.solve()) is not None:
            self.violated, clean = self.search.violated(point.x), True
            for c, (chance, tail) in enumerate(zip(self.chances, self.violated, strict=True)):
                is_kept = ~discarded[c][tail.scenarios]
                if is_kept.any():
                    clean = False
                    missed = Tail(tail.scenarios[is_kept], tail.outcomes[is_kept])
                    most = _MOST_EXAMINED if chance.is_joint and batch > 1 else batch
                    self.enforce_worst(c, point.x, missed.within(most).scenarios, batch)
            if clean:
                break
        return point

    @property
    def violations(self) -> list[float]:
        """The violated mass of each constraint at the point that was last settled."""
        return [tail.mass for tail in self.violated]

    def enforce_worst(self, c: int, x: Array, scenarios: Array, batch: int) -> None:
        """Enforce the most violated rows of these violated scenarios."""
        values = self.chances[c].values(x, scenarios)
        lines, rows = worst_rows(values, batch)
        outcomes = values[lines, rows]
        # The worst row counts even if this evaluation rounds it the other way.
        missed = outcomes > min(0.0, np.nextafter(outcomes.max(), -np.inf))
        self.enforce(c, scenarios[lines[missed]], rows[missed], np.maximum(outcomes[missed], 0))


def _is_inside(x: Array, program: Program) -> bool:
    """Whether the box that stood in for missing bounds played no part."""
    lower, upper = program.box(_RADII[0] / 2)
    return bool(((x >= lower) & (x <= upper)).all())
