"""Ordinary files that a simpler reader gets wrong without a word. ` / ` parts the lines."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import wx_jax as wx
from tests.io.files import read, times
from wx_jax.cli.main import main
from wx_jax.data import aliases

T0, T1 = "2020-01-13T00:00", "2020-01-13T01:00"


def lines(folder, text, *arguments, **hints):
    return read(folder, text.replace(" / ", "\n") + "\n", *arguments, **hints)


@pytest.mark.parametrize(
    "text",
    [
        "Date,Time,wind_speed,Min,Max / 2020-01-13,00:00,5,3,8 / 2020-01-13,01:00,6,4,9",
        "Date (Local),Time (Local),Date (UTC),Time (UTC),ws / 2020-01-12,19:00,2020-01-13,00:00,5 / 2020-01-12,20:00,2020-01-13,01:00,6",
        "Date,Time,ws / 2020-01-13,1899-12-30 00:00:00,5 / 2020-01-13,1899-12-30 01:00:00,6",
        "date,hour,ws / 2020-01-13T00:00:00Z,0,5 / 2020-01-13T00:00:00Z,1,6",
        "Date,Time,AM/PM,ws / 2020-01-13,12:00,AM,5 / 2020-01-13,1:00,AM,6",
        "Year,DOY,Hour,ws / 2020,13,0,5 / 2020,13,1,6",
        "YYYY MM DD hh mm ws / 2020 01 13 00 00 5 / 2020 01 13 01 00 6",
        "Time (UTC − 5),ws / 2020-01-12 19:00,5 / 2020-01-12 20:00,6",
        "time,timezone,ws / 2020-01-13 01:00,CET,5 / 2020-01-13 06:30,Asia/Kolkata,6",
        f"time,Vertical Wind Speed 10m,Horizontal Wind Speed 80m / {T0},0.1,5 / {T1},0.2,6",
        f"time,Runtime,NacelleWindSpeed / {T0},600,5 / {T1},600,6",
        f"time,ws / Unit,kt / Height,80 / {T0},9.7192 / {T1},11.6631 / Average,10.7",
        f"time,ws / {T0},5 / {T0},200 / {T1},6",
        f'"time" "ws" / "1" "{T0}" 5 / "2" "{T1}" 6',
        f"time,variable,value,unit / {T0},wind_speed,5,m/s / {T1},wind_speed,21.6,km/h",
    ],
)
def test_two_hours_of_wind(tmp_path, text):
    obs = lines(tmp_path, text)
    assert times(obs) == [T0, T1]
    np.testing.assert_allclose(obs["wind_speed"][:, 0], [5, 6], atol=1e-3)


@pytest.mark.parametrize(
    ("header", "value", "name", "expected"),
    [
        ("Wind Dir (10s deg)", 27, "wind_direction", 270),
        ('"Temp, °F (LGR S/N: 2012)"', 32, "temperature", 0),
        ("Temperature (1/10 °C)", 35, "temperature", 3.5),
        ("Humidity (g/kg)", 7, "Humidity", 7),
        ("Wind", "NNE", "wind_direction", 22.5),
    ],
)
def test_a_header_s_meaning(tmp_path, header, value, name, expected):
    obs = lines(tmp_path, f"time,{header} / {T0},{value}")
    assert (list(obs), obs[name].item()) == ([name], pytest.approx(expected))


def test_a_station_may_have_the_name_of_a_role(tmp_path):
    obs = lines(tmp_path, f"time,Mast,LON,DAY / {T0},5.1,15,3 / {T1},6.1,16,4", "wind_speed.csv")
    assert obs["station"].values.tolist() == ["DAY", "LON", "Mast"]


@pytest.mark.parametrize(
    "text",
    [
        "init,hour,lead,ws / 2020-01-13,12,1,5",
        "run_time,lead,ws / UTC,min,m/s / 2020-01-13T12:00,60,5",
        "time,step,valid_time,ws / 2020-01-13T12:00,0 days 01:00:00,2020-01-13T13:00,5",
        "issue_date,time,ws / 2020-01-13T12:00,2020-01-13T13:00,5",
        "valid_time,lead_h,ws / 2020-01-13T13:00,1,5",
    ],
)
def test_a_run_s_time_is_never_lost(tmp_path, text):
    assert (
        lines(tmp_path, text, reader=wx.read_nwp)["wind_speed"].sel(
            run_time="2020-01-13T12", lead="1h"
        )
        == 5
    )


@pytest.mark.parametrize(
    ("text", "reader", "message"),
    [
        (
            f"time,ws,temp / {T0},5,20 / time,temp,ws / {T1},21,6",
            wx.read_observations,
            "line 3: a second header",
        ),
        (
            f"time,{','.join(f'WS_{n}' for n in range(1, 13))} / {T0}{',5' * 12}",
            wx.read_observations,
            "could each",
        ),
        (f"time,lead,ws / {T0},1,5", wx.read_nwp, "time=run_time"),
        (f"init_time,ws / {T0},5", wx.read_nwp, "COLUMN=lead"),
        (f"time,made,ws / {T1},{T0},5", wx.read_nwp, "made=run_time"),
    ],
)
def test_what_is_refused(tmp_path, text, reader, message):
    with pytest.raises(wx.InputError, match=message):
        lines(tmp_path, text, reader=reader)


def test_rows_that_are_cut_short(tmp_path):
    with pytest.warns(wx.DataWarning, match=f"too few cells.*{T0},5$"):
        lines(tmp_path, f"time,wind_speed,power / {T0},5 / {T1},6,7")
    with pytest.warns(wx.DataWarning, match="last line is cut short"):
        assert times(read(tmp_path, f"time,wind_speed,power\n{T0},15,1\n{T1},1")) == [T0]


def test_an_empty_first_row_of_a_matrix_is_a_step(tmp_path):
    obs = lines(
        tmp_path, "0,1 / NaN,NaN / 6,16", columns={"*": "wind_speed"}, start=T0, interval="1h"
    )
    assert obs["wind_speed"].sel(time=T1, station="0") == 6


def test_newest_first_with_several_stations_across_the_repeated_hour(tmp_path):
    utc = pd.date_range("2020-10-24T23:00", periods=4, freq="h", tz="UTC")
    rows = [
        f"{time.tz_convert('Europe/Paris'):%F %R},{s},{n}"
        for n, time in enumerate(utc)
        for s in "ABC"
    ]
    obs = lines(tmp_path, " / ".join(["time,station,power", *rows[::-1]]), timezone="Europe/Paris")
    assert obs["power"].sel(station="B").values.tolist() == [0, 1, 2, 3]


def test_namesakes_in_several_folders_are_their_folders_stations(tmp_path):
    for station, minute in (("EGLL", 20), ("EHAM", 25)):
        (tmp_path / station).mkdir()
        lines(tmp_path / station, f"time,power / {T0[:-2]}{minute},1 / {T1[:-2]}{minute},2")
    assert wx.read_observations(f"{tmp_path}/*/obs.csv")["station"].values.tolist() == [
        "EGLL",
        "EHAM",
    ]


def test_one_variable_in_two_units_is_refused_until_the_factor_is_given(tmp_path):
    lines(tmp_path, f"time,Power (kW) / {T0},1500", "A.csv")
    lines(tmp_path, f"time,Power (MW) / {T0},1.5", "B.csv")
    with pytest.raises(wx.InputError, match="power:1000 kW"):
        wx.read_observations(tmp_path)
    assert wx.read_observations(tmp_path, columns={"Power (MW)": "power:1000 kW"})[
        "power"
    ].values.tolist() == [[1500, 1500]]


def test_columns_are_named_with_their_commas_or_by_number(tmp_path):
    (tmp_path / "in.csv").write_text(f'time,"A, B",x,x\n{T0},1,2,3\n')
    assert (
        main(
            [
                "convert",
                f"--obs={tmp_path}/in.csv",
                "--columns=A, B=power,3=-",
                f"--out={tmp_path}/out.csv",
            ]
        )
        == 0
    )
    assert pd.read_csv(tmp_path / "out.csv")[["power", "x"]].values.tolist() == [[1, 3]]


@pytest.mark.parametrize("unit", ["kW/m2", "mm", "kWh"])
def test_a_row_of_units_may_have_any_quantity_s(tmp_path, unit):
    obs = lines(tmp_path, f"time,mine / ,{unit} / {T0},0.8 / {T1},0.9")
    assert obs["mine"].attrs["units"] == unit


@pytest.mark.parametrize("unit", ["mm", "kWh", "W/m2"])
def test_a_unit_is_no_part_of_a_station_s_id(tmp_path, unit):
    text = f"time,A ({unit}),B ({unit}) / {T0},1,2 / {T1},3,4"
    obs = lines(tmp_path, text, columns={"*": "mine"})
    assert obs["station"].values.tolist() == ["A", "B"]
    assert obs["mine"].attrs["units"] == unit


@pytest.mark.parametrize(("header", "lead"), [("leadMinutes", "15min"), ("LEADDAYS", "15D")])
def test_a_lead_s_unit_may_be_joined_to_its_name(tmp_path, header, lead):
    text = f"run_time,{header},wind_speed / {T0},0,5 / {T0},15,6"
    assert lines(tmp_path, text, "nwp.csv", wx.read_nwp)["lead"].values[-1] == pd.Timedelta(lead)


@pytest.mark.parametrize("missing", ["-888", -888, ["ERR", -888.0]])
@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_a_mark_of_a_missing_value_may_stand_alone(tmp_path, missing, suffix):
    obs = lines(tmp_path, f"time,power / {T0},8 / {T1},-888 / 2020-01-13T02:00,5")
    obs.to_netcdf(tmp_path / "obs.nc")
    obs = wx.read_observations(tmp_path / f"obs.{suffix}", missing=missing)
    assert obs["power"].dropna("time").values.ravel().tolist() == [8, 5]


@pytest.mark.parametrize(
    ("first", "second", "advice"),
    [("kW", "MW", ":1000 kW'"), ("MW", "kW", ":0.001 MW'"), ("mm", "in", "Convert one")],
)
def test_the_factor_between_two_files_units_is_the_true_one(tmp_path, first, second, advice):
    (tmp_path / "1.csv").write_text(f"time,station,mine ({first})\n{T0},A,1\n")
    (tmp_path / "2.csv").write_text(f"time,station,mine ({second})\n{T1},A,1\n")
    with pytest.raises(wx.InputError, match=advice):
        wx.read_observations(tmp_path)


@pytest.mark.parametrize("own", ["dew_point", "temperature", "wind_gust"])
def test_a_column_beside_metars_replaces_only_its_own_variable(tmp_path, own):
    report = "KJFK 130000Z 27010G20KT 10SM CLR 05/01 A3001"
    obs = lines(tmp_path, f"time,{own},metar / {T0},3,{report}")
    expected = {"wind_speed": 5.14, "wind_gust": 10.29, "temperature": 5, "dew_point": 1} | {own: 3}
    assert {name: obs[name].item() for name in expected} == pytest.approx(expected, abs=0.01)


def test_an_archive_of_json_files_is_read_as_their_folder_is(tmp_path):
    with zipfile.ZipFile(tmp_path / "obs.zip", "w") as archive:
        archive.writestr("__MACOSX/._A.json", "junk")
        for name in "AB":
            rows = [{"time": time, "station": name, "wind_speed": 5} for time in (T0, T1)]
            archive.writestr(f"{name}.json", json.dumps(rows))
    assert wx.read_observations(tmp_path / "obs.zip")["wind_speed"].shape == (2, 2)


def test_a_stored_model_finds_a_station_whose_id_had_its_unit(tmp_path):
    obs = lines(tmp_path, f"time,A (mm),B (mm) / {T0},1,2 / {T1},3,4", columns={"*": "mine"})
    stored = ["A (mm)", "B (mm)"]
    assert aliases.with_stations(obs, stored)["station"].values.tolist() == stored
