"""The means of `nwp` and `yesterday` are the same by regions, so their scores must be too."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import TASK
from tests.regions.network import SIZE, regions_of, simulated, trained, warnings_of
from wx_jax.data import forecasts
from wx_jax.regions import survey
from wx_jax.storage import backtest_folder
from wx_jax.verify import splits
from wx_jax.workflows import folds

MODELS = ["nwp", "yesterday"]
OF_THE_MEAN = ["rmse", "mae", "bias", "rrse", "nrmse", "mape", "skill", "amae"]
TABLES = ("scores", "by_lead", "by_station", "by_fold", "comparison")


def assert_same_scores(by_regions, plain, models=MODELS, metrics=OF_THE_MEAN):
    for name in TABLES:
        ours, theirs = (
            table[table["metric"].isin(metrics) & table["model"].isin(models)].reset_index(
                drop=True
            )
            for table in (getattr(by_regions, name), getattr(plain, name))
        )
        assert len(ours)
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9, obj=name)
    xr.testing.assert_equal(by_regions.truth, plain.truth)
    assert by_regions.run["masked_truth"] == plain.run["masked_truth"]


@pytest.mark.slow
def test_the_scores_merge_exactly_though_a_region_is_out_for_a_week():
    obs, nwp = simulated()
    is_out = obs["station"].isin(regions_of(trained())[0].stations)
    obs = obs.where(~is_out | ~obs["time"].dt.dayofyear.isin(range(45, 52)))
    obs["wind_speed"][-30, :] = 300
    plain, by_regions = (
        wx.backtest(["nwp"], TASK, obs, nwp, folds=2, stations_per_region=size)
        for size in (None, SIZE)
    )
    assert plain.run["masked_truth"]["wind_speed"]["masked"] == 12
    for name in TABLES[:-1]:
        ours, theirs = (
            getattr(one, name).query("metric in @OF_THE_MEAN") for one in (by_regions, plain)
        )
        pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9)
    assert by_regions.run["masked_truth"] == plain.run["masked_truth"]


@pytest.mark.parametrize(
    "average_over", [(), pytest.param(("station", "fold"), marks=pytest.mark.slow)]
)
def test_every_table_is_that_of_one_fit(average_over):
    day = 86400
    start = 1_577_836_800
    train, test = (
        splits.Span(start, start + 40 * day),
        splits.Span(start + 40 * day, start + 60 * day),
    )
    protocol = splits.Protocol((splits.Fold(train, test),), average_over)
    plain, by_regions = (
        wx.backtest(MODELS, TASK, *simulated(), folds=protocol, stations_per_region=size)
        for size in (None, SIZE)
    )
    assert_same_scores(by_regions, plain)
    keys = ["model", "variable", "diagnostic", "group", "cases"]
    ours, theirs = (
        one.diagnostics.query("~group.str.contains('third')") for one in (by_regions, plain)
    )
    pd.testing.assert_frame_equal(ours[keys], theirs[keys])


def test_the_intervals_scores_are_those_of_the_joined_forecasts():
    result = wx.backtest(["nwp"], TASK, *simulated(), folds=1, stations_per_region=SIZE)
    quantiles, truth = result.forecasts["wind_u_quantiles"].sel(model="nwp"), result.truth["wind_u"]
    miss = truth - quantiles
    pinball = np.maximum(miss * miss["quantile"], miss * (miss["quantile"] - 1)).mean()
    scores = result.scores.query("variable == 'wind_u'").set_index("metric")["value"]
    assert scores["pinball"] == pytest.approx(pinball.item(), rel=1e-5)
    of_halves = result.diagnostics.query("variable == 'wind_u' and group in ('day', 'night')")
    covered = np.average(of_halves["observed"], weights=of_halves["cases"])
    assert covered == pytest.approx(scores["coverage90"])


@pytest.mark.slow
def test_held_out_stations_are_the_same_by_regions():
    options = {"folds": 1, "hold_out_stations": 0.2}
    plain, by_regions = (
        wx.backtest(["nwp"], TASK, *simulated(), **options, stations_per_region=size)
        for size in (None, SIZE)
    )
    xr.testing.assert_equal(by_regions.truth, plain.truth)
    xr.testing.assert_allclose(by_regions.forecasts["wind_u"], plain.forecasts["wind_u"])


@pytest.mark.slow
def test_a_backtest_resumes_and_large_results_stay_on_the_disk(tmp_path, monkeypatch):
    def run(**options):
        return wx.backtest(MODELS, TASK, *simulated(), folds=1, stations_per_region=SIZE, **options)

    expected, runs, scored = run(), [], folds.scored

    def failing_at_the_third(*arguments):
        runs.append(None)
        if len(runs) == 3:
            raise KeyboardInterrupt
        return scored(*arguments)

    monkeypatch.setattr(folds, "scored", failing_at_the_third)
    monkeypatch.setattr(backtest_folder, "_MAX_LOADED_BYTES", 0)
    monkeypatch.setattr(forecasts, "_BLOCK_BYTES", 2**17)
    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path / "run")
    resumed = run(out=tmp_path / "run")
    assert len(runs) == 4
    for result in (resumed, wx.load_backtest(tmp_path / "run")):
        assert not result.forecasts["wind_u"].variable._in_memory
        xr.testing.assert_equal(result.forecasts, expected.forecasts)
    pd.testing.assert_frame_equal(resumed.scores, expected.scores)
    assert "in each of 3 regions" in (tmp_path / "run/report.html").read_text("utf-8")


@pytest.fixture(scope="module")
def archive():
    times = pd.date_range("2020-02-01T11:00", "2020-02-27T11:00")
    gale = wx.Decisions(exceed={"wind_speed": 5})
    return trained().forecast(*simulated(), issue_time=times, decisions=gale)


@pytest.mark.slow
def test_an_archive_is_verified_by_regions_as_it_is_at_once(archive):
    """One day's forecast reached a single station."""
    patchy = [archive.isel(issue_time=slice(1, None)), archive.isel(issue_time=[0], station=[4])]
    plain = wx.verify_forecasts(patchy, *simulated(), task=TASK)
    by_regions = wx.verify_forecasts(patchy, *simulated(), model=trained())
    assert by_regions.run["regions"] == 3
    assert_same_scores(by_regions, plain, ["issued", "nwp"], ["rmse", "bias", "amae"])
    ours, theirs = (one.scores.query("model == 'issued'") for one in (by_regions, plain))
    pd.testing.assert_frame_equal(ours, theirs, rtol=1e-9)
    assert by_regions.run["health"][0] == "wind_speed: as expected in 3 of 3 regions."


