import contextlib
import gzip

import eccodes
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import wx_jax as wx
from tests.io.files import read, silently
from wx_jax.data import regular

REGULAR = {
    "Ni": 5,
    "Nj": 3,
    "latitudeOfFirstGridPointInDegrees": 52,
    "latitudeOfLastGridPointInDegrees": 50,
    "longitudeOfFirstGridPointInDegrees": 358,
    "longitudeOfLastGridPointInDegrees": 2,
    "iDirectionIncrementInDegrees": 1,
    "jDirectionIncrementInDegrees": 1,
}
# Its cone touches the globe at 38.5° N, and its y axis is north at 262.5° E.
LAMBERT = {
    "gridType": "lambert",
    "shapeOfTheEarth": 6,
    "Nx": 60,
    "Ny": 40,
    "latitudeOfFirstGridPointInDegrees": 30,
    "longitudeOfFirstGridPointInDegrees": 270,
    **dict.fromkeys(["LaDInDegrees", "Latin1InDegrees", "Latin2InDegrees"], 38.5),
    "LoVInDegrees": 262.5,
    "DxInMetres": 40000,
    "DyInMetres": 40000,
    "jScansPositively": 1,
    "resolutionAndComponentFlags": 8,  # Winds lie along the grid.
}


def message(name, values, step=0, grid=REGULAR, **keys):
    handle = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    for key, value in {
        **grid,
        "dataDate": 20200101,
        "dataTime": 600,
        **keys,
        "shortName": name,
        "stepRange" if isinstance(step, str) else "step": step,
    }.items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set(handle, "bitsPerValue", 24)
    eccodes.codes_set_values(
        handle,
        np.broadcast_to(values, (3, 5) if grid is REGULAR else (40, 60)).astype(float).ravel(),
    )
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def read_at(folder, content, place):
    (folder / "sites.csv").write_text(f"station,latitude,longitude\nA,{place}\n")
    return read(folder, content, "run", wx.read_nwp, stations=folder / "sites.csv")


def test_mixed_levels_a_repeated_step_and_longitudes_across_zero(tmp_path):
    messages = [
        *(message("10u", np.arange(5) + step, step) for step in (0, 3, 3)),
        *(
            message(name, value, step)
            for name, value in (
                ("10v", 0),
                ("2t", 283.15),
                ("msl", 101000),
                ("sp", 95000),
                ("100u", 9),
            )
            for step in (0, 3)
        ),
        message("t", 260, typeOfLevel="isobaricInhPa", level=850),
    ]
    for content in (b"".join(messages), gzip.compress(b"".join(messages))):
        nwp = silently(read_at, tmp_path, content, "51.2,-0.5").sel(
            run_time="2020-01-01T06", station="A"
        )
        assert nwp["wind_u"].values.tolist() == pytest.approx([1.5, 4.5], abs=1e-4)
        first = nwp.isel(lead=0)
        assert [first[n].item() for n in ("temperature", "pressure", "u100")] == pytest.approx(
            [10, 1010, 9], abs=1e-3
        )
        assert "t_850hPa" in nwp
    assert [path.name for path in sorted(tmp_path.iterdir())] == ["run", "sites.csv"]


def test_winds_on_a_lambert_grid_are_turned_by_the_cone_s_angle(tmp_path):
    u, v = message("10u", 10, grid=LAMBERT), message("10v", 0, grid=LAMBERT)
    turn = np.sin(np.deg2rad(38.5)) * (283 - 262.5)
    assert read_at(tmp_path, u + v, "38,-77")["wind_direction"].item() == pytest.approx(
        270 + turn, abs=0.05
    )
    with pytest.raises(wx.InputError, match="needs the other component"):
        read_at(tmp_path, u, "38,-77")
    with pytest.raises(wx.InputError, match=r"station A .* outside"):
        read_at(tmp_path, u + v, "38,-100")


def test_a_download_that_was_cut_short_is_refused(tmp_path):
    with pytest.raises(wx.InputError, match="damaged"):
        read_at(tmp_path, (message("10u", np.arange(5)) * 2)[:-30], "51,0")


@settings(max_examples=15)
@given(st.floats(0, 1), st.binary(min_size=1, max_size=4))
def test_damage_gives_our_error_or_a_dataset(tmp_path_factory, share, junk):
    content = message("10u", np.arange(5)) + message("10v", np.arange(5))
    at = int(share * len(content))
    with contextlib.suppress(wx.InputError):
        damaged = content[:at] + junk + content[at + len(junk) :]
        assert "station" in read_at(tmp_path_factory.getbasetemp(), damaged, "51,0").dims


def test_one_variable_to_a_file_and_no_ground_temperature_or_spread_in_the_air_s_place(tmp_path):
    (runs := tmp_path / "runs").mkdir()
    spread = message("10u", 1.5, productDefinitionTemplateNumber=2, derivedForecast=2)
    files = {
        "u": message("10u", 3) + spread,
        "v": message("10v", 4),
        "air": message("2t", 283.15),
        "ground": message("t", 290, typeOfLevel="surface"),
    }
    for name, content in files.items():
        (runs / name).write_bytes(content)
    (tmp_path / "sites.csv").write_text("station,latitude,longitude\nA,51,0\n")
    nwp = silently(wx.read_nwp, runs, stations=tmp_path / "sites.csv")
    assert [nwp[n].item() for n in ("wind_speed", "temperature")] == pytest.approx(
        [5, 10], abs=1e-3
    )


def test_each_member_has_a_speed_of_its_own(tmp_path):
    members = (
        message(name, value, productDefinitionTemplateNumber=1, number=number)
        for number, u in enumerate((10, -4))
        for name, value in (("10u", u), ("10v", 0))
    )
    nwp = read_at(tmp_path, b"".join(members), "51,0")
    np.testing.assert_allclose(
        [nwp[n].squeeze() for n in ("wind_speed", "wind_u")], [[10, 4], [10, -4]]
    )


def test_means_since_the_last_six_hour_mark_become_each_hour_s_own(tmp_path):
    hourly = np.array([0, 0, 30, 90, 200, 400, 600, 750, 800, 700, 500, 250])
    for hour in range(1, 13):
        since = (hour - 1) // 6 * 6
        keys = {"productDefinitionTemplateNumber": 8, "stepType": "avg"}
        content = message("sdswrf", hourly[since:hour].mean(), f"{since}-{hour}", **keys)
        (tmp_path / f"f{hour:03}.grib2").write_bytes(content)
    (tmp_path / "sites.csv").write_text("station,latitude,longitude\nP,51,0\n")
    read = wx.read_nwp(tmp_path / "f*.grib2", stations=tmp_path / "sites.csv")
    np.testing.assert_allclose(
        regular.nwp(read, wx.Task()).to_dataarray().squeeze(), hourly, atol=0.01
    )
