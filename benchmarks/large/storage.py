"""Wind, solar, gas, batteries and lines are built so that 95% of weeks shed no load.

A scenario is a week of hours in some zones on a ring. All data is synthetic.
"""

from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, signal, sparse

from pyomo_chance import ChanceConstraint, Expectation, RandomParam, RecourseVar

from .family import Family, Verdict, best_by_bisection, solve_plain

RISK = 0.05
# A week's rent for 1 MW.
RENTS = {"wind": 2_300, "solar": 1_000, "gas": 1_700, "battery": 1_100, "line": 300}
FUEL = 90.0
SHEDDING = 3_000.0
EFFICIENCY = 0.93
BATTERY_HOURS = 4
PLANNING_WEEKS = 5


class Storage:
    def __init__(self, zones: int, count: int, hours: int, seed: int) -> None:
        rng, self.zones, self.hours = np.random.default_rng(seed), zones, hours

        def weather(memory: float) -> np.ndarray:
            """Autoregressive in time. Half of its variance is common to the zones."""
            steps = rng.normal(size=(count, zones + 1, hours))
            steps[..., 1:] *= np.sqrt(1 - memory**2)
            series = signal.lfilter([1.0], [1.0, -memory], steps)
            return (series[:, :1] + series[:, 1:]) / np.sqrt(2)

        day = 2 * np.pi * np.arange(hours) / 24
        usual = rng.uniform(600, 1_400, (zones, 1)) * (1 - 0.2 * np.cos(day - 0.8))
        self.demand = usual * (1 + 0.06 * weather(0.99))
        self.wind = 1 / (1 + np.exp(0.7 - 1.4 * weather(0.97)))
        self.sun = np.clip(-np.cos(day), 0, 1).round(6) / (1 + np.exp(-0.8 - weather(0.95)))

    def investment(self) -> Any:
        m = pyo.ConcreteModel()
        m.built = pyo.Var(list(RENTS), range(self.zones), bounds=(0, 10_000))
        m.rent = pyo.Expression(expr=sum(RENTS[key[0]] * m.built[key] for key in m.built))
        return m

    def add_week(self, week: Any, built: Any, kind: type, data: tuple[Any, Any, Any]) -> Any:
        """Put variables of this kind and their rows on the block `week`, and return their cost."""
        (demand, wind, sun), sets = data, (range(self.zones), range(self.hours))
        for name in ("burnt", "stored", "taken", "energy", "shed"):
            week.add_component(name, kind(*sets, domain=pyo.NonNegativeReals))
        week.sent, week.rows = kind(*sets), pyo.ConstraintList()
        for zone, hour in week.burnt:
            now, battery = (zone, hour), built["battery", zone]
            supply = wind[now] * built["wind", zone] + sun[now] * built["solar", zone]
            supply += week.burnt[now] + week.taken[now] - week.stored[now] + week.shed[now]
            gained = EFFICIENCY * week.stored[now] - week.taken[now] / EFFICIENCY
            rows = [
                week.energy[now] - week.energy[zone, (hour - 1) % self.hours] == gained,
                week.energy[now] <= BATTERY_HOURS * battery,
                week.stored[now] <= battery,
                week.taken[now] <= battery,
                week.burnt[now] <= built["gas", zone],
            ]
            if self.zones > 1:
                supply += week.sent[(zone - 1) % self.zones, hour] - week.sent[now]
                rows += [sign * week.sent[now] <= built["line", zone] for sign in (1, -1)]
            for row in (supply >= demand[now], *rows):
                week.rows.add(row)
        return FUEL * sum(week.burnt.values()) + SHEDDING * sum(week.shed.values())

    def model(self) -> Any:
        m, sets = self.investment(), (range(self.zones), range(self.hours))
        m.demand = RandomParam(*sets, samples=self.demand)
        m.wind, m.sun = RandomParam(*sets, samples=self.wind), RandomParam(*sets, samples=self.sun)
        running = self.add_week(m, m.built, RecourseVar, (m.demand, m.wind, m.sun))
        m.no_shedding = ChanceConstraint(expr=sum(m.shed.values()) <= 0, probability=1 - RISK)
        m.cost = pyo.Objective(expr=m.rent + Expectation(running))
        return m

    def judge(self, m: Any) -> Verdict:
        """One LP a week, whose columns are burnt, stored, taken, energy, shed and sent."""
        size, cells = self.zones * self.hours, np.arange(self.zones * self.hours)
        built = {
            kind: np.repeat([m.built[kind, z].value or 0.0 for z in range(self.zones)], self.hours)
            for kind in RENTS
        }
        same, grid = sparse.eye_array(size, format="csr"), cells.reshape(self.zones, self.hours)
        before, neighbour = (same[np.roll(grid, 1, axis).ravel()] for axis in (1, 0))
        supply = sparse.hstack([same, -same, same, 0 * same, same, neighbour - same])
        change = [0 * same, -EFFICIENCY * same, same / EFFICIENCY, same - before]
        battery = sparse.hstack([*change, 0 * same, 0 * same]), 0.0, 0.0
        power, line = built["battery"], built["line"]
        lower = np.append(np.zeros(5 * size), -line)
        upper = [built["gas"], power, power, BATTERY_HOURS * power, np.full(size, np.inf), line]
        prices, costs, sheds = np.repeat([FUEL, 0, 0, 0, SHEDDING, 0], size), [], []
        for demand, wind, sun in zip(self.demand, self.wind, self.sun, strict=True):
            rest = demand.ravel() - wind.ravel() * built["wind"] - sun.ravel() * built["solar"]
            rows = [(supply, rest, np.inf), battery]
            found = optimize.milp(prices, constraints=rows, bounds=(lower, np.concatenate(upper)))
            costs.append(found.fun)
            sheds.append(found.x[4 * size : 5 * size].sum() > 0.01)
        return Verdict(pyo.value(m.rent) + float(np.mean(costs)), float(np.mean(sheds)))

    def by_hand(self) -> Verdict | None:
        """Plan on a few weeks from calm to windy, then add gas until few enough weeks shed."""
        ranked = np.argsort((self.demand - 1_500 * self.wind).sum(axis=(1, 2)))
        chosen = [int(part[len(part) // 2]) for part in np.array_split(ranked, PLANNING_WEEKS)]
        m = self.investment()
        m.week = pyo.Block(chosen)
        running = sum(
            self.add_week(m.week[s], m.built, pyo.Var, (self.demand[s], self.wind[s], self.sun[s]))
            for s in chosen
        )
        m.cost = pyo.Objective(expr=m.rent + running / PLANNING_WEEKS)
        if not solve_plain(m, 60):
            return None
        gas = {zone: m.built["gas", zone].value for zone in range(self.zones)}

        def with_more_gas(share: float) -> Verdict:
            for zone, planned in gas.items():
                m.built["gas", zone].value = planned + share * self.demand[:, zone].mean()
            return self.judge(m)

        return best_by_bisection(with_more_gas, RISK, 0.0, 0.4, 5)


def storage(zones: int, seed: int, count: int = 200, hours: int = 168) -> Family:
    system = Storage(zones, count, hours, seed)
    return Family(system.model, system.by_hand, system.judge, RISK)


FAMILIES = {"storage-1-zone": partial(storage, 1), "storage-3-zones": partial(storage, 3)}
