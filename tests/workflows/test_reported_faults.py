"""Faults that users have reported of other forecasting libraries, each from a file to the result."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from tests.cases import ISSUE, SMALL, TASK
from tests.io.arrays.test_cf import polar, through_a_file
from tests.io.files import read
from wx_jax.cli.main import main
from wx_jax.data import canonical


@pytest.fixture(scope="module")
def table(simulated):
    return canonical.to_frame(
        simulated[0][["wind_speed", "wind_direction"]].reset_coords(drop=True)
    )


@pytest.fixture(scope="module")
def model(table, tmp_path_factory):
    return fit(saved(tmp_path_factory.mktemp("faults"), table))


def saved(folder, table, **hints):
    return read(folder, table.to_csv(index=False), **hints)


def fit(obs):
    return wx.fit("blend", TASK, obs, settings=SMALL["blend"])


def converted(folder, text, *flags):
    (folder / "in.csv").write_text(text)
    assert main(["convert", f"--obs={folder}/in.csv", f"--out={folder}/out.csv", *flags]) == 0
    return pd.read_csv(folder / "out.csv")


def test_absent_rows_equal_empty_ones(model, table, tmp_path):
    gap = table["time"].between("2020-02-25T07", "2020-02-25T09")
    empty = table.assign(
        **{name: table[name].mask(gap) for name in ("wind_speed", "wind_direction")}
    )
    xr.testing.assert_equal(
        *(model.forecast(saved(tmp_path, t), issue_time=ISSUE) for t in (table[~gap], empty))
    )


def test_no_hour_is_lost_or_doubled_at_a_clock_change(tmp_path):
    year = pd.date_range("2021-01-01", "2022-01-01", freq="h", tz="America/New_York")
    rows = "".join(f"{time:%m/%d/%Y %H:%M},{number}\n" for number, time in enumerate(year))
    out = converted(tmp_path, f"Time,power\n{rows}", "--timezone=America/New_York", "--step=1h")
    assert out["power"].tolist() == list(range(8761))
    assert out["time"].iloc[[0, -1]].tolist() == ["2021-01-01T05:00:00Z", "2022-01-01T05:00:00Z"]


def test_a_zone_at_a_half_hour_keeps_its_half_hour(table, tmp_path):
    obs = saved(tmp_path, table, timezone="Asia/Kolkata")
    forecast = wx.fit("persistence", wx.Task(step="1h"), obs).forecast(
        obs, issue_time="2020-02-25T11:00+05:30"
    )
    assert forecast["time"][0, 0] == np.datetime64("2020-02-25T06:30")
    np.testing.assert_allclose(
        forecast["wind_speed"][0, 0], table["wind_speed"][table["time"] == ISSUE], rtol=1e-5
    )


@pytest.mark.slow
def test_scaling_is_not_fitted_on_the_test_period(table, tmp_path):
    stormy = table.assign(wind_speed=table["wind_speed"] * np.where(table["time"] > ISSUE, 2, 1))
    plain, changed = (
        wx.backtest(
            "blend", TASK, saved(tmp_path, t), folds=1, test_span="10d", settings=SMALL["blend"]
        ).forecasts.sel(issue_time=slice(ISSUE))
        for t in (table, stormy)
    )
    assert plain.sizes["issue_time"] > 10
    xr.testing.assert_equal(plain, changed)


@pytest.mark.parametrize("value", [3.0, np.nan])
def test_a_constant_or_empty_station_gives_no_nan(table, tmp_path, value):
    obs = saved(
        tmp_path,
        table.assign(wind_speed=table["wind_speed"].mask(table["station"] == "simulated_2", value)),
    )
    assert np.isfinite(fit(obs).forecast(obs, issue_time=ISSUE)["wind_speed_quantiles"]).all()


def test_an_unseen_station_is_not_given_another_s_scale(model, table, tmp_path):
    with pytest.raises(wx.InputError, match="Unknown station new"):
        model.forecast(saved(tmp_path, table.replace({"station": {"simulated_2": "new"}})))


def test_the_order_of_rows_and_stations_does_not_matter(model, table, tmp_path):
    obs = saved(
        tmp_path, table.sample(frac=1, random_state=0).sort_values("station", ascending=False)
    )
    xr.testing.assert_equal(
        fit(obs).forecast(obs, issue_time=ISSUE), model.forecast(table, issue_time=ISSUE)
    )


def test_a_saved_model_keeps_its_scaling(model, table, tmp_path):
    model.save(tmp_path / "model")
    last_day = saved(tmp_path, table[table["time"] > "2020-02-24"])
    xr.testing.assert_allclose(
        wx.load(tmp_path / "model").forecast(last_day, issue_time=ISSUE),
        model.forecast(table, issue_time=ISSUE),
        atol=1e-3,
    )


def test_quantiles_do_not_cross(model, table):
    forecast = model.forecast(
        table, issue_time=ISSUE, quantiles=[level / 100 for level in range(1, 100)]
    )
    assert (forecast["wind_speed_quantiles"].diff("quantile") >= 0).all()


def test_350_and_10_degrees_average_to_north(tmp_path):
    text = "time,wind_speed,wind_direction,wd_80m\n2020-01-01T00:30,5,350,340\n2020-01-01T01:00,5,10,30\n"
    (row,) = converted(tmp_path, text, "--step=1h").itertuples()
    assert (row.wind_speed, (row.wind_direction + 1) % 360, row.wd_80m) == pytest.approx(
        (5, 1, 5), abs=1e-3
    )


def test_a_calm_has_no_direction_and_zeros_are_values(tmp_path):
    text = "time,wind_speed,wind_direction,temperature,power\n2020-01-01T00:00,0,270,0,0\n2020-01-01T01:00,2,0,0,0\n"
    out = converted(tmp_path, text)[["wind_speed", "wind_direction", "temperature", "power"]]
    np.testing.assert_array_equal(out, [[0, np.nan, 0, 0], [2, 0, 0, 0]])


def test_grid_relative_winds_are_not_taken_as_east_and_north(tmp_path):
    nwp = through_a_file(tmp_path, polar(standard_name="{}_wind"), {"A": (55, 30)})
    assert (nwp["wind_u"][0].item(), nwp["wind_v"][0].item()) == pytest.approx((8.66, -5), abs=0.02)
