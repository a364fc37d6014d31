import contextlib
import tracemalloc

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import wx_jax as wx
from tests.io.files import read, silently
from wx_jax.io import input_files
from wx_jax.io.arrays import cf
from wx_jax.io.context import Hints, ReadContext

TIMES = pd.date_range("2020-01-01", periods=2, freq="h")
SPEED = {"standard_name": "wind_speed", "units": "knots"}
IDS = {"cf_role": "timeseries_id"}


def through_a_file(folder, dataset, places=None, reader=wx.read_nwp, name="data.nc", **hints):
    if places:
        rows = "".join(f"{station},{y},{x}\n" for station, (y, x) in places.items())
        (folder / "sites.csv").write_text(f"station,latitude,longitude\n{rows}")
        hints["stations"] = folder / "sites.csv"
    if name.endswith(".zarr"):
        dataset.to_zarr(folder / name, mode="w", consolidated=False)
    else:
        dataset.to_netcdf(folder / name)
    return reader(folder / name, **hints)


def plane(latitude, longitude):
    """Bilinear interpolation gives a plane back exactly."""
    return 0.1 * latitude + 0.02 * ((longitude + 180) % 360 - 180)


def forecast(latitude, longitude):
    """In cfgrib's form, with u a plane that rises by 1 a run and 0.1 a lead."""
    grid = xr.Dataset(
        coords={
            "time": TIMES,
            "step": pd.to_timedelta([0, 3, 6], unit="h"),
            "latitude": latitude,
            "longitude": longitude,
        }
    )
    u = (
        xr.DataArray([0, 1], dims="time")
        + xr.DataArray([0, 0.1, 0.2], dims="step")
        + plane(grid["latitude"], grid["longitude"])
    )
    unit = {"units": "m s**-1"}
    return grid.assign(u10=u.assign_attrs(unit), v10=(0 * u).assign_attrs(unit)).assign_coords(
        valid_time=grid["time"] + grid["step"]
    )


LAYOUTS = {
    "orthogonal": {"ff": (("n", "t"), [[1, 2], [3, np.nan]], SPEED), "t": ("t", TIMES)},
    "incomplete": {
        "ff": (("n", "obs"), [[1, 2], [3, np.nan]], SPEED),
        "time": (("n", "obs"), np.array([TIMES.values, [TIMES.values[0], "NaT"]], "datetime64[s]")),
    },
    "contiguous": {
        "ff": ("obs", [1, 2, 3], SPEED),
        "time": ("obs", TIMES[[0, 1, 0]]),
        "count": ("n", [2, 1], {"sample_dimension": "obs"}),
    },
    "indexed": {
        "ff": ("obs", [3, 1, 2], SPEED),
        "time": ("obs", TIMES[[0, 0, 1]]),
        "which": ("obs", [1, 0, 0], {"instance_dimension": "n"}),
    },
}


@pytest.mark.parametrize("name", ["data.nc", "data.zarr"])
@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.filterwarnings("ignore:The data type")
def test_the_layouts_of_station_series(tmp_path, layout, name):
    places = {
        "code": ("n", np.array([b"06260", b"B"]), IDS),
        "lat": ("n", [50.0, 51]),
        "lon": ("n", [4.0, 5]),
    }
    obs = through_a_file(
        tmp_path, xr.Dataset(LAYOUTS[layout] | places), reader=wx.read_observations, name=name
    )
    assert (list(obs), obs["station"].values.tolist(), obs["latitude"].values.tolist()) == (
        ["wind_speed"],
        ["06260", "B"],
        [50, 51],
    )
    np.testing.assert_allclose(obs["wind_speed"] * 3600 / 1852, [[1, 3], [2, np.nan]], rtol=1e-6)


def test_of_variables_that_share_a_standard_name_the_plain_one_is_taken(tmp_path):
    def air(value, description):
        return (
            "time",
            [value] * 2,
            {"standard_name": "air_temperature", "units": "K", "long_name": description},
        )

    dataset = xr.Dataset(
        {
            "a": air(270, "Grass Temperature"),
            "b": air(280, "Air Temperature 1 Min Average"),
            "c": air(290, "Air Temperature Maximum"),
        },
        {"time": TIMES},
    )
    obs = silently(through_a_file, tmp_path, dataset, reader=wx.read_observations)
    assert (obs["temperature"][0].item(), obs["station"].item()) == (
        pytest.approx(6.85, abs=1e-3),
        "data",
    )


