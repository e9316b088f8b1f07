"""Each kind of chance constraint says here how it is checked, relaxed and written exactly.

Private. May import: algebra, scenarios, formulations, masters, running, recourse.
"""

from collections.abc import Callable

from ..errors import ModelError
from ..formulations.bigm import ExactModel
from ..running.run import Run
from ..scenarios.problem import Problem
from .ball import WassersteinBall
from .base import Requirement
from .cone import NormalCone
from .counted import Counted
from .recourse import WithRecourse
from .variable_probability import VariableProbability

__all__: list[str] = []

# A constraint is of the first kind that applies to it. The search replaces a model's first kind by
# its stand-in, which leaves a model of the later kinds.
KINDS: tuple[type[Requirement], ...] = (
    NormalCone,
    WithRecourse,
    VariableProbability,
    WassersteinBall,
    Counted,
)
# A refusal suggests this many methods.
_MOST_NAMED = 3


def requirements_of(problem: Problem, run: Run | None = None) -> list[Requirement]:
    """One for each kind that the problem has. They need a `run` only to check a point."""
    found, waiting = [], list(range(len(problem.chances)))
    for kind in KINDS:
        own = [c for c in waiting if kind.applies_to(problem, c)]
        if own or kind.applies_to_model(problem):
            found.append(kind(problem, own, run))
            waiting = sorted(set(waiting) - set(own))
    return found or [Counted(problem, [], run)]


def exact_size(requirements: list[Requirement]) -> float:
    return sum(requirement.exact_size for requirement in requirements)


def write_exactly(requirements: list[Requirement], model: ExactModel) -> ExactModel:
    for requirement in requirements:
        requirement.write_exactly(model)
    return model


def require_method(problem: Problem, method: str) -> None:
    _require(problem, f'method="{method}"', lambda kind: method in (kind.METHODS or [method]))


def require_transformation(problem: Problem, name: str) -> None:
    _require(problem, f'"{name}"', lambda kind: name in kind.TRANSFORMATIONS)


def _require(problem: Problem, what: str, takes: Callable[[type[Requirement]], bool]) -> None:
    """A constraint may be of two kinds at once, and each has its say."""
    for kind in (kind for kind in KINDS if not takes(kind)):
        owners = [own.name for c, own in enumerate(problem.chances) if kind.applies_to(problem, c)]
        if owners or kind.applies_to_model(problem):
            methods = ", ".join(f'"{name}"' for name in (kind.METHODS or ())[:_MOST_NAMED])
            raise ModelError(
                f"{what} cannot take {kind.FEATURE}, which {owners[0] if owners else 'the model'} "
                f"has. Use one of the methods {methods}, or the transformation "
                f'"{kind.TRANSFORMATIONS[0]}".'
            )
