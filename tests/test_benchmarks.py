from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from benchmarks import ablation, baselines, instances
from benchmarks.large import loads
from benchmarks.paper import figures, tables, trials

from .models import report


@pytest.mark.study
def test_paper_benchmark_resumes_and_ignores_its_executor(tmp_path, monkeypatch):
    monkeypatch.setitem(trials.METHODS, "continuous", ["socp", "fpnd", "asm-1"])
    shared = {"sizes": [1_000], "cap": 100, "models": ["continuous"]}
    first = trials.run(tmp_path / "one", trials=1, **shared)
    resumed = trials.run(tmp_path / "one", trials=2, **shared)
    assert list(resumed["seconds"][:3]) == pytest.approx(list(first["seconds"]))
    with ThreadPoolExecutor(2) as executor:
        parallel = trials.run(tmp_path / "two", trials=2, executor=executor, **shared)
    pd.testing.assert_frame_equal(*(t.drop(columns="seconds") for t in (resumed, parallel)))
    objectives = tables.all_tables(resumed)["table_2a_objective"]
    assert objectives.loc[1_000, "fpnd"] == pytest.approx(
        resumed.query("method == 'fpnd'")["objective"].mean()
    )
    assert figures.objective_against_time(resumed, "continuous").axes[0].lines


@pytest.mark.study
def test_hand_written_transport_models_agree_with_big_m():
    network = instances.synthetic_transport(30, seed=0, k=3)
    found = report(instances.transport(*network), method="big-m")
    for baseline in (baselines.extended_transport, baselines.constant_m_transport):
        assert found.objective == pytest.approx(baseline(*network, seconds=100), rel=1e-6)


def test_the_ablation_switches_off_only_what_exists():
    for name, switch in ablation.switches().items():
        assert hasattr(switch.owner, switch.name), name


@pytest.mark.study
@pytest.mark.parametrize(
    ("make", "seed"), [(loads.assignment, 3), (loads.bond_ladder, 0)], ids=["assignment", "bonds"]
)
def test_a_planner_does_no_better(make, seed):
    family = make(seed)
    report(m := family.model())
    verdict = family.judge(m)
    assert verdict.risk <= family.allowed_risk
    assert verdict.objective <= family.by_hand().objective + 1e-6