@pytest.mark.slow
def test_verify_names_the_region_that_has_grown_worse(archive, tmp_path):
    obs, nwp = simulated()
    station = regions_of(trained())[1].own[0]
    worse = archive.assign(wind_speed=archive["wind_speed"] + 8 * (archive["station"] == station))
    options = {"model": trained(), "out": tmp_path / "verified"}
    result, said = warnings_of(wx.verify_forecasts, worse, obs, nwp, **options)
    (warning,) = (words for words in said if "clearly worse" in words)
    assert warning.startswith(f"wind_speed: as expected in 2 of 3 regions. In that of {station},")
    xr.testing.assert_equal(wx.load_backtest(tmp_path / "verified").truth, result.truth)


@pytest.mark.slow
def test_a_day_that_one_station_reported_is_verified_without_a_model_or_any_wind():
    obs = simulated()[0][["temperature"]]
    model = wx.fit("yesterday", wx.Task(["temperature"], history="24h", horizon="4h"), obs)
    archive = model.forecast(obs, issue_time=pd.date_range("2020-02-01T11:00", "2020-02-27T11:00"))
    is_out = obs["time"].dt.day.isin(range(10, 20))
    for station in obs["station"].values[[1, 6]]:
        patchy = obs.where(~is_out | (obs["station"] == station))
        plain, by_regions = (
            wx.verify_forecasts(archive, patchy, stations_per_region=size) for size in (None, 2)
        )
        assert_same_scores(by_regions, plain, ["issued"], ["rmse"])


def test_mistakes_are_refused_before_the_data_is_gone_through(monkeypatch, tmp_path):
    monkeypatch.delattr(survey, "take")
    with pytest.raises(wx.InputError, match="Unknown model 'mos'"):
        wx.backtest(["baselines", "mos"], TASK, *simulated(), stations_per_region=SIZE)
    (tmp_path / "notes.txt").touch()
    with pytest.raises(wx.InputError, match="is no backtest folder"):
        wx.backtest(MODELS, TASK, *simulated(), stations_per_region=SIZE, out=tmp_path)
