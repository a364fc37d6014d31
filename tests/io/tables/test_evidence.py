"""What a file states goes before what its names suggest, and a time has two ends and an origin."""

import json
import random
import warnings

import numpy as np
import pandas as pd
import pytest

import wx_jax as wx
from wx_jax.data.base.rules import Rule
from wx_jax.data.quality import plausibility

KNOT = 1852 / 3600
DAVIS = """\
                 Temp    Hi  Wind  Wind    Hi
  Date    Time    Out  Temp Speed   Dir Speed
---------------------------------------------
23/09/21  8:10   11.0  11.5   3.0     E   7.0
23/09/21  8:20   11.2  11.9   4.0   ESE   8.0
"""
# The text, the hints, a time in UTC, and the values then. None is for a variable that there is not.
OBSERVATIONS = {
    "an ending that is no unit": (
        "time,TA_F,WS_F\n2021-09-23T01:00,9.5,2\n",
        {},
        "2021-09-23T01:00",
        {"temperature": 9.5},
    ),
    "an ending that is one": (
        "time,TA_F,WS_mph\n2021-09-23T01:00,50,2\n",
        {},
        "2021-09-23T01:00",
        {"temperature": 10},
    ),
    "a legend": (
        "mw: - Mean wind speed (kt)\npk: - Top gust (kt)\nsoil_wd: - Shortfall (mm)\n\n"
        "time,mw,pk,soil_wd\n2021-09-23T01:00,10,30,12\n",
        {},
        "2021-09-23T01:00",
        {"wind_speed": 10 * KNOT, "pk": 30 * KNOT, "soil_wd": 12, "wind_direction": None},
    ),
    "a legend that spells the headers in its own way": (
        "mw: - Mean wind speed (kt)\nsoil_wd: - Shortfall (mm)\n\n"
        "TIME,MW,Soil Wd\n2021-09-23T01:00,10,12\n",
        {},
        "2021-09-23T01:00",
        {"wind_speed": 10 * KNOT, "wind_direction": None},
    ),
    "wind that is generation": (
        "Hour_Beginning_Time,Wind,PV\n2021-09-23 01:00,850,1\n2021-09-23 02:00,910,2\n",
        {"timezone": "+01:00"},
        "2021-09-23T01:00",
        {"Wind": 850, "wind_speed": None},
    ),
    "wind in megawatts": (
        "time,Wind (MW),PV (MW)\n2021-09-23T01:00,12,1\n",
        {},
        "2021-09-23T01:00",
        {"Wind": 12, "wind_speed": None},
    ),
    "a row for each column": (
        "long_name,wind_speed,Mean,knots\nlong_name,max_gust,Top,knots\ndata\n"
        "ob_time,id,wind_speed,max_gust,code\n2021-09-23 01:00,7,10,30,1\n"
        "2021-09-23 02:00,7,11,31,1\nend data\n",
        {},
        "2021-09-23T01:00",
        {"wind_speed": 10 * KNOT, "max_gust": 30 * KNOT},
    ),
    "two rows of headers": (
        DAVIS,
        {"date_order": "dmy"},
        "2021-09-23T08:10",
        {"temperature": 11, "wind_speed": 3, "wind_direction": 90, "Hi Speed": 7},
    ),
    "names and values in a row": (
        "Site Timezone,3,Data Timezone,2,Longitude,24.5,Latitude,60.1\n"
        "Year,Month,Day,Hour,Minute,wind speed (m/s)\n2021,9,23,5,30,6\n2021,9,23,6,30,7\n",
        {},
        "2021-09-23T03:30",
        {"wind_speed": 6, "latitude": 60.1},
    ),
    "a typeset minus above the header": (
        "Latitude,\u221233.9\nLongitude,18.6\ntime,wind_speed\n2021-09-23T01:00,6\n",
        {},
        "2021-09-23T01:00",
        {"latitude": -33.9},
    ),
    "a lone word that a spreadsheet padded": (
        "data,,,\nob_end_time,id,wind_speed,code\n2021-09-23 01:00,7,10,1\n"
        "2021-09-23 02:00,7,11,1\nend data,,,\n",
        {},
        "2021-09-23T01:00",
        {"wind_speed": 10},
    ),
    "standard time in summer": (
        "Date/Time (LST),Wind Spd (km/h)\n2021-07-23 00:00,36\n",
        {"timezone": "America/Winnipeg"},
        "2021-07-23T06:00",
        {"wind_speed": 10},
    ),
    "failed checks": (
        "STATION|Station_name|DATE|wind_speed|wind_speed_Quality_Code|temperature|"
        "temperature_Quality_Code|relative_humidity|relative_humidity_Quality_Code\n"
        "X1|A|2021-09-23T01:00:00|30|s|5|C|9|f\nX1|A|2021-09-23T02:00:00|3|1|6|1|80|1\n",
        {},
        "2021-09-23T01:00",
        {"wind_speed": np.nan, "temperature": 5, "humidity": np.nan},
    ),
    "a unit beside each value": (
        json.dumps(
            [
                {"time": "2021-09-23T01:00Z", "windSpeed": {"value": 5, "unit": "m/s"}},
                {"time": "2021-09-23T02:00Z", "windSpeed": {"value": 36, "unit": "km/h"}},
            ]
        ),
        {},
        "2021-09-23T02:00",
        {"wind_speed": 10},
    ),
    "a start and an end over midnight": (
        "Datum;Von;Bis;power\n23.09.2021;22:00;23:00;4\n23.09.2021;23:00;00:00;5\n",
        {"timezone": "Europe/Berlin"},
        "2021-09-23T22:00",
        {"power": 5},
    ),
    "a start and an end in digits": (
        "TIMESTAMP_START,TIMESTAMP_END,WS\n202109230000,202109230030,2\n",
        {},
        "2021-09-23T00:30",
        {"wind_speed": 2},
    ),
    "an interval that ends in the skipped hour": (
        "MTU (CET/CEST),power\n28.03.2021 00:00 - 28.03.2021 01:00,n/e\n"
        "28.03.2021 01:00 - 28.03.2021 02:00,7\n28.03.2021 03:00 - 28.03.2021 04:00,8\n",
        {},
        "2021-03-28T01:00",
        {"power": 7},
    ),
    "an interval with its zone": (
        "MTU,power\n23.09.2021 00:00 - 23.09.2021 00:15 (EET/EEST),7\n",
        {},
        "2021-09-22T21:15",
        {"power": 7},
    ),
    "an ISO duration": (
        "time,rain\n2021-09-23T06:00:00+00:00/PT3H,2\n2021-09-23T09:00:00+00:00/PT2H,1\n",
        {},
        "2021-09-23T11:00",
        {"rain": 1},
    ),
    "an offset that is no interval": (
        "date,time,ws\n2021-09-23,12:00-05:00,3\n2021-09-23,13:00-05:00,4\n",
        {},
        "2021-09-23T17:00",
        {"wind_speed": 3},
    ),
    "several times": (
        "local_date_time,local_time_full,time_stamp_of_utc,ws_kmh,ws_kt\n"
        "23/02:00pm,20210923140000,20210923040000,37,20\n",
        {},
        "2021-09-23T04:00",
        {"wind_speed": 37 / 3.6, "local_time_full": None},
    ),
    "a day's number": (
        "Day,Tmstamp,ws\n1,23:50,3\n2,00:00,4\n",
        {"start": "2021-09-23"},
        "2021-09-24T00:00",
        {"wind_speed": 4},
    ),
    "an origin in the header": (
        "minutes since 2021-09-23 06:00,ws\n0,3\n90,4\n",
        {},
        "2021-09-23T07:30",
        {"wind_speed": 4},
    ),
    "a base time": (
        "base_time,time_offset,ws\n1632355200,60,3\n1632355200,120,4\n",
        {},
        "2021-09-23T00:02",
        {"wind_speed": 4},
    ),
    "a number goes before a loose name": (
        "time;Température;Température (°C);Pression au niveau mer\n2021-09-23T01:00;283.15;10;99800\n",
        {"columns": {"Température": "temperature", "3": "-"}},
        "2021-09-23T01:00",
        {"temperature": 10, "pressure": 998},
    ),
    "flags alone": (
        "wann,a,b\nQ3 2021 day 266 at 01h30,36,1\nQ3 2021 day 266 at 02h30,18,1\n",
        {"columns": {"1": "time:Q3 %Y day %j at %Hh%M", "2": "wind_speed:km/h", "*": "-"}},
        "2021-09-23T01:30",
        {"wind_speed": 10, "b": None},
    ),
    "a METAR without wind": (
        "XBBB 230120Z AUTO 0150 FG VV001 07/07 Q1022\nXBBB 230150Z 09005KT 9999 08/07 Q1022\n",
        {"month": "2021-09"},
        "2021-09-23T01:20",
        {"wind_speed": np.nan, "temperature": 7},
    ),
}
LOOKING_AHEAD = {
    "meta": {"updated_at": "2021-09-23T05:00:00Z"},
    "timeseries": [
        {"time": f"2021-09-23T0{hour}:00:00Z", "ws": hour, "next_6_hours": {"rain": hour / 2}}
        for hour in (6, 7)
    ],
}
# As above, with a run and its lead in hours.
NWP = {
    "a period that looks ahead": (
        json.dumps(LOOKING_AHEAD),
        {},
        ("2021-09-23T05", 8),
        {"rain": 3.5},
    ),
    "a date with a lead": (
        "date,lead,temperature\n2021-09-23,24,1\n2021-09-24,48,2\n",
        {"columns": {"date": "time"}},
        ("2021-09-23", 48),
        {"temperature": 2},
    ),
    "leads as columns": (
        "t,ws.k1,ws.k2\n2021-09-23 00:00,3,4\n2021-09-23 06:00,5,6\n",
        {},
        ("2021-09-23T06", 2),
        {"wind_speed": 6},
    ),
    "leads beside remarks, under a row without units": (
        "t,ws.k1,ws.k2,Remarks\n,-,-,-\n2021-09-23 00:00,3,4,seen\n2021-09-23 06:00,5,6,seen\n",
        {},
        ("2021-09-23T06", 2),
        {"wind_speed": 6},
    ),
    "leads by flags": (
        "issued,today,tomorrow,seen\n2021-09-23 00:00,36,72,1\n2021-09-24 00:00,18,54,2\n",
        {"columns": {"today": "wind_speed:km/h+12h", "tomorrow": "wind_speed:km/h+36h", "*": "-"}},
        ("2021-09-24", 36),
        {"wind_speed": 15, "seen": None},
    ),
}


