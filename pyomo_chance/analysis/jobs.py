"""This module runs solves on an executor. It compiles first, so workers need no Pyomo rules."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Executor
from typing import Any, TypeVar

from ..errors import OptionError
from ..solving.monitor import is_watched, progress_bar

T = TypeVar("T")


def run_all(
    function: Callable[..., T],
    jobs: Sequence[tuple[Any, ...]],
    executor: Executor | None,
    progress: bool | None,
) -> list[T]:
    """The results in the order of the jobs."""
    if executor is None:
        results: Iterable[T] = (function(*job) for job in jobs)
    elif hasattr(executor, "submit"):
        futures = [executor.submit(function, *job) for job in jobs]
        results = (future.result() for future in futures)
    else:
        raise OptionError(f"executor= takes a concurrent.futures.Executor, not {executor!r}.")
    if is_watched() if progress is None else progress:
        results = progress_bar(iterable=results, total=len(jobs), delay=2, unit=" solves")
    return list(results)
