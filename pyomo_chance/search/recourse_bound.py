"""A decomposition is bounded by the cuts of its relaxation, and by the rays of its constraints.

In the relaxation every scenario gives up all that it may on its own, so its cuts hold at any
answer. Each ray is a row that an answer meets in all scenarios but those that it gives up.
"""

from __future__ import annotations

import numpy as np

from ..algebra.program import Rows
from ..formulations.quantiles import quantile_rows, worst_constants
from ..masters.base import Limits, Status
from ..recourse.ray_chances import RayChances
from .cut_master import CutMaster
from .state import Search


def quantiles_of_rays(search: Search, rays: RayChances) -> list[Rows]:
    chances, size = search.problem.first_stage(rays.valid()).chances, search.program.size
    return [quantile_rows(c, worst_constants(c, size)) for c in chances if not c.is_void]


def bound_by_cuts(
    search: Search, relaxed: CutMaster, rays: RayChances, integer_work: float = 0.0
) -> None:
    """The integers count too, if some work is granted for them."""
    program = relaxed.with_cuts(search.program.with_rows(*quantiles_of_rays(search, rays)))
    limits = Limits(prove=True, work=integer_work or np.inf)
    with search.clock.loose(gap=1e-7):
        solution, _ = search.solve(
            program if integer_work else program.relaxed(), limits, offers=False
        )
    if solution.status is not Status.INFEASIBLE or search.best is None:
        search.raise_bound(solution.bound)
