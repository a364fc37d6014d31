import pathlib

import numpy as np
import pytest

import wx_jax as wx
from wx_jax.cli import options
from wx_jax.datasets import catalog
from wx_jax.io import readers


def baseline(data_dir, name, model, protocol=None):
    b = wx.load_dataset(name, data_dir, protocol)
    return wx.backtest([model], b.task, b.obs, b.nwp, folds=b.protocol)


@pytest.mark.parametrize(
    ("name", "model", "issues", "stations", "mae"),
    [
        ("metar57", "persistence", 61, 57, [1.238]),
        pytest.param(
            "cities-usa",
            "yesterday",
            185,
            13,
            [1.468, 2.311, 11.693, 3.221],
            marks=pytest.mark.slow,
        ),
        ("cities-israel", "yesterday", 185, 6, [1.029, 1.247, 7.914, 2.208]),
        ("molene", "persistence", 168, 40, [1.151]),
    ],
)
def test_the_baselines_equal_the_reference(data_dir, name, model, issues, stations, mae):
    result = baseline(data_dir, name, model)
    assert (result.truth.sizes["issue_time"], result.truth.sizes["station"]) == (issues, stations)
    np.testing.assert_allclose(result.scores.query("metric == 'mae'")["value"], mae, atol=0.003)


def test_nantucket(data_dir):
    scores = (
        baseline(data_dir, "metar57", "persistence")
        .by_station.query("station == '00'")
        .set_index("metric")
    )
    np.testing.assert_allclose(scores.loc[["mae", "rmse"], "value"], [1.912, 2.493], atol=0.001)


def test_the_nwp_of_beijing_equals_the_reference(data_dir):
    result = baseline(data_dir, "beijing", "nwp")
    rmse = ((result.forecasts[list(result.truth)] - result.truth) ** 2).mean() ** 0.5
    assert result.truth.sizes["issue_time"] == 13
    np.testing.assert_allclose(rmse.to_dataarray(), [2.044, 3.327, 16.239], atol=0.001)


@pytest.mark.slow
def test_persistence_on_gefcom2012_equals_the_contest_s_benchmark(data_dir):
    result = baseline(data_dir, "gefcom2012", "persistence")
    assert dict(result.truth.sizes) == {"issue_time": 156, "lead": 48, "station": 7}
    assert result.scores.query("metric == 'rmse'")["value"].item() == pytest.approx(
        0.3537, abs=2e-4
    )


@pytest.mark.slow
def test_last_year_s_power_on_gefcom2014_solar_equals_the_contest_s_benchmark(data_dir):
    """That gives the same value at every percentile, so its pinball loss is half of its MAE."""
    result = baseline(data_dir, "gefcom2014-solar", "climatology")
    assert dict(result.truth.sizes) == {"issue_time": 335, "lead": 24, "station": 3}
    assert not result.run["live_obs"]
    power, times = wx.load_dataset("gefcom2014-solar", data_dir).obs["power"], result.truth["time"]
    last_year = power.sel(time=times - np.timedelta64(365, "D")).values
    by_month = abs(result.truth["power"] - last_year).groupby("fold").mean(...) / 2
    assert (len(by_month), by_month.mean().item()) == (11, pytest.approx(0.03842, abs=2e-5))


@pytest.mark.slow
def test_the_raw_ensemble_at_frankfurt_equals_the_reference(data_dir):
    by_lead = baseline(data_dir, "frankfurt", "nwp").by_lead.query("metric == 'raw_crps'")
    np.testing.assert_allclose(by_lead["value"], [0.752, 0.847, 0.856, 0.916, 0.980], atol=0.001)


@pytest.mark.parametrize(("protocol", "crps"), [("seen", 2.344), ("unseen", 2.169)])
def test_the_raw_ensemble_of_uwme_equals_the_reference(data_dir, protocol, crps):
    scores = baseline(data_dir, "uwme", "nwp", protocol).scores
    assert scores.query("metric == 'raw_crps'")["value"].item() == pytest.approx(crps, abs=0.002)


def test_the_checksums_are_those_of_the_published_files(data_dir):
    for source in catalog.SOURCES.values():
        for file, sha256 in source.files.items() if source.url else ():
            assert readers.checksum(pathlib.Path(data_dir, source.folder, file)) == sha256


def test_help_lists_every_set():
    assert options._DATASETS.split(", ") == list(catalog.SOURCES)


def test_a_missing_or_damaged_set_says_how_to_get_it(tmp_path):
    with pytest.raises(wx.InputError, match="wx-jax fetch metar57"):
        wx.load_dataset("metar57", tmp_path)
    (tmp_path / "MS_winds.dat").write_text("<html>")
    with pytest.raises(wx.InputError, match="does not hold metar57"):
        wx.load_dataset("metar57", tmp_path)


def test_a_set_s_own_folder_is_told_only_what_it_lacks(tmp_path):
    *there, last = catalog.SOURCES["cities-usa"].files
    for file in there:
        (tmp_path / file).touch()
    with pytest.raises(wx.InputError, match=f"{tmp_path.name} lacks {last}. Set"):
        wx.load_dataset("cities-usa", tmp_path)
