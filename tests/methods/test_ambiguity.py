import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from benchmarks.two_stage import Staffing
from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    Divergence,
    Moments,
    RandomParam,
    Wasserstein,
    validate,
)
from pyomo_chance.examples import portfolio

from ..models import disc, packing, report, service, snapshot, stock, stocks, values, weights
from ..robust_enumeration import RobustCase, worst_risk

pytestmark = pytest.mark.filterwarnings("ignore:.*may be inverted")
seeds = st.integers(0, 10**9)
DEMAND = np.random.default_rng(0).gamma(9, 10, 1_000)
SETS = [
    *(Wasserstein(0.002, norm=norm) for norm in (1, 2, np.inf)),
    *(Wasserstein(0.03, np.inf, norm) for norm in (1, 2, np.inf)),
    Divergence(0.02),
    Moments(),
]


def transformed(m, name="chance.bigm", solver="gurobi_direct"):
    plain = pyo.TransformationFactory(name).create_using(m)
    options = {"MIPGap": 0} if "gurobi" in solver else {}
    results = pyo.SolverFactory(solver).solve(plain, load_solutions=False, options=options)
    if "infeasible" in str(results.solver.termination_condition):
        return None
    plain.solutions.load_from(results)
    return pyo.value(next(plain.component_data_objects(pyo.Objective)))


@pytest.mark.study
@settings(max_examples=settings.default.max_examples // 2)
@given(seeds)
def test_wasserstein_against_enumeration_and_transport(seed):
    case = RobustCase(seed)
    optimum, block = case.optimum(), case.blocks[0]
    for method in ("auto", "big-m", "cvar"):
        found = report(m := case.model(), method=method)
        assert found.bound is None or case.sense * found.bound <= optimum + 1e-4
        if method != "cvar":
            assert found.status == ("optimal" if optimum < np.inf else "infeasible")
            assert optimum == np.inf or case.sense * found.objective <= optimum + 1e-4
        if found.objective is not None:
            risk = worst_risk(block, values(m.x), case.ball)
            assert case.sense * found.objective >= optimum - 1e-4 and risk <= block.risk + 1e-4
            assert found[m.part[0].chance].worst_case_risk == pytest.approx(risk, abs=1e-4)
    written = transformed(case.model())
    assert (np.inf if written is None else case.sense * written) == pytest.approx(optimum, abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "risk"), [("kl", 0.024981), ("chi2", 0.032316), ("total-variation", 0.04)]
)
def test_a_divergence_lowers_the_risk(kind, risk):
    m = stock(np.arange(1_000_000), probability=0.95, ambiguity=Divergence(0.01, kind))
    m.demand.serial = False
    figures = report(m)[m.cover]
    assert figures.allowed == pytest.approx(1e6 * risk, abs=1.5)
    assert figures.worst_case_risk == pytest.approx(0.05, abs=3e-6)


@pytest.mark.parametrize("kind", ["kl", "chi2", "total-variation"])
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")
def test_the_worst_reweighting(kind):
    shares = np.random.default_rng(0).dirichlet(np.full(8, 5))
    m = stock(np.arange(8), shares, probability=0.55, ambiguity=Divergence(0.05, kind))
    figures = report(m)[m.cover]
    divergence = {
        "kl": lambda q: q @ np.log(q / shares),
        "chi2": lambda q: ((q - shares) ** 2 / shares).sum(),
        "total-variation": lambda q: np.sqrt((q - shares) ** 2 + 1e-10).sum() / 2,
    }[kind]
    rows = [
        {"type": "eq", "fun": lambda q: q.sum() - 1},
        {"type": "ineq", "fun": lambda q: 0.05 - divergence(q)},
    ]
    worst = optimize.minimize(
        lambda q: -q[figures.violated].sum(),
        shares,
        bounds=[(1e-9, 1)] * 8,
        constraints=rows,
        options={"ftol": 1e-10, "maxiter": 500},
    )
    assert figures.violations and figures.worst_case_risk == pytest.approx(-worst.fun, abs=1e-3)


