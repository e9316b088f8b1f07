"""The best first stage for a fixed choice of what each scenario gives up: the L-shaped method.

Known rays and multipliers are checked on all scenarios in one product, until the master meets them.
Only then are scenario programs solved, to confirm the point or to bring new ones.
"""

from __future__ import annotations

import numpy as np

from ..algebra.accuracy import is_within_gap
from ..algebra.arrays import Array
from ..algebra.program import Program, Rows
from ..formulations.balls import convex_part_at
from ..formulations.cvar import tail_mass
from ..recourse.linear import LinearRecourse
from ..recourse.mean_cost import MeanCost
from ..running.stops import GaveUp
from ..scenarios.chance import Chance
from ..scenarios.point import Point
from .finish import discards_at
from .mean_rows import mean_row
from .pool import Pool
from .state import Search

# The mean cost is found to this share of the objective.
GAP = 2e-7
# A ray below this value uses rows that every scenario has dropped.
_IDLE = 1e15
# Cuts are taken this share of the way from the best point to the master's, which jumps about.
_STEP = 0.2
_MOST_ROUNDS = 2_000


class Cutting:
    """`dropped` has a line for each scenario, and a column for each constraint with recourse."""

    def __init__(self, recourse: LinearRecourse, dropped: Array) -> None:
        self._recourse, self._stage = recourse, recourse.stage
        self.scenarios = np.flatnonzero(self._stage.weights)
        self._dropped = dropped[self.scenarios]
        # The rows of rays, with their scenarios, and those of the mean cost.
        self.ray_rows: list[tuple[Rows, Array]] = []
        self.cost_rows: list[Rows] = []
        self._rays_in_rows = 0
        # The recourse at the last point that was priced.
        self.points: Array | None = None
        self._cost = MeanCost(recourse, self.scenarios, self._dropped)

    def solve(
        self,
        search: Search,
        program: Program,
        near: Array,
        cutoff: float = np.inf,
        gap: float = GAP,
        confirms: bool = True,
    ) -> Point | None:
        """None if there is no point below the cutoff. `search` has the first stage's own
        chance constraints, which give up what they do at the point `near`.

        Unless it `confirms`, it stops where all that is known holds, and solves no scenario.
        """
        pool, discarded = Pool(search, program), discards_at(search, near)
        convex = []
        for chance, mask in zip(search.chances, discarded, strict=True):
            if chance.ball is not None:
                convex.append(convex_part_at(chance, near))
                mask[:] = True
        pool.cut(Rows.stack([*(rows for rows, _ in self.ray_rows), *self.cost_rows]))
        # The best point on the model of the cost, with its value there.
        centre: Point | None = None
        for _ in range(_MOST_ROUNDS):
            point = pool.settle(discarded)
            if point is None or point.objective >= cutoff:
                return None
            rows = Rows.stack([self._missed_rays(point.x), *_cvar_cuts(convex, point.x)])
            if len(rows):
                pool.cut(rows)
                continue
            row, centre = self._missed_cost(program, point, centre, gap)
            if row is not None:
                pool.cut(row)
            elif not confirms or self._is_confirmed(program, point.x, gap):
                return point
            else:
                centre = None
        raise GaveUp("The cuts of the recourse did not converge. Rescale its rows.")

    def _missed_rays(self, x: Array) -> Rows:
        """Each ray's row in its worst scenario, where that is new. With fixed slopes it stays."""
        recourse = self._recourse
        rays = recourse.rays[self._rays_in_rows :]
        if not len(rays):
            return Rows.empty()
        worst, values = recourse.worst_for_rays(rays, x, self.scenarios, self._dropped)
        if recourse.has_fixed_slopes:
            self._rays_in_rows, is_due = len(recourse.rays), values > -_IDLE
        else:
            is_due = values > rays.lines @ recourse.tolerances / 2
        scenarios = worst[is_due]
        self.ray_rows.append((recourse.rows_of(rays[is_due], scenarios), scenarios))
        return self.ray_rows[-1][0]

    def _missed_cost(
        self, program: Program, point: Point, centre: Point | None, gap: float
    ) -> tuple[Rows | None, Point | None]:
        """A cut that the point misses, taken near the centre if possible; and the new centre."""
        near = [] if centre is None else [centre.x + _STEP * (point.x - centre.x)]
        for x in [*near, point.x] if self._cost.is_known else ():
            row = self._cost.cut_at(x)
            value = program.objective(x) + float(row.misses(x)[0])
            centre = Point(x, value) if centre is None or value < centre.objective else centre
            if not _is_close(program, point.x, float(row.misses(point.x)[0]), gap / 2):
                self.cost_rows.append(row)
                return row, centre
        return None, centre

    def _is_confirmed(self, program: Program, x: Array, gap: float) -> bool:
        recourse, known = self._recourse, len(self._recourse.rays)
        if self._stage.cost is None:
            is_feasible = bool(
                recourse.feasible(x, self.scenarios, self._dropped, hasty=True).all()
            )
        else:
            points, own = recourse.priced(x, self.scenarios, self._dropped)
            is_feasible, self.points = not np.isnan(points).any(), points
            self._cost.learn(own, ~np.isnan(points[:, 0]))
        if not is_feasible and len(recourse.rays) == known:
            raise GaveUp("The solver takes a missed row of the recourse for met. Rescale its rows.")
        if not is_feasible or self._stage.cost is None:
            return is_feasible
        if not self._cost.is_known:
            raise GaveUp(
                "The solver's duals give no bound on the recourse's cost. Rescale its rows."
            )
        return _is_close(program, x, float(self._cost.cut_at(x).misses(x)[0]), gap)


def _cvar_cuts(chances: list[Chance], x: Array) -> list[Rows]:
    tails = ((c, c.worst(x, tail_mass(c)).between(0, tail_mass(c))) for c in chances)
    return [mean_row(chance, x, tail) for chance, tail in tails if tail.mean > 0]


def _is_close(program: Program, x: Array, miss: float, gap: float) -> bool:
    return is_within_gap(program, x, program.objective(x) - miss, gap)
