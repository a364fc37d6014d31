import pandas as pd
import pytest

import wx_jax as wx
from tests.io.files import read, silently, times


def read_times(folder, *cells, header="Timestamp", **hints):
    rows = "".join(f"{cell};{number}\n" for number, cell in enumerate(cells))
    return times(read(folder, f"{header};power\n{rows}", **hints).sortby("time"))


@pytest.mark.parametrize(
    "cell",
    [
        *(
            "2020-01-13 24:00",
            "14 Jan 2020 0:00",
            "Jan 14, 2020 12:00 AM",
            "2020011324",
        ),
        *("2020-01-14T05:30+05:30", "2020-01-14 01:00:00 CET", "Tue, 14 Jan 2020 00:00:00 GMT"),
        *(
            "1578960000",
            "1578960000000",
            "20200114T0000Z",
            "14.01.2020 00.00",
            "1/14/20 0:00",
        ),
        "2020-01-13 23:59:59.997",
    ],
)
def test_ways_to_write_one_time(tmp_path, cell):
    assert read_times(tmp_path, cell) == ["2020-01-14T00:00"]


@pytest.mark.parametrize("cell", ["2020/1/14", "43844"])
def test_a_date_alone_is_put_at_the_end_of_its_day(tmp_path, cell):
    assert read_times(tmp_path, cell) == ["2020-01-15T00:00"]
    assert read_times(tmp_path, cell, stamps="end") == ["2020-01-14T00:00"]


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Date;Hour", ["2020-01-13;23", "2020-01-13;24"]),
        ("date;HHMM", ["20200113;2300", "20200114;0"]),
        ("Time (UTC+1)", ["2020-01-14 00:00", "2020-01-14 01:00"]),
    ],
)
def test_a_time_in_parts_or_with_its_zone_in_the_header(tmp_path, header, cells):
    assert read_times(tmp_path, *cells, header=header) == ["2020-01-13T23:00", "2020-01-14T00:00"]


def test_dates_that_fit_both_orders_are_refused_until_the_order_is_given(tmp_path):
    cells = "01/01/2020 00:00", "01/02/2020 00:00"
    with pytest.raises(wx.InputError, match=r"line \d, column Timestamp: .*--date_order=dmy"):
        read_times(tmp_path, *cells)
    assert read_times(tmp_path, *cells, date_order="dmy")[1] == "2020-02-01T00:00"
    assert read_times(tmp_path, *cells, date_order="mdy")[1] == "2020-01-02T00:00"
    assert read_times(tmp_path, *cells, "13/02/2020 00:00")[1] == "2020-02-01T00:00"
    with pytest.raises(wx.InputError, match="--date_order=ymd"):
        read_times(tmp_path, "20-01-13 00:00", "20-01-14 00:00")


@pytest.mark.parametrize(
    "bad", ["01/14/2020 00:00", "30/02/2020 00:00", "14/01/2020 25:00", "14/01/2920 00:00", ""]
)
def test_a_time_that_is_none_is_refused_with_its_line(tmp_path, bad):
    with pytest.raises(wx.InputError, match="line 4, column Timestamp"):
        read_times(tmp_path, "13/01/2020 00:00", "15/01/2020 00:00", bad)


def test_times_without_a_zone_draw_a_warning_outside_the_canonical_form(tmp_path):
    with pytest.warns(wx.DataWarning, match="taken as UTC. --timezone"):
        read_times(tmp_path, "2020-01-13 00:00")
    silently(read_times, tmp_path, "2020-01-13 00:00", header="time")
    silently(read_times, tmp_path, "2020-01-13 00:00", timezone="UTC")


@pytest.mark.parametrize("start", ["2021-03-27T22:00", "2021-10-30T22:00"])
@pytest.mark.parametrize("lost", [None, 13, 20])
def test_no_time_is_lost_or_doubled_at_a_clock_change(tmp_path, start, lost):
    utc = pd.date_range(start, periods=36, freq="10min", tz="UTC").delete([lost] if lost else [])
    local = utc.tz_convert("Europe/Paris").strftime("%Y-%m-%d %H:%M")
    rows = "".join(f"{cell},{number}\n" for number, cell in enumerate(local))
    obs = silently(read, tmp_path, f"time,power\n{rows}", timezone="Europe/Paris")
    assert times(obs) == utc.strftime("%Y-%m-%dT%H:%M").tolist()
    assert obs["power"].values.ravel().tolist() == list(range(len(utc)))


def test_a_repeated_hour_that_comes_once_draws_a_warning_and_a_skipped_one_is_refused(tmp_path):
    with pytest.warns(wx.DataWarning, match="repeated hour"):
        assert read_times(tmp_path, "2021-10-31 02:00", timezone="Europe/Paris") == [
            "2021-10-31T00:00"
        ]
    with pytest.raises(wx.InputError, match=r"line 2.*skipped.*--timezone=\+01:00"):
        read_times(tmp_path, "2021-03-28 02:30", timezone="Europe/Paris")


def test_nwp_by_run_and_lead(tmp_path):
    text = "Init Time;Lead (h);ws10 (m/s)\n2020-01-01T00:00Z;3;1\n2020-01-01T00:00Z;6;2\n2020-01-01T12:00Z;3;3\n"
    speed = silently(read, tmp_path, text, reader=wx.read_nwp)["wind_speed"]
    assert speed.sel(run_time="2020-01-01T00", lead="6h") == 2
    assert speed.sel(run_time="2020-01-01T12", lead="3h") == 3


def test_a_day_of_the_year_that_the_year_lacks_is_refused(tmp_path):
    table = "Year,DOY,Hour,power\n2020,365,1,5\n{},{},1,6\n".format
    assert times(read(tmp_path, table(2020, 366)))[-1] == "2020-12-31T01:00"
    for day in (0, 366):
        with pytest.raises(wx.InputError, match="line 3"):
            read(tmp_path, table(2021, day))
