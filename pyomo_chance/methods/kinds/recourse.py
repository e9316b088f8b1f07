"""These are the moves that find a point of a problem with recourse, in their order."""

from collections.abc import Callable

from ...search.state import Search
from ..move import Move
from .decomposition import Decompose


def recourse_moves(chooser: Callable[[Search], None] | None = None) -> list[Move]:
    """A `chooser` takes the place of `auto` in choosing the scenarios to give up."""
    return [Decompose(chooser)]
