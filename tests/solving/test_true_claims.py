"""Models that tempt a solver into a false claim, each with the value that it must reach."""

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats

from pyomo_chance import ChanceConstraint, Expectation, RandomParam, validate

from ..models import report, service, stock, values

ONE_TO_TWENTY = np.arange(1.0, 21)
SOLVERS = ["highs", "highs_persistent", "gurobi", "scip_direct"]


def assert_optimum(found, value, slack=1e-5):
    assert (found.status, found.objective) == ("optimal", pytest.approx(value, abs=slack))
    assert found.bound == pytest.approx(value, abs=slack)


class TestTolerances:
    @pytest.mark.parametrize("solver", SOLVERS)
    @pytest.mark.parametrize("plants", [2, 30])
    def test_a_closed_plant_makes_nothing(self, solver, plants):
        rent, price = np.linspace(1000, 500, plants), np.linspace(1, 2, plants)
        m = pyo.ConcreteModel()
        m.made = pyo.Var(range(plants), bounds=(0, None))
        m.open = pyo.Var(range(plants), domain=pyo.Binary)
        m.demand = RandomParam(samples=ONE_TO_TWENTY)
        m.link = pyo.Constraint(range(plants), rule=lambda m, i: m.made[i] <= 1e9 * m.open[i])
        m.cover = ChanceConstraint(expr=sum(m.made.values()) >= m.demand, probability=0.9)
        m.cost = pyo.Objective(expr=sum(rent[i] * m.open[i] + price[i] * m.made[i] for i in m.made))
        assert_optimum(report(m, solver=solver), 500 + 2 * 18)
        assert not values(m.made)[values(m.open) == 0].any()

    @pytest.mark.parametrize(("method", "value"), [("cvar", 8), ("auto", 4), ("big-m", 4)])
    def test_an_unpaid_penalty_widens_no_gap(self, method, value):
        m = pyo.ConcreteModel()
        m.area, m.bought = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100))
        m.crop = RandomParam(samples=ONE_TO_TWENTY)
        m.fed = ChanceConstraint(expr=m.crop * m.area + m.bought >= 20, probability=0.8)
        m.cost = pyo.Objective(expr=m.area + 1e9 * m.bought)
        found = report(m, method=method)
        assert found.objective == pytest.approx(value) and found.bound <= 4 + 1e-9
        assert (found.status == "optimal") == (value == 4)
        assert found.gap == pytest.approx(1 - found.bound / value, abs=1e-6)

    def test_tiny_coefficients_widen_no_gap(self):
        places, sources = np.random.default_rng(3).random((600, 1)), np.linspace(-0.4, 1.2, 15)
        reach = np.exp(-(((places - sources) / 0.06) ** 2))
        m = pyo.ConcreteModel()
        m.power = pyo.Var(range(15), bounds=(0, None))
        m.reach = RandomParam(range(15), samples=reach)
        m.total = pyo.Objective(expr=sum(m.power.values()))
        signal = sum(m.reach[i] * m.power[i] for i in m.power)
        m.served = ChanceConstraint(expr=signal >= 1, probability=0.9)
        found = report(m, method="band")
        assert found.status == "feasible" and found.gap > 0.5

    @pytest.mark.parametrize("solver", ["highs", "gurobi"])
    @pytest.mark.parametrize("far", [1e5, 1e9])
    def test_far_bounds_do_not_blunt_a_cone(self, solver, far):
        m = pyo.ConcreteModel()
        m.x, m.limit = pyo.Var(range(3), bounds=(1, far)), pyo.Var()
        m.loss = RandomParam(range(3), distribution=stats.norm(2, 1))
        total = sum(m.loss[i] * m.x[i] for i in m.x)
        m.cap = ChanceConstraint(expr=total <= m.limit, probability=0.9)
        m.cost = pyo.Objective(expr=m.limit)
        found = report(m, method="socp", solver=solver, scenarios=200)
        assert_optimum(found, stats.norm(6, np.sqrt(3)).ppf(0.9))


