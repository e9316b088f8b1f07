import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import stats
from scipy.optimize import linprog

from pyomo_chance import ChanceConstraint, ChanceError, RandomParam, validate
from pyomo_chance.examples import portfolio

from ...models import HEURISTICS, NEED_DUALS, report, split_choice, stock, stocks, values

MEAN, COVARIANCE = (table.to_numpy() for table in portfolio.moments())


def optimum_over(returns):
    limits = np.full(len(returns), -0.95)
    return linprog(-MEAN, -returns, limits, np.ones((1, 21)), [1], (0, 1))


def active_set(returns, k, w):
    """The paper's box, with a full sort."""
    chosen = []
    while True:
        x = optimum_over(returns[chosen]).x
        outcomes = 0.95 - returns @ x
        count = (outcomes > 1e-7).sum()
        if count <= k:
            return x, len(chosen) + 1
        chosen.append(np.argsort(-outcomes)[int(w * (k + 1) + (1 - w) * count) - 1])


@pytest.mark.parametrize(
    ("solver", "count", "k", "weight"),
    [
        ("highs", 3_000, 60, 0.5),
        ("highs", 3_000, 60, 1.0),
        ("highs", 3_000, 60, 0.25),
        pytest.param("highs", 160_000, 6_000, 0.5, marks=pytest.mark.study),
        ("gurobi", 3_000, 60, 0.5),
        ("highs_persistent", 1_000, 20, 0.5),
        ("appsi_highs", 300, 10, 0.5),
    ],
)
def test_asm_1_is_the_papers_box(solver, count, k, weight):
    m = stocks(count, max_violations=k)
    found = report(m, method="asm-1", solver=solver, weight=weight)
    x, solves = active_set(portfolio.sample(count), k, weight)
    assert values(m.x) == pytest.approx(x, abs=1e-6)
    assert (found.solves, found.status) == (solves, "feasible")


def discard(returns, k, by_dual):
    for _ in range(k):
        result = optimum_over(returns)
        if by_dual:
            worst = result.ineqlin.marginals.argmin()
        else:
            binding = np.flatnonzero(result.slack < 1e-8)
            worst = min(binding, key=lambda s: optimum_over(np.delete(returns, s, 0)).fun)
        returns = np.delete(returns, worst, 0)
    return -optimum_over(returns).fun


@pytest.mark.parametrize("method", ["gr-p", "pnd", "fgr-p", "fpnd"])
def test_discarding_follows_its_rule(method):
    expected = discard(portfolio.sample(300), 8, by_dual=method in NEED_DUALS)
    assert report(stocks(max_violations=8), method=method).objective == pytest.approx(expected)


def test_solve_counts():
    m = stocks(2_500, max_violations=85)
    assert report(m, method="fgr-p").solves == report(m, method="ra-p").solves == 86
    assert 1.5 * 85 < report(m, method="fpnd").solves < 3 * 85
    small, large = (
        report(stocks(n, probability=0.97), method="asm-1").solves for n in (1_000, 100_000)
    )
    assert small < large < 4 * small


def test_ra_p_follows_its_seed():
    found = [report(stocks(), method="ra-p", seed=seed).objective for seed in (1, 1, 2)]
    assert found[0] == found[1] != found[2]


@pytest.mark.parametrize("method", ["asm-2", "asm-3"])
def test_polish_improves(method):
    m = stocks(2_500, max_violations=24)
    start = report(m, method="asm-1")
    assert report(m, method=method, polish_iterations=0).objective == start.objective
    assert report(m, method=method).objective > start.objective + 1e-4


@pytest.mark.parametrize("method", [*HEURISTICS, "big-m"])
def test_unbounded_start_with_ties(method):
    m = stock(np.repeat(np.arange(10.0), 3), max_violations=7)
    found = report(m, method=method, weight=1)
    assert found.objective == pytest.approx(7)
    assert (found[m.cover].violations, found[m.cover].support) == (6, [21, 22, 23])


@pytest.mark.parametrize("method", ["gr-p", "ra-p", "fgr-p", "pnd", "fpnd", "auto"])
def test_start_where_the_scenarios_cannot_all_hold(method):
    assert report(split_choice(), method=method).objective == pytest.approx(1)


