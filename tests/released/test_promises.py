"""What was released keeps working, and what it stored keeps opening."""

import inspect
import json
import pathlib
import shutil

import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import STORABLE
from tests.released import interface, regions
from tests.released.stored import ISSUE
from wx_jax.cli.main import main
from wx_jax.task import DefaultDelay

HERE = pathlib.Path(__file__).parent


def test_nothing_of_the_public_interface_has_gone_and_nothing_came_unnoticed():
    pinned, current = set((HERE / "interface.txt").read_text().splitlines()), set(interface.lines())
    assert not pinned - current, "Users' programs rely on these."
    assert not current - pinned, "If these are to be promises, add them to interface.txt."


def test_every_public_name_has_a_docstring_with_an_example():
    assert not [
        name
        for name, thing in interface.public()
        if "Example:" not in (inspect.getdoc(thing) or "")
    ]


@pytest.fixture(
    scope="module", params=sorted(HERE.glob("format_*.zip")), ids=lambda path: path.stem
)
def stored(request, tmp_path_factory):
    shutil.unpack_archive(request.param, folder := tmp_path_factory.mktemp("stored"))
    return folder


@pytest.mark.parametrize("name", STORABLE)
def test_a_stored_model_forecasts_what_it_did(name, stored):
    if not (stored / "models" / name).exists():
        pytest.skip("The model is newer than this format.")
    obs, nwp, then = (
        xr.load_dataset(stored / f"{file}.nc") for file in ("obs", "nwp", f"{name}_forecast")
    )
    now = wx.load(stored / "models" / name).forecast(obs, nwp, issue_time=ISSUE, quantiles=[0.1])
    xr.testing.assert_allclose(now, then, rtol=1e-3, atol=1e-3)


def test_a_model_of_format_1_reads_files_by_the_rules_of_its_training(tmp_path):
    shutil.unpack_archive(HERE / "format_1.zip", tmp_path)
    obs, nwp, then = (
        xr.load_dataset(tmp_path / f"{name}.nc") for name in ("obs", "nwp", "blend_forecast")
    )
    table = obs.to_dataframe()[list(obs)].reset_index().rename(columns={"time": "Start time"})
    table.to_csv(tmp_path / "obs.csv", index=False)
    moved = wx.read_observations(tmp_path / "obs.csv")
    assert moved["time"][0] > obs["time"][0]
    now = wx.load(tmp_path / "models/blend").forecast(moved, nwp, issue_time=ISSUE, quantiles=[0.1])
    xr.testing.assert_allclose(now, then, rtol=1e-3, atol=1e-3)


def test_a_stored_model_s_default_delay_still_yields_to_a_recorded_one(stored):
    assert isinstance(wx.load(stored / "models/nwp").task.nwp_delay, DefaultDelay)


def test_a_stored_backtest_opens_whole(stored):
    result = wx.load_backtest(stored / "backtest")
    miss = (result.forecasts.sel(model="stdr") - result.truth)["wind_speed"]
    rmse = result.scores.set_index(["model", "variable", "metric"])["value"][
        "stdr", "wind_speed", "rmse"
    ]
    assert rmse == pytest.approx(np.sqrt((miss**2).mean()).item(), rel=1e-4)
    assert "station_graph" in result.learned["stdr"]
    assert all(map(len, (result.by_lead, result.by_station, result.by_fold, result.comparison)))


def test_a_stored_sweep_s_winner_trains(stored):
    assert (
        main(
            [
                "train",
                f"--flagfile={stored}/sweep/best.flags",
                f"--obs={stored}/obs.nc",
                f"--out={stored}/winner",
            ]
        )
        == 0
    )


def test_a_backtest_from_a_newer_release_is_refused(stored, tmp_path):
    shutil.copytree(stored / "backtest", tmp_path / "run")
    (tmp_path / "run/run.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(wx.InputError, match="format version 99"):
        wx.load_backtest(tmp_path / "run")


@pytest.mark.parametrize("archive", sorted(HERE.glob("regions_*.zip")), ids=lambda path: path.stem)
def test_what_was_stored_by_regions_opens_whole(archive, tmp_path):
    shutil.unpack_archive(archive, tmp_path)
    obs, nwp, then = (xr.load_dataset(tmp_path / f"{n}.nc") for n in ("obs", "nwp", "forecast"))
    now = regions.issued(wx.load(tmp_path / "model"), obs, nwp)
    xr.testing.assert_allclose(now, then, rtol=1e-3, atol=1e-3)
    result = wx.load_backtest(tmp_path / "backtest")
    miss = (result.forecasts.sel(model="emos") - result.truth)["wind_speed"]
    assert miss.count(["issue_time", "lead"]).values.astype(bool).tolist() == [True] * 6
    rmse = result.scores.set_index("metric")["value"]["rmse"]
    assert rmse == pytest.approx(np.sqrt((miss**2).mean()).item(), rel=1e-4)