class TestTheSolversWord:
    @pytest.mark.parametrize("solver", SOLVERS)
    def test_a_flat_quadratic_reaches_its_minimum(self, solver):
        m = stock(np.linspace(0, 1, 20))
        m.far = pyo.Var(bounds=(0, 1e6))
        m.cost.set_value((m.far / 3e4 - 1) ** 2 + (m.level - 2) ** 2)
        assert_optimum(report(m, solver=solver), 0)

    def test_the_tilt_of_the_scenario_guarantee_only_breaks_ties(self):
        use = np.random.default_rng(1).uniform(1, 2, 1_000)
        m = pyo.ConcreteModel()
        m.x, m.extra = pyo.Var(bounds=(0, 100)), pyo.Var(bounds=(0, 100))
        m.use = RandomParam(samples=use)
        m.fits = ChanceConstraint(expr=m.use * m.x <= 20 + m.extra, probability=0.9, confidence=0.9)
        m.gain = pyo.Objective(expr=m.x - 1e8 * m.extra, sense=pyo.maximize)
        found = report(m, guarantee="scenario")
        assert found.objective == pytest.approx(20 / np.sort(use)[-1 - found[m.fits].allowed])

    @pytest.mark.parametrize("method", ["auto", "big-m", "asm-1"])
    @pytest.mark.parametrize(("over", "is_feasible"), [(5e-4, True), (2e-3, False)])
    def test_infeasible_agrees_with_the_tolerance(self, method, over, is_feasible):
        demand = [0.5, 1 + over, 1 + over]
        m = stock(demand, max_violations=0)
        m.level.bounds = 0, 1
        found = report(m, method=method, tolerance=1e-3)
        assert found.status == ("feasible" if is_feasible else "infeasible")
        if is_feasible:
            assert not validate(m, {m.demand: demand}, tolerance=1e-3)[m.cover].violations
            assert "within the tolerance" in found.message

    @pytest.mark.parametrize(
        ("solver", "option"), [("highs", {"objective_bound": 1.0}), ("gurobi", {"Cutoff": 1.0})]
    )
    def test_a_cutoff_proves_nothing(self, solver, option):
        m = stock(ONE_TO_TWENTY + 0.5)
        m.level.domain, m.level.bounds = pyo.Integers, (0, 50)
        assert_optimum(report(m, solver=solver, solver_options=option), 19)

    def test_a_tiny_coefficient_still_bounds(self):
        m = stock(ONE_TO_TWENTY)
        m.free = pyo.Var()
        m.cost.set_value(m.level - 1e-13 * m.free)
        m.limit = pyo.Constraint(expr=1e-13 * m.free + m.level <= 20)
        assert_optimum(report(m), 16)

    @pytest.mark.parametrize("solver", ["highs", "highs_persistent"])
    def test_threads_may_differ_from_the_callers(self, solver):
        def own_solve(threads):
            highs = highspy.Highs()
            highs.setOptionValue("output_flag", False)
            highs.setOptionValue("threads", threads)
            highs.addVar(0, 1)
            return highs.run()

        highspy.Highs.resetGlobalScheduler(True)
        own_solve(1)
        found = report(stock(ONE_TO_TWENTY), solver=solver, solver_options={"threads": 2})
        assert_optimum(found, 18)
        assert own_solve(3) == highspy.HighsStatus.kOk
        highspy.Highs.resetGlobalScheduler(True)