@pytest.fixture
def read(tmp_path):
    def read_text(text, reader=wx.read_observations, **hints):
        (tmp_path / "site.txt").write_bytes(text if isinstance(text, bytes) else text.encode())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", wx.DataWarning)
            return reader(tmp_path / "site.txt", **hints)

    return read_text


def assert_values(row, expected):
    for name, value in expected.items():
        if value is None:
            assert name not in row
        else:
            assert row[name].item() == pytest.approx(value, abs=1e-3, nan_ok=True), name


@pytest.mark.parametrize(
    ("text", "hints", "time", "expected"), OBSERVATIONS.values(), ids=OBSERVATIONS
)
def test_observations_are_read_as_the_file_states(text, hints, time, expected, read):
    assert_values(read(text, **hints).sel(time=np.datetime64(time)), expected)


@pytest.mark.parametrize(("text", "hints", "when", "expected"), NWP.values(), ids=NWP)
def test_an_nwp_gets_its_runs_and_leads(text, hints, when, expected, read):
    run, hours = when
    nwp = read(text, wx.read_nwp, **hints)
    assert_values(nwp.sel(run_time=np.datetime64(run), lead=np.timedelta64(hours, "h")), expected)


def test_the_highest_speed_is_a_gust():
    assert Rule.suggested("Hi Speed").kind == "gust"