def test_closed_forms_of_one_right_hand_side():
    def level(ambiguity, **source):
        m = stock(**(source or {"demand": DEMAND}), probability=0.9, ambiguity=ambiguity)
        found = report(m)
        assert found.status == "optimal" and found[m.cover].worst_case_risk == pytest.approx(0.1)
        return found.objective

    worst = np.sort(DEMAND)[-100:]
    assert np.maximum(level(Wasserstein(0.3)) - worst, 0).sum() / 1_000 == pytest.approx(0.3)
    assert level(Wasserstein(5, "inf")) == pytest.approx(np.sort(DEMAND)[-101] + 5)
    assert level(Moments()) == pytest.approx(DEMAND.mean() + 3 * DEMAND.std(ddof=1))
    assert level(Moments(), distribution=stats.gamma(9, scale=10)) == pytest.approx(180)


@pytest.mark.parametrize("method", ["auto", "big-m", "socp", "cvar", "asm-1"])
def test_moments_are_the_normal_cone_with_another_quantile(method):
    law = stats.multivariate_normal(*portfolio.moments(), allow_singular=True)
    normal = report(portfolio.build(law, probability=stats.norm.cdf(2)), method="socp")
    m = portfolio.build(law, probability=0.8, ambiguity=Moments())
    found = report(m, method=method)
    assert found.objective == pytest.approx(normal.objective, abs=1e-6)
    assert found[m.floor].worst_case_risk == pytest.approx(0.2, abs=1e-5)


@pytest.mark.study
@pytest.mark.parametrize("ambiguity", SETS, ids=str)
def test_transformations_integers_weights_and_pickles(ambiguity):
    m = packing(weights(30) / 9, probability=0.8, ambiguity=ambiguity)
    m.w.set_samples(weights(30) / 9, np.arange(1, 31))
    m.x.setub(10)
    m.x[0].domain = pyo.Integers
    m = pickle.loads(pickle.dumps(m.clone()))
    found = pickle.loads(pickle.dumps(report(m)))
    solver = "gurobi_direct" if getattr(ambiguity, "norm", 2) == 2 else "highs"
    assert found.objective == pytest.approx(transformed(m, solver=solver), rel=2e-4)
    assert found[m.fit].worst_case_risk <= 0.2 + 1e-9 and str(ambiguity) in str(found) + snapshot(m)
    assert validate(m, {m.w: weights(500, seed=1) / 9})[m.fit].limit == 0.2
    cautious = report(m, method="cvar").objective
    assert cautious == pytest.approx(transformed(m, "chance.cvar", solver), rel=2e-4)
    assert cautious <= found.objective + 1e-6


@pytest.mark.study
@pytest.mark.parametrize("ambiguity", [Wasserstein(0), Wasserstein(0, np.inf), Divergence(0)])
def test_a_radius_of_zero_is_the_plain_sample(ambiguity):
    plain, m = report(stocks(300)), stocks(300, probability=0.95, ambiguity=ambiguity)
    found = report(m)
    assert (found.objective, found[m.floor].worst_case_risk) == (plain.objective, 0.05)


def test_many_scenarios():
    m = stocks(30_000, probability=0.95, ambiguity=Wasserstein(0.001))
    found = report(m)
    x, returns = values(m.x), portfolio.sample(30_000)
    nearest = np.sort(np.maximum(returns @ x - 0.95, 0))[:1_500] / np.linalg.norm(x)
    assert nearest.sum() / 30_000 == pytest.approx(0.001, rel=1e-3)
    assert (
        report(m, method="cvar").objective + 0.01
        < found.objective
        < report(stocks(30_000)).objective
    )


def test_order_infinity_with_a_factor_that_is_not_linear_in_the_variables():
    m = stock(DEMAND, probability=0.9, ambiguity=Wasserstein(5, np.inf))
    m.level.bounds = 0, 10
    m.cost.sense = pyo.maximize
    m.cover.set_value(m.demand * m.level**2 <= 1_000)
    assert report(m).objective == pytest.approx(np.sqrt(1_000 / (np.sort(DEMAND)[-101] + 5)), 1e-5)


def test_a_sum_of_parameters_is_measured_over_each_of_them():
    m = service(np.column_stack([DEMAND, DEMAND[::-1]]), probability=0.9)
    m.cover.set_value(m.level[0] >= 3 * m.demand[0] + 4 * m.demand[1])
    plain = report(m).objective
    for norm, size in ((1, 4), (2, 5), (np.inf, 7)):
        m.cover.ambiguity = Wasserstein(1, np.inf, norm)
        assert report(m).objective == pytest.approx(plain + size)


