"""An NWP's running totals become each period's own amount, and nothing else does."""

import pathlib

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from wx_jax.cli.main import main
from wx_jax.data import regular
from wx_jax.data.nwp import selection
from wx_jax.data.nwp import totals as totals_of_nwp
from wx_jax.data.stages import standardizing

HOURS = np.arange(1, 25)
SUN = 600 * np.sin(np.pi * (HOURS - 5) / 14).clip(0)
RAIN = np.random.default_rng(0).exponential(2, (10, 24)) * (HOURS % 5 < 3)


def per_period(nwp, rules):
    return totals_of_nwp.per_period(standardizing.in_standard_units(nwp, rules), rules)


def runs(**by_run):
    count = len(next(iter(by_run.values())))
    coords = {
        "run_time": pd.date_range("2022-06-01", periods=count),
        "lead": HOURS.astype("m8[h]"),
    }
    return xr.Dataset({name: (list(coords), np.array(own)) for name, own in by_run.items()}, coords)


def series(nwp):
    times = (nwp["run_time"] + nwp["lead"]).values.ravel()
    return xr.Dataset({name: ("time", nwp[name].values.ravel()) for name in nwp}, {"time": times})


def test_ecmwf_s_rounded_totals_without_units(tmp_path):
    dip = (HOURS > 19) * (HOURS % 2)
    rain = [0.002 * (HOURS >= 9) - 4e-6 * dip, 4e-6 * (HOURS % 2)]
    nwp = runs(
        ssrd=[3600 * SUN.cumsum() - 512 * dip] * 2,
        strd=[3600 * 300 * HOURS] * 2,
        tp=rain,
        sp=[94500 + 10 * HOURS] * 2,
    )
    table = nwp.to_dataframe().reset_index()
    table.assign(lead=np.tile(HOURS, 2)).to_csv(tmp_path / "in.csv", index=False)
    assert (
        main(["convert", f"--nwp={tmp_path}/in.csv", "--step=1h", f"--out={tmp_path}/a.csv"]) == 0
    )
    first = pd.read_csv(tmp_path / "a.csv")[:24]
    np.testing.assert_allclose(first["ssrd"], SUN, atol=0.01)
    np.testing.assert_allclose(first["strd"], 300, atol=0.01)
    np.testing.assert_allclose(first["tp"], 2 * (HOURS == 9), atol=1e-6)
    assert first["pressure"][9] == pytest.approx(946)


@pytest.mark.parametrize("form", [series, lambda nwp: nwp])
@pytest.mark.parametrize("hours", [6, 12, 24])
def test_totals_that_start_again_and_again(hours, form):
    totals = RAIN.reshape(-1, hours).cumsum(1).reshape(RAIN.shape)
    found = regular.nwp(form(runs(rain=totals)), wx.Task())["rain"]
    np.testing.assert_allclose(found.values.ravel(), RAIN.ravel(), atol=1e-4)


@pytest.mark.parametrize("form", [series, lambda nwp: nwp])
@pytest.mark.parametrize("hours", [1, 3, 6])
def test_amounts_stay_as_they_are(hours, form):
    nwp = form(runs(tp=RAIN, ssrd=[3600 * SUN] * 10).isel(lead=slice(hours - 1, None, hours)))
    rules = selection.infer_rules(nwp, {})
    assert not rules["tp"].accumulated and not rules["ssrd"].accumulated
    assert (rules["tp"].assumed_unit, rules["ssrd"].assumed_unit) == ("", "J m-2")


def test_training_decides_how_a_single_run_is_read():
    rules = list(selection.infer_rules(runs(tp=RAIN.cumsum(1) / 5000), {}).values())
    drizzle = runs(tp=[1e-4 * (HOURS >= 3) - 4e-6 * (HOURS == 9)])
    found = per_period(drizzle, rules)["tp"]
    np.testing.assert_allclose(found[0], 0.1 * (HOURS == 3), atol=1e-6)
    with pytest.raises(wx.InputError, match="was a running total in training"):
        per_period(runs(tp=RAIN[:1]), rules)


@pytest.mark.parametrize("has_run_times", [True, False])
def test_the_real_totals_of_gefcom2014(has_run_times, data_dir):
    table = pd.read_csv(pathlib.Path(data_dir, "gefcom2014-solar/predictors1.csv"))
    table = table.sort_values(["ZONEID", "TIMESTAMP"])
    given = table.rename(columns={"ZONEID": "station"}).filter(regex="station|VAR(169|17.|228)")
    given["time"] = pd.to_datetime(table["TIMESTAMP"])
    run_time = (given["time"] - pd.Timedelta("1h")).dt.floor("D")
    found = regular.nwp(given.assign(run_time=run_time) if has_run_times else given, wx.Task())
    for name, factor in {
        "VAR169": 1 / 3600,
        "VAR175": 1 / 3600,
        "VAR178": 1 / 3600,
        "VAR228": 1000,
    }.items():
        hourly = given.groupby(["station", run_time])[name].diff().fillna(given[name]).clip(0)
        by_station = found[name].transpose("station", ...).values.ravel()
        np.testing.assert_allclose(
            by_station, factor * hourly, atol=1000 / 3600 if factor < 1 else 0.01
        )