@pytest.mark.parametrize("name", ["data.nc", "data.zarr"])
@pytest.mark.parametrize("latitude", [np.arange(40.0, 61), np.arange(60.0, 39, -1)])
@pytest.mark.parametrize(
    "longitude",
    [np.arange(-10.0, 11), np.arange(360.0), np.r_[350.0:360, 0:11], np.r_[0.0:11, 350:360]],
)
def test_a_grid_in_any_convention(tmp_path, latitude, longitude, name):
    places = {
        "west": (50.3, -0.4),
        "also west": (50.3, 359.6),
        "east": (41.5, 7.25),
        "corner": (60, 10),
    }
    nwp = silently(through_a_file, tmp_path, forecast(latitude, longitude), places, name=name)
    assert nwp["wind_u"].dims == ("run_time", "lead", "station")
    for station, place in places.items():
        found = nwp["wind_u"].sel(run_time=TIMES[1], lead="6h", station=station)
        assert found.item() == pytest.approx(plane(*place) + 1.2, abs=1e-4)


@pytest.mark.parametrize("place", [(39.9, 0), (50, 10.1), (50, 180), (50, 349)])
def test_a_station_outside_the_grid_is_named(tmp_path, place):
    grid = forecast(np.arange(40.0, 61), np.r_[350.0:360, 0:11])
    with pytest.raises(wx.InputError, match=r"station far \(.*outside.*-10 to 10"):
        through_a_file(tmp_path, grid, {"near": (50, 0), "far": place})
    with pytest.raises(wx.InputError, match="--stations"):
        through_a_file(tmp_path, grid)


def test_levels_members_and_a_direction_across_north(tmp_path):
    dims, shape = ("valid_time", "number", "height", "lat", "lon"), (2, 2, 2, 2, 2)
    speed = np.broadcast_to(np.array([[4, 8], [6, 10]])[:, :, None, None], shape)
    grid = xr.Dataset(
        {
            "ws": (dims, speed, {"units": "m/s"}),
            "wd": (dims, np.broadcast_to([350, 20], shape), {"units": "degree"}),
        },
        {
            "valid_time": TIMES,
            "height": ("height", [10, 100], {"units": "m"}),
            "lat": [0, 1],
            "lon": [0, 1],
        },
    )
    nwp = through_a_file(tmp_path, grid, {"A": (0.5, 0.5)}).isel(time=0, station=0)
    found = [nwp[name] for name in ("wind_speed", "ws_100m", "wind_direction", "wd_100m")]
    np.testing.assert_allclose(found, [[4, 6], [8, 10], [5, 5], [5, 5]], atol=1e-3)


def test_what_a_name_suggests_yields_to_what_the_file_says(tmp_path):
    def field(value, *level, **attrs):
        return ("time", *level, "lat", "lon"), np.full((2, *[1] * len(level), 2, 2), value), attrs

    grid = xr.Dataset(
        {
            "wind_speed": field(30, "level"),
            "10m_wind_speed": field(5, units="m/s"),
            "wind_direction": field(90, standard_name="wind_to_direction", units="degree"),
            "temperature": field(4, standard_name="sea_water_temperature"),
        },
        {"time": TIMES, "level": [850], "lat": [0, 1], "lon": [0, 1]},
    )
    nwp = through_a_file(tmp_path, grid, {"A": (0, 0)}).isel(time=0)
    names = "wind_speed", "wind_speed_850hPa", "wind_direction", "sea_water_temperature"
    assert ([nwp[name].item() for name in names], "temperature" in nwp) == ([5, 30, 270, 4], False)


def test_wrf_s_times(tmp_path):
    wrf = (
        polar()
        .drop_vars("time")
        .assign(Times=("time", [b"2020-01-01_03:00:00", b"2020-01-01_04:00:00"]))
    )
    wrf.attrs["SIMULATION_START_DATE"] = "2020-01-01_00:00:00"
    nwp = through_a_file(tmp_path, wrf.rename(time="Time"), {"A": (55, 0)}, grid_winds="grid")
    assert nwp["wind_u"].sel(run_time="2020-01-01T00", lead="4h").item() == pytest.approx(
        10, abs=0.01
    )


