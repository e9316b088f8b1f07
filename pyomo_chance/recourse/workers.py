"""Many scenarios' programs are solved on all cores, or on the user's Dask client.

The scenarios go out in chunks and waves whose sizes do not depend on the workers, and each chunk
starts from a fresh solver. So the answer is the same wherever they run.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np

from ..algebra.arrays import Array
from ..masters.interrupts import held_interrupts
from ..masters.scenario_lp import Basis, Chunk, ScenarioLp, Solved, WarmStart
from ..running.run import Run

In = TypeVar("In")
Out = TypeVar("Out")

# A chunk takes about this much work, so that a time limit is noticed soon.
_WORK_OF_A_CHUNK = 60.0
# Each chunk loads a solver of its own, which a smaller one would not repay.
_SMALLEST_CHUNK = 4
# A larger one would leave too few chunks to share out.
_LARGEST_CHUNK = 250
# The first chunks are this many times smaller, since their rays or bases may settle the rest.
_FIRST_CHUNK_DIVISOR = 10
# The first wave has so many, which is enough for two cores.
_CHUNKS_IN_A_FIRST_WAVE = 2
# Waves grow to so many chunks. Their results are held in memory together.
_MOST_CHUNKS = 32
# A chunk of less work than this takes less time than handing it to a thread does.
_LEAST_WORK_FOR_A_THREAD = 3.0
# The same holds for a Dask worker, to which the program and the bases must travel.
_LEAST_WORK_FOR_DASK = 30.0
# A basis is tried on all open scenarios if it fits this share of a probe, since a try costs about
# that share of a solve.
_WORTHWHILE_SHARE = 0.004
# The probe has about so many scenarios, so that two of them are that share.
_PROBE = 500
# So many bases are kept, since each is probed in every call.
_MOST_BASES = 400
# Finding a basis costs several solves, so chunks look for them only while those settle this many
# scenarios for each that is solved.
_LEAST_SHARED = 0.5
# After a call in which they did not, none looks for this many times as many scenarios, and after
# each further such call for twice as long.
_FIRST_PAUSE = 4
# The pause grows no further than this, since bases may start to pay as the point settles.
_LONGEST_PAUSE = 32
# A warm solve takes this much work however small the program is.
_WORK_OF_A_SOLVE = 0.15
# So many nonzeros add one unit to that work.
_ENTRIES_IN_A_UNIT = 3_000


def work_of_a_solve(lp: ScenarioLp) -> float:
    return _WORK_OF_A_SOLVE + len(lp.entries[0]) / _ENTRIES_IN_A_UNIT


class LpFamily:
    """A `ScenarioLp`, each scenario's last basis, and the bases that have served many."""

    def __init__(self, lp: ScenarioLp, features: Array, run: Run) -> None:
        self.lp, self._features, self._run = lp, features, run
        self._work_of_a_solve = work_of_a_solve(lp)
        self._uses: dict[Basis, int] = {}
        self._starts: dict[int, WarmStart] = {}
        self._latest: WarmStart | None = None
        self._pause, self._left_of_pause = _FIRST_PAUSE, 0

    def waves(
        self, limits: Array, scenarios: Array, is_open: Array | None = None, may_fail: bool = True
    ) -> Iterator[tuple[Array, Solved]]:
        """The places of some of the lines with their results, earlier lines first, until done.

        Between waves, the caller may strike lines out of the mask `is_open`. It has reason to
        only if scenarios `may_fail`, so only then must the first waves be small.
        """
        if not len(limits):
            return
        is_open = np.ones(len(limits), dtype=bool) if is_open is None else is_open
        largest = int(
            np.clip(_WORK_OF_A_CHUNK / self._work_of_a_solve, _SMALLEST_CHUNK, _LARGEST_CHUNK)
        )
        self._left_of_pause -= len(limits)
        looks = self.lp.may_share_bases and self._left_of_pause <= 0
        size, chunks = largest, _MOST_CHUNKS
        if looks or may_fail or self._latest is None:
            size = max(largest // _FIRST_CHUNK_DIVISOR, 1)
            chunks = _CHUNKS_IN_A_FIRST_WAVE
        # A basis that has stopped serving is forgotten, since each try of it takes time.
        serving = (basis for basis, uses in self._uses.items() if uses)
        bases = sorted(serving, key=self._uses.__getitem__, reverse=True)[:_MOST_BASES]
        self._uses = {basis: self._uses[basis] // 2 for basis in bases}
        waiting = np.arange(len(limits))
        shared = 0
        solves = 0
        while len(waiting := waiting[is_open[waiting]]):
            for basis in bases:
                probe = limits[waiting[:: len(waiting) // _PROBE + 1]]
                if len(waiting) and self.lp.points_of(basis, probe)[0].mean() >= _WORTHWHILE_SHARE:
                    fits, points = self.lp.points_of(basis, limits[waiting])
                    self._uses[basis] += len(points)
                    shared += len(points)
                    duals = np.tile(basis.duals, (len(points), 1))
                    yield waiting[fits], Solved(points, duals, np.zeros(len(points), dtype=bool))
                    waiting = waiting[~fits & is_open[waiting]]
            wave, waiting = waiting[: size * chunks], waiting[size * chunks :]
            if not len(wave):
                break
            parts = self._split(wave, size)
            pays = shared >= _LEAST_SHARED * solves
            # One chunk of each wave always looks, since a larger chunk may find what pays.
            results = self._solve(limits, scenarios, parts, looks * (len(parts) if pays else 1))
            found = {basis: uses for solved in results for basis, uses in solved.bases}
            self._uses.update(found)
            bases = sorted(found, key=found.__getitem__, reverse=True)
            shared = shared + sum(found.values())
            solves = solves + len(wave)
            points = np.vstack([solved.points for solved in results])
            duals = np.vstack([solved.duals for solved in results])
            yield wave, Solved(points, duals, np.hstack([own.is_unbounded for own in results]))
            chunks = min(2 * chunks, _MOST_CHUNKS) if size == largest else chunks
            size = min(2 * size, largest)
        if looks and shared < _LEAST_SHARED * solves:
            self._left_of_pause, self._pause = (
                self._pause * solves,
                min(2 * self._pause, _LONGEST_PAUSE),
            )
        elif looks:
            self._pause = _FIRST_PAUSE

    def _split(self, wave: Array, size: int) -> list[Array]:
        """Chunks of at most this size, and an even number of them, which two cores can share."""
        count = -(-len(wave) // size)
        is_worth_sharing = len(wave) * self._work_of_a_solve >= 2 * _LEAST_WORK_FOR_A_THREAD
        count += count % 2 if is_worth_sharing else 0
        return np.array_split(wave, min(count, len(wave)))

    def _solve(
        self, limits: Array, scenarios: Array, parts: list[Array], sharing: int
    ) -> list[Solved]:
        """The first `sharing` parts look for bases to share."""
        chunks, run = [], self._run
        for number, part in enumerate(parts):
            starts = [self._starts.get(s) for s in scenarios[part].tolist()]
            starts[0] = starts[0] or self._latest
            features = self._features[scenarios[part], : 0 if self.lp.is_fixed else None]
            chunks.append(Chunk(limits[part], features, starts, number < sharing))
        results = mapped(self.lp.solve, chunks, run, len(parts[0]) * self._work_of_a_solve)
        for part, solved in zip(parts, results, strict=True):
            for place, start in solved.starts.items():
                self._starts[int(scenarios[part[place]])] = self._latest = start
            run.log.scenario_solves += len(solved.starts)
            run.clock.work += len(solved.starts) * self._work_of_a_solve
        return results


def mapped(solve: Callable[[In], Out], chunks: Sequence[In], run: Run, work: float) -> list[Out]:
    """Each chunk takes about this `work`.

    The time limit and Ctrl-C are checked before each chunk, and cancel those that have not begun.
    """
    work = work if len(chunks) > 1 else 0.0
    interrupts: list[KeyboardInterrupt] = []
    with ExitStack() as stack:
        futures: list[Any] = []
        if work >= _LEAST_WORK_FOR_DASK and (client := _dask_client()) is not None:
            futures = [client.submit(solve, chunk, pure=False) for chunk in chunks]
            stack.callback(client.cancel, futures)
        elif work >= _LEAST_WORK_FOR_A_THREAD and _cores() > 1:
            interrupts = stack.enter_context(held_interrupts())
            pool = ThreadPoolExecutor(min(_cores(), len(chunks)))
            stack.callback(pool.shutdown, cancel_futures=True)
            futures = [pool.submit(solve, chunk) for chunk in chunks]
        results = []
        for place, chunk in enumerate(chunks):
            if interrupts:
                break
            run.clock.check_time()
            results.append(futures[place].result() if futures else solve(chunk))
    if interrupts:
        raise interrupts[0]
    return results


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _dask_client() -> Any:
    """The user's, unless this is one of its workers, which must not wait for the others."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        distributed.get_worker()
    except ValueError:
        try:
            return distributed.default_client()
        except ValueError:
            pass
    return None
