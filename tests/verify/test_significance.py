import numpy as np
import pytest
from scipy import signal, stats

from wx_jax.verify import significance


def test_draws_stay_in_their_stratum_and_keep_blocks_whole():
    draws = significance.block_draws([12, 20], 3)
    assert draws[:, :12].max() == 11
    assert (draws[:, 12:].min(), draws[:, 12:].max()) == (12, 31)
    assert ((draws[:, 1] - draws[:, 0]) % 12 == 1).all()


def test_blocks_keep_the_interval_honest_when_errors_persist():
    series = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(100, 720)))
    block = significance.block_length(3 * 3600 * np.arange(720), 86400)

    def held(block):
        draws = significance.block_draws([720], block)
        ends = np.array([significance.interval(one[draws].mean(1), 720) for one in series])
        return np.mean((ends[:, 0] < 0) & (ends[:, 1] > 0))

    assert block == 24
    assert held(block) > 0.85 > 0.65 > held(1)


def test_the_paired_t_test_equals_scipy_s():
    own, rival = np.random.default_rng(0).normal([[0], [0.5]], 1, (2, 9))
    expected = stats.ttest_rel(own, rival, alternative="less").pvalue
    assert significance.paired_t(np.append(own, np.nan), np.append(rival, 1)) == pytest.approx(
        expected
    )
