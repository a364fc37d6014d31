import numpy as np

from wx_jax.distributions import staleness
from wx_jax.distributions.calibration import LocationScale


def test_the_size_of_the_errors_leaves_out_gaps_and_truths_on_a_limit():
    truth = np.array([0, 2, 9, 10, np.nan])[:, None, None, None]
    center = np.full_like(truth, 5)
    limits = np.array([0.0, 10.0])[:, None, None]
    size = staleness.error_size(LocationScale(center, center, center / 10), truth, limits)
    assert size.item() == (6 + 8) / 2


def test_intervals_never_narrow_without_observations():
    usual, without_obs = np.array([[2.0, 2, 0]]), np.array([[6.0, 1, 1]])
    assert staleness.widening(usual, without_obs).tolist() == [[3, 1, 1]]
