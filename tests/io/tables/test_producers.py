"""A few lines in the manner of files that were misread, each for a kind of fault."""

import io
import json
import re
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
import xlwt

import wx_jax as wx
from tests.io.files import read, silently, times
from wx_jax.cli.main import main

ROWS = "2021-06-14 00:00,7.1\n2021-06-14 00:10,7.2\n"


def first(data, name="wind_speed"):
    return data[name].values.ravel()[0]


@pytest.mark.parametrize(
    ("title", "time", "station", "latitude"),
    [
        (
            "Site Number:,0042\nLatitude:,45.25\nLongitude:,-70.5\nTime Zone:,UTC-5:00",
            "05:00",
            "0042",
            45.25,
        ),
        (
            "Source,Location ID,Latitude,Longitude,Time Zone,Local Time Zone\nX,77,41.5,-105,0,-7",
            "00:00",
            "77",
            41.5,
        ),
        ("GPS Location=Lat:50.5°S, Long:7.25°E\ntimezone=UTC-1", "01:00", "obs", -50.5),
        ("# station: Mast 3; lat: 51.5; lon: 4\n# All times are in MST", "07:00", "Mast 3", 51.5),
        ("# Time zone: (UTC-03:30) Newfoundland", "03:30", "obs", None),
        ("Timezone: Etc/GMT+5", "05:00", "obs", None),
        (
            "Latitude: 33.9 South\nLongitude (W): 70.7\ntz: America/Lima (UTC-04:00)",
            "05:00",
            "obs",
            -33.9,
        ),
        ("# tz = America/New_York", "04:00", "obs", None),
    ],
)
def test_what_stands_above_the_header_is_data(title, time, station, latitude, tmp_path):
    obs = silently(read, tmp_path, f"{title}\nTimestamp,Wind Speed (m/s)\n{ROWS}")
    assert (times(obs)[0], obs["station"].item()) == (f"2021-06-14T{time}", station)
    assert latitude == (obs["latitude"].item() if "latitude" in obs.coords else None)


@pytest.mark.parametrize(
    "title", ["Unit,km/h", "Wind Speed Units: km/h", "Units: km/h", "Wind Speed: mean (km/h)"]
)
def test_a_unit_above_the_header(title, tmp_path):
    obs = silently(read, tmp_path, f"{title}\nTime (UTC),Wind Speed\n{ROWS}")
    assert first(obs) == pytest.approx(7.1 / 3.6)


def test_a_model_knows_names_and_stations_by_what_their_files_call_them(tmp_path):
    rows = "".join(f"2021-06-14T{hour:02}:00Z,{hour % 5}\n" for hour in range(24))
    plain = read(tmp_path, f"time,x\n{rows}").rename(x="Vindstyrke")
    model = wx.fit("persistence", wx.Task(["Vindstyrke"], 2, 1), plain)
    obs = read(tmp_path, f"# Station: Skagen\ntime,Vindstyrke (m/s)\n{rows}")
    assert (list(obs), obs["station"].item()) == (["wind_speed"], "Skagen")
    assert model.forecast(obs)["Vindstyrke"].sel(station="obs").item() == 3


@pytest.mark.parametrize(
    ("headers", "cells", "direction"),
    [
        ("Vindstyrke (m/s),Vindretning", "4,90", 90),
        ("Скорость ветра (m/s),Направление ветра", "4,90", 90),
        ("平均風速（ｍ／ｓ）,風向", "４．０,９０", 90),
        ("Gust (m/s),S1 (m/s),D1 (deg)", "9,4,90", 90),
        (
            "Z-wind (m/s),Wind Speed Dispersion (m/s),Wind Speed (m/s),Vane Avg,Vane GustDir",
            "1,1,4,90,99",
            90,
        ),
        ("Windspitze (m/s),w (m/s),S1 (m/s),D1 (deg)", "9,1,4,90", 90),
        ("wind_speed,wind_direction,metar", "4,90,ZZZZ 140000Z 20010KT", 90),
        ("ff (m/s),ff10 (m/s),DD", "4,,Wind blowing from the north-west", 315),
        ("ff (m/s),dd", "4,NO\n2021-06-14T01:00Z,4,SW", 45),
        ("ff (m/s),dd", "4,NO\n2021-06-14T01:00Z,4,SE", 315),
    ],
)
def test_the_wind_is_known_by_name_unit_and_values(headers, cells, direction, tmp_path):
    obs = read(tmp_path, f"time,{headers}\n2021-06-14T00:00Z,{cells}\n")
    assert (first(obs), first(obs, "wind_direction")) == (4, direction)


