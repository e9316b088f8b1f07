"""Scouts look for every region in which a row fails, without assuming anything of its shape.

They start from draws that are far wider than the true distribution. One that does not fail yet
climbs towards failure. One that fails walks towards the likely part of its own region, by
Metropolis steps that keep it failing. No scout is dropped in favour of another, so a region that
few have found is not lost.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..algebra.arrays import Array
from ..data.normal_space import NormalSpace

# From points of normal space to the rows' values, one line a point. A positive value fails.
Excess = Callable[[Array], Array]

# The first draws have these multiples of the true spread. The widest reach a risk of 1e-17 often.
_SPREADS = (1.0, 1.5, 2.2, 3.2, 4.5)
# Others have one coordinate between these distances, since a heavy tail fails by one large value.
_JUMPS = (2.5, 8.0)
# Still others move all coordinates together, up to this far, as when every backup fails at once.
_LARGEST_SHIFT = 4.0
# There are so many draws of each kind for each scout of a row.
_DRAWS_FOR_A_SCOUT = 4
# Many rows share this multiple of one row's scouts.
_ROWS_AT_FULL_STRENGTH = 4
# Fewer scouts than this would not place a centre.
_FEWEST_SCOUTS = 24
# This share of a row's scouts starts where it nearly fails, which finds narrow regions.
_SHARE_THAT_CLIMBS = 0.2
# The scouts have forgotten their wide start once so many rounds of moves bring them no nearer.
_ROUNDS_IN_A_STRETCH = 7
# Nearer means by this much, in the mean of their squared distances from the origin.
_PROGRESS = 1.0
# Even hundreds of coordinates need fewer rounds than this.
_MOST_ROUNDS = 280
# A step grows by this factor when it is taken.
_GROWTH = 1.5
# It shrinks by this factor otherwise, so that about one step in three is taken.
_SHRINKAGE = 0.8


def scout(excess: Excess, space: NormalSpace, count: int, rng: np.random.Generator) -> list[Array]:
    """Likely failing points of each row that has any, from up to `count` scouts a row."""
    points, rows, values = _starts(excess, space, count, rng)
    everyone = np.arange(len(rows))
    steps = np.full((3, len(rows)), 0.5)
    _, first, group = np.unique(rows, return_index=True, return_inverse=True)
    distance = np.inf
    for rounds in range(1, _MOST_ROUNDS + 1):
        sums = np.add.reduceat(points, first)
        # For each scout, the mean direction of its row's scouts.
        axes = (sums / np.linalg.norm(sums, axis=1, keepdims=True))[group]
        for move, step in zip((_anywhere, _in_some_coordinates, _across), steps, strict=True):
            tried = move(points, step[:, None], axes, rng)
            found = excess(tried)[everyone, rows]
            is_taken = (found > 0) | ((values <= 0) & (found >= values))
            points[is_taken], values[is_taken] = tried[is_taken], found[is_taken]
            step[:] = np.minimum(step * np.where(is_taken, _GROWTH, _SHRINKAGE), 1.0)
        if rounds % _ROUNDS_IN_A_STRETCH == 0:
            failing = points[values > 0]
            before = distance
            distance = (failing**2).sum() / max(len(failing), 1)
            if distance > before - _PROGRESS:
                break
    return [points[(rows == row) & (values > 0)] for row in np.unique(rows[values > 0])]


def _wide_draws(space: NormalSpace, count: int, rng: np.random.Generator) -> Array:
    """So many draws of each kind, as an array of draws by kinds by coordinates."""

    def plain() -> Array:
        return rng.standard_normal((count, space.size))

    kinds = [spread * plain() for spread in _SPREADS]
    kinds.append(plain() + rng.uniform(-_LARGEST_SHIFT, _LARGEST_SHIFT, (count, 1)))
    with_jump, lines = plain(), np.arange(count)
    with_jump[lines, lines % space.size] = rng.uniform(*_JUMPS, count) * rng.choice([-1, 1], count)
    kinds.append(with_jump)
    if space.discrete:
        # Several outages at once, whether each is written as a low value or as a high one.
        with_outages, shares = plain(), rng.random(count)
        for i, own in space.discrete.items():
            is_out = rng.random(count) < shares
            with_outages[is_out, i] = own.scores[np.argmin(own.chances)]
        kinds.append(with_outages)
    return np.stack(kinds, axis=1)


def _starts(
    excess: Excess, space: NormalSpace, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Each scout's point, its row, and that row's value there. They are sorted by row."""
    each = _DRAWS_FOR_A_SCOUT * count
    draws = _wide_draws(space, each, rng).reshape(-1, space.size)
    values = excess(draws)
    count = min(count, max(_ROWS_AT_FULL_STRENGTH * count // values.shape[1], _FEWEST_SCOUTS))
    chosen = [_chosen(own.reshape(each, -1), count) for own in values.T]
    rows = np.repeat(np.arange(len(chosen)), [len(own) for own in chosen])
    places = np.concatenate(chosen)
    return draws[places], rows, values[places, rows]


def _chosen(values: Array, count: int) -> Array:
    """The draws at which one row's scouts start. Its `values` have a column for each kind.

    The kinds take turns, so that the widest do not crowd out the others.
    """
    climbers = round(_SHARE_THAT_CLIMBS * count)
    kinds = values.shape[1]
    turns = (values > 0).cumsum(axis=0).ravel()
    failing = np.flatnonzero(values > 0)
    failing = failing[np.argsort(turns[failing], kind="stable")[: count - climbers]]
    nearest_first = np.argsort(np.where(values > 0, np.inf, -values), axis=0)
    nearest = (nearest_first * kinds + np.arange(kinds)).ravel()[:climbers]
    return np.union1d(failing, nearest)


def _anywhere(points: Array, step: Array, axes: Array, rng: np.random.Generator) -> Array:
    """Like the other moves, it leaves the standard normal distribution as it is."""
    return np.asarray(np.sqrt(1 - step**2) * points + step * rng.standard_normal(points.shape))


def _in_some_coordinates(
    points: Array, step: Array, axes: Array, rng: np.random.Generator
) -> Array:
    """It is quick where a row depends on few coordinates."""
    return np.where(rng.random(points.shape) < step, rng.standard_normal(points.shape), points)


def _across(points: Array, step: Array, axes: Array, rng: np.random.Generator) -> Array:
    """It keeps the distance along the row's mean direction, and is quick where the row is flat."""
    change = _anywhere(points, step, axes, rng) - points
    return np.asarray(points + change - axes * (change * axes).sum(axis=1, keepdims=True))