def test_dead_end_is_no_solution(caplog):
    """The scenario of middle rank cannot hold, though the other nine can."""
    m = split_choice()
    m.gain.sense = pyo.minimize
    m.low.set_samples([1, 1, 1, 2, 3, 3, 3, 3, 3, 3])
    m.high.set_samples([9, 9, 9, 0, 9, 9, 9, 9, 9, 9])
    assert report(m).objective == pytest.approx(3)
    found = report(m, method="asm-1")
    assert (found.status, found.objective, m.x.value) == ("noSolution", None, pytest.approx(3))
    assert "dead end" in caplog.text


@pytest.mark.parametrize("method", ["asm-1", "asm-2", "gr-p", "ra-p", "pnd", "band", "cvar"])
def test_integer_model(method):
    m = stocks(25, lots=(0.05, 0.15), max_violations=1)
    found = report(m, method=method, polish_iterations=1)
    x = values(m.x)
    assert ((x[:-1] < 1e-7) | ((x[:-1] > 0.05 - 1e-7) & (x[:-1] < 0.15 + 1e-7))).all()
    assert (portfolio.sample(25) @ x < 0.95 - 1e-6).sum() == found[m.floor].violations <= 1


@pytest.mark.parametrize(
    ("method", "instead"), [("asm-3", "asm-2"), ("fgr-p", "gr-p"), ("fpnd", "pnd")]
)
def test_dual_methods_refuse_integers(method, instead):
    with pytest.raises(ChanceError, match=f'duals.*"{instead}"'):
        report(stocks(lots=(0.02, 0.15)), method=method)


def test_out_of_sample_risk_is_close_to_the_budget():
    m = stocks(50_000, max_violations=1_786)
    report(m, method="asm-1")
    risk = validate(m, samples={m.r: portfolio.sample(100_000, seed=9)})[m.floor]
    assert risk.violation_rate == pytest.approx(1_786 / 50_000, abs=0.004)


def normal_portfolio(lots=None):
    law = stats.multivariate_normal(MEAN, COVARIANCE, allow_singular=True)
    return portfolio.build(law, lots, probability=1 - 0.03923)


@pytest.mark.parametrize(("lots", "expected"), [(None, 1.1545), ((0.02, 0.15), 1.1441)])
def test_socp_agrees_with_gurobi(lots, expected):
    m = normal_portfolio(lots)
    found = report(m, method="socp")
    assert (found.status, found.objective) == ("optimal", pytest.approx(expected, abs=6e-5))
    x = values(m.x)
    assert stats.norm.cdf(0.95, MEAN @ x, np.sqrt(x @ COVARIANCE @ x)) == pytest.approx(
        0.03923, abs=1e-6
    )
    assert report(m, method="socp", solver="gurobi").objective == pytest.approx(
        found.objective, abs=1e-5
    )
    cone = pyo.TransformationFactory("chance.gaussian").create_using(m)
    pyo.SolverFactory("gurobi_direct").solve(cone, options={"MIPGap": 1e-7})
    assert pyo.value(cone.gain) == pytest.approx(found.objective, abs=1e-5)


def test_socp_on_a_normal_right_hand_side():
    m = stock(distribution=stats.norm(10, 2), probability=0.99)
    assert report(m, method="socp").objective == pytest.approx(stats.norm(10, 2).ppf(0.99))
    data = np.random.default_rng(0).gamma(2, size=100)
    fitted = stats.norm(data.mean(), data.std(ddof=1)).ppf(0.9)
    assert report(stock(data), method="socp", fit_normal=True).objective == pytest.approx(fitted)


@pytest.mark.filterwarnings("ignore:.*inverted")
@pytest.mark.parametrize(
    ("rows", "probability", "cause"),
    [
        (lambda m: [m.level >= m.demand, m.level >= -m.demand], 0.9, "jointly"),
        (lambda m: m.level >= m.demand, 0.4, "0.5"),
        (lambda m: m.level >= m.demand, 1, "probability 1"),
        (lambda m: m.level >= pyo.exp(m.demand), 0.9, "not normal"),
        (lambda m: m.level >= m.skewed, 0.9, "not normal"),
        (lambda m: m.level >= m.data, 0.9, "fit_normal"),
    ],
)
def test_cone_form_refuses_what_is_not_exact(rows, probability, cause):
    m = stock(distribution=stats.norm())
    m.skewed, m.data = RandomParam(distribution=stats.expon()), RandomParam(samples=[1, 2, 3])
    m.other = ChanceConstraint(rule=rows, probability=probability)
    with pytest.raises(ChanceError, match=f"'other'.*{cause}"):
        report(m, method="socp")
    with pytest.raises(ChanceError, match=f"'other'.*{cause}"):
        pyo.TransformationFactory("chance.gaussian").apply_to(m)
