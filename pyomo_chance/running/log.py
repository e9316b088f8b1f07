"""The log records what a solve has done, for its report and for whoever is watching."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple


class Step(NamedTuple):
    """One line of the history. `violations` is the failing mass, in scenarios, where counted."""

    solves: int
    seconds: float
    phase: str
    objective: float
    violations: float | None
    best: float | None


@dataclass
class Log:
    on_step: Callable[[Step], None] = lambda step: None
    on_solve: Callable[[Log], None] = lambda log: None
    # From the objective that is searched to the model's, which may be its square root.
    shown_objective: Callable[[float], float] = float
    # The objective of the parts of the model that are already solved.
    solved_parts: float = 0.0
    # False while other parts of the model wait for their turn, so that no point is an answer yet.
    shows_best: bool = True
    phase: str = ""
    solves: int = 0
    scenario_solves: int = 0
    history: list[Step] = field(default_factory=list)

    def add_step(
        self, seconds: float, objective: float, violations: float | None, best: float | None
    ) -> None:
        best = self._shown(best) if best is not None and self.shows_best else None
        step = Step(self.solves, seconds, self.phase, self._shown(objective), violations, best)
        self.history.append(step)
        self.on_step(step)

    def _shown(self, objective: float) -> float:
        return self.solved_parts + self.shown_objective(objective)
