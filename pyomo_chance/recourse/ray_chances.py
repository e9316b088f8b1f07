"""A constraint with recourse becomes one on the first stage, with a row for each known ray."""

from __future__ import annotations

import numpy as np

from ..algebra.arrays import Array
from ..algebra.program import Program
from ..scenarios.chance import Chance
from .linear import LinearRecourse, Multipliers

# Each look at a point brings in so many of a constraint's rays, so that choices differ.
_NEW_RAYS = 25
# So many stay in all, since few rays make a choice quick.
_MOST_RAYS = 60
# When choices stop gaining, both numbers grow by this factor.
_WIDENING = 3
# They grow to at most so many times what they were at first.
_WIDEST = 9


class RayChances:
    """Most rays never bind, so only those that have been tight at some point are used."""

    def __init__(self, recourse: LinearRecourse, chances: list[Chance], program: Program) -> None:
        self._recourse, self._chances, self._program = recourse, chances, program
        # For each constraint, the numbers of its rays in use, the latest last.
        self._used: list[list[int]] = [[] for _ in chances]
        self._width = 1
        # Of the constraints that a ray uses, the one that is highest here is charged with it.
        self._ranks = np.array([[chance.budget for chance in chances]], dtype=float)

    def recharge(self, rng: np.random.Generator) -> None:
        """Charge the shared rays anew and at random, since the present way may leave no point."""
        self._ranks = rng.random((len(self._recourse.rays) + 1, len(self._chances)))
        self._used = [[] for _ in self._chances]
        self.widen()

    def widen(self) -> None:
        self._width = min(self._width * _WIDENING, _WIDEST)

    def _users(self, only_own: bool) -> Array:
        """For each ray and constraint, whether the ray is a row of that constraint.

        A ray that uses several constraints is idle where any of them is given up. Unless
        `only_own`, it is charged to one of them, which is cautious.
        """
        users = self._recourse.users(self._recourse.rays)
        if not only_own and self._chances:
            ranks = np.where(users, self._ranks[np.arange(len(users)) % len(self._ranks)], -1.0)
            users &= ranks.argmax(axis=1)[:, None] == np.arange(len(self._chances))
        return users & (users.sum(axis=1) == 1)[:, None]

    def look_at(self, x: Array, dropped: Array) -> bool:
        """Bring in the rays that are tightest at x. Returns whether any of them is new."""
        recourse, has_news = self._recourse, False
        levels = recourse.worst_for_rays(recourse.rays, x, np.arange(len(dropped)), dropped)[1]
        for c, is_own in enumerate(self._users(only_own=False).T):
            own = np.flatnonzero(is_own)
            tightest = own[
                np.argsort(-levels[own], kind="stable")[: _NEW_RAYS * self._width]
            ].tolist()
            has_news |= not set(tightest) <= set(self._used[c])
            older = [ray for ray in self._used[c] if ray not in tightest]
            self._used[c] = (older + tightest)[-_MOST_RAYS * self._width :]
        return has_news

    def in_use(self) -> list[Chance]:
        pairs = zip(self._chances, self._used, strict=True)
        return [
            self._on(chance, self._recourse.rays[np.array(used, int)]) for chance, used in pairs
        ]

    def valid(self) -> list[Chance]:
        """Constraints that every answer meets."""
        triples = zip(self._chances, self._used, self._users(only_own=True).T, strict=True)
        rays = self._recourse.rays
        return [
            self._on(c, rays[np.array([i for i in used if own[i]], int)])
            for c, used, own in triples
        ]

    def _on(self, chance: Chance, rays: Multipliers) -> Chance:
        return self._recourse.chance_of(chance, rays, self._program.typical)
