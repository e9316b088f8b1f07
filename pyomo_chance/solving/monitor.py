"""The monitor prints the iteration log and shows the progress bar."""

from __future__ import annotations

import sys
import time
import warnings
from typing import Any

from ..running.log import Log, Step

# A run that ends sooner shows no bar.
_QUIET_SECONDS = 2.0
_LINE = "{:>7} {:>8}  {:<14}{:>15}{:>12}{:>15}"


def is_watched() -> bool:
    """Whether output goes to a terminal or a notebook, and not into a pipe."""
    try:
        return sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
    except (AttributeError, ValueError):
        # Pyomo's solver interfaces swap the stream, perhaps just now in another thread.
        return False


def progress_bar(**keywords: Any) -> Any:
    with warnings.catch_warnings():
        # Without ipywidgets tqdm falls back to text, which is fine.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    return tqdm(leave=False, **keywords)


class Monitor:
    def __init__(
        self, method: str, sense: float, tee: bool, progress: bool | None, started: float
    ) -> None:
        self._started = started
        self._method, self._sense, self._tee = method, sense, tee
        self._wants_bar = not tee and (is_watched() if progress is None else progress)
        self._bar: Any = None
        self._has_header = False

    def step(self, step: Step) -> None:
        if not self._tee:
            return
        if not self._has_header:
            self._has_header = True
            print(_LINE.format("solves", "seconds", "phase", "objective", "violations", "best"))
        objective = f"{self._sense * step.objective:.8g}"
        violations = "" if step.violations is None else f"{step.violations:.10g}"
        best = "" if step.best is None else f"{self._sense * step.best:.8g}"
        cells = step.solves, f"{step.seconds:.2f}", step.phase, objective, violations, best
        print(_LINE.format(*cells), flush=True)

    def progress(self, log: Log) -> None:
        if not self._wants_bar or time.perf_counter() - self._started < _QUIET_SECONDS:
            return
        if self._bar is None:
            self._bar = progress_bar(desc=self._method, unit=" solves", initial=log.solves)
        best = log.history[-1].best if log.history else None
        found = "" if best is None else f", best {self._sense * best:.6g}"
        self._bar.set_postfix_str(log.phase + found, refresh=False)
        self._bar.update(log.solves - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
