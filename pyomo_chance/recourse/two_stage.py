"""The state of a search on a problem with recourse."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..algebra.arrays import Array
from ..scenarios.chance import Chance
from ..scenarios.problem import Problem
from ..scenarios.ranking import Tail
from ..search.probabilities import offer_with_shares
from ..search.state import Point, Run, Search
from .linear import LinearRecourse
from .policy import Recourse, decided, given_up, recourse_of


class TwoStageSearch(Search):
    def __init__(self, run: Run, problem: Problem, parent: Search | None = None) -> None:
        super().__init__(run, problem, parent)
        assert problem.stage is not None
        self.stage = problem.stage
        # The points at which a scenario was found to have no recourse at all, and the last such.
        self._stranding: set[bytes] = set()
        self.stranded = ""
        # The last search below this one, whose rays the next can start from.
        self._last_child: TwoStageSearch | None = None

    @cached_property
    def recourse(self) -> Recourse:
        return recourse_of(self.problem, self.run)

    @property
    def plain(self) -> list[Chance]:
        """The chance constraints without recourse."""
        return [chance for c, chance in enumerate(self.chances) if c not in self.stage.chances]

    def first_stage(self, chances: list[Chance]) -> Problem:
        return replace(self.problem, chances=tuple(chances), stage=None)

    def on(self, problem: Problem) -> Search:
        if problem.stage is None:
            return Search(self.run, problem, self)
        child, last = TwoStageSearch(self.run, problem, self), self._last_child
        old = last.recourse if last is not None and last.stage is child.stage else None
        if isinstance(child.recourse, LinearRecourse) and isinstance(old, LinearRecourse):
            child.recourse.rays = old.rays
        self._last_child = child
        return child

    def violated(self, x: Array) -> list[Tail]:
        found = self.failing_among([np.arange(chance.count) for chance in self.chances])(x)
        pairs = zip(self.chances, found, strict=True)
        return [
            Tail(s, np.ones(len(s)), None if c.masses is None else c.masses[s]) for c, s in pairs
        ]

    def failing_among(self, doubtful: list[Array]) -> Callable[[Array], list[Array]]:
        stage = self.stage
        own = [doubtful[c] for c in stage.chances] or [np.arange(stage.count)]
        scenarios = np.unique(np.concatenate(own))
        plain = {
            c: chance.on(doubtful[c], 0)
            for c, chance in enumerate(self.chances)
            if c not in stage.chances
        }

        def failing(x: Array) -> list[Array]:
            dropped, is_lost = given_up(self.recourse, x, scenarios)
            if stage.weights[scenarios[is_lost]].any():
                self._stranding.add(x.tobytes())
                self.stranded = stage.label(scenarios[is_lost & (stage.weights[scenarios] > 0)][0])
            found = {c: doubtful[c][part.above(x).scenarios] for c, part in plain.items()}
            found.update((c, scenarios[dropped[:, i]]) for i, c in enumerate(stage.chances))
            return [found[c] for c in range(len(self.chances))]

        return failing

    def meets_program(self, x: Array) -> bool:
        return super().meets_program(x) and x.tobytes() not in self._stranding

    def offer_decided(self, point: Point, chosen: Array | None, known: Array | None = None) -> bool:
        """Offer a point at which the chosen scenarios give up their constraints."""
        return self.offer_with(point, decided(self.recourse, point.x, chosen, known))

    def offer_with(self, point: Point, recourse: Array) -> bool:
        """Offer a point with its recourse, by which alone it is judged."""
        stage, x, counts = self.stage, point.x, self.stage.weights > 0
        tolerance = self.program.tolerance
        if (stage.misses(stage.always.terms, x, recourse)[counts] > tolerance).any():
            return False
        violations = [
            float(
                chance.mass_of(
                    np.flatnonzero(
                        (stage.misses(chance.terms, x, recourse) > tolerance).any(axis=1)
                    )
                ).sum()
            )
            if c in stage.chances
            else chance.above(x).mass
            for c, chance in enumerate(self.chances)
        ]
        x = stage.priced(x, recourse)
        point = Point(x, self.program.objective(x), point.duals, recourse)
        if self.problem.has_free_probabilities:
            return offer_with_shares(self, point, violations)
        return self.offer(point, violations)

    def decide_best(self) -> None:
        """Give the best point its recourse, if it was accepted by a count alone."""
        if (best := self.best) is not None and best.recourse is None:
            recourse = decided(self.recourse, best.x)
            x = self.stage.priced(best.x, recourse)
            self.best = Point(x, self.program.objective(x), best.duals, recourse)
