import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

from pyomo_chance import compare, frontier, plot

from .models import packing, report, service, solve, stock, weights


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    assert axes.get_xlabel() and axes.get_ylabel()
    axes.figure.draw_without_rendering()


@pytest.mark.parametrize(
    "m",
    [
        stock(np.arange(50), np.arange(50)),
        stock(distribution=stats.expon()),
        service(weights()),
        stock([3.0]),
    ],
)
def test_slack_marks_the_violated_tail(m, ax):
    rate = report(m, seed=2)[m.cover].violation_rate
    holding, violated = plot.slack(m, m.cover, ax=ax).containers
    assert sum(bar.get_height() for bar in violated) == pytest.approx(100 * rate)
    assert sum(bar.get_height() for bar in holding) == pytest.approx(100 * (1 - rate))
    assert all(bar.get_x() < 0 for bar in violated if bar.get_height())


def test_progress_ends_at_the_answer(ax):
    results = solve(packing(weights()), method="fpnd")
    assert plot.progress(results, ax=ax).lines[1].get_ydata()[-1] == results.chance.objective


def test_frontier(ax):
    m = stock(distribution=stats.uniform())
    asked, reached = plot.frontier(frontier(m, m.cover, [0.9, 0.8]), ax=ax).lines
    assert reached.get_xdata() == pytest.approx(asked.get_xdata(), abs=1.5)


def test_comparison_leaves_out_refusals(ax):
    plot.comparison(compare(packing(weights()), ["band", "socp", "cvar"]), ax=ax)
    assert [line.get_label() for line in ax.lines] == ["band", "cvar"]
