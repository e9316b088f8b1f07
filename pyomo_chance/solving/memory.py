"""A solver object remembers its last solve, so that the same model with new data starts from it.

What it remembers is only a hint: the search checks a start like any other point, and proves every
bound anew.
"""

from __future__ import annotations

import hashlib
import weakref
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..algebra.arrays import Array
from ..compiler.model import Compiled
from .assessors import Guarantee
from .outcome import Outcome
from .task import Hints, Task


class _Start(NamedTuple):
    x: Array | None
    hints: Hints


@dataclass(frozen=True)
class Memory:
    """It holds neither the model nor its scenarios."""

    model: weakref.ref[Any]
    structure: tuple[object, ...]
    data: bytes
    # The same data gets the same start again, so that it also gets the same answer.
    used: _Start
    found: _Start


def started_from(memory: Memory | None, model: Any, compiled: Compiled, task: Task) -> Task:
    """The task with the start that the memory has for it, if any."""
    if memory is None or memory.model() is not model or not _may_start_warm(task):
        return task
    if memory.structure != _structure(compiled, task):
        return task
    start = memory.used if memory.data == _fingerprint(task) else memory.found
    return replace(task, warm_start=start.x, hints=start.hints)


def memory_of(
    model: Any, compiled: Compiled, task: Task, outcome: Outcome, hints: Hints
) -> Memory | None:
    if outcome.point is None or not _may_start_warm(task):
        return None
    used = _Start(task.warm_start, task.hints)
    found = _Start(outcome.point.x, hints)
    return Memory(weakref.ref(model), _structure(compiled, task), _fingerprint(task), used, found)


def _may_start_warm(task: Task) -> bool:
    """An earlier answer may have seen the scenarios on which a guarantee is to be tested."""
    return task.options.method == "auto" and not task.assessed_by(Guarantee)


def _structure(compiled: Compiled, task: Task) -> tuple[object, ...]:
    program, options = task.problem.program, task.options
    return (
        [id(variable) for variable in compiled.variables],
        (program.size, len(program.rows), program.integer.tobytes()),
        [chance.terms.count for chance in task.problem.chances],
        [tuple(part.numbers) for part in task.parts],
        (options.solver, options.seed),
    )


def _fingerprint(task: Task) -> bytes:
    """Of the linear data and a few scenarios. A missed change only costs the newer start."""
    program, digest = task.problem.program, hashlib.blake2b()
    rows = program.rows
    arrays = [program.lower, program.upper, program.cost, rows.value, rows.lower, rows.upper]
    arrays += [] if program.quadratic is None else [program.quadratic.value]
    for chance in task.problem.chances:
        digest.update(repr((chance.count, chance.budget)).encode())
        arrays += [chance.terms.coefficient, chance.pilot.size]
    for array in arrays:
        digest.update(array.tobytes())
    return digest.digest()