def test_inspect_is_told_the_source_of_each_decision(read):
    text = "time,Speed (kt),T_degF,x\n2021-09-23T01:00,3,50,40\n"
    told = read(text, columns={"T_degF": "temperature:degF"}).encoding["understood"]
    assert "Speed (kt) is wind_speed in kt, by its name, and the unit by the file" in told
    assert "T_degF is temperature in degF, by --columns" in told


def test_one_file_gives_the_observations_and_the_nwp(read):
    text = "made,time,seen,fc,junk\n" + "".join(
        f"2021-09-23T0{run}:00,2021-09-23T0{hour}:00,{hour},{hour + run},0\n"
        for run in (0, 1)
        for hour in (2, 3)
    )
    obs = read(text, columns={"seen": "wind_speed", "*": "-"})
    nwp = read(text, wx.read_nwp, columns={"fc": "wind_speed", "made": "run_time", "*": "-"})
    assert list(obs) == list(nwp) == ["wind_speed"]
    assert obs["wind_speed"].values.ravel().tolist() == [2, 3]
    assert nwp["wind_speed"].sel(lead="2h").values.tolist() == [2, 4]


def test_a_taf_is_no_observation(read):
    text = "XBBB 230150Z 09005KT 9999 08/07 Q1022\nXBBB 230159Z 2303/2409 20030G45KT 9999\n"
    assert read(text, month="2021-09").sizes["time"] == 1


