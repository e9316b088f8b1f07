"""A sample's covariance gets a sparse factor where that loses nothing but noise."""

import numpy as np
import pytest

from pyomo_chance.scenarios.moments import SampleMoments

SIZE = 60
COUNT = 4_000


def market(rng):
    loadings = rng.uniform(0.5, 1.5, (2, SIZE)) * [[1], [0.7]] * [np.ones(SIZE), [1, -1] * 30]
    return loadings.T @ loadings + np.diag(rng.uniform(0.5, 2, SIZE))


def chain(rng):
    return 0.8 ** np.abs(np.subtract.outer(np.arange(SIZE), np.arange(SIZE)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("covariance_of", "most_entries"),
    [(lambda rng: np.eye(SIZE), SIZE), (market, 4 * SIZE), (chain, SIZE**2)],
)
def test_the_factor_gives_the_true_deviations(covariance_of, most_entries, seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-3, 4, SIZE)
    covariance = covariance_of(rng)
    table = rng.multivariate_normal(np.ones(SIZE), covariance, COUNT) * units
    factor = SampleMoments(table, np.ones(COUNT)).factor(np.arange(SIZE))
    assert np.count_nonzero(factor) <= most_entries
    for x in (np.ones(SIZE), *rng.normal(size=(5, SIZE))):
        deviation = np.linalg.norm(factor @ (x / units))
        assert deviation == pytest.approx(np.sqrt(x @ covariance @ x), rel=0.1)


def test_a_total_still_cancels_its_parts():
    parts = np.random.default_rng(0).normal(size=(COUNT, SIZE))
    table = np.column_stack([parts, parts.sum(axis=1)])
    factor = SampleMoments(table, np.ones(COUNT)).factor(np.arange(SIZE + 1))
    assert np.linalg.norm(factor @ np.append(np.ones(SIZE), -1)) < 1e-4


def test_a_constant_feature_has_no_deviation():
    rng = np.random.default_rng(0)
    table = rng.multivariate_normal(np.zeros(SIZE), market(rng), COUNT)
    table[:, 0] = 0.0
    assert not SampleMoments(table, np.ones(COUNT)).factor(np.arange(SIZE))[:, 0].any()
