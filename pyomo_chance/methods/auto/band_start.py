"""Where coefficients are random, the main start is band rows and the finish from their point."""

import numpy as np

from ...algebra.accuracy import objective_size
from ...algebra.arrays import Array
from ...scenarios.point import Point
from ...search.band_rows import band_points
from ..move import Context, Move
from .cone_start import is_wide

# Once there is an answer, the band's rows get this much work. On many constraints or on a hard
# integer model they converge slowly, and the finish does the rest.
_WORK_BESIDE_AN_ANSWER = 500.0
# Integer masters with band rows can be very hard. Without an answer they get three times this.
_WORK_WITH_INTEGERS = 4_000.0
# A finish began too far over budget if it loses more than this share of what safety costs.
_OF_THE_PRICE = 5e-3
# The same holds if it loses this share of the objective.
_OF_THE_SIZE = 1e-3


class BandStart(Move):
    name = "band"
    work = np.inf
    runs_once = True

    def applies(self, context: Context) -> bool:
        if context.search.best is not None and not context.has_time and is_wide(context):
            return False
        # Random right-hand sides have no slope to learn.
        return not context.has_fixed_coefficients and context.has_easy_masters

    def allowance(self, context: Context) -> float:
        return (
            _WORK_WITH_INTEGERS * (1 if context.search.best else 3)
            if context.is_discrete
            else np.inf
        )

    def run(self, context: Context) -> None:
        search = context.search
        work = (
            np.inf
            if search.best is None and not context.is_discrete
            else _WORK_BESIDE_AN_ANSWER * context.breadth
        )
        for x in band_points(search, work=work):
            if (
                context.is_discrete
                and search.meets_program(x)
                and not search.offer(search.point_at(x))
            ):
                context.leads.append(x)
            if search.best is None or not search.program.integer.all():
                with search.clock.allowance(np.inf if search.best is None else 4 * work):
                    context.finish(x)
            if search.best is not None and _has_lost_little(context, search.best, x):
                return


def _has_lost_little(context: Context, best: Point, x: Array) -> bool:
    program = context.search.program
    price = best.objective - program.objective(context.guide)
    size = objective_size(program, best.objective)
    return best.objective - program.objective(x) <= min(_OF_THE_PRICE * price, _OF_THE_SIZE * size)