def test_a_module_s_temperature_is_not_offered_as_the_wind(read):
    obs = read("time,MODULE_TEMPERATURE\n2021-09-23T01:00,4\n2021-09-23T02:00,14\n")
    assert "MODULE" not in plausibility.likely_wind(obs)


def test_monthly_rows_are_refused_with_the_cause():
    months = pd.DataFrame({"time": pd.date_range("1990", periods=360, freq="MS"), "x": range(360)})
    with pytest.raises(wx.InputError, match="by the month"):
        wx.fit("persistence", wx.Task(["x"], 2, 2), months)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Day,Tmstamp,ws\n1,23:50,3\n", "--start=2020-01-01"),
        ("time,ws\nat noon 2021,3\n", "COLUMN=time:FORMAT"),
        ("202109230150 XBBB 230150Z 09005KT " + "FEW010 " * 2_000_000, "longer than 2,000"),
        (
            json.dumps([{"time": "2021-09-23", f"k{n}": n} for n in range(60_000)]),
            "60,001 different",
        ),
        (
            json.dumps([{"time": "2021-09-23", f"k{n % 9000}": n} for n in range(60_000)]),
            "9,001 diff",
        ),
    ],
    ids=["no origin", "no format", "a long report", "many keys", "sparse keys"],
)
def test_a_refusal_names_the_limit_or_the_way_through(text, cause, read):
    with pytest.raises(wx.InputError, match=cause):
        read(text)


@pytest.mark.parametrize("name", [*OBSERVATIONS, *NWP])
def test_a_mangled_file_ends_in_data_or_an_input_error(name, read):
    text, hints, *_ = (OBSERVATIONS | NWP)[name]
    reader, rng = wx.read_nwp if name in NWP else wx.read_observations, random.Random(name)
    pieces = [
        b"",
        b"\n",
        b",",
        b";",
        b'"',
        b"-",
        b":",
        b"9" * 20,
        b"\xff",
        b"{",
        b" ",
        b"e99",
        b"/",
    ]
    for _ in range(8):
        content = bytearray(text.encode())
        for at in rng.choices(range(len(content)), k=rng.randint(1, 3)):
            content[at : at + rng.randint(0, 6)] = rng.choice(pieces)
        try:
            assert len(read(bytes(content), reader, **hints))
        except wx.InputError as error:
            assert "\n" not in str(error)
