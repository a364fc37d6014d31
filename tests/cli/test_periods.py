"""Sums, maxima, angles, period starts, days and gusts, from a user's files to the canonical form."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from wx_jax.cli.main import main

NAN = np.nan


@pytest.fixture
def convert(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def convert(text, *flags, option="obs"):
        (tmp_path / "in.csv").write_text(text, encoding="utf-8")
        assert main(["convert", f"--{option}=in.csv", "--out=out.csv", *flags]) == 0
        table = pd.read_csv("out.csv")
        return table.set_index(table["time"].str[5:16])

    return convert


def ten_minutes(header, rows, first="2020-01-01 00:10"):
    times = pd.date_range(first, periods=len(rows), freq="10min")
    return "\n".join(
        [header, *(f"{time},{row}" for time, row in zip(times, rows, strict=True)), ""]
    )


RAIN = ["5,7,0,3", "5,7,1,2", "5,7,2,1", "5,22,3,4", "5,7,0,5", "5,7,0,6"]


def test_rain_is_summed_and_extremes_are_kept(convert):
    text = ten_minutes("time,wind_speed,Wind gust (m/s),Precipitation (mm),Tmin", RAIN)
    hour = convert(text, "--step=1h").loc["01-01T01:00"]
    assert hour[["Precipitation", "Wind gust", "Tmin", "wind_speed"]].tolist() == [6, 22, 1, 5]
    hour = convert(text, "--step=1h", "--aggregate=Wind gust:mean,Tmin:sum").loc["01-01T01:00"]
    assert hour[["Wind gust", "Tmin"]].tolist() == [9.5, 21]


@pytest.mark.parametrize("gap", ["empty cell", "absent row"])
def test_a_sum_with_a_gap_is_missing(convert, gap):
    lines = ten_minutes("time,wind_speed,rain (in)", ["5,0.1"] * 12).split("\n")
    lines[9:10] = [lines[9].removesuffix("0.1")] if gap == "empty cell" else []
    np.testing.assert_allclose(convert("\n".join(lines), "--step=1h")["rain"], [15.24, NAN])


def test_a_special_report_does_not_count_an_hour_s_rain_twice(convert):
    reports = [("00:53", 0.1), ("01:20", 0.1), ("01:53", 0.3), ("02:53", 0)]
    rows = "".join(f"JFK,2020-01-01 {time},10,{inches}\n" for time, inches in reports)
    found = convert(f"station,valid,sknt,p01i\n{rows}", "--step=3h")["precipitation"]
    np.testing.assert_allclose(found, [0.4 * 25.4])


def test_any_column_in_degrees_is_averaged_as_a_vector(convert):
    text = ten_minutes("time,power,Yaw (°),Pitch (deg)", ["1,350,-3", "1,10,1", "1,30,-1"])
    found = convert(text, "--step=30min").iloc[0]
    np.testing.assert_allclose(found[["Yaw", "Pitch"]].astype(float), [10, -1], atol=1e-3)


def test_a_brazilian_station_s_directions_average_to_north(convert):
    header = (
        "ESTACAO:;CAMPO NOVO\nData;Hora UTC;TEMPERATURA DO AR - BULBO SECO, HORARIA (°C);"
        "VENTO, DIREÇÃO HORARIA (gr) (° (gr));VENTO, RAJADA MAXIMA (m/s);VENTO, VELOCIDADE HORARIA (m/s);\n"
    )
    rows = [
        "0000 UTC;18,5;40;4,0;,9",
        "0100 UTC;18,0;340;6,0;3",
        "0200 UTC;17,5;20;8,0;3",
        "0300 UTC;17,0;0;7,0;3",
    ]
    found = convert(header + "".join(f"2021/06/20;{row};\n" for row in rows), "--step=3h")
    first, second = found.to_dict("records")
    assert [first[n] for n in ("wind_speed", "wind_direction", "temperature")] == pytest.approx(
        [0.9, 40, 18.5]
    )
    assert min(second["wind_direction"], 360 - second["wind_direction"]) < 0.01
    assert second["VENTO, RAJADA MAXIMA"] == 8


@pytest.mark.parametrize(
    ("title", "header", "flags", "at_eleven"),
    [
        ("Time stamps indicate the beginning of the time step.\n\n", "time", [], 5),
        ("Timestamp convention: interval start\n", "time", [], 5),
        ("", "Start time", [], 5),
        ("", "time", ["--stamps=start"], 5),
        ("", "time", [], 6),
        ("Start time of the campaign: March\n", "time", [], 6),
        ("", "Start time", ["--stamps=end"], 6),
    ],
)
def test_a_row_that_begins_its_period_is_not_in_the_hour_before(
    convert, title, header, flags, at_eleven
):
    text = ten_minutes(f"{title}{header},wind_speed", [5] * 6 + [11] * 6, "2018-03-14 10:00")
    assert convert(text, "--step=1h", *flags)["wind_speed"]["03-14T11:00"] == at_eleven


def test_cf_bounds_say_that_a_time_is_a_start(tmp_path):
    times = pd.date_range("2020-01-01", periods=3, freq="h")
    bounds = np.stack([times, times + pd.Timedelta("1h")], 1)
    data = xr.Dataset(
        {"power": ("time", [1.0, 2, 3]), "bounds": (("time", "end"), bounds)}, {"time": times}
    )
    data["time"].attrs["bounds"] = "bounds"
    data.to_netcdf(tmp_path / "a.nc", encoding={"time": {"units": "hours since 2020-01-01"}})
    np.testing.assert_array_equal(wx.read_observations(tmp_path / "a.nc")["time"], bounds[:, 1])


@pytest.mark.parametrize(
    ("rows", "flags", "first"),
    [
        ("date,power\n2020-07-01,1\n2020-07-02,2", [], "07-02T00:00"),
        ("date,power\n20200701,1", [], "07-02T00:00"),
        ("date,power\n1 Jul 2020,1\n2 Jul 2020,2", ["--stamps=start"], "07-02T00:00"),
        ("year,month,day,power\n2020,7,1,1", [], "07-02T00:00"),
        ("date,power\n2020-07-01,1", ["--timezone=America/Denver"], "07-02T07:00"),
        ("date,power\n2020-07-01,1", ["--stamps=end"], "07-01T00:00"),
        ("time,power\n2020-07-01 00:00,1\n2020-07-02 00:00,2", [], "07-01T00:00"),
        ("date,hour,power\n2020-07-01,0,1", [], "07-01T00:00"),
    ],
)
def test_a_date_stands_for_its_whole_day(convert, rows, flags, first):
    assert convert(rows + "\n", *flags).index[0] == first


@pytest.mark.parametrize("zone", ["UTC", "+10:00", "-07:00"])
def test_a_perfect_hourly_nwp_of_a_daily_file_has_no_error(zone, tmp_path):
    """Each hour's values are those of the hour that it ends."""
    rng, hours = (
        np.random.default_rng(0),
        pd.date_range("2020-01-01 01:00", periods=24 * 60, freq="h", tz=zone),
    )
    nwp = pd.DataFrame(
        {
            "time": hours,
            "temperature": rng.normal(10, 5, len(hours)),
            "tp": rng.exponential(1, len(hours)),
        }
    )
    days = nwp.groupby((hours - pd.Timedelta("1h")).date).agg(
        temperature=("temperature", "mean"), rain=("tp", "sum")
    )
    days.rename_axis("date").to_csv(tmp_path / "daily.csv")
    obs = wx.read_observations(tmp_path / "daily.csv", timezone=zone)
    task = wx.Task(["temperature", "rain"], history=2, horizon=1, quality_control=False)
    scores = wx.backtest(["nwp"], task, obs, nwp, folds=1).scores.query("metric == 'rmse'")
    assert scores["value"].tolist() == pytest.approx([0, 0], abs=1e-4)


