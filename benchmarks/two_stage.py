"""Models with recourse, on synthetic data."""

from typing import Any

import highspy
import numpy as np
import pyomo.environ as pyo
from scipy import optimize, sparse

from pyomo_chance import ChanceConstraint, Expectation, RandomParam, RecourseVar


class Staffing:
    """Teams are hired, and then shared out over the kinds of call that they can answer."""

    def __init__(self, teams: int, kinds: int, count: int, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        can = rng.random((teams, kinds)) < 0.25
        can[rng.integers(teams, size=kinds), range(kinds)] = True
        self.rate = np.where(can, rng.uniform(0.6, 1.4, can.shape), 0.0)
        self.wage = 1 + 0.08 * self.rate.sum(axis=1) + rng.uniform(0, 0.1, teams)
        usual, exposure = rng.uniform(50, 150, kinds), rng.normal(0.03, 0.08, (3, kinds))
        common = rng.standard_normal((count, 3)) @ exposure
        self.calls = usual * np.exp(common + 0.15 * rng.standard_normal((count, kinds)))

    def model(self, **target: Any) -> Any:
        m, (teams, kinds) = pyo.ConcreteModel(), map(range, self.rate.shape)
        pairs = [tuple(pair) for pair in np.argwhere(self.rate).tolist()]
        m.hire = pyo.Var(teams, domain=pyo.NonNegativeReals)
        m.work = RecourseVar(pairs, domain=pyo.NonNegativeReals)
        m.calls = RandomParam(kinds, samples=self.calls)
        busy = {t: [m.work[t, k] for k in kinds if self.rate[t, k]] for t in teams}
        m.time = pyo.Constraint(
            [t for t in teams if busy[t]], rule=lambda m, t: sum(busy[t]) <= m.hire[t]
        )
        answered = (
            sum(self.rate[t, k] * m.work[t, k] for t in teams if self.rate[t, k]) for k in kinds
        )
        rows = [total >= m.calls[k] for k, total in enumerate(answered)]
        m.served = ChanceConstraint(expr=rows, **(target or {"probability": 0.95}))
        m.cost = pyo.Objective(expr=sum(self.wage[t] * m.hire[t] for t in teams))
        return m

    def failures(self, hired: np.ndarray, calls: np.ndarray | None = None) -> np.ndarray:
        """A mask of the scenarios that cannot be served, by one warm-started LP for each."""
        highs, (teams, kinds) = highspy.Highs(), self.rate.shape
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("presolve", "off")
        work = {(t, k): highs.addVariable() for t, k in np.argwhere(self.rate).tolist()}
        short = highs.addVariable(lb=-1e6, obj=1)
        for k in range(kinds):
            highs.addConstr(
                short + sum(self.rate[key] * w for key, w in work.items() if key[1] == k) >= 0
            )
        for t in range(teams):
            highs.addConstr(
                0 * short + sum(w for key, w in work.items() if key[0] == t) <= hired[t]
            )
        shortfalls = []
        for line in self.calls if calls is None else calls:
            for k, wanted in enumerate(line.tolist()):
                highs.changeRowBounds(k, wanted, np.inf)
            highs.run()
            shortfalls.append(highs.getObjectiveValue())
        return np.array(shortfalls) > 1e-5


class Network:
    """Plants and lines are built on a ring with chords. Load that cannot be served is shed."""

    def __init__(self, buses: int, count: int, seed: int = 0, shedding_cost: float = 300.0) -> None:
        rng, self.shedding_cost = np.random.default_rng(seed), shedding_cost
        self.lines = [(b, (b + 1) % buses) for b in range(buses)]
        self.lines += [(b, (b + buses // 2) % buses) for b in range(0, buses // 2, 2)]
        self.plant_cost, self.fuel = rng.uniform(20, 60, buses), rng.uniform(15, 60, buses)
        self.line_cost, usual = rng.uniform(3, 8, len(self.lines)), rng.uniform(50, 150, buses)
        shocks = 0.1 * rng.standard_normal((count, 1)) + 0.15 * rng.standard_normal((count, buses))
        self.demand = usual * np.exp(shocks)

    def model(self, **target: Any) -> Any:
        m, buses = pyo.ConcreteModel(), range(len(self.fuel))
        m.plant = pyo.Var(buses, bounds=(0, 2_000))
        m.line = pyo.Var(self.lines, bounds=(0, 2_000))
        m.output, m.shed = (RecourseVar(buses, domain=pyo.NonNegativeReals) for _ in range(2))
        m.flow, m.demand = RecourseVar(self.lines), RandomParam(buses, samples=self.demand)
        m.runs = pyo.Constraint(buses, rule=lambda m, b: m.output[b] <= m.plant[b])
        m.forward = pyo.Constraint(self.lines, rule=lambda m, *key: m.flow[key] <= m.line[key])
        m.back = pyo.Constraint(self.lines, rule=lambda m, *key: -m.flow[key] <= m.line[key])

        def balance(m: Any, bus: int) -> Any:
            inflow = sum(
                ((end == bus) - (start == bus)) * m.flow[start, end] for start, end in self.lines
            )
            return m.output[bus] + inflow + m.shed[bus] == m.demand[bus]

        m.balance = pyo.Constraint(buses, rule=balance)
        m.at_most_all = pyo.Constraint(buses, rule=lambda m, b: m.shed[b] <= m.demand[b])
        m.reliable = ChanceConstraint(
            expr=sum(m.shed.values()) <= 0, **(target or {"probability": 0.95})
        )
        built = self.plant_cost @ list(m.plant.values()) + self.line_cost @ list(m.line.values())
        running = self.fuel @ list(m.output.values()) + self.shedding_cost * sum(m.shed.values())
        m.cost = pyo.Objective(expr=built + Expectation(running))
        return m


class FailingArcs:
    """Arcs are built so that a source can supply all other nodes, although each arc may fail."""

    def __init__(self, nodes: int, count: int, seed: int = 0, neighbours: int = 5) -> None:
        rng = np.random.default_rng(seed)
        places = rng.random((nodes, 2))
        distance = np.linalg.norm(places[:, None] - places, axis=2)
        nearest = np.argsort(distance, axis=1)[:, 1 : neighbours + 1]
        self.arcs = [(int(a), b) for b in range(1, nodes) for a in sorted({0, *nearest[b]})]
        self.price = np.array([10 + 100 * distance[arc] for arc in self.arcs])
        self.demand = rng.uniform(5, 15, nodes) * rng.lognormal(0, 0.2, (count, nodes))
        self.capacity = 40.0 * (rng.random((count, len(self.arcs))) > 0.03)

    def model(self, unit_cost: float = 0.0, **target: Any) -> Any:
        m, nodes, arcs = pyo.ConcreteModel(), range(self.demand.shape[1]), range(len(self.arcs))
        m.built = pyo.Var(arcs, domain=pyo.Binary)
        m.flow = RecourseVar(arcs, domain=pyo.NonNegativeReals)
        m.demand = RandomParam(nodes, samples=self.demand)
        m.capacity = RandomParam(arcs, samples=self.capacity)
        m.fits = pyo.Constraint(arcs, rule=lambda m, a: m.flow[a] <= m.capacity[a] * m.built[a])
        inflows = dict.fromkeys(nodes, 0)
        for a, (start, end) in enumerate(self.arcs):
            inflows[start] -= m.flow[a]
            inflows[end] += m.flow[a]
        rows = [inflows[node] >= m.demand[node] for node in nodes[1:]]
        m.supplied = ChanceConstraint(expr=rows, **(target or {"probability": 0.9}))
        carried = Expectation(unit_cost * sum(m.flow.values())) if unit_cost else 0
        m.cost = pyo.Objective(expr=self.price @ list(m.built.values()) + carried)
        return m

    def failures(self, built: np.ndarray) -> np.ndarray:
        """A mask of the scenarios that cannot be supplied, by one linear program for all."""
        count, nodes = self.demand.shape
        start, end = np.array(self.arcs).T
        inflow = (np.eye(nodes)[end] - np.eye(nodes)[start]).T[1:]
        wanted, room = self.demand[:, 1:].ravel(), (self.capacity * built).ravel()
        matrix = sparse.hstack([sparse.kron(sparse.eye(count), inflow), sparse.eye(len(wanted))])
        cost = np.append(0 * room, np.ones(len(wanted)))
        bounds = 0, np.append(room, wanted)
        found = optimize.milp(cost, constraints=(matrix, wanted, np.inf), bounds=bounds)
        return found.x[len(room) :].reshape(count, -1).sum(axis=1) > 1e-5


class Purchases:
    """Demand is bought at random prices, so it pays to leave the dearest scenarios unserved."""

    def __init__(self, count: int, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.demand, self.price = rng.uniform(5, 10, count), rng.lognormal(0, 1, count)

    def model(self) -> Any:
        m = pyo.ConcreteModel()
        m.demand, m.price = RandomParam(samples=self.demand), RandomParam(samples=self.price)
        m.connection, m.bought = pyo.Var(bounds=(0, 20)), RecourseVar(domain=pyo.NonNegativeReals)
        m.fits = pyo.Constraint(expr=m.bought <= m.connection)
        m.served = ChanceConstraint(expr=m.bought >= m.demand, probability=0.9)
        m.cost = pyo.Objective(expr=m.connection + Expectation(m.price * m.bought))
        return m
