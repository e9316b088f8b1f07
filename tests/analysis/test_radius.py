import matplotlib
import numpy as np
import pytest

from pyomo_chance import (
    ChanceError,
    ChanceWarning,
    Divergence,
    Wasserstein,
    choose_radius,
    compare,
    frontier,
    plot,
)

from ..models import report, service, snapshot, stock

matplotlib.use("agg")
DEMAND = np.random.default_rng(0).normal(100, 20, 200)


def test_frontier_sweeps_the_radius():
    m = stock(DEMAND, probability=0.9, ambiguity=Wasserstein(1, np.inf))
    before, fresh = snapshot(m), {m.demand: np.random.default_rng(1).normal(100, 20, 5_000)}
    table = frontier(m, m.cover, radii=[0, 10, 2], samples=fresh)
    assert list(table["objective"]) == pytest.approx(np.sort(DEMAND)[-21] + table["radius"])
    assert (table["worst_case_risk"] <= 0.1).all() and snapshot(m) == before
    assert table["out_of_sample_risk"].idxmin() == 1
    assert list(plot.frontier(table).lines[0].get_xdata()) == [0, 2, 10]
    by_probability = frontier(m, m.cover, [0.8])
    assert by_probability["objective"][0] == pytest.approx(np.sort(DEMAND)[-41] + 1)
    m.cover.ambiguity = Wasserstein(0.1)
    assert list(compare(m, ["auto", "band"])["status"]) == ["optimal", "refused"]


def test_leaving_one_out_matches_a_count_by_hand():
    data = DEMAND[:20]
    m = stock(data, probability=0.8, ambiguity=Wasserstein(0, np.inf))
    choice = choose_radius(m, m.cover, [0, 3, 30], folds=20)
    levels = np.array([np.sort(np.delete(data, s))[-4] for s in range(20)])
    assert list(choice.table["held_out_risk"]) == pytest.approx(
        [(data > levels + radius).mean() for radius in (0, 3, 30)]
    )
    assert choice.radius == choice.table.query("held_out_upper <= 0.2")["radius"].min()


@pytest.mark.parametrize("shape", [Wasserstein(0), Divergence(0, "chi2")])
def test_default_radii_with_weights_and_the_plot(shape):
    demand = np.random.default_rng(0).random((100, 6))
    m = service(demand, probability=0.8, ambiguity=shape)
    m.demand.set_samples(demand, np.linspace(1, 2, 100))
    before, choice = snapshot(m), choose_radius(m, m.cover, folds=3, method="cvar")
    assert snapshot(m) == before and len(choice.table) == 10 and str(choice.radius) in repr(choice)
    assert plot.cross_validation(choice).get_xlabel() == "radius"
    m.cover.ambiguity = choice.ambiguity
    assert report(m, method="cvar")[m.cover].worst_case_risk <= 0.2 + 1e-9


def test_bad_requests():
    m = stock(DEMAND)
    with pytest.raises(ChanceError, match=r"'cover' has no radius"):
        choose_radius(m, m.cover)
    m.cover.ambiguity = Wasserstein(0)
    for keywords, words in (({"radii": [-1]}, "negative"), ({"folds": 1}, "folds")):
        with pytest.raises(ChanceError, match=words):
            choose_radius(m, m.cover, **keywords)
    with pytest.raises(ChanceError, match="either"):
        frontier(m, m.cover, [0.9], radii=[1])
    with pytest.warns(ChanceWarning, match="No radius up to 0"):
        assert choose_radius(m, m.cover, [0], confidence=0.999).ambiguity is None