@pytest.mark.parametrize(
    ("columns", "warns"), [("t=temperature", True), ("t=temperature,*=-", False)]
)
def test_convert_misses_the_wind_unless_it_was_left_out(columns, warns, tmp_path, capsys):
    (tmp_path / "a.csv").write_text("time,t,A7\n2021-06-14T00:00Z,9,3\n2021-06-14T01:00Z,8,4\n")
    files = f"--obs={tmp_path}/a.csv", f"--out={tmp_path}/b.csv"
    assert main(["convert", *files, f"--columns={columns}"]) == 0
    assert ("No wind speed was found" in capsys.readouterr().err) == warns


def test_with_no_wind_the_likely_column_and_its_flag_are_named(tmp_path, capsys):
    (tmp_path / "a.csv").write_text(
        "time,Peak gust,tcc,A7,p\n2021-06-14T00:00Z,9,0.2,3,990\n2021-06-14T01:00Z,8,1,4,991\n"
    )
    command = ["inspect", f"--obs={tmp_path}/a.csv", "--columns=p=pressure"]
    main(command)
    flag = re.search(
        r"No wind speed was found.* could be A7\..*(--columns='.*')", capsys.readouterr().out
    )[1]
    main([*command, flag.replace("'", "")])
    assert re.search("A7 is wind_speed.*p is pressure", capsys.readouterr().out, re.DOTALL)


@pytest.mark.parametrize(
    ("text", "warning", "expected"),
    [
        ("time,QNH\nT0,757\nT1,759", "look like mmHg", {"pressure": [757, 759]}),
        ("time,temp\nT0,280\nT1,281", "taken as kelvin", {"temperature": [6.85, 7.85]}),
        ("time,wind_speed,pressure\nT0,3,0\nT1,4,0", "absent sensor", {"wind_speed": [3, 4]}),
        ("time,station,wind_speed\nT0,A,3\nT1,A,4\n,,3\n,,4", "summary", {"wind_speed": [3, 4]}),
        (
            "time,wspd,wspd_source\nT0,18,metar\nT1,9,dwd_mosmix",
            "from a model",
            {"wind_speed": [5, np.nan]},
        ),
        ("time,power,power_qc\nT0,3,ok\nT1,4,bad", "erroneous", {"power": [3, np.nan]}),
        ("time,power,power_flag\nT0,3,0\nT1,4,1", "no value is left out", {"power": [3, 4]}),
        (
            "STATION|Station_name|DATE|wind_speed|wind_speed_Quality_Code|wind_speed_Source_Code\n"
            "US1|X|T0|4.1|5|343\nUS1|X|T1|18|3|343",
            "erroneous",
            {"wind_speed": [4.1, np.nan]},
        ),
        (
            "time,power\nT0,3\n2098-01-01T00:00Z,4\n2098-01-01T01:00Z,5",
            "into the future",
            {"power": [3, 4, 5]},
        ),
    ],
)
def test_a_doubt_draws_a_warning(text, warning, expected, tmp_path):
    with pytest.warns(wx.DataWarning, match=warning):
        obs = read(tmp_path, re.sub(r"\bT(\d)\b", r"2021-06-14T0\1:00Z", text) + "\n")
    assert list(obs) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(obs[name].values[:, 0], values, atol=1e-4)


def test_rows_never_collapse_into_a_mean(tmp_path):
    rows = "".join(f"2019,100,{1200 + at},{at}\n" for at in range(3))
    assert times(read(tmp_path, f"Year,DOY,MST,power\n{rows}"))[0] == "2019-04-10T19:00"
    with pytest.raises(wx.InputError, match="repeated with different values"):
        read(tmp_path, f"Year,DOY,Clock no,power\n{rows}")


def test_a_file_of_one_variable_may_have_more_in_its_name(tmp_path):
    obs = read(tmp_path, "time,Alder,Birch\n2021-06-14T00:00Z,3,4\n", "wind_speed_test.csv")
    assert obs["wind_speed"].sel(station="Birch").item() == 4


@pytest.mark.parametrize("separator", [",", " "])
def test_a_station_s_id_may_begin_with_a_hash(separator, tmp_path):
    text = "station,time,power\n#1,2021-06-14T00:00Z,3\n##2,2021-06-14T00:00Z,4\n".replace(
        ",", separator
    )
    assert read(tmp_path, f"{text}# the end\n")["station"].values.tolist() == ["##2", "#1"]


METARS = [
    "METAR ZZZZ 010020Z 20010G25KT 9999 FEW020 M01/M08 Q1010 NOSIG=",
    "METAR COR ZZZZ 312350Z VRB03MPS CAVOK 11/08 A2992",
    "METAR ZZZZ 312350Z 21099KT 9999 11/08 Q1011",
]


