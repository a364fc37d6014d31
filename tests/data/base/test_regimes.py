import numpy as np

from wx_jax.data.base import regimes


def noisy(*levels):
    days = np.repeat(levels, 20).astype(float)
    return days + np.random.default_rng(0).normal(size=len(days))


def test_each_lasting_level_is_a_regime():
    assert regimes.split(noisy(0, 6, 1), 15, 5) == [slice(0, 20), slice(20, 40), slice(40, 60)]


def test_noise_is_one_regime():
    assert regimes.split(noisy(3, 3, 3), 15, 5) == [slice(0, 60)]


def test_a_regime_begins_on_a_day_that_says_something():
    days = noisy(0, 6)
    days[18:23] = np.nan
    assert regimes.split(days, 15, 5) == [slice(0, 23), slice(23, 40)]
