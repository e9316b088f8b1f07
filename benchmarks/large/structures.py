"""Designs with nonlinear limit states on stated distributions. All the numbers are synthetic."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import optimize, stats

from pyomo_chance import ChanceConstraint, RandomParam

from .family import Family, Verdict, best_by_bisection

# The judge counts failures on so many draws of its own.
_DRAWS = 1_000_000
# Both the solver and the judge estimate a risk from draws, so they may differ by this share.
_SAMPLING_ERROR = 0.2

_PANELS, _PANEL_WIDTH, _HEIGHT = 10, 300.0, 250.0
_LARGEST_SAG, _STEEL_DENSITY = 12.0, 0.00785
# A bar's second moment of area is this times the square of its area.
_SECTION_SHAPE = 0.8
_UNCERTAIN = {
    "dead": stats.lognorm(0.1, scale=20),
    "snow": stats.gumbel_r(12, 3),
    "crane": stats.gumbel_r(50, 10),
    "strength": stats.lognorm(0.07, scale=38),
    "stiffness": stats.lognorm(0.04, scale=21_000),
}


def _bar_forces(loads: np.ndarray) -> np.ndarray:
    """By the method of sections, for downward loads on the lower joints. Tension is positive."""
    joints = np.arange(2 * _PANELS + 1) * _PANEL_WIDTH / 2
    at = joints[::2]
    reaction = loads @ (1 - at / at[-1])
    moments = reaction * joints - np.maximum(joints[:, None] - at, 0) @ loads
    shears = np.diff(moments) / (_PANEL_WIDTH / 2)
    signs = (-1.0) ** np.arange(2 * _PANELS)
    diagonals = -signs * shears * np.hypot(_PANEL_WIDTH / 2, _HEIGHT) / _HEIGHT
    return np.append(diagonals, signs[:-1] * moments[1:-1] / _HEIGHT)


def truss(seed: int) -> Family:
    """A Warren truss of 39 bars must not yield, buckle or sag. Areas are in cm2, forces in kN."""
    risk, joints = 1e-3, np.arange(_PANELS + 1)
    by_deck = _bar_forces(1.0 * (joints % _PANELS > 0))
    by_crane = _bar_forces(1.0 * (joints == _PANELS // 2))
    bars = range(len(by_deck))
    lengths = np.where(
        np.array(bars) < 2 * _PANELS, np.hypot(_PANEL_WIDTH / 2, _HEIGHT), _PANEL_WIDTH
    )
    rng = np.random.default_rng(seed)
    draws = {name: own.rvs(_DRAWS, random_state=rng) for name, own in _UNCERTAIN.items()}

    def utilisations(area: Any, data: Any) -> Iterator[Any]:
        sag = 0
        for b in bars:
            deck, crane, length = abs(by_deck[b]), abs(by_crane[b]), lengths[b]
            force = deck * (data["dead"] + data["snow"]) + crane * data["crane"]
            yield force / (data["strength"] * area[b])
            if by_deck[b] < 0:
                needed = force * length**2 / (np.pi**2 * _SECTION_SHAPE * data["stiffness"])
                yield needed / area[b] ** 2
            sag = sag + force * crane * length / (data["stiffness"] * area[b])
        yield sag / _LARGEST_SAG

    def model() -> Any:
        m = pyo.ConcreteModel()
        m.area = pyo.Var(bars, bounds=(2, 200))
        m.data = RandomParam(list(_UNCERTAIN), distribution=_UNCERTAIN)
        rows = [used <= 1 for used in utilisations(m.area, m.data)]
        m.stands = ChanceConstraint(expr=rows, probability=1 - risk)
        m.mass = pyo.Objective(expr=_STEEL_DENSITY * sum(lengths[b] * m.area[b] for b in bars))
        return m

    def verdict(area: np.ndarray) -> Verdict:
        fails = np.zeros(_DRAWS, dtype=bool)
        for used in utilisations(area, draws):
            fails |= used > 1 + 1e-6
        return Verdict(_STEEL_DENSITY * float(lengths @ area), float(fails.mean()))

    def with_safety_factor(factor: float) -> Verdict:
        means = {name: own.mean() for name, own in _UNCERTAIN.items()}

        def reserves(logs: np.ndarray) -> np.ndarray:
            return -np.log(factor * np.fromiter(utilisations(np.exp(logs), means), float))

        found = optimize.minimize(
            lambda logs: np.log(lengths @ np.exp(logs)),
            np.full(len(bars), np.log(200)),
            bounds=[np.log([2, 200])] * len(bars),
            constraints={"type": "ineq", "fun": reserves},
        )
        return verdict(np.exp(found.x))

    return Family(
        model,
        lambda: best_by_bisection(with_safety_factor, risk, 1.0, 3.0, steps=10),
        lambda m: verdict(np.array([m.area[b].value for b in bars])),
        risk * (1 + _SAMPLING_ERROR),
    )


def _reserves(a: Any, b: Any) -> list[Any]:
    return [
        a**2 * b / 20 - 1,
        (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1,
        80 / (a**2 + 8 * b + 5) - 1,
    ]


def three_limits(seed: int) -> Family:
    """Two dimensions are made with a normal error, and three nonconvex limits each hold at 3 sigma.

    The true optimum is 6.7275. The planner asks that each limit hold on a circle of errors.
    """
    risk, deviation = float(stats.norm.sf(3)), 0.3
    errors = np.random.default_rng(seed).normal(0, deviation, (2, _DRAWS))

    def model() -> Any:
        m = pyo.ConcreteModel()
        m.made = pyo.Var([0, 1], bounds=(0, 10))
        m.error = RandomParam([0, 1], distribution=stats.norm(0, deviation))
        reserves = _reserves(m.made[0] + m.error[0], m.made[1] + m.error[1])
        m.holds = ChanceConstraint(
            range(3), rule=lambda m, i: reserves[i] >= 0, probability=1 - risk
        )
        m.cost = pyo.Objective(expr=m.made[0] + m.made[1])
        return m

    def verdict(size: np.ndarray) -> Verdict:
        reserves = _reserves(*(size[:, None] + errors))
        return Verdict(float(size.sum()), max(float((own < -1e-6).mean()) for own in reserves))

    def on_a_circle(radius: float) -> Verdict:
        angles = np.linspace(0, 2 * np.pi, 180, endpoint=False)
        circle = radius * deviation * np.array([np.cos(angles), np.sin(angles)])
        rows = {"type": "ineq", "fun": lambda size: np.ravel(_reserves(*(size[:, None] + circle)))}
        found = optimize.minimize(np.sum, [5.0, 5.0], bounds=[(0, 10)] * 2, constraints=rows)
        return verdict(found.x)

    return Family(
        model,
        lambda: best_by_bisection(on_a_circle, risk, 2.0, 4.0, steps=10),
        lambda m: verdict(np.array([m.made[0].value, m.made[1].value])),
        risk * (1 + _SAMPLING_ERROR),
    )


FAMILIES = {"truss": truss, "three limits": three_limits}
