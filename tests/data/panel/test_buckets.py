"""A little more or less data compiles nothing, and the padding that brings that about changes nothing."""

import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import TASK, slow_unless, train
from wx_jax.data import alignment
from wx_jax.data.panel import buckets
from wx_jax.profiling.timer import Timer

MODELS = slow_unless(
    ["blend"], ["blend", "mhstn", "dpi", "dlstf", "histgnn", "stdr", "mrstk", "mlp"]
)
# No size passes a power of two between them. The first is the usual, which other tests compile too.
DAYS, FEWER_DAYS = 60, 57


def forecast(name, days):
    obs, nwp = wx.simulate(3, f"{days}d")
    return train(name, obs, nwp).forecast(obs, nwp)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_a_record_of_another_length_compiles_nothing(name):
    forecast(name, DAYS)
    (timer := Timer()).measure(lambda: forecast(name, FEWER_DAYS))
    assert timer.compilations == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["blend", "mhstn", "dpi", "dlstf", "stdr"])
def test_results_do_not_depend_on_the_padding(name, monkeypatch):
    padded = forecast(name, DAYS)
    monkeypatch.setattr(buckets, "capacity", lambda count, total_bytes=0: count)
    xr.testing.assert_allclose(forecast(name, DAYS)["wind_u"], padded["wind_u"], atol=1e-3)


@pytest.mark.parametrize("one_long_run", [False, True])
def test_padded_runs_give_the_same_nwp_up_to_the_last_time(one_long_run, simulated):
    obs, nwp = simulated
    data = alignment.for_training(TASK, obs, obs if one_long_run else nwp)
    padded, issues = buckets.padded_runs(data.runs), np.arange(len(data.times))
    assert padded.sources[0].values.size > data.runs.sources[0].values.size
    leads = np.arange(1 - data.layout.history, data.layout.horizon + data.layout.lookahead + 1)
    for earlier in (0, 1):
        expected = data.runs.at(issues, leads, earlier=earlier)
        np.testing.assert_array_equal(padded.at(issues, leads, earlier=earlier), expected)
    np.testing.assert_array_equal(padded.age(issues, leads), data.runs.age(issues, leads))


def test_a_large_table_is_not_copied():
    table = np.zeros((1000, 2**14), np.float32)
    assert buckets.padded(table) is table
    assert buckets.padded(table[:, :8]).shape == (1024, 8)
