"""The first stage is solved here for one scenario at a time, as if that one had to hold.

An answer keeps all scenarios but those that its budget excuses. So it costs at least as much as the
dearest scenario that is left once the budget has excused the dearer ones (Song, Luedtke and
Küçükyavuz, 2014). A scenario is *hopeless* if no first stage lets it hold at all.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program
from ..formulations.extensive import Copies
from ..formulations.splitting import split
from ..masters.base import Limits
from ..requirements import WithRecourse
from ..scenarios.chance import Chance
from ..scenarios.ranking import Tail
from .state import Search


def bound_by_scenarios(search: Search, program: Program, chance: Chance, suspects: Array) -> None:
    """Raise the bound by the `suspects`, whose mass must exceed the budget. `program` is valid."""
    values = np.array([_least_if_kept(search, program, chance, own) for own in suspects])
    tail = Tail(suspects, values, chance.mass_of(suspects))
    # The best point may use the rows' tolerance, which these solves do not.
    best = np.inf if search.best is None else search.best.objective
    search.raise_bound(min(float(values[tail.first_beyond(chance.budget)]), best))


def find_hopeless(search: Search, chance: Chance, suspects: Array, patience: float) -> Array:
    """Those of the `suspects` that are found hopeless, which should list the worst first.

    Each test takes a solve, so they end once `patience` in a row were not hopeless. If they are too
    many, the search's bound says that the problem is infeasible.
    """
    program = search.program.with_cost(np.zeros(search.program.size))
    hopeless, in_a_row = np.empty(0, dtype=int), 0
    for scenario in suspects:
        if _least_if_kept(search, program, chance, scenario) == np.inf:
            hopeless, in_a_row = np.append(hopeless, scenario), 0
        elif (in_a_row := in_a_row + 1) >= patience:
            break
        if chance.mass_of(hopeless).sum() > chance.budget:
            search.raise_bound(np.inf)
            break
    return hopeless


def _least_if_kept(search: Search, program: Program, chance: Chance, scenario: int) -> float:
    """A proved bound on the objective of any point at which this scenario holds."""
    stage = replace(search.requirement(WithRecourse).stage.on(np.array([scenario])), cost=None)
    copies = Copies(program.relaxed(), stage)
    alone = copies.program.with_rows(copies.rows(split(chance).terms))
    return search.solve(alone, Limits(prove=True), offers=False)[0].bound
