"""Pyomo's own components on recourse, against a copy of the same components for each scenario."""

import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.piecewise import PiecewiseLinearFunction
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.gdp import Disjunct, Disjunction
from pyomo.mpec import Complementarity, complements
from pyomo.network import Arc, Port

from pyomo_chance import (
    ChanceConstraint,
    ChanceError,
    Expectation,
    RandomParam,
    RecourseVar,
    validate,
)

from ..models import snapshot

DEMANDS = [12.0, 31.0, 18.0, 55.0, 40.0, 7.0]
# In all scenarios but one, the shortfall is at most this.
MOST_SHORT = 25
BIG_M = ("gdp.bigm", {})
HULL = ("gdp.hull", {})
GIVEN_M = ("gdp.bigm", {"bigM": 4000})


def transform(m, steps):
    for name, options in steps:
        pyo.TransformationFactory(name).apply_to(m, **options)
    return m


def add_scenario(block, m, demand, kind, price):
    """Capacity m.x and a shortfall cover the demand. `price` adds what the shortfall costs."""
    block.short = kind(bounds=(0, 60))
    block.covers = pyo.Constraint(expr=m.x + block.short >= demand)
    return price(block, m, demand, kind)


def first_stage():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(1, 60))
    return m


def with_recourse(price, steps=()):
    m = first_stage()
    m.d, m.later = RandomParam(samples=DEMANDS), pyo.Block()
    cost = add_scenario(m.later, m, m.d, RecourseVar, price)
    m.c = ChanceConstraint(expr=m.later.short <= MOST_SHORT, probability=0.8)
    m.cost = pyo.Objective(expr=2 * m.x + Expectation(cost))
    return transform(m, steps)


def plain_optimum(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m, options={"mip_rel_gap": 0}))
    return pyo.value(m.cost)


def written_out(price, steps=()):
    """The optimum of the same model, with ordinary variables in a block for each scenario."""
    m, scenarios = first_stage(), range(len(DEMANDS))
    m.later, m.fails = pyo.Block(scenarios), pyo.Var(scenarios, domain=pyo.Binary)
    costs = [add_scenario(m.later[s], m, DEMANDS[s], pyo.Var, price) for s in scenarios]
    m.c = pyo.Constraint(
        scenarios, rule=lambda m, s: m.later[s].short <= MOST_SHORT + 60 * m.fails[s]
    )
    m.budget = pyo.Constraint(expr=sum(m.fails.values()) <= 1)
    m.cost = pyo.Objective(expr=2 * m.x + sum(costs) / len(costs))
    return plain_optimum(transform(m, steps))


def solve(m, **options):
    return pyo.SolverFactory("asm").solve(m, **options).chance


def assert_optimum(m, best):
    before = snapshot(m)
    found = solve(m, load_solutions=False)
    assert (found.status, found.objective) == ("optimal", pytest.approx(best, rel=1e-5))
    assert snapshot(m) == before


POINTS, FINES = [0, 5, 20, 30, 60], [0, 40, 60, 130, 200]


def piecewise(representation):
    def price(b, m, demand, kind):
        b.fine = kind([0, 1], bounds=(0, 200))
        b.curve = pyo.Piecewise(
            [0, 1],
            b.fine,
            b.short,
            pw_pts=POINTS,
            f_rule={0: FINES, 1: [0, 1, 2, 30, 31]},
            pw_constr_type="EQ",
            pw_repn=representation,
        )
        return b.fine[0] + b.fine[1]

    return price


@pytest.mark.parametrize(
    "representation", ["SOS2", "BIGM_BIN", "BIGM_SOS1", "CC", "DCC", "DLOG", "LOG", "MC", "INC"]
)
def test_piecewise(representation):
    # HiGHS takes no ordered set, and Pyomo's deprecated big-M forms state another function.
    same = "BIGM_BIN" if "BIGM" in representation else "INC"
    assert_optimum(with_recourse(piecewise(representation)), written_out(piecewise(same)))


def piecewise_function(b, m, demand, kind):
    b.fine = PiecewiseLinearFunction(tabular_data=dict(zip(POINTS, FINES, strict=True)))
    return b.fine(b.short)


@pytest.mark.parametrize(
    "name",
    [
        *("inner_repn_gdp", "outer_repn_gdp", "reduced_inner_repn_gdp", "nested_inner_repn_gdp"),
        *("multiple_choice", "convex_combination", "disaggregated_convex_combination"),
        *("disaggregated_logarithmic", "incremental"),
    ],
)
def test_piecewise_linear_function(name):
    steps = [(f"contrib.piecewise.{name}", {}), BIG_M]
    best = written_out(piecewise_function, [("contrib.piecewise.multiple_choice", {})])
    assert_optimum(with_recourse(piecewise_function, steps), best)


