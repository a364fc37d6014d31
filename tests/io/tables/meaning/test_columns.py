import numpy as np
import openpyxl
import pytest

import wx_jax as wx
from tests.io.files import read, silently, times

NAN = np.nan


def table(header, *rows, separator=","):
    lines = (f"2020-01-01T{hour:02}:00Z{separator}{row}" for hour, row in enumerate(rows))
    return "\n".join([f"time{separator}{header}", *lines, ""])


def values(obs, name):
    return obs[name].values.ravel()


def test_compass_points_calms_and_variable_winds(tmp_path):
    obs = read(
        tmp_path, table("Wind (kt),Dir", "10,NNE", "Calm,CALM", "3,VRB", "5,south-west", "0,N")
    )
    np.testing.assert_array_equal(values(obs, "wind_direction"), [22.5, NAN, NAN, 225, NAN])
    np.testing.assert_allclose(
        values(obs, "wind_speed"), np.array([10, 0, 3, 5, 0]) * 1852 / 3600, rtol=1e-6
    )
    np.testing.assert_array_equal(values(obs, "wind_u")[[1, 2]], [0, NAN])


def test_a_row_of_units(tmp_path):
    text = "time;speed;temp;Power\n;[km/h];°F;kW\n2020-01-01T00:00Z;36;50;1.200,5\n"
    obs = silently(read, tmp_path, text)
    assert [obs[name].item() for name in obs] == pytest.approx([10, 10, 1200.5])
    assert obs["power"].attrs["units"] == "kW"


def test_missing_marks_never_take_a_possible_value(tmp_path):
    obs = read(
        tmp_path,
        table("wind_speed,pressure,power", "999.9,999.9,999", "-99,9999,-999", "0,999,ERR"),
        missing=["err"],
    )
    np.testing.assert_allclose(
        obs.to_dataarray().values[..., 0], [[NAN, NAN, 0], [999.9, NAN, 999], [999, NAN, NAN]]
    )


def test_ten_metres_is_the_wind_speed_and_other_heights_keep_their_names(tmp_path):
    obs = read(tmp_path, table("WS_80m (kt),WS_10m (m/s),WD_80m,WD_10m,u100", "10,3,90,180,1"))
    assert (obs["wind_speed"].item(), obs["wind_direction"].item(), obs["WD_80m"].item()) == (
        3,
        180,
        90,
    )
    assert (obs["WS_80m"].item(), obs["u100"].item()) == pytest.approx((5.1444, 1), abs=1e-4)


@pytest.mark.parametrize(
    "header", ["WS_60m,WS_80m", "Anemometer A,Anemometer B", "WindSpeed1,WindSpeed2"]
)
def test_equally_likely_anemometers_are_refused_until_one_is_chosen(tmp_path, header):
    first, second = header.split(",")
    with pytest.raises(wx.InputError, match=f"{first}, {second} could each.*--columns"):
        read(tmp_path, table(header, "1,2"))
    obs = read(tmp_path, table(header, "1,2"), columns={second: "wind_speed"})
    assert (obs["wind_speed"].item(), obs[first].item()) == (2, 1)


def test_the_vane_beside_the_chosen_anemometer_is_the_direction(tmp_path):
    obs = read(
        tmp_path,
        table("WS_60m,WS_80m,WD_60m,WD_80m", "1,2,10,20"),
        columns={"WS_80m": "wind_speed"},
    )
    assert obs["wind_direction"].item() == 20


def test_a_wind_without_a_unit_draws_a_warning_outside_the_canonical_form(tmp_path):
    with pytest.warns(wx.DataWarning, match="taken as m/s. --columns='Wind Speed=wind_speed:UNIT'"):
        read(tmp_path, table("Wind Speed", "4"))
    silently(read, tmp_path, table("wind_speed", "4"))


@pytest.mark.parametrize(
    ("header", "cells", "unit"),
    [
        ("Temp", [55, 68, 71, 75], "degf"),
        ("Temp (°C)", [280, 281, 282], "k"),
        ("pressure (hPa)", [101300, 101200], "pa"),
        ("Pressure", [29.9, 30.1], "inhg"),
        ("RH", [0.5, 0.6, 0.9], "fraction"),
        ("Dir", np.linspace(0, 6.2, 20), "rad"),
    ],
)
def test_values_that_contradict_their_unit_are_refused(tmp_path, header, cells, unit):
    with pytest.raises(wx.InputError, match=f"column .*--columns='.*:{unit}'"):
        read(tmp_path, table(header, *cells))


def test_one_wild_value_is_no_contradiction(tmp_path):
    assert values(read(tmp_path, table("temperature", 10, 283, 11)), "temperature")[1] == 283


@pytest.mark.parametrize(("decimal", "expected"), [("point", 1234), ("comma", 1.234)])
def test_a_comma_that_could_mark_thousands_is_refused_until_it_is_settled(
    tmp_path, decimal, expected
):
    text = table("power", "1,234", "987", separator="\t")
    with pytest.raises(wx.InputError, match=r"line 2, column power.*--decimal"):
        read(tmp_path, text)
    assert values(read(tmp_path, text, decimal=decimal), "power")[0] == pytest.approx(expected)


