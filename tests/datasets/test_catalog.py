import pathlib

import numpy as np
import pytest

import wx_jax as wx
from wx_jax.cli import options
from wx_jax.datasets import catalog
from wx_jax.io import readers


def baseline(data_dir, name, model):
    b = wx.load_dataset(name, data_dir)
    return wx.backtest([model], b.task, b.obs, b.nwp, folds=b.protocol)


@pytest.mark.parametrize(
    ("name", "model", "issues", "stations", "mae"),
    [
        ("metar57", "persistence", 61, 57, [1.238]),
        ("cities-usa", "yesterday", 185, 13, [1.468, 2.311, 11.693, 3.221]),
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
