"""This module checks what some methods need of the model or the solver."""

from ...errors import ModelError, SolverError
from ...search.state import Search


def require_duals(search: Search, method: str, instead: str) -> None:
    program, masters = search.program, search.masters
    if program.is_discrete:
        raise ModelError(
            f'method="{method}" ranks scenarios by their duals, and a model with integer variables '
            f'has none. Use method="{instead}", or "auto".'
        )
    if not masters.gives_duals:
        raise SolverError(
            f'method="{method}" ranks scenarios by their duals, which solver="{masters.name}" does '
            f'not give for this model. Use method="{instead}", or another solver.'
        )
