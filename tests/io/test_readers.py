import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from tests.io.files import read
from wx_jax.io import writers

CSV = "time,station,wind_speed,power\n2020-01-01T00:00,06260,1.5,0\n2020-01-01T01:00,NA,2.5,\n"


def test_ids_stay_text_and_zero_is_a_value(tmp_path):
    obs = read(tmp_path, CSV)
    assert obs["station"].values.tolist() == ["06260", "NA"]
    np.testing.assert_array_equal(obs["power"], [[0, np.nan], [np.nan, np.nan]])
    assert obs["wind_speed"].attrs == {"standard_name": "wind_speed", "units": "m s-1"}


def test_columns_and_stations(tmp_path):
    (tmp_path / "sites.csv").write_text("station,latitude,longitude\n9,1,2\n01,50,4\n")
    text, columns = (
        "t,Turbine,Ws\n2020-01-01,01,10\n",
        {"t": "time", "Turbine": "station", "Ws": "wind_speed:kt"},
    )
    obs = read(tmp_path, text, columns=columns, stations=tmp_path / "sites.csv")
    assert (obs["wind_speed"].item(), obs["latitude"].item()) == pytest.approx(
        (5.1444, 50), abs=1e-4
    )
    with pytest.raises(wx.InputError, match="Unknown station 06260"):
        read(tmp_path, CSV, stations=tmp_path / "sites.csv")


@pytest.mark.parametrize("suffix", ["csv", "nc"])
def test_what_is_written_reads_back(simulated, tmp_path, suffix):
    for data, reader in zip(simulated, (wx.read_observations, wx.read_nwp), strict=True):
        data = data.reset_coords(drop=True).head(20)
        first = next(iter(data["wind_u"].dims))
        for part, rows in enumerate([slice(8), slice(8, None)]):
            writers.write_data(data.isel({first: rows}), tmp_path / first / f"{part}.{suffix}")
        folder = tmp_path / first
        for paths in (folder, f"{folder}/*.{suffix}", f"{folder}/1.{suffix},{folder}/0.{suffix}"):
            xr.testing.assert_allclose(reader(paths), data, atol=1e-3)


@pytest.mark.parametrize(("second_day", "dims"), [(1, ("time", "station")), (2, ("time",))])
def test_nwp_files_without_a_station(tmp_path, second_day, dims):
    (tmp_path / "A.csv").write_text("time,power\n2020-01-01,1\n")
    (tmp_path / "B.csv").write_text(f"time,power\n2020-01-0{second_day},2\n")
    assert wx.read_nwp(tmp_path)["power"].dims == dims


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("time,power\n", "no rows"),
        ("when,power\n1,2\n", "line 1: no time column"),
        ("time,power,power\n2020-01-01,1,2\n", "more than one column is power"),
        (CSV + "\n01/02/2020,A,1,1\n", "line 5, column time: 01/02/2020 "),
        (CSV + "2020-01-02,A,fast,1\n", "line 4, column wind_speed: found 'fast'"),
        (CSV + "2020-01-02,,1,1\n", "line 4, column station"),
        (CSV + "2020-01-02,A,1,1,1\n", "line 4"),
        (CSV + '2020-01-02,"A,1,1\n', "line 4: a quote is never closed"),
        (CSV + "2020-01-02,A,1\0,1\n", "line 4: it is damaged"),
        ("\x89HDF broken", "damaged"),
    ],
)
def test_errors_name_the_file_and_the_place(tmp_path, text, message):
    with pytest.raises(wx.InputError, match=f"obs.csv.*{message}"):
        read(tmp_path, text.encode("latin-1"))


def test_text_stays_text_in_a_spreadsheet(tmp_path):
    writers.write_data(read(tmp_path, CSV.replace("NA", "=1+1")), tmp_path / "out.csv")
    assert ",'=1+1," in (tmp_path / "out.csv").read_text()
    assert "=1+1" in wx.read_observations(tmp_path / "out.csv")["station"]