def test_raw_metars(tmp_path):
    obs = silently(read, tmp_path, "\n".join(METARS), month="2024-05")
    assert times(obs) == ["2024-05-31T23:50", "2024-06-01T00:20"]
    np.testing.assert_allclose(obs["wind_speed"].values[:, 0], [3, 5.144], atol=1e-3)
    np.testing.assert_allclose(obs["wind_direction"].values[:, 0], [np.nan, 200])
    np.testing.assert_allclose(obs["pressure"].values[:, 0], [1013.2, 1010], atol=0.1)
    with pytest.raises(wx.InputError, match="--month"):
        read(tmp_path, "\n".join(METARS))
    with pytest.raises(wx.InputError, match="which its month lacks"):
        read(tmp_path, "\n".join(METARS), month="2024-04")


@pytest.mark.parametrize(
    "layout",
    ["202406010020 {}", "2024/06/01 00:20\n{}", "station\tvalid\tmetar\nZZZ\t2024-06-01 00:20\t{}"],
)
def test_metars_with_their_dates(layout, tmp_path):
    obs = silently(read, tmp_path, layout.format(METARS[0]) + "\n")
    assert (times(obs), first(obs, "temperature")) == (["2024-06-01T00:20"], -1)
    assert first(obs, "wind_gust") == pytest.approx(12.86, abs=0.01)


HOURLY = {
    "latitude": 50.5,
    "longitude": 7.25,
    "utc_offset_seconds": 7200,
    "hourly_units": {"time": "iso8601", "wind_speed_10m": "km/h"},
    "hourly": {"time": ["2024-05-14T02:00", "2024-05-14T03:00"], "wind_speed_10m": [18.0, None]},
    "daily": {"time": ["2024-05-14"], "rain_sum": [1]},
}
WHEN = "2024-05-14T00:00:00Z"


@pytest.mark.parametrize(
    "document",
    [
        HOURLY,
        [HOURLY, HOURLY | {"location_id": 1}],
        [{"time": WHEN, "station": "007", "wind_speed": 5}],
        {"list": [{"dt": 1715644800, "wind": {"speed": 5, "deg": 10}, "weather": [{"id": 1}]}]},
        {
            "features": [
                {
                    "properties": {
                        "timestamp": WHEN,
                        "windSpeed": {"unitCode": "wmoUnit:km_h-1", "value": 18},
                    }
                }
            ]
        },
        {
            "geometry": {"coordinates": [7, 50, 3]},
            "properties": {
                "meta": {"units": {"wind_speed": "m/s"}},
                "timeseries": [{"time": WHEN, "data": {"instant": {"details": {"wind_speed": 5}}}}],
            },
        },
    ],
)
def test_json_as_services_send_it(document, tmp_path):
    obs = read(tmp_path, json.dumps(document), "reply.json")
    assert (times(obs)[0], first(obs)) == ("2024-05-14T00:00", pytest.approx(5))
    assert obs.sizes["station"] == (2 if document == [HOURLY, HOURLY | {"location_id": 1}] else 1)


MOSMIX = """<?xml version="1.0" encoding="ISO-8859-1"?>{}
<kml:kml xmlns:dwd="urn:d" xmlns:kml="urn:k"><kml:Document>
<dwd:IssueTime>2022-05-14T03:00:00.000Z</dwd:IssueTime>
<dwd:TimeStep>2022-05-14T04:00:00.000Z</dwd:TimeStep><dwd:TimeStep>2022-05-14T05:00:00.000Z</dwd:TimeStep>
<kml:Placemark><kml:name>01028</kml:name><kml:Point><kml:coordinates>19.02,74.52,16</kml:coordinates></kml:Point>
<dwd:Forecast dwd:elementName="FF"><dwd:value> 4.10 - </dwd:value></dwd:Forecast>
<dwd:Forecast dwd:elementName="TTT"><dwd:value> 273.15 274.15</dwd:value></dwd:Forecast>
</kml:Placemark></kml:Document></kml:kml>"""


def test_mosmix(tmp_path):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("m.kml", MOSMIX.format(""))
    nwp = silently(read, tmp_path, packed.getvalue(), "m.kmz", wx.read_nwp).sel(station="01028")
    assert (nwp["run_time"].dt.hour.item(), nwp["latitude"].item()) == (3, 74.52)
    np.testing.assert_allclose(nwp["wind_speed"][0], [4.1, np.nan])
    np.testing.assert_allclose(nwp["temperature"][0], [0, 1], atol=1e-4)
    with pytest.raises(wx.InputError, match="DTD or entities"):
        read(tmp_path, MOSMIX.format('<!DOCTYPE k [<!ENTITY a "b">]>'), "m.kml", wx.read_nwp)


