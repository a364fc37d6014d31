"""A grid's variables are placed by their own coordinates, and a run's time may be an attribute."""

import numpy as np
import pytest
import xarray as xr

import wx_jax as wx

SITE = xr.Dataset(
    coords={
        "station": ["P"],
        "time": [],
        "latitude": ("station", [41.0]),
        "longitude": ("station", [5.5]),
    }
)
MASS, STAGGERED = (("Time", "south_north", x) for x in ("west_east", "west_east_stag"))


def wrf(drift=0):
    def coordinates(dims, east, suffix):
        moved = np.reshape([0, drift], (2, 1, 1))
        north, east = np.broadcast_arrays(np.arange(40.0, 43)[:, None] + 0 * moved, east + moved)
        return {
            f"XLAT{suffix}": (dims, north, {"units": "degree_north"}),
            f"XLONG{suffix}": (dims, east, {"units": "degree_east"}),
        }

    grids = coordinates(MASS, np.arange(4.0, 8), "") | coordinates(
        STAGGERED, np.arange(3.5, 8), "_U"
    )
    times = np.array(["2021-09-23_01:00:00", "2021-09-23_02:00:00"], "S19")
    fields = {"T2": (MASS, 280 + grids["XLONG"][1], {"units": "K"}), "Times": ("Time", times)}
    fields["PSFC"] = MASS, 9e4 + grids["XLONG"][1], {"units": "Pa"}
    return xr.Dataset(fields, grids, {"SIMULATION_START_DATE": "2021-09-23_00:00:00"})


def read(dataset, tmp_path):
    dataset.to_netcdf(tmp_path / "grid.nc")
    return wx.read_nwp(tmp_path / "grid.nc", stations=SITE)


def test_staggered_coordinates_place_nothing_else(tmp_path):
    np.testing.assert_allclose(read(wrf(), tmp_path)["temperature"], 12.35, atol=0.01)


def test_a_grid_that_moves_is_refused(tmp_path):
    with pytest.raises(wx.InputError, match="moves with time"):
        read(wrf(drift=1), tmp_path)


@pytest.mark.parametrize(("kind", "has_run"), [(3, True), (2, False)])
def test_a_run_s_time_is_read_from_the_times_attributes(kind, has_run, tmp_path):
    about = {"reference_date": "2021.09.23 06:00:00 UTC", "reference_time_type": kind}
    times = "time", np.array(["2021-09-23T07", "2021-09-23T08"], "M8[s]"), about
    coords = {"time": times, "latitude": [40.0, 42], "longitude": [5.0, 6]}
    nwp = read(xr.Dataset({"si10": (list(coords), np.ones((2, 2, 2)))}, coords), tmp_path)
    assert ("run_time" in nwp.dims) == has_run
    assert not has_run or nwp["run_time"].values == np.datetime64("2021-09-23T06")
