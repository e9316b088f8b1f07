"""A model with a row for every scenario is refused before it is built, if it would not fit."""

from collections.abc import Callable, Sequence

from ..errors import ModelError
from ..scenarios.chance import Chance

# A row costs a solver about as much as this many coefficients.
ROW_SIZE = 20


def full_size(chance: Chance) -> int:
    """The size of all rows in all scenarios."""
    return chance.count * int((chance.terms.entries + ROW_SIZE).sum())


def require_fit(
    what: str,
    chances: Sequence[Chance],
    limit: float,
    instead: str = "auto",
    size_of: Callable[[Chance], float] = full_size,
) -> None:
    size = sum(map(size_of, chances))
    if size > limit:
        largest = max(chances, key=size_of)
        raise ModelError(
            f"{what} would write out the {largest.count:,} scenarios of {largest.name}: a model of "
            f"size {size:,.0f} (its coefficients, plus {ROW_SIZE} for each row), over the limit of "
            f'{limit:,.0f}. Use SolverFactory("asm") with method="{instead}", which keeps the '
            "model small, or raise size_limit=."
        )
