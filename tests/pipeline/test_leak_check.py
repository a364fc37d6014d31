"""A backtest refuses models that read ahead, and accepts those that do not."""

import dataclasses

import numpy as np
import pytest

import wx_jax as wx
from tests.cases import TASK, without_run_times
from wx_jax import extend
from wx_jax.data import alignment
from wx_jax.models import registry
from wx_jax.pipeline import leak_check


@dataclasses.dataclass(frozen=True)
class Config:
    unused: float = 0.0


def newest(layout, panel, issues):
    return np.repeat(panel.obs[issues][:, None][..., layout.target_columns], layout.horizon, 1)


def truth(layout, panel, issues):
    return panel.obs[layout.future(issues)][..., layout.target_columns]


def one_step_ahead(layout, panel, issues):
    return newest(layout, panel, issues + 1)


def a_hint_of_the_truth(layout, panel, issues):
    return newest(layout, panel, issues) + 0.01 * truth(layout, panel, issues)


def whether_it_will_be_observed(layout, panel, issues):
    observed = panel.observed[layout.future(issues)][..., layout.target_columns]
    return newest(layout, panel, issues) * observed


def normalised_over_the_batch(layout, panel, issues):
    values = newest(layout, panel, issues)
    return values - values.mean(0)


def published_run(layout, panel, issues):
    return panel.nwp[layout.future(panel.nwp_row[issues])][..., layout.nwp_columns]


def unpublished_run(layout, panel, issues):
    return panel.nwp[panel.nwp_row[layout.future(issues)]][..., layout.nwp_columns]


def later_site_wind(layout, panel, issues):
    return np.nan_to_num(panel.site_wind[layout.future(issues)])


def with_random_noise(layout, panel, issues):
    values = newest(layout, panel, issues)
    return values + NOISE.normal(0, 0.01, values.shape)


def truth_with_random_noise(layout, panel, issues):
    values = truth(layout, panel, issues)
    return values + NOISE.normal(0, 0.01, values.shape)


NOISE = np.random.default_rng(0)


@pytest.fixture
def register(monkeypatch):
    monkeypatch.setattr(registry, "_added", {})

    def register(mean, spread=None):
        def predict(config, weights, inputs, issues):
            given = inputs.layout, inputs.panel, issues
            return extend.Prediction(
                mean(*given)[None], spread=spread and 1 + np.abs(spread(*given))[None]
            )

        def fit(config, problem):
            return extend.Fit(extend.Weights({}, {}))

        extend.register("mine", extend.Model(Config, fit, predict, learns=False, reads_sites=True))

    return register


def backtest(simulated, **options):
    return wx.backtest(["mine"], TASK, *simulated, folds=1, test_span="3d", **options)


@pytest.mark.parametrize(
    "cheat",
    [
        truth,
        one_step_ahead,
        a_hint_of_the_truth,
        whether_it_will_be_observed,
        normalised_over_the_batch,
        unpublished_run,
        later_site_wind,
        truth_with_random_noise,
    ],
)
def test_a_model_that_reads_ahead_is_refused(cheat, register, simulated, tmp_path):
    register(cheat)
    task = dataclasses.replace(TASK, issue_hours=())
    with pytest.raises(wx.InputError, match="mine reads later data"):
        wx.backtest(["mine"], task, *simulated, folds=1, test_span="3d", out=tmp_path / "run")
    assert not list(tmp_path.iterdir())


def test_an_nwp_without_run_times_may_be_read_up_to_the_horizon_and_no_further(register, simulated):
    def one_row_further(layout, panel, issues):
        return panel.nwp[layout.future(panel.nwp_row[issues]) + 1][..., layout.nwp_columns]

    series = simulated[0], without_run_times(simulated[1])
    register(published_run)
    assert len(backtest(series).scores)
    register(one_row_further)
    with pytest.raises(wx.InputError, match="mine reads later data"):
        backtest(series)


def test_a_spread_that_reads_ahead_is_refused(register, simulated):
    register(newest, spread=truth)
    with pytest.raises(wx.InputError, match="mine reads later data"):
        backtest(simulated)


def test_a_sweep_refuses_it_too(register, simulated):
    register(truth)
    with pytest.raises(wx.InputError, match="mine reads later data"):
        wx.sweep("mine", TASK, *simulated, vary={"unused": [0.0]})


@pytest.mark.parametrize("honest", [newest, published_run, with_random_noise])
def test_an_honest_model_is_scored(honest, register, simulated):
    register(honest)
    assert backtest(simulated).scores.query("metric == 'rmse'")["value"].min() > 0.1


def test_exactly_what_was_unknown_is_changed(simulated):
    obs, nwp = simulated
    data = alignment.for_training(TASK, obs, nwp)
    row = 500
    now = np.datetime64(int(data.times[row]), "s")
    published = nwp["run_time"] + np.timedelta64(6, "h") <= now
    other_runs = alignment.for_training(TASK, obs, nwp.where(published, nwp / 2))
    first_later_row = np.flatnonzero(np.nan_to_num(other_runs.nwp() - data.nwp()).any((1, 2)))[0]

    changed = leak_check.with_other_future(data, row)
    np.testing.assert_array_equal(changed.obs[: row + 1], data.obs[: row + 1])
    np.testing.assert_array_equal(
        changed.nwp()[: data.nwp_row[row] + 5], data.nwp()[: data.nwp_row[row] + 5]
    )
    assert not (changed.obs[row + 1 :] == data.obs[row + 1 :]).any()
    assert not (changed.nwp()[first_later_row:] == data.nwp()[first_later_row:]).any()
