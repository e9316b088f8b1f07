"""The core of an integer program is the integers whose reduced costs leave them most in doubt."""

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program, Rows
from .state import Search

# A core with this share of the integers is solved far sooner, and holds most that matter.
_SHARE_IN_THE_CORE = 0.2
# Values that differ by less than this are the same.
_SAME = 1e-6


def on_core(search: Search, further_rows: list[Rows], x: Array) -> Program | None:
    """The search's program, with the integers outside the core fixed at x.

    The core is that of the relaxation with the further rows. It includes the integers in which x
    differs from that relaxation. The result is None if there are no reduced costs.
    """
    program = search.program
    if not program.is_linear:
        return None
    relaxed = program.with_rows(*further_rows).relaxed()
    master, rows = search.masters.master(relaxed), relaxed.rows
    point = search.solve(relaxed, master=master, offers=False)[1]
    if point is None or (duals := master.duals(np.arange(len(rows)))) is None:
        return None
    reduced_costs = program.cost - rows.column_sums(duals, program.size)
    integers = np.flatnonzero(program.integer)
    surest_last = integers[np.argsort(np.abs(reduced_costs[integers]), kind="stable")]
    is_fixed = program.integer & (np.abs(point.x - x) <= _SAME)
    is_fixed[surest_last[: int(_SHARE_IN_THE_CORE * len(integers))]] = False
    return program.with_fixed(is_fixed, x)
