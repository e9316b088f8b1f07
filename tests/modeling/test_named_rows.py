import pickle

import matplotlib
import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_chance import ChanceConstraint, ChanceError, RandomParam, RecourseVar, plot, validate

from ..models import report

FLOWS = np.array([[1.0, 9.0], [2.0, 2.0], [7.0, 6.0], [3.0, 1.0], [1.0, 3.0]])
NAMES = [("north", 17), ("south", 17)]


def grid(rows_from=dict, weights=None):
    """The cheapest limits are 3 and 3, which scenarios 0 and 2 pass."""
    m = pyo.ConcreteModel()
    m.limit = pyo.Var([0, 1], bounds=(0, 10))
    m.flow = RandomParam([0, 1], samples=FLOWS, weights=weights)
    m.cost = pyo.Objective(expr=m.limit[0] + m.limit[1])
    pairs = [(name, m.flow[i] <= m.limit[i]) for i, name in enumerate(NAMES)]
    m.safe = ChanceConstraint(expr=rows_from(pairs), probability=0.6)
    return m


def test_the_report_and_validate_give_each_row_by_name():
    m = grid()
    for figures in (report(m)[m.safe], validate(m, samples={m.flow: FLOWS})[m.safe]):
        assert list(figures.rows.index) == NAMES
        assert figures.rows.to_dict("list") == {
            "violations": [1, 2],
            "violation_rate": pytest.approx([0.2, 0.4]),
            "worst_miss": pytest.approx([4, 6]),
        }


def test_rates_are_weighted():
    m = grid(weights=[1, 3, 2, 2, 2])
    assert list(report(m)[m.safe].rows["violation_rate"]) == pytest.approx([0.2, 0.3])


def test_a_list_has_positions_and_a_range_is_one_row():
    m = grid(lambda pairs: [row for _, row in pairs])
    m.safe.set_value([m.safe.rows[0], pyo.inequality(1.5, m.flow[1] + m.limit[1] - 3, 5)])
    m.limit.fix(3)
    rows = validate(m, samples={m.flow: FLOWS})[m.safe].rows
    assert list(rows.index) == [0, 1]
    assert list(rows.loc[1]) == pytest.approx([3, 0.6, 4])


def test_a_rule_may_give_a_mapping_and_an_indexed_mapping_is_over_the_index():
    m = grid()
    m.each = ChanceConstraint([0, 1], expr=dict(enumerate(m.safe.rows)), probability=0.6)
    m.ruled = ChanceConstraint(
        [0, 1], rule=lambda m, i: {"up": m.safe.rows[i], "no": pyo.Constraint.Skip}, probability=0.6
    )
    result = report(m)
    assert list(result[m.each[1]].rows.index) == [0]
    assert list(result[m.ruled[1]].rows.index) == ["up"]


def test_messages_and_plots_use_the_names():
    matplotlib.use("agg")
    m = grid()
    figures = report(m)[m.safe]
    assert "row ('south', 17) in 2, by up to 6" in str(figures)
    assert plot.rows(figures).get_yticklabels()[-1].get_text() == "south, 17"
    with pytest.raises(ChanceError, match=r"row 'flat'.* is an equality"):
        m.safe.set_value({"flat": m.flow[0] == m.limit[0]})


def test_names_survive_a_pickle_and_a_change_of_probability():
    m = pickle.loads(pickle.dumps(grid()))
    m.safe.probability = 0.8
    assert list(pickle.loads(pickle.dumps(report(m)))["safe"].rows.index) == NAMES


def test_rows_with_recourse_have_names():
    m = grid()
    m.used = RecourseVar(bounds=(0, 10))
    m.within = pyo.Constraint(expr=m.used <= m.limit[1])
    m.safe.set_value({"served": m.used >= m.flow[1]})
    assert list(report(m)[m.safe].rows.loc["served"]) == pytest.approx([2, 0.4, 6], abs=1e-5)
