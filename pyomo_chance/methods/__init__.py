"""This package holds the methods. Each is a function of a `Search`.

Private. May import: algebra, scenarios, formulations, masters, running, recourse, requirements,
search, bounds.
"""

from collections.abc import Callable

from ..search.simplest import prefer_simple_rules
from ..search.state import Search
from . import band, bigm, cvar, socp
from .auto.default import auto, search_with_chooser
from .paper import active_set, discarding, polish

__all__: list[str] = []

METHODS: dict[str, Callable[[Search], None]] = {
    "auto": auto,
    "asm-1": active_set.asm_1,
    "asm-2": polish.asm_2,
    "asm-3": polish.asm_3,
    "gr-p": discarding.gr_p,
    "ra-p": discarding.ra_p,
    "fgr-p": discarding.fgr_p,
    "pnd": discarding.pnd,
    "fpnd": discarding.fpnd,
    "band": band.band,
    "big-m": bigm.big_m,
    "cvar": cvar.cvar,
    "socp": socp.socp,
}

# The others search counted constraints only. With recourse, they choose what to give up.
_FOR_ANY_KIND = ("auto", "big-m", "cvar")


def run_method(name: str, search: Search) -> None:
    if search.problem.stage is None or name in _FOR_ANY_KIND:
        METHODS[name](search)
    else:
        search_with_chooser(search, METHODS[name])
    prefer_simple_rules(search)
