"""`socp` takes every chance constraint for one row under a normal distribution."""

from dataclasses import replace

from ..formulations.gaussian import moments_of
from ..search.state import Search
from .auto.default import auto


def socp(search: Search) -> None:
    """Answer and bound speak of the normal distribution, not of the scenarios."""
    chances = (chance for chance in search.chances if not chance.is_void)
    cones = [replace(chance, normal=moments_of(chance), is_cone=True) for chance in chances]
    normal = search.on(search.problem.with_chances(cones))
    try:
        auto(normal)
    finally:
        search.take_notes_from(normal)
        search.raise_bound(normal.bound)
        search.offer(normal.best, waived=range(len(search.chances)))
