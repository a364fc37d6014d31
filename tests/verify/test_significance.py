import numpy as np
import pytest
from scipy import signal, stats

from wx_jax.verify import significance


def test_draws_stay_in_their_stratum_and_keep_blocks_whole():
    draws = significance.Bootstrap.of([12, 20], 3).draws
    assert draws[:, :12].max() == 11
    assert (draws[:, 12:].min(), draws[:, 12:].max()) == (12, 31)
    assert ((draws[:, 1] - draws[:, 0]) % 12 == 1).all()


@pytest.mark.parametrize(
    ("days", "per_day", "folds"),
    [(10, 1, 1), (20, 1, 1), (20, 8, 1), (90, 1, 1), (365, 4, 1), (336, 1, 12)],
)
def test_equally_good_models_are_seldom_told_apart(days, per_day, folds):
    """The difference in their losses has heavy tails, and a correlation of 0.3 from day to day."""
    count, rng = days * per_day, np.random.default_rng(0)
    differences = signal.lfilter(
        [1], [1, -(0.3 ** (1 / per_day))], rng.standard_t(5, (count, 3000)), 0
    )
    block = significance.block_length(86400 // per_day * np.arange(count), 86400)
    bootstrap = significance.Bootstrap.of([count // folds] * folds, block)
    times_drawn = np.array([np.bincount(draw, minlength=count) for draw in bootstrap.draws])
    margin = bootstrap.margin(times_drawn @ differences / count)
    assert 0.02 < np.mean(abs(differences.mean(0)) > margin) < 0.07


def test_many_issues_within_one_spell_of_weather_tell_nothing():
    block = significance.block_length(3600 * np.arange(100), 3600)
    assert np.isnan(significance.Bootstrap.of([100], block).margin(np.arange(1000.0)))


def test_the_paired_t_test_equals_scipy_s():
    own, rival = np.random.default_rng(0).normal([[0], [0.5]], 1, (2, 9))
    expected = stats.ttest_rel(own, rival, alternative="less").pvalue
    assert significance.paired_t(np.append(own, np.nan), np.append(rival, 1)) == pytest.approx(
        expected
    )