def polar(**attrs):
    """A polar stereographic grid about 0° E, with a wind of 10 along its x axis."""
    x, y = np.meshgrid(np.linspace(-0.3, 0.3, 61), np.linspace(-0.5, -0.1, 41))
    place = {
        "lat": (("y", "x"), 90 - 2 * np.rad2deg(np.arctan(np.hypot(x, y)))),
        "lon": (("y", "x"), np.rad2deg(np.arctan2(x, -y))),
    }
    winds = {
        name: (
            ("time", "y", "x"),
            np.full((2, *x.shape), value),
            {"units": "m/s"}
            | {k: v.format(axis) if isinstance(v, str) else v for k, v in attrs.items()},
        )
        for name, axis, value in (("U10", "x", 10.0), ("V10", "y", 0.0))
    }
    return xr.Dataset(
        winds | {"level": (("time", "y", "x"), np.broadcast_to(place["lat"][1], (2, *x.shape)))},
        place | {"time": TIMES},
    )


@pytest.mark.parametrize(
    ("attrs", "hint"),
    [({"standard_name": "{}_wind"}, None), ({"GRIB_uvRelativeToGrid": 1}, None), ({}, "grid")],
)
def test_winds_along_a_projected_grid_s_axes_are_turned(tmp_path, attrs, hint):
    # At 30° E the grid's x axis points 30° south of east, so that wind comes from 300°.
    nwp = through_a_file(
        tmp_path, polar(**attrs), {"A": (55, 30), "B": (55, -20)}, grid_winds=hint
    ).isel(time=0)
    np.testing.assert_allclose(nwp["wind_direction"], [300, 250], atol=0.1)
    np.testing.assert_allclose([nwp["wind_speed"], nwp["level"]], [[10, 10], [55, 55]], atol=0.01)


def test_winds_of_unknown_axes_are_refused_and_so_is_a_station_off_a_projected_grid(tmp_path):
    with pytest.raises(wx.InputError, match=r"U10 does not say.*--grid_winds"):
        through_a_file(tmp_path, polar(), {"A": (55, 30)})
    assert (
        through_a_file(tmp_path, polar(), {"A": (55, 30)}, grid_winds="earth")["wind_direction"][0]
        == 270
    )
    for place in ((85, 0), (-55, -150)):
        with pytest.raises(wx.InputError, match="station A"):
            through_a_file(tmp_path, polar(), {"A": place}, grid_winds="grid")


def test_only_the_cells_near_the_stations_are_read(tmp_path):
    with netCDF4.Dataset(tmp_path / "vast.nc", "w") as file:  # 26 GB, of which little is stored.
        for name, values in {
            "time": np.arange(1000),
            "lat": np.linspace(-90, 90, 1801),
            "lon": np.arange(3600) / 10,
        }.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", name)[:] = values
        file["time"].units = "hours since 2020-01-01"
        file.createVariable("power", "f4", ("time", "lat", "lon"), chunksizes=(100, 20, 20))[
            :, 900:902, :2
        ] = 7
    places = pd.DataFrame({"latitude": [0.05, -70], "longitude": [0.05, 170]}, ["A", "B"])
    (source,) = input_files.unpacked(tmp_path / "vast.nc", True)
    tracemalloc.start()
    nwp = cf.read(source, ReadContext(Hints(), places=places))  # In this process, to trace it.
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    np.testing.assert_array_equal(nwp["power"][-1], [7, np.nan])
    assert peak < 2**25


def test_a_classic_file_that_was_cut_short_is_refused(tmp_path):
    forecast(np.arange(40.0, 61), np.arange(11.0)).drop_vars("valid_time").to_netcdf(
        tmp_path / "whole.nc", format="NETCDF3_64BIT"
    )
    with pytest.raises(wx.InputError, match="damaged"):
        read(tmp_path, (tmp_path / "whole.nc").read_bytes()[:-200])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["NETCDF3_64BIT", "NETCDF4"])
@settings(max_examples=15)
@given(st.floats(0, 1), st.binary(min_size=1, max_size=8))
def test_damage_gives_our_error_or_a_dataset(tmp_path_factory, kind, share, junk):
    folder = tmp_path_factory.mktemp("damaged")
    xr.Dataset(LAYOUTS["orthogonal"] | {"code": ("n", ["A", "B"], IDS)}).to_netcdf(
        folder / "whole.nc", format=kind
    )
    content = (folder / "whole.nc").read_bytes()
    at = int(share * len(content))
    with contextlib.suppress(wx.InputError):
        assert "time" in read(folder, content[:at] + junk + content[at + len(junk) :]).dims
