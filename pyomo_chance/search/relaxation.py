"""The model without its scenarios."""

from .pool import Pool
from .state import Point, Search


def relaxation(search: Search) -> Point | None:
    """Solve without scenarios, which gives a bound and is sometimes the answer."""
    point = Pool(search).solve()
    if point is not None:
        pilots = (chance.values_at(point.x).worst(chance.pilot) for chance in search.chances)
        hopeless = (
            chance.masses is None and (outcomes > 0).mean() > 2 * chance.risk + 0.05
            for chance, outcomes in zip(search.chances, pilots, strict=True)
        )
        if not any(hopeless):
            search.offer(point)
    return point