def backup(b, m, demand, kind):
    b.bill = kind(bounds=(0, 300))
    b.mode = Disjunction(
        expr=[[b.short == 0, b.bill == 0], [b.short >= 10, b.bill == 20 + 2 * b.short]]
    )
    return b.bill


def nested(b, m, demand, kind):
    """The inner choice mentions only the first stage, and still follows the outer one."""
    b.off, b.on = Disjunct(), Disjunct()
    b.off.row = pyo.Constraint(expr=b.short == 0)
    b.on.extra = kind(bounds=(0, 60))
    b.on.row = pyo.Constraint(expr=b.on.extra >= b.short)
    b.on.size = Disjunction(expr=[[m.x <= 15], [m.x >= 19]])
    b.mode = Disjunction(expr=[b.off, b.on])
    large = b.on.size.disjuncts[1].binary_indicator_var
    b.only_if_on = pyo.Constraint(expr=large <= b.on.binary_indicator_var)
    return 30 * b.on.binary_indicator_var + 2 * b.on.extra - 9 * large


def with_logic(b, m, demand, kind):
    b.cheap = Disjunction(expr=[[b.short <= 0], [b.short >= 0]])
    b.dear = Disjunction(expr=[[b.short <= 15], [b.short >= 15]])
    (_, some), (little, much) = b.cheap.disjuncts, b.dear.disjuncts
    b.rule = pyo.LogicalConstraint(
        expr=pyo.atmost(1, some.indicator_var, pyo.land(some.indicator_var, little.indicator_var))
    )
    return b.short + 25 * some.binary_indicator_var + 10 * much.binary_indicator_var


def random_limit(b, m, demand, kind):
    b.mode = Disjunction(expr=[[m.x >= demand], [b.short >= demand / 2]])
    return 3 * b.short


def random_term(b, m, demand, kind):
    b.mode = Disjunction(expr=[[b.short <= 0], [b.short == 3 + 2 * (demand - m.x) / 2]])
    return 3 * b.short


@pytest.mark.parametrize("step", [BIG_M, HULL, GIVEN_M], ids=["bigm", "hull", "given"])
@pytest.mark.parametrize("price", [backup, nested, with_logic, random_limit, random_term])
def test_disjunction(price, step):
    assert_optimum(with_recourse(price, [step]), written_out(price, [step]))


@pytest.mark.parametrize("price", [backup, with_logic])
def test_multiple_big_m(price):
    step = ("gdp.mbigm", {"solver": pyo.SolverFactory("highs"), "threads": 1})
    m = with_recourse(price, [step])
    assert m.later.short.value is None
    assert_optimum(m, written_out(price, [BIG_M]))


@pytest.mark.study
def test_logic_as_linear_rows():
    pytest.importorskip("sympy")
    steps = [("core.logical_to_linear", {}), BIG_M]
    assert_optimum(with_recourse(with_logic, steps), written_out(with_logic, steps))


def test_a_random_coefficient_in_a_disjunct_needs_an_m():
    def price(b, m, demand, kind):
        b.mode = Disjunction(expr=[[b.short <= 0], [demand * b.short >= 400]])
        return b.short

    with pytest.raises(ChanceError, match=r"constraint\[1\]' has a random coefficient.*bigM="):
        with_recourse(price, [HULL])
    assert_optimum(with_recourse(price, [GIVEN_M]), written_out(price, [BIG_M]))


def test_a_disjunction_on_random_parameters_alone():
    """In each scenario one of two stocks covers its own demand."""
    demands = np.random.default_rng(0).uniform(0, 10, (12, 2))
    m = pyo.ConcreteModel()
    m.d, m.x = RandomParam([0, 1], samples=demands), pyo.Var([0, 1], bounds=(0, 10))
    m.either = Disjunction(expr=[[m.x[i] >= m.d[i]] for i in (0, 1)])
    m.cost = pyo.Objective(expr=m.x[0] + m.x[1])
    levels = [0, *demands[:, 0]]
    best = min(first + demands[demands[:, 0] > first, 1].max(initial=0) for first in levels)
    assert_optimum(transform(m, [BIG_M]), best)


def dynamics(b, m, demand, kind):
    b.t = ContinuousSet(bounds=(0, 1))
    b.level = kind(b.t, bounds=(-900, 900))
    b.speed, b.push = DerivativeVar(b.level), DerivativeVar(b.level, wrt=(b.t, b.t))
    b.start = pyo.Constraint(expr=b.level[0] == 0)
    b.speed[0].fix(0)
    b.motion = pyo.Constraint(
        b.t, rule=lambda b, t: b.speed[t] + b.level[t] == 9 * b.short if t else pyo.Constraint.Skip
    )
    b.gentle = pyo.Constraint(expr=b.push[1] >= -120)
    b.total = Integral(b.t, wrt=b.t, rule=lambda b, t: b.level[t])
    return b.total