@pytest.mark.parametrize("ambiguity", [Wasserstein(50), Wasserstein(900, np.inf), Divergence(2)])
def test_a_radius_that_leaves_nothing_gives_the_largest_that_works(ambiguity):
    m = stock(DEMAND, probability=0.9, ambiguity=ambiguity)
    m.level.setub(160)
    found = report(m)
    assert found.status == "infeasible" and m.level.value is None
    radius = float(found.message.split("found to work is ")[1].split()[0])
    for factor, status in ((1, "optimal"), (1.03, "infeasible")):
        m.cover.ambiguity = type(ambiguity)(**{**vars(ambiguity), "radius": factor * radius})
        assert report(m).status == status


def test_a_divergence_with_recourse_and_beside_a_confidence():
    plan = Staffing(3, 4, 200)
    lowered = report(plan.model(probability=0.9, ambiguity=Divergence(0.05, "total-variation")))
    assert lowered.objective == pytest.approx(report(plan.model(probability=0.95)).objective)
    m = stock(DEMAND, probability=0.9, ambiguity=Wasserstein(50, np.inf))
    m.other = ChanceConstraint(expr=m.level >= m.demand, probability=0.9, confidence=0.9)
    assert report(m).objective >= np.sort(DEMAND)[-101] + 50 - 1e-6


def test_each_member_has_its_own_set_beside_a_stated_distribution():
    m = service(np.column_stack([DEMAND] * 2))
    m.cover.deactivate()
    sets = {0: Wasserstein(5, np.inf), 1: None}
    m.each = ChanceConstraint(
        m.sites, rule=lambda m, j: m.level[j] >= m.demand[j], probability=0.9, ambiguity=sets
    )
    m.spare, m.need = pyo.Var(bounds=(0, 9)), RandomParam(distribution=stats.norm())
    m.enough = ChanceConstraint(expr=m.spare >= m.need, probability=0.9)
    found = report(m)
    assert m.level[0].value == pytest.approx(m.level[1].value + 5)
    assert found[m.each[1]].worst_case_risk is None and found[m.enough].route == "quantile"


def two_knapsacks(ambiguity):
    m = packing(weights(), probability=0.9, ambiguity=ambiguity)
    m.fit.set_value([m.w[0] * m.x[0] <= 1, m.w[1] * m.x[1] <= 1])
    return m


@pytest.mark.parametrize(
    ("build", "options", "words"),
    [
        (lambda: two_knapsacks(Wasserstein(0.1)), {}, r"'fit'.*jointly.*nearest.*order=inf"),
        (lambda: two_knapsacks(Moments()), {}, r"'fit'.*Moments.*jointly.*nearest"),
        (
            lambda: disc(weights(items=2), probability=0.9, ambiguity=SETS[3]),
            {},
            "linear.*Divergence",
        ),
        (
            lambda: Staffing(3, 4, 20).model(probability=0.9, ambiguity=SETS[0]),
            {},
            "RecourseVar.*Div",
        ),
        (lambda: stock(DEMAND, probability=1, ambiguity=SETS[0]), {}, "'cover'.*order=inf"),
        (
            lambda: stock(DEMAND, probability=0.9, ambiguity=SETS[0]),
            {"method": "band"},
            "band.*auto",
        ),
        (lambda: stock(DEMAND, probability=0.9, ambiguity=SETS[6]), {"method": "socp"}, "Moments"),
        (
            lambda: stock(distribution=stats.t(2), probability=0.9, ambiguity=Moments()),
            {},
            "variance",
        ),
    ],
)
def test_combinations_without_a_valid_form(build, options, words):
    m = build()
    before = snapshot(m)
    with pytest.raises(ChanceError, match=words):
        report(m, **options)
    assert snapshot(m) == before


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: Wasserstein(-1), "radius is -1.*not negative"),
        (lambda: Divergence(np.nan), "radius is nan"),
        (lambda: Wasserstein(1, order=2), "order is 2.*1 or inf"),
        (lambda: Wasserstein(1, norm=3), "norm is 3"),
        (lambda: Divergence(1, "hellinger"), "hellinger.*kl"),
        (lambda: stock(DEMAND, probability=0.9, ambiguity=0.1), "'cover'.*Wasserstein"),
        (lambda: stock(DEMAND, probability=0.9, ambiguity=Moments), r"'cover'.*Moments\(\)"),
        (lambda: stock(DEMAND, probability=0.9, confidence=0.9, ambiguity=Moments()), "both"),
    ],
)
def test_bad_declarations(declare, words):
    with pytest.raises(ChanceError, match=words):
        declare()
