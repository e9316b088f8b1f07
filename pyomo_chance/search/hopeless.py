"""A scenario is *hopeless* for a chance constraint if no first stage lets its recourse meet it.

Every answer gives such scenarios up, so more of them than the budget allows prove that there is no
answer.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..formulations.extensive import Copies
from ..formulations.splitting import split
from ..masters.base import Status
from ..requirements import WithRecourse
from ..scenarios.chance import Chance
from .state import Search


def find_hopeless(search: Search, chance: Chance, suspects: Array, patience: float) -> Array:
    """Those of the `suspects` that are found hopeless, which should list the worst first.

    Each test takes a solve, so they end once `patience` in a row were not hopeless. If they are too
    many, the search's bound says that the problem is infeasible.
    """
    stage, terms = search.requirement(WithRecourse).stage, split(chance).terms
    program = search.program.relaxed().with_cost(np.zeros(search.program.size))
    hopeless, in_a_row = np.empty(0, dtype=int), 0
    for scenario in suspects:
        copies = Copies(program, replace(stage.on(np.array([scenario])), cost=None))
        solution, _ = search.solve(copies.program.with_rows(copies.rows(terms)), offers=False)
        if solution.status is Status.INFEASIBLE:
            hopeless, in_a_row = np.append(hopeless, scenario), 0
        elif (in_a_row := in_a_row + 1) >= patience:
            break
        if chance.mass_of(hopeless).sum() > chance.budget:
            search.raise_bound(np.inf)
            break
    return hopeless
