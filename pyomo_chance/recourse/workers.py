"""Solving many scenarios' programs, on all cores or on the user's Dask client.

The scenarios go out in chunks and waves whose sizes do not depend on the workers, and each chunk
starts from a fresh solver. So the answer is the same wherever they run.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..masters.scenario_lp import Basis, ScenarioLp, Solved
from ..running.run import Run

# The first waves are small, since their rays or bases may settle the rest.
_FIRST_CHUNK, _LARGEST_CHUNK, _CHUNKS_IN_A_FIRST_WAVE, _MOST_CHUNKS = 24, 250, 2, 16
# A basis is tried on all open scenarios if it fits this share of a probe, since a try costs about
# that share of a solve. So many are remembered.
_WORTHWHILE_SHARE, _PROBE, _MOST_BASES = 0.004, 500, 400
_WORK_OF_A_SOLVE, _ENTRIES_IN_A_UNIT = 0.15, 3_000


class LpFamily:
    """A `ScenarioLp`, and the bases that have served it well."""

    def __init__(self, lp: ScenarioLp, run: Run) -> None:
        self.lp, self._run = lp, run
        self._uses: dict[Basis, int] = {}

    def waves(self, limits: Array) -> Iterator[tuple[Array, Solved]]:
        """The places of some of the lines with their results, earlier lines first, until done."""
        waiting, chunk, chunks = np.arange(len(limits)), _FIRST_CHUNK, _CHUNKS_IN_A_FIRST_WAVE
        bases = sorted(self._uses, key=self._uses.__getitem__, reverse=True)[:_MOST_BASES]
        self._uses = {basis: self._uses[basis] // 2 for basis in bases}
        while len(waiting):
            for basis in bases:
                probe = limits[waiting[:: len(waiting) // _PROBE + 1]]
                if len(waiting) and self.lp.points_of(basis, probe)[0].mean() >= _WORTHWHILE_SHARE:
                    fits, points = self.lp.points_of(basis, limits[waiting])
                    self._uses[basis] += len(points)
                    duals = np.broadcast_to(basis.duals, (len(points), len(basis.duals)))
                    yield waiting[fits], Solved(points, duals, np.zeros(len(points), dtype=bool))
                    waiting = waiting[~fits]
            self._run.clock.check_time()
            wave, waiting = waiting[: chunk * chunks], waiting[chunk * chunks :]
            parts = [wave[start : start + chunk] for start in range(0, len(wave), chunk)]
            results = _mapped(self.lp, [limits[part] for part in parts])
            found = {basis: uses for solved in results for basis, uses in solved.bases}
            self._uses.update(found)
            bases = sorted(found, key=found.__getitem__, reverse=True)
            solves = sum(solved.solves for solved in results)
            self._run.log.scenario_solves += solves
            self._run.clock.work += solves * (
                _WORK_OF_A_SOLVE + np.count_nonzero(self.lp.matrix) / _ENTRIES_IN_A_UNIT
            )
            if results:
                points = np.vstack([solved.points for solved in results])
                duals = np.vstack([solved.duals for solved in results])
                is_unbounded = np.concatenate([solved.is_unbounded for solved in results])
                yield wave, Solved(points, duals, is_unbounded)
            chunks = min(2 * chunks, _MOST_CHUNKS) if chunk == _LARGEST_CHUNK else chunks
            chunk = min(2 * chunk, _LARGEST_CHUNK)


def _mapped(lp: ScenarioLp, chunks: Sequence[Array]) -> list[Solved]:
    # Small chunks take less time than handing them over does.
    if len(chunks) < 2 or len(chunks[0]) < _LARGEST_CHUNK / 4:
        return [lp.solve(chunk) for chunk in chunks]
    if (client := _dask_client()) is not None:
        return list(client.gather([client.submit(lp.solve, chunk, pure=False) for chunk in chunks]))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(min(cores or 1, len(chunks))) as pool:
        return list(pool.map(lp.solve, chunks))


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
