"""This module reads two-stage problems with random right-hand sides from SMPS files.

HiGHS reads the core file. The stochastic file may have independent discrete distributions or a
list of scenarios, and any of the three files may be compressed with gzip.
"""

import gzip
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from pyomo_chance import ChanceConstraint, Expectation, RandomParam, RecourseVar


@dataclass
class Smps:
    """In each scenario, the finite limits of the `random_rows` are its line of `samples`."""

    core: highspy.HighsLp
    first_columns: int
    random_rows: list[int]
    samples: np.ndarray
    weights: np.ndarray

    def model(self, cap: float | None = None, probability: float = 0.9) -> Any:
        """With a `cap`, the recourse may cost no more than that with this probability."""
        m, is_uniform = pyo.ConcreteModel(), not np.ptp(self.weights)
        weights = None if is_uniform else self.weights
        m.side = RandomParam(self.random_rows, samples=self.samples, weights=weights)
        first, later = self.write(m, RecourseVar, m.side)
        m.cost = pyo.Objective(expr=first + Expectation(later))
        if cap is not None:
            m.capped = ChanceConstraint(expr=later <= cap, probability=probability)
        return m

    def write(self, m: Any, recourse_type: Any, sides: Any) -> tuple[Any, Any]:
        """Put the variables and rows on a model, and return the costs of the two stages."""
        core, split = self.core, self.first_columns
        bounds = list(zip(core.col_lower_, core.col_upper_, strict=True))
        kinds = enumerate(core.integrality_)
        integers = {j for j, kind in kinds if kind == highspy.HighsVarType.kInteger}
        columns = {
            "bounds": lambda m, j: bounds[j],
            "domain": lambda m, j: pyo.Integers if j in integers else pyo.Reals,
        }
        m.x = pyo.Var(range(split), **columns)
        m.y = recourse_type(range(split, core.num_col_), **columns)
        variables, entries = [*m.x.values(), *m.y.values()], core.a_matrix_
        shape = core.num_row_, core.num_col_
        matrix = sparse.csc_array((entries.value_, entries.index_, entries.start_), shape).tolil()
        m.rows = pyo.ConstraintList()
        for i, (low, high) in enumerate(zip(core.row_lower_, core.row_upper_, strict=True)):
            if not matrix.rows[i]:
                continue
            terms = zip(matrix.rows[i], matrix.data[i], strict=True)
            body = pyo.quicksum(value * variables[j] for j, value in terms)
            is_equality, has_lower, has_upper = low == high, low > -np.inf, high < np.inf
            if i in self.random_rows:
                low = high = sides[i]
            if is_equality:
                m.rows.add(body == low)
                continue
            if has_lower:
                m.rows.add(body >= low)
            if has_upper:
                m.rows.add(body <= high)
        costs = [float(price) * own for price, own in zip(core.col_cost_, variables, strict=True)]
        return pyo.quicksum(costs[:split]) + core.offset_, pyo.quicksum(costs[split:])

    def costs_at(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The first stage's cost, and each scenario's by one warm-started solve of its own."""
        highs, first = _silent_highs(), float(self.core.col_cost_[: len(x)] @ x + self.core.offset_)
        highs.passModel(self.core)
        highs.changeColsBounds(len(x), np.arange(len(x), dtype=np.int32), x, x)
        has_lower = np.isfinite(self.core.row_lower_)[self.random_rows]
        has_upper = np.isfinite(self.core.row_upper_)[self.random_rows]
        costs = np.full(len(self.samples), np.inf)
        for s, line in enumerate(self.samples):
            limits = np.where(has_lower, line, -np.inf), np.where(has_upper, line, np.inf)
            for row, low, high in zip(self.random_rows, *limits, strict=True):
                highs.changeRowBounds(row, low, high)
            highs.run()
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                costs[s] = highs.getInfo().objective_function_value - first
        return first, costs


def read(stem: Path, count: int, seed: int = 0) -> Smps:
    """`count` scenarios are drawn, unless the file lists its own."""
    highs = _silent_highs()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "core.mps")
        path.write_text(_text(stem, "cor"), encoding="latin-1")
        if highs.readModel(str(path)) == highspy.HighsStatus.kError:
            raise ValueError(f"HiGHS cannot read the core file of {stem}.")
    core = highs.getLp()
    row_of = {name: i for i, name in enumerate(core.row_names_)}
    stages, records = _records(stem, "tim"), _records(stem, "sto")
    columns = set(core.col_names_)
    if len(stages) != 2 or any(record[0] in columns for record in records):
        raise ValueError(f"{stem} must have two stages, and only random right-hand sides.")
    first_columns = core.col_names_.index(stages[1][0])
    rows = sorted({row_of[record[1]] for record in records if record[0] != "SC"})
    if records[0][0] == "SC":
        usual = np.where(np.isfinite(core.row_lower_), core.row_lower_, core.row_upper_)
        lines, weights = [], []
        for record in records:
            if record[0] == "SC":
                lines.append(usual.copy())
                weights.append(float(record[3]))
            else:
                lines[-1][row_of[record[1]]] = float(record[2])
        samples, shares = np.array(lines)[:, rows], np.array(weights) / sum(weights)
        return Smps(core, first_columns, rows, samples, shares)
    rng, samples = np.random.default_rng(seed), np.empty((count, len(rows)))
    for place, row in enumerate(rows):
        outcomes = np.array([(r[2], r[-1]) for r in records if row_of[r[1]] == row], dtype=float)
        samples[:, place] = rng.choice(
            outcomes[:, 0], count, p=outcomes[:, 1] / outcomes[:, 1].sum()
        )
    return Smps(core, first_columns, rows, samples, np.full(count, 1 / count))


def _silent_highs() -> highspy.Highs:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    return highs


def _text(stem: Path, suffix: str) -> str:
    plain, packed = Path(f"{stem}.{suffix}"), Path(f"{stem}.{suffix}.gz")
    content = plain.read_bytes() if plain.exists() else gzip.decompress(packed.read_bytes())
    return content.decode("latin-1")


def _records(stem: Path, suffix: str) -> list[list[str]]:
    """The fields of the indented lines. The others are headings and comments."""
    lines = _text(stem, suffix).splitlines()
    return [line.split() for line in lines if line[:1].isspace() and line.strip()]
