"""Plain random models are written in disguise here. No status, bound or gap may be false.

A plain, well-scaled model has its optimum found by enumeration, or by Gurobi if it is quadratic.
It is then written in a form that changes no true claim.
"""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr.numeric_expr import MaxExpression

from pyomo_chance import ChanceConstraint, ChanceError, RandomParam

from ..enumeration import Case
from ..models import HEURISTICS, report

SCALES = [1e-6, 1e-3, 1e3, 1e6, 1e9]
METHODS = [*HEURISTICS, "cvar", *["auto", "big-m"] * 4]
SOLVERS = [*["highs"] * 9, "gurobi", "gurobi", "highs_persistent", "appsi_highs", "scip_direct"]
# Each of these is at most 0 exactly where u is. The roots and logs are undefined beyond u = 1.
CURVES = {
    "exp": lambda u: pyo.exp(u) - 1,
    "sqrt": lambda u: 2 - 2 * pyo.sqrt(1 - u),
    "log": lambda u: -pyo.log(1 - u),
    "log-sum-exp": lambda u: pyo.log(pyo.exp(5 * u) + pyo.exp(u)) - np.log(2),
    "square": lambda u: ((u + 50) ** 2 - 2500) / 100,
    "abs": lambda u: abs(u + 50) - 50,
    "max": lambda u: MaxExpression((u, 2 * u - 1)),
}
# How far a claim may be off, in the plain model's units. Its rows may miss by 1e-6.
SLACK = 1e-4


@dataclass
class Form:
    """How a model is written."""

    row: float
    total: float
    objective: float
    units: np.ndarray
    loose_bounds: bool
    idle_row: bool
    penalty: str | None
    big_m: bool
    weightless: bool
    duplicate: bool
    reordered: bool
    cloned: bool
    curve: str | None

    @classmethod
    def draw(cls, rng, case):
        def sometimes(*choices, otherwise=None):
            return choices[rng.integers(len(choices))] if rng.random() < 0.3 else otherwise

        units = [sometimes(*SCALES, otherwise=1.0) for _ in range(case.size)]
        return cls(
            *(sometimes(*SCALES, otherwise=1.0) for _ in range(3)),
            np.where(case.integer, 1.0, units),
            *(rng.random(2) < 0.3),
            sometimes("unpaid", "slack", "constant"),
            *(rng.random(5) < 0.25),
            sometimes(*CURVES),
        )