def test_previous_day_columns_are_of_runs_that_old(tmp_path):
    text = "time,wind_speed_10m_previous_day1 (km/h),wind_speed_10m_previous_day2 (km/h)\n2024-01-03T00:00Z,36,18\n"
    nwp = silently(read, tmp_path, text, reader=wx.read_nwp)["wind_speed"]
    assert nwp.sel(run_time="2024-01-02", lead="1D") == 10
    assert nwp.sel(run_time="2024-01-01", lead="2D") == 5


def as_xls(table):
    book = xlwt.Workbook()
    sheet, dated = book.add_sheet("Data"), xlwt.easyxf(num_format_str="YYYY-MM-DD hh:mm")
    for row, cells in enumerate([table.columns, *table.itertuples(index=False)]):
        for column, cell in enumerate(cells):
            if not pd.isna(cell):
                sheet.write(row, column, cell, *[dated] * isinstance(cell, pd.Timestamp))
    book.save(out := io.BytesIO())
    return out.getvalue()


def test_an_old_workbook(tmp_path):
    hours = pd.date_range("2020-01-13", periods=2, freq="h")
    obs = read(tmp_path, as_xls(pd.DataFrame({"Time": hours, "Site": 7, "Wind (km/h)": 18.0})))
    assert (times(obs)[1], obs["station"].item(), first(obs)) == ("2020-01-13T01:00", "7", 5)


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"LOCATION,X,-,-,-,1,50,7,1,100\nDESIGN CONDITIONS,0\n", "EPW"),
        (b"BUFR\0\0\x20\x04", "BUFR"),
        (b"<!DOCTYPE html><p>404", "HTML"),
        (b'<?xml version="1.0"?><a/>', "XML"),
        (b"TAF ZZZZ 141100Z 1412/1518 20010KT", "TAF"),
        (b'{"error": true}', "JSON"),
    ],
)
def test_a_format_that_is_not_read_is_refused_by_its_name(content, name, tmp_path):
    with pytest.raises(wx.InputError, match=f"it is .*{name}"):
        read(tmp_path, content)


def test_no_library_s_warning_gets_through(tmp_path, monkeypatch):
    real = pd.read_csv

    def complaining(*arguments, **options):
        warnings.warn("slow", pd.errors.PerformanceWarning, stacklevel=1)
        return real(*arguments, **options)

    monkeypatch.setattr(pd, "read_csv", complaining)
    assert first(read(tmp_path, f"time,wind_speed\n{ROWS}")) == np.float32(7.1)


def test_a_power_curve_that_ends_at_rated_speed_draws_a_warning(tmp_path):
    obs = read(
        tmp_path,
        "time,wind_speed\n" + "".join(f"2021-06-14T{h:02}:00,{h % 5}\n" for h in range(24)),
    )
    with pytest.warns(wx.DataWarning, match="12 m/s, which is an unlikely cut-out"):
        wx.fit("persistence", wx.Task(history=2, horizon=1), obs).forecast(
            obs, decisions=wx.Decisions(power_curve=[(3, 0), (12, 2000)])
        )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("indent", [None, 2])
def test_json_as_windows_saves_it(encoding, indent, tmp_path):
    obs = read(tmp_path, json.dumps(HOURLY, indent=indent).encode(encoding), "reply.json")
    assert (times(obs)[0], first(obs)) == ("2024-05-14T00:00", pytest.approx(5))


def test_json_tables_side_by_side_are_stations_in_the_zone_around_them(tmp_path):
    rows = [{"t": "2024-05-14T02:00", "wind_speed (m/s)": 5}]
    document = json.dumps({"timezone": "Europe/Berlin", "A": rows, "B": rows})
    obs = silently(read, tmp_path, document, columns={"t": "time"})
    assert (times(obs), obs["station"].values.tolist()) == (["2024-05-14T00:00"], ["A", "B"])


def test_masts_that_share_a_site_s_title_go_by_their_files(tmp_path):
    for name, speed in (("a", "7"), ("b", "8")):
        (tmp_path / f"{name}.csv").write_text(
            f"Site: North\ntime,wind_speed\n{ROWS.replace('7', speed)}"
        )
    assert wx.read_observations(tmp_path)["station"].values.tolist() == ["a", "b"]


def test_of_repeated_headers_the_suggested_one_is_a_number(tmp_path):
    with pytest.raises(wx.InputError, match="--columns='2=wind_speed'"):
        read(tmp_path, "time,Speed,Speed\n2021-06-14T00:00Z,3,4\n")