@pytest.mark.parametrize("flags", [["--timezone=+10:00"], ["--day_zone=Australia/Brisbane"]])
def test_a_day_can_be_the_local_one(convert, flags):
    hours = pd.date_range("2020-01-01 01:00", periods=48, freq="h", tz="+10:00")
    text = pd.DataFrame({"time": hours, "rain": [1] * 24 + [2] * 24}).to_csv(index=False)
    assert convert(text, "--step=1d", *flags)["rain"].to_dict() == {
        "01-01T14:00": 24,
        "01-02T14:00": 48,
    }


@pytest.mark.parametrize(
    ("header", "values", "flags", "expected"),
    [
        ("tp (m)", [0, 0.003, 0.009, 0.009], [], [3, 6, 0]),
        ("tp (m)", [0, 0.003, 0.009, 0.009], ["--step=1h"], [1, 1, 1, 2, 2, 2, 0, 0, 0]),
        ("tp (mm)", [0, 3, 9, 10], ["--step=6h"], [9]),
        ("tp (mm)", [NAN, 3, 6, 1], [], [3, 6, 1]),
        ("ssrd (J m**-2)", [0, 1.08e6, 3.24e6, 3.24e6], [], [100, 200, 0]),
        ("gust", [NAN, 9, 20, 7], ["--step=6h"], [20]),
    ],
)
def test_an_nwp_s_totals_become_amounts_per_step(convert, header, values, flags, expected):
    rows = "".join(f"2020-01-01T00:00,{3 * at},{value}\n" for at, value in enumerate(values))
    found = convert(f"run_time,lead,{header}\n{rows}", *flags, option="nwp")
    np.testing.assert_allclose(found[header.split()[0]].dropna(), expected, atol=1e-4)


def test_inspect_shows_kinds_and_refuses_an_unknown_aggregate(convert, capsys):
    convert(ten_minutes("time,wind_speed,Wind gust (m/s),Precipitation (in),Tmin", RAIN))
    assert main(["inspect", "--obs=in.csv", "--aggregate=Tmin:mean"]) == 0
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    for start in (
        "Wind gust gust max",
        "Precipitation precipitation sum in",
        "Tmin - mean",
        "Precipitation is converted",
    ):
        assert any(line.startswith(start) for line in lines), start
    for given, message in (
        ("Tmin:median", "one of: mean, sum"),
        ("rain:sum", "Unknown variable"),
        ("sum", "VARIABLE:METHOD"),
    ):
        assert main(["train", "--obs=in.csv", f"--aggregate={given}", "--out=m"]) == 2
        assert message in capsys.readouterr().err