def split(b, m, demand, kind):
    """The shortfall leaves by a cheap way of little capacity, or by a dear one."""
    b.flow = kind([0, 1], bounds={0: (0, 8), 1: (0, 60)})
    b.source = Port(initialize={"flow": (b.short, Port.Extensive)})
    b.sink = Port([0, 1], rule=lambda b, i: {"flow": (b.flow[i], Port.Extensive)})
    b.arc = Arc([0, 1], rule=lambda b, i: {"source": b.source, "destination": b.sink[i]})
    return b.flow[0] + 5 * b.flow[1]


def empty_port(b, m, demand, kind):
    b.flow = kind(bounds=(0, 60))
    b.source, b.sink = Port(initialize={"flow": b.short}), Port(initialize={"flow": b.flow})
    b.between = Port()
    b.first, b.second = Arc(ports=(b.source, b.between)), Arc(ports=(b.between, b.sink))
    return 3 * b.flow


def complementary(b, m, demand, kind):
    b.rebate = kind(bounds=(0, 50))
    b.only_if_tight = Complementarity(expr=complements(b.rebate >= 0, b.short + m.x >= demand))
    return 3 * b.short - 0.1 * b.rebate


def references(b, m, demand, kind):
    b.unit = pyo.Block([0, 1])
    for unit in b.unit.values():
        unit.output = kind(bounds=(0, 30))
    b.outputs = pyo.Reference(b.unit[:].output)
    b.total = pyo.Constraint(expr=sum(b.outputs.values()) == b.short)
    return b.outputs[0] + 6 * b.outputs[1]


@pytest.mark.parametrize(
    ("price", "steps"),
    [
        (dynamics, [("dae.finite_difference", {"nfe": 4})]),
        (dynamics, [("dae.collocation", {"nfe": 2, "ncp": 2})]),
        (split, [("network.expand_arcs", {})]),
        (empty_port, [("network.expand_arcs", {})]),
        (complementary, [("mpec.simple_disjunction", {}), BIG_M]),
        (references, [BIG_M]),
    ],
)
def test_other_components(price, steps):
    assert_optimum(with_recourse(price, steps), written_out(price, steps))


def test_slack_variables():
    m = with_recourse(lambda b, m, demand, kind: 3 * b.short)
    slacks = pyo.TransformationFactory("core.add_slack_variables")
    slacks.apply_to(m, targets=[m.later.covers], add_slack_objective=False)
    m.cost.expr += Expectation(2.5 * slacks.get_summed_slacks_expr(m))
    costs = [2 * x + 2.5 * np.maximum(np.array(DEMANDS) - x, 0).mean() for x in [1, *DEMANDS]]
    assert_optimum(m, min(costs))


def two_sources(b, m, demand, kind):
    b.buy = kind([0, 1], bounds={0: (0, 10), 1: (0, 60)})
    b.total = pyo.Constraint(expr=b.buy[0] + b.buy[1] == b.short)
    return b.buy[0] + 4 * b.buy[1]


def test_an_ordered_set_holds_in_each_scenario():
    def with_disjunction(b, m, demand, kind):
        cost = two_sources(b, m, demand, kind)
        b.one = Disjunction(expr=[[b.buy[0] == 0], [b.buy[1] == 0]])
        return cost

    m = with_recourse(two_sources)
    m.one = pyo.SOSConstraint(var=m.later.buy, sos=1)
    assert_optimum(m, written_out(with_disjunction, [BIG_M]))
    m.later.buy[1].setub(None)
    with pytest.raises(ChanceError, match=r"SOSConstraint 'one'.*both bounds on 'later.buy\[1\]'"):
        solve(m)


def with_a_contract(b, m, demand, kind):
    """A first-stage choice and a first-stage Boolean, which the scenario's logic and rows use."""
    if m.component("size") is None:
        m.size, m.signed = Disjunction(expr=[[m.x <= 20], [m.x >= 25]]), pyo.BooleanVar()
        m.fee = pyo.Var(bounds=(0, 60))
        m.tariff = pyo.Piecewise(
            m.fee, m.x, pw_pts=[0, 30, 60], f_rule=[0, 9, 10], pw_constr_type="EQ", pw_repn="INC"
        )
    bill, large = backup(b, m, demand, kind), m.size.disjuncts[1]
    runs = b.mode.disjuncts[1].indicator_var
    b.needs = pyo.LogicalConstraint(expr=runs.implies(m.signed))
    b.limit = pyo.Constraint(expr=b.short <= 22 + 40 * large.binary_indicator_var)
    return bill + m.fee