class Disguised:
    def __init__(self, seed):
        rng = self.rng = np.random.default_rng([seed, 1])
        self.case = case = Case(seed, bounded=rng.random() < 0.9)
        self.form = form = Form.draw(rng, case)
        is_bounded = np.isfinite(case.upper - case.lower).all()
        self.squares = rng.uniform(0.2, 2, case.size) * (is_bounded and rng.random() < 0.2)
        if not is_bounded:
            form.curve, form.big_m = None, False
        if form.penalty == "slack" and not np.isfinite(self.optimum()):
            form.penalty = None
        self.options = {"method": rng.choice(METHODS), "solver": rng.choice(SOLVERS)}
        self.options["tolerance"] = 1e-6 * min(form.row, form.total, 1.0)

    def value(self, x):
        return self.case.cost @ x + self.squares @ x**2

    def optimum(self):
        return self._by_gurobi() if self.squares.any() else self.case.optimum()

    def _by_gurobi(self):
        import gurobipy as gp

        case, settings = self.case, {"OutputFlag": 0, "MIPGap": 0, "IntFeasTol": 1e-9}
        with gp.Env(params=settings) as env, gp.Model(env=env) as model:
            kinds = np.where(case.integer, "I", "C")
            x = model.addMVar(case.size, lb=case.lower, ub=case.upper, vtype=kinds)
            model.addConstr(x.sum() <= min(case.total[1], 100))
            model.addConstr(x.sum() >= max(case.total[0], -100))
            for block in case.blocks:
                z = model.addMVar(len(block.b), vtype="B")
                model.addConstr(block.weights @ z <= block.risk * block.weights.sum() + 1e-9)
                for s, (a, b) in enumerate(zip(block.a, block.b, strict=True)):
                    model.addConstr(a @ x - b <= 100 * z[s])
                    model.addConstr(a @ x - b >= max(block.lower, -100) - 100 * z[s])
            model.setObjective(case.cost @ x + x @ np.diag(self.squares) @ x)
            model.optimize()
            return model.ObjVal if model.SolCount else np.inf

    def model(self):
        case, form, m = self.case, self.form, pyo.ConcreteModel()
        order = range(case.size)[:: -1 if form.reordered else 1]
        m.x, m.rows = pyo.Var(list(order)), pyo.ConstraintList()
        x = [m.x[i] / float(form.units[i]) for i in range(case.size)]
        for i in order:
            low, high = (float(side[i] * form.units[i]) for side in (case.lower, case.upper))
            m.x[i].domain = pyo.Integers if case.integer[i] else pyo.Reals
            m.x[i].bounds = low, high
            if form.loose_bounds and np.isfinite(high - low):
                far = 1e9 * max(form.units[i], 1.0)
                m.x[i].bounds = -far, far
                m.rows.add((float(case.lower[i]), x[i], float(case.upper[i])))
        low, high = (form.total * side for side in case.total)
        m.rows.add((low, form.total * sum(x), high))
        if form.idle_row and np.isfinite(case.upper).all():
            m.rows.add(sum(x) <= 1e9)
        cost = sum(float(case.cost[i]) * x[i] for i in order)
        if self.squares.any():
            cost += sum(float(self.squares[i]) * x[i] ** 2 for i in order)
        m.shortfall = pyo.Var(bounds=(0, 100))
        if form.penalty:
            cost += 1e9 * (100 - m.shortfall if form.penalty == "constant" else m.shortfall)
        if form.big_m:
            # A switch that must be on, and that a solver's tolerance would leave off.
            m.on, m.use = pyo.Var(domain=pyo.Binary), pyo.Var(bounds=(0, None))
            m.rows.add(m.use <= 1e9 * m.on)
            m.rows.add(m.use >= x[0] + 5)
            cost += m.on - 1
        sense = int(case.sense)
        m.objective = pyo.Objective(expr=sense * form.objective * cost, sense=sense)
        for number, block in list(enumerate(case.blocks))[:: -1 if form.reordered else 1]:
            # Each part is built on its own, so that all have the same local names.
            m.add_component(f"part{number}", self._part(block, x, m.shortfall))
        return m.clone() if form.cloned else m

    def _part(self, block, x, shortfall):
        form, part = self.form, pyo.ConcreteModel()
        a, b, weights = block.a, block.b, block.weights * 1.0
        if form.duplicate:
            weights[0] /= 2
            a, b, weights = (np.concatenate([each, each[:1]]) for each in (a, b, weights))
        if form.weightless:
            a, b = np.concatenate([1e4 * a[:1] + 1, a]), np.concatenate([-1e8 - b[:1], b])
            weights = np.append(0.0, weights)
        if form.reordered:
            a, b, weights = a[::-1], b[::-1], weights[::-1]
        lines, columns, rows = range(b.shape[1]), range(len(x)), []
        part.a = RandomParam(lines, columns, samples=a)
        part.b = RandomParam(lines, samples=b, weights=weights)
        for j in lines:
            slopes = [float(block.a[0, j, i]) if block.fixed[j] else part.a[j, i] for i in columns]
            excess = sum(slopes[i] * x[i] for i in columns) - part.b[j]
            eased = excess - shortfall if form.penalty == "slack" else excess
            rows.append(form.row * (CURVES[form.curve](eased) if form.curve else eased) <= 0)
            if np.isfinite(block.lower):
                rows.append(form.row * excess >= form.row * float(block.lower))
        part.chance = ChanceConstraint(expr=rows, probability=1 - block.risk)
        return part

    def check(self):
        """Raises for a false claim. Returns the status, and whether the optimum was reached."""
        case, m, optimum = self.case, self.model(), self.optimum()
        try:
            found = report(m, **self.options)
        except ChanceError:
            return "refused", False
        if found.status == "infeasible":
            assert optimum == np.inf, "it is feasible"
        if found.status == "unbounded":
            assert optimum == -np.inf, "it is bounded"
        scale, slack = case.sense * self.form.objective, SLACK
        if self.form.penalty == "constant":
            # A double holds the objective, which is a difference of numbers near 1e11, no better.
            slack += 3e-3
        if found.bound is not None:
            assert found.bound / scale <= optimum + slack, "the bound cuts off the optimum"
        if found.objective is None:
            assert found.status not in ("optimal", "feasible")
            return found.status, not np.isfinite(optimum)
        x = np.array([m.x[i].value for i in range(case.size)]) / self.form.units
        self._check_point(x, m)
        value = found.objective / scale
        # Shortfall that is bought is paid for. The other rows' tolerance can only be a gain.
        assert value == np.inf or abs(value - pyo.value(m.objective) / scale) <= slack * (
            1 + abs(value)
        ), "the objective is not that of the values"
        assert value >= optimum - slack, "no feasible point is this good"
        if found.status == "optimal":
            assert value <= optimum + slack, "it is not optimal"
        if found.gap:
            distance = abs(found.bound - found.objective)
            assert found.gap == (distance / abs(found.objective) if found.objective else np.inf)
        return found.status, value <= optimum + slack

    def _check_point(self, x, m):
        case, near = self.case, 1e-5
        assert (case.lower - near <= x).all() and (x <= case.upper + near).all(), "out of bounds"
        assert not (x[case.integer] % 1).any(), "fractional"
        assert case.total[0] - near <= x.sum() <= case.total[1] + near, "an ordinary row fails"
        assert not self.form.big_m or m.on.value == 1, "the big M leaks"
        bought = m.shortfall.value if self.form.penalty == "slack" else 0.0
        for block in case.blocks:
            excess = block.a @ x - block.b
            fails = (excess - bought > near) | (excess < block.lower - near)
            assert block.allows(fails.any(axis=1)), "too many scenarios fail"
