import jax
import numpy as np
import pytest
from scipy import stats

from wx_jax.runtime import keys


@pytest.mark.parametrize(
    "draw, law", [(jax.random.uniform, "uniform"), (jax.random.normal, "norm")]
)
def test_draws_follow_their_law(draw, law):
    assert stats.kstest(draw(keys.from_seed(0), (100_000,)), law).pvalue > 0.001


def test_neighbouring_seeds_steps_and_places_are_uncorrelated():
    first = keys.from_seed(0)
    related = [first, keys.from_seed(1), *jax.random.split(first)]
    related += [jax.random.fold_in(first, step) for step in range(3)]
    draws = np.array([jax.random.uniform(key, (40_001,)) for key in related])
    correlations = np.corrcoef(np.concatenate([draws[:, 1:], draws[:, :-1]]))
    assert abs(correlations - np.eye(len(correlations))).max() < 4 / np.sqrt(40_000)


def test_a_users_learner_gets_a_key_that_serves_every_law():
    key = keys.threefry(keys.from_seed(3))
    assert abs(jax.random.poisson(key, 4, (10_000,)).mean() - 4) < 0.1
    assert keys.hashed(key) == keys.from_seed(3)
