"""The options of `SolverFactory("asm")` are declared and checked here."""

from __future__ import annotations

import difflib
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from ..compiler.sources import Sampling
from ..errors import OptionError
from ..methods import METHODS


def _number(least: float, most: float = math.inf, whole: bool = False) -> Callable[[Any], Any]:
    def check(given: Any) -> Any:
        # The command line gives numbers as text.
        try:
            given = float(given) if isinstance(given, str) else given
        except ValueError:
            given = None
        fits = isinstance(given, numbers.Real) and not isinstance(given, bool)
        if not (fits and least <= given <= most and not (whole and given % 1 != 0)):
            span = f"from {least:g} to {most:g}" if most < math.inf else f"of at least {least:g}"
            raise ValueError(f"a {'whole ' * whole}number {span}")
        return int(given) if whole else float(given)

    return check


def _one_of(names: Iterable[str]) -> Callable[[Any], str]:
    def check(given: Any) -> str:
        if not isinstance(given, str) or given.lower() not in names:
            raise ValueError("one of " + ", ".join(f'"{name}"' for name in names))
        return given.lower()

    return check


def _flag(given: Any) -> bool:
    if str(given).lower() not in ("true", "false", "1", "0"):
        raise ValueError("True or False")
    return str(given).lower() in ("true", "1")


def _of_type(kind: type, wanted: str) -> Callable[[Any], Any]:
    def check(given: Any) -> Any:
        if not isinstance(given, kind):
            raise ValueError(wanted)
        return given

    return check


def _big_m(given: Any) -> Any:
    if isinstance(given, Mapping):
        return [(component, _big_m(limit)) for component, limit in given.items()]
    return _number(1e-300, 1e15)(given)


def _option(default: Any, check: Callable[[Any], Any]) -> Any:
    return field(default=default, metadata={"check": check})


@dataclass(frozen=True)
class Options:
    """`ChanceSolver.solve` gives the meanings."""

    method: str = _option("auto", _one_of(METHODS))
    solver: str = _option("highs", _of_type(str, "the name of a Pyomo solver"))
    solver_options: Mapping[str, Any] | None = _option(None, _of_type(Mapping, "a dict"))
    scenarios: int | None = _option(None, _number(1, whole=True))
    seed: int = _option(0, _number(0, whole=True))
    weight: float = _option(0.5, _number(0, 1))
    polish_iterations: int = _option(20, _number(0, whole=True))
    guarantee: str = _option("auto", _one_of(("auto", "scenario", "holdout")))
    dimension: int | None = _option(None, _number(1, whole=True))
    time_limit: float | None = _option(None, _number(0))
    tolerance: float = _option(1e-6, _number(1e-12, 1e15))
    big_m: Any = _option(None, _big_m)
    fit_normal: bool = _option(False, _flag)
    size_limit: float = _option(2e7, _number(1))
    draw_limit: float = _option(5e8, _number(1))
    tee: bool = _option(False, _flag)
    progress: bool | None = _option(None, _flag)
    load_solutions: bool = _option(True, _flag)

    @classmethod
    def of(cls, given: Mapping[str, Any], only: Iterable[str] | None = None) -> Options:
        """Checked options. None stands for an option's default."""
        checks = {
            f.name: f.metadata["check"] for f in fields(cls) if only is None or f.name in only
        }
        checked = {}
        for name, setting in given.items():
            if name not in checks:
                close = difflib.get_close_matches(str(name), checks, 1)
                hint = f"Did you mean '{close[0]}'? " if close else ""
                raise OptionError(
                    f"Unknown option '{name}'. {hint}The options are {', '.join(checks)}."
                )
            try:
                if setting is not None:
                    checked[name] = checks[name](setting)
            except ValueError as wanted:
                raise OptionError(
                    f"Option '{name}' is {setting!r}, but must be {wanted}."
                ) from None
        return cls(**checked)

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.scenarios, self.seed, self.draw_limit)

    def big_m_of(self, chance: Any) -> float | None:
        """The M given for this chance constraint, for its indexed component, or for all."""
        if not isinstance(self.big_m, list):
            return self.big_m
        for owner in (chance, chance.parent_component(), None):
            for component, limit in self.big_m:
                if component is owner:
                    return limit
        return None
