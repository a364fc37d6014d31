"""A backtest's baselines are those that a sceptic would accept, and its figures are whole."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from wx_jax.report import text, verdict


def noise(days, stations=12, step="h", seed=0):
    times = pd.date_range(
        "2020-01-01", pd.Timestamp("2020-01-01") + pd.Timedelta(days=days), freq=step
    )
    values = np.random.default_rng(seed).normal(size=(len(times), stations))
    return xr.DataArray(values, {"time": times, "station": [f"s{n:02}" for n in range(stations)]})


def score(result, model, metric, variable="x"):
    return result.scores.set_index(["model", "variable", "metric"])["value"][
        model, variable, metric
    ]


def excess_of_climatology(signal, chance, **task):
    """Its RMSE over that of a forecast that knows the `signal`."""
    obs = (signal + chance).transpose("time", ...).to_dataset(name="x")
    result = wx.backtest(["climatology"], wx.Task(["x"], **task), obs, folds=1)
    best = np.sqrt((chance.sel(time=result.truth["time"]) ** 2).mean())
    return score(result, "climatology", "rmse") / best.item() - 1


def test_climatology_learns_nothing_from_noise():
    assert excess_of_climatology(0, noise(60)) < 0.001


def test_climatology_keeps_a_daily_cycle_and_a_small_station_beside_large_ones():
    chance = noise(60)
    sizes = xr.DataArray([0.01, *[100] * 11], {"station": chance["station"]})
    signal = 5 + 3 * np.sin(2 * np.pi * chance["time"].dt.hour / 24)
    assert excess_of_climatology(signal, chance) < 0.02
    obs = ((signal + chance) * sizes).to_dataset(name="x")
    result = wx.backtest(["climatology"], wx.Task(["x"]), obs, folds=1)
    assert result.by_station.query("station == 's00' and metric == 'rmse'")["value"].item() < 0.0105


def test_climatology_knows_the_seasons_of_a_long_record():
    chance = noise(1500, 3, "D")
    signal = 3 * np.sin(2 * np.pi * chance["time"].dt.dayofyear / 365)
    assert excess_of_climatology(signal, chance, history=3, horizon=2) < 0.1


@pytest.mark.slow
def test_pure_noise_is_seldom_called_skill():
    called = []
    for seed in range(8):
        obs = noise(60, seed=seed).to_dataset(name="x")
        result = wx.backtest(
            ["climatology", "blend"], wx.Task(["x"], issue_hours=[0]), obs, folds=1
        )
        ((_, words),) = verdict.sentences(result.scores, result.comparison)
        called.append("blend is best" in words)
    assert sum(called) <= 1


def test_the_nwp_is_scored_for_each_target_that_it_has(simulated, tmp_path):
    obs = simulated[0][["temperature"]].assign(load=simulated[0]["humidity"].drop_attrs())
    nwp, task = simulated[1][["temperature"]], wx.Task(["temperature", "load"], 6, 6)
    decisions = wx.Decisions({"temperature": 3, "load": 70})
    both = wx.backtest(["baselines"], task, obs, nwp, decisions=decisions, out=tmp_path / "run")
    alone = wx.backtest(["nwp"], wx.Task(["temperature"], 6, 6), obs, nwp)
    assert score(both, "nwp", "rmse", "temperature") == pytest.approx(
        score(alone, "nwp", "rmse", "temperature")
    )
    scored = set(both.scores.query("model == 'nwp'")["variable"])
    assert scored == {"temperature", "p_temperature_above_3"}
    assert "The NWP has no forecast of load" in text.backtest(
        both.scores, both.comparison, both.run
    )
    issued = both.forecasts.sel(model="persistence", drop=True)
    checked = wx.verify_forecasts(issued, obs, nwp)
    assert set(checked.scores.query("model == 'nwp'")["variable"]) == scored


@pytest.mark.parametrize(
    ("mean", "spread"), [("temperature", "temperature_spread"), ("t2m", "t2m_sd")]
)
def test_a_mean_and_a_spread_are_an_ensemble(mean, spread, tmp_path):
    chance, forecast = noise(120, 2), 10 + 4 * noise(120, 2, seed=1)
    deviation = xr.where(noise(120, 2, seed=2) > 0, 3, 0.3)
    obs = (forecast + deviation * chance).to_dataset(name="temperature")
    xr.Dataset({mean: forecast, spread: deviation}).to_dataframe().to_csv(tmp_path / "nwp.csv")
    task = wx.Task(["temperature"], 3, 3, quality_control=False)
    result = wx.backtest(["nwp", "emos"], task, obs, wx.read_nwp(tmp_path / "nwp.csv"), folds=1)
    quantiles = result.forecasts["temperature_quantiles"].sel(model="emos")
    width = quantiles.sel(quantile=0.95) - quantiles.sel(quantile=0.05)
    is_wide = deviation.sel(time=result.truth["time"]) > 1
    widths = [width.where(is_wide == wide).mean() for wide in (False, True)]
    np.testing.assert_allclose(widths, [1.0, 9.9], rtol=0.12)
    exact = deviation.mean().item() / np.sqrt(np.pi)
    assert score(result, "nwp", "raw_crps", "temperature") == pytest.approx(exact, rel=0.07)


def test_observations_that_are_given_as_the_nwp_draw_a_warning(simulated):
    obs = simulated[0][["temperature"]]
    with pytest.warns(wx.DataWarning, match="temperature equals the observations"):
        wx.backtest(["nwp"], wx.Task(["temperature"]), obs, obs, folds=1)


def test_nights_do_not_count_toward_an_interval_s_coverage():
    chance = noise(45, 1)
    sun = np.sin(2 * np.pi * (chance["time"].dt.hour - 6) / 24).clip(0).round(6)
    is_late = chance["time"] > np.datetime64("2020-01-31")
    obs = (500 * sun * (1 + chance * xr.where(is_late, 0.2, 0.05))).to_dataset(name="ghi")
    result = wx.backtest(["climatology"], wx.Task(["ghi"]), obs, folds=1, test_start="2020-02-01")
    truth, quantiles = result.truth["ghi"], result.forecasts["ghi_quantiles"]
    inside = (quantiles.sel(quantile=0.05) <= truth) & (truth <= quantiles.sel(quantile=0.95))
    by_day = inside.where(truth > 0).mean().item()
    assert by_day < 0.5
    assert score(result, "climatology", "coverage90", "ghi") == pytest.approx(by_day, abs=0.07)


@pytest.mark.parametrize(("span", "last"), [(None, "2020-03-01"), ("5d", "2020-02-11")])
def test_a_test_may_be_named_by_its_first_day(span, last):
    obs, task = noise(60, 1).to_dataset(name="x"), wx.Task(["x"], 1, 1)
    result = wx.backtest(
        ["persistence"], task, obs, folds=2, test_span=span, test_start="2020-02-01"
    )
    first, newest = result.truth["time"].values[[0, -1], 0]
    assert first == np.datetime64("2020-02-01")
    assert abs(newest - np.datetime64(last)) <= np.timedelta64(1, "h")
    with pytest.raises(wx.InputError, match="must lie within the data"):
        wx.backtest(["persistence"], task, obs, test_start="2021-02-01")


@pytest.mark.parametrize("is_older", [False, True])
@pytest.mark.parametrize("name", ["scores", "by_station"])
def test_a_table_that_is_cut_short_is_damage(name, is_older, tmp_path):
    wx.backtest(["baselines"], wx.Task(["x"]), noise(30, 2).to_dataset(name="x"), out=tmp_path)
    if is_older:
        (tmp_path / "lines.json").unlink()
    wx.load_backtest(tmp_path)
    lines = (tmp_path / f"{name}.csv").read_text().splitlines(keepends=True)
    (tmp_path / f"{name}.csv").write_text("".join(lines[:16]))
    with pytest.raises(wx.InputError, match=f"damaged.*{name}.csv"):
        wx.load_backtest(tmp_path)