class TestNonlinear:
    @pytest.mark.parametrize("top", [50, 2_000])
    def test_log_of_exponentials(self, top):
        m = stock(np.linspace(0, 1, 21))
        m.level.bounds, m.other = (0, top), pyo.Var(bounds=(0, top))
        m.soft = pyo.Constraint(expr=pyo.log(pyo.exp(m.level) + pyo.exp(m.other)) <= 40)
        m.cost.set_value(-m.level - m.other)
        assert_optimum(report(m, method="big-m"), -2 * (40 - np.log(2)), 1e-4)

    @pytest.mark.parametrize("method", ["auto", "big-m"])
    def test_an_undefined_scenario_may_be_the_one_that_fails(self, method):
        data = np.array([[2, 5, 1], [4, 3, 3], [3, -2, 9], [-1, 4, 5], [0, 4, 8]])
        grid = np.indices((11, 11)).reshape(2, -1)
        holds = (data[:, :2] @ grid - data[:, 2:] >= 1).sum(axis=0) >= 4
        m = pyo.ConcreteModel()
        m.x = pyo.Var([0, 1], bounds=(0, 10), domain=pyo.Integers)
        m.r = RandomParam(range(3), samples=data)
        inside = m.r[0] * m.x[0] + m.r[1] * m.x[1] - m.r[2]
        m.root = ChanceConstraint(expr=pyo.sqrt(inside) >= 1, max_violations=1)
        m.cost = pyo.Objective(expr=sum(m.x.values()))
        assert_optimum(report(m, method=method), grid.sum(axis=0)[holds].min())

    @pytest.mark.parametrize("method", ["auto", "big-m", "band", "asm-1", "fpnd"])
    @pytest.mark.parametrize(
        ("function", "least", "need"), [(pyo.sqrt, 1, 1), (pyo.sqrt, -1, 0), (pyo.log, 0, 1)]
    )
    def test_a_search_that_starts_outside_the_domain(self, method, function, least, need):
        m = stock(ONE_TO_TWENTY, probability=0.8)
        m.level.bounds = 0, 30
        m.cover.set_value(function(m.level - m.demand) >= least)
        assert report(m, method=method).objective == pytest.approx(16 + need, abs=1e-5)
        assert (m.level.value >= ONE_TO_TWENTY).sum() >= 16

    def test_a_nearly_convex_quadratic_has_no_bound(self):
        m = stock(ONE_TO_TWENTY)
        m.level.bounds, m.twin = (0, 1e6), pyo.Var(bounds=(0, 1e6))
        m.cost.set_value(m.level**2 + m.twin**2 - (2 + 1e-9) * m.level * m.twin)
        found = report(m)
        assert (found.status, found.bound, found.gap) == ("feasible", None, None)


class TestStatistics:
    @pytest.mark.parametrize("by_cloning", [False, True])
    def test_namesakes_get_their_own_draws(self, by_cloning):
        def site():
            block = pyo.ConcreteModel()
            block.wind = RandomParam(distribution=stats.norm())
            return block

        m = stock([0.0])
        m.east = site()
        m.west = m.east.clone() if by_cloning else site()
        m.cover.set_value(m.level >= m.east.wind - m.west.wind)
        found = report(m, scenarios=20_000)
        assert found.objective == pytest.approx(stats.norm(0, np.sqrt(2)).ppf(0.9), abs=0.05)

    @pytest.mark.parametrize("method", ["auto", "big-m", "asm-1", "fpnd", "cvar"])
    @pytest.mark.parametrize("target", [{"probability": 1}, {"max_violations": 0}])
    def test_a_scenario_without_weight_never_counts(self, method, target):
        m = stock([1, 2, 3, 50], weights=[1, 5, 1, 0], **target)
        m.level.bounds = 0, 10
        assert report(m, method=method).objective == pytest.approx(3)

    @pytest.mark.parametrize("is_named", [False, True])
    def test_a_row_met_for_the_training_mean_says_so(self, is_named):
        prices = np.random.default_rng(0).lognormal(0, 1, 500)
        overruns = []
        for seed in range(4):
            m = stock(prices, probability=0.9, confidence=0.9)
            m.cover.set_value(m.demand * m.level <= 1e3)
            m.spent = pyo.Expression(expr=Expectation(m.demand * m.level))
            m.cost.set_value(-m.spent)
            m.budget = pyo.Constraint(expr=(m.spent if is_named else m.spent.expr) <= 10)
            message = report(m, seed=seed).message
            overruns.append(prices.mean() * m.level.value > 10 + 1e-6)
            assert "Constraint 'budget' is the mean of the training" in message
            assert ("'budget' misses by" in message) == overruns[-1]
        assert any(overruns)

    def test_a_statement_is_the_constraints_own(self):
        m = service(np.random.default_rng(0).random((5_000, 2)))
        m.cover.deactivate()
        m.each = ChanceConstraint(
            m.sites,
            rule=lambda m, j: m.level[j] >= m.demand[j],
            probability=0.95,
            confidence={0: 0.95, 1: None},
        )
        found = report(m, method="socp", fit_normal=True)
        assert "with confidence 95%" in found[m.each[0]].statement
        assert "fitted normal" in found[m.each[1]].statement
        assert found[m.each[1]].confidence is None and found[m.each[1]].violations <= 250