def test_first_stage_components_stay_there():
    m = with_recourse(with_a_contract, [HULL])
    assert solve(m).objective == pytest.approx(written_out(with_a_contract, [HULL]))
    assert pyo.value(m.signed.get_associated_binary()) == 1
    assert m.size.disjuncts[1].binary_indicator_var.value == (m.x.value >= 25)
    assert m.tariff.INC_delta[1].value == pytest.approx(min(m.x.value / 30, 1))


def test_a_choice_for_all_scenarios_is_tied_to_a_var():
    m = with_recourse(backup, [BIG_M])
    runs = m.later.mode.disjuncts[1].binary_indicator_var
    cost, m.cost.expr = m.cost.expr, m.cost.expr + 5 * runs
    with pytest.raises(ChanceError, match=r"binary_indicator_var.*set a Var equal to it"):
        solve(m)
    m.runs = pyo.Var(domain=pyo.Binary)
    m.same = pyo.Constraint(expr=m.runs == runs)
    m.cost.expr = cost + 5 * m.runs
    levels = np.arange(15, 56)
    bills = 20 + 2 * np.maximum(np.array(DEMANDS) - levels[:, None], 10).mean(axis=1)
    assert_optimum(m, min(2 * 55, (2 * levels + bills + 5).min()))


def test_what_is_refused():
    with pytest.raises(ChanceError, match=r"DerivativeVar 'later.speed' is not discretised"):
        solve(with_recourse(dynamics))
    m = with_recourse(backup)
    with pytest.raises(ChanceError, match=r"Disjunction 'later.mode'.*gdp.bigm"):
        pyo.TransformationFactory("chance.bigm").apply_to(m)
    m.later.mode.disjuncts[1].own = pyo.Var(bounds=(0, 1))
    with pytest.raises(ChanceError, match=r"own' is declared inside.*Make it a RecourseVar"):
        solve(transform(m, [BIG_M]))


def test_recourse_still_has_no_single_value_after_a_transformation():
    m = pyo.TransformationFactory("gdp.hull").create_using(with_recourse(backup))
    assert m.later.short.ctype is RecourseVar
    with pytest.raises(ChanceError, match="has a value for each scenario"):
        pyo.value(m.later.short)


@pytest.mark.parametrize(
    ("price", "steps"),
    [(nested, [HULL]), (piecewise("SOS2"), []), (dynamics, [("dae.finite_difference", {})])],
)
def test_copies_and_the_extensive_form(price, steps):
    m = with_recourse(price, steps)
    best = solve(m).objective
    assert pyo.value(m.cost) == pytest.approx(best)
    assert solve(m.clone()).objective == pytest.approx(best)
    plain = pyo.TransformationFactory("chance.bigm").create_using(m)
    assert plain_optimum(plain) == pytest.approx(best)


def test_pickle_report_and_validate():
    m = pickle.loads(pickle.dumps(with_recourse(backup, [HULL])))
    found = solve(m)
    assert found.objective == pytest.approx(pyo.value(m.cost))
    runs = found.recourse(m.later.mode.disjuncts[1].binary_indicator_var)
    assert runs.to_numpy().ravel().tolist() == [d > m.x.value + 1e-6 for d in DEMANDS]
    fresh = np.linspace(0, 60, 21) + 0.1
    risk = validate(m, samples={m.d: fresh})[m.c]
    assert risk.violations == (fresh > m.x.value + MOST_SHORT).sum()


@pytest.mark.parametrize(("domain", "bounds"), [(pyo.Reals, (2, 1)), (pyo.Integers, (0.2, 0.8))])
def test_crossed_bounds_are_infeasible(domain, bounds):
    m = with_recourse(lambda b, m, demand, kind: b.short)
    m.most = pyo.Param(initialize=bounds[1], mutable=True)
    m.extra = RecourseVar(domain=domain, bounds=(bounds[0], m.most))
    m.uses = pyo.Constraint(expr=m.extra <= m.x)
    assert solve(m).status == "infeasible"
    m.most = 3
    assert solve(m).status == "optimal"


def test_the_value_of_a_mean_of_hidden_variables_alone():
    m = with_recourse(backup, [HULL])
    solve(m)
    share = pyo.value(Expectation(m.later.mode.disjuncts[1].binary_indicator_var))
    assert share == pytest.approx(np.mean(np.array(DEMANDS) > m.x.value + 1e-6))