def test_a_column_per_station(tmp_path):
    text = table("06260,T2", "10,20")
    with pytest.warns(wx.DataWarning, match=r"--columns='\*=wind_speed"):
        assert list(read(tmp_path, text)) == ["06260", "T2"]
    for name, hints in (
        ("obs.csv", {"columns": {"*": "wind_speed:km/h"}}),
        ("wind_speed_kmh.csv", {}),
    ):
        speed = read(tmp_path, text, name, **hints)["wind_speed"]
        assert speed.sel(station="06260").item() == pytest.approx(10 / 3.6)


def test_columns_of_several_stations_and_variables(tmp_path):
    columns = {"A_ws": "wind_speed:m/s@A", "B_ws": "wind_speed:m/s@B", "B_kW": "power@B"}
    obs = read(tmp_path, table("A_ws,B_ws,B_kW,temperature", "1,2,300,9"), columns=columns)
    np.testing.assert_array_equal(obs.to_dataarray()[:, 0], [[1, 2], [9, 9], [NAN, 300]])


def test_a_bare_matrix(tmp_path):
    with pytest.raises(wx.InputError, match="--start and --interval"):
        read(tmp_path, "1.5 2\n3 4\n")
    obs = read(
        tmp_path,
        "1.5 2\n3 4\n",
        columns={"*": "wind_speed"},
        start="2020-01-01T01:00+01:00",
        interval="10min",
    )
    assert (times(obs), obs["station"].values.tolist()) == (
        ["2020-01-01T00:00", "2020-01-01T00:10"],
        ["1", "2"],
    )
    assert obs["wind_speed"].values.tolist() == [[1.5, 2], [3, 4]]


@pytest.mark.parametrize(
    "place",
    [
        "48.855;-3.5",
        "48,855;-3,5",
        "48°51'18N;3°30'00W",
        "N 48° 51′ 18″;W 3° 30′",
        "48 51 18 N;-3 30 0",
        "48:51.3N;3.5°W",
    ],
)
def test_coordinates(tmp_path, place):
    (tmp_path / "sites.csv").write_text(
        f"Name;Lat;Lon;Elevation (ft)\nobs;{place};100\nother;1;2;\n", "utf-8"
    )
    obs = read(tmp_path, table("power", 1), stations=tmp_path / "sites.csv")
    assert [obs[n].item() for n in ("latitude", "longitude", "elevation")] == pytest.approx(
        [48.855, -3.5, 30.48]
    )


def test_hemispheres_in_columns_of_their_own(tmp_path):
    (tmp_path / "sites.csv").write_text("Name,Lat,N/S,Lon,E/W\nobs,33.5,S,70.5,W\nother,1,N,2,E\n")
    obs = read(tmp_path, table("power", 1), stations=tmp_path / "sites.csv")
    assert (obs["latitude"].item(), obs["longitude"].item()) == (-33.5, -70.5)


def test_a_workbook_s_formats(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "Station", "Humidity"])
    book.active.append([43844, 1 / 24 - 1e-9, 6260, 0.85])
    for cell, shown in zip(book.active[2], ["dd/mm/yyyy", "hh:mm", "00000", "0%"], strict=True):
        cell.number_format = shown
    book.save(tmp_path / "book.xlsx")
    obs = wx.read_observations(tmp_path / "book.xlsx")
    assert (times(obs), obs["station"].item(), obs["humidity"].item()) == (
        ["2020-01-14T01:00"],
        "06260",
        85,
    )


def test_a_workbook_with_numbers_beside_texts_that_have_decimal_commas(tmp_path):
    book = openpyxl.Workbook()
    for row in (
        ["time", "power", "rain"],
        ["2020-01-01", "1.234,5", 1.234],
        ["2020-01-02", "2.100", 2.5],
    ):
        book.active.append(row)
    book.save(tmp_path / "book.xlsx")
    found = wx.read_observations(tmp_path / "book.xlsx").to_dataarray()[..., 0]
    np.testing.assert_allclose(found, [[1234.5, 2100], [1.234, 2.5]], rtol=1e-6)


def test_another_code_page(tmp_path):
    content = table("station,power", "Łódź,1").encode("cp1250")
    with pytest.warns(wx.DataWarning, match="--encoding"):
        read(tmp_path, content)
    assert silently(read, tmp_path, content, encoding="cp1250")["station"].item() == "Łódź"


def test_one_stray_byte_does_not_spoil_a_text_in_utf_8(tmp_path):
    content = table("station,temp (?C)", "Łódź,1").encode().replace(b"?", b"\xb0")
    assert silently(read, tmp_path, content)["station"].item() == "Łódź"


def test_a_short_row_between_spaces_is_refused(tmp_path):
    with pytest.raises(wx.InputError, match="line 3, column power"):
        read(tmp_path, table("wind_speed power", "1 2", "3", separator=" "))
