"""These are the moves that find a point of a problem with recourse, in their order."""

from collections.abc import Callable

import numpy as np

from ...requirements import WithRecourse
from ...search.safety_factor import SafetyFactor
from ...search.state import Search
from ..move import Context, Move
from .decomposition import Decompose
from .integer_recourse import Relaxed


def recourse_moves(chooser: Callable[[Search], None] | None = None) -> list[Move]:
    """A `chooser` takes the place of `auto` in choosing the scenarios to give up."""
    return [*([Cautious()] if chooser is None else []), Decompose(chooser), Relaxed(chooser)]


class Cautious(Move):
    """A first answer for any kind of recourse, from a few scenarios."""

    name = "cautious"
    work = np.inf
    runs_once = True
    kind = WithRecourse

    def applies(self, context: Context) -> bool:
        search, own = context.whole, context.whole.requirement(WithRecourse)
        is_needed = search.best is None and not own.is_small
        return is_needed and own.can_be_checked(search.run.settings.size_limit)

    def run(self, context: Context) -> None:
        SafetyFactor(context.whole, context.search_quickly).run()
