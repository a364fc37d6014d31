"""The command line reads each region from the files, whatever their layout."""

import functools

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from absl import flags

import wx_jax as wx
from tests.cases import ISSUE
from tests.regions.network import simulated
from wx_jax.cli import inputs, options
from wx_jax.cli.main import main
from wx_jax.cli.station_files import StationFiles
from wx_jax.data import canonical
from wx_jax.data.base import station_tables
from wx_jax.io import contents, writers
from wx_jax.io.arrays import slabs
from wx_jax.io.tables import table
from wx_jax.io.tables.formats import binary, text

WANTED = ["simulated_02", "simulated_03", "simulated_11"]
TASK = "--history=6 --horizon=4 --issue_hours=5,11,17,23"


@pytest.fixture(autouse=True)
def small_pieces(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(text, "_PIECE_BYTES", 2**15)
    monkeypatch.setattr(binary, "_PIECE_ROWS", 500)
    monkeypatch.setattr(slabs, "_SLAB_VALUES", 500)


@functools.cache
def short():
    obs, nwp = simulated()
    return obs.isel(time=slice(120)), nwp.isel(run_time=slice(8), lead=slice(12))


def parsed(line):
    options.define("train", values := flags.FlagValues())
    values(["train", *line.split()])
    return values


def ragged(data, path):
    rows = canonical.to_frame(data[["wind_speed"]].reset_coords(drop=True))
    codes, ids = pd.factorize(rows["station"])
    xr.Dataset(
        {
            "wind_speed": ("obs", rows["wind_speed"]),
            "index": ("obs", codes, {"instance_dimension": "site"}),
            "name": ("site", ids.to_numpy(str), {"cf_role": "timeseries_id"}),
        },
        {"time": ("obs", rows["time"])},
    ).to_netcdf(path)


def by_station(data, folder, name, write):
    for station, rows in canonical.to_frame(data).groupby("station"):
        path = folder / name.format(station)
        path.parent.mkdir(parents=True, exist_ok=True)
        write(rows.drop(columns="station"), path)


WRITERS = {
    "x.nc": lambda data, path: data.to_netcdf(path),
    "station_first.nc": lambda data, path: data.transpose("station", ...).to_netcdf(path),
    "x.zarr": lambda data, path: data.chunk(station=5).to_zarr(path),
    "x.parquet": lambda data, path: canonical.to_frame(data).to_parquet(path),
    "x.csv": lambda data, path: canonical.to_frame(data).to_csv(path, index=False),
    "x.csv.gz": lambda data, path: canonical.to_frame(data).to_csv(path, index=False),
    "each": lambda data, path: by_station(
        data, path, "{}.csv", functools.partial(pd.DataFrame.to_csv, index=False)
    ),
    "hive/*/*": lambda data, path: by_station(
        data, path.parents[1], "station={}/0.parquet", pd.DataFrame.to_parquet
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_some_stations_are_read_as_they_are_among_all(name, tmp_path):
    for feed, data in zip(("obs", "nwp"), short(), strict=True):
        (tmp_path / feed).mkdir()
        WRITERS[name](data, tmp_path / feed / name)
    given = parsed(f"--obs=obs/{name} --nwp=nwp/{name}")
    files, whole = StationFiles(given), inputs.read(given)
    np.testing.assert_allclose(files.observed["latitude"], short()[0]["latitude"])
    assert list(files.served.index) == list(files.observed.index) == list(whole[0]["station"])
    for part, of_all in zip(files.at(WANTED), whole, strict=True):
        xr.testing.assert_identical(part, of_all.sel(station=WANTED))
    assert files.at(["elsewhere"]) == (None, None)


def test_a_ragged_array_is_selected_too(tmp_path):
    ragged(short()[0], tmp_path / "obs.nc")
    part = StationFiles(parsed("--obs=obs.nc")).at(WANTED).obs
    xr.testing.assert_identical(part, wx.read_observations("obs.nc").sel(station=WANTED))


@pytest.mark.parametrize("name", ["x.parquet", "x.csv"])
def test_a_long_table_is_never_held_whole(name, tmp_path, monkeypatch):
    WRITERS[name](short()[0], tmp_path / name)
    monkeypatch.setattr(table, "_sheets", None)
    assert list(StationFiles(parsed(f"--obs={name}")).at(WANTED).obs["station"]) == WANTED


def test_a_fault_in_a_later_piece_is_told_by_its_own_line(tmp_path):
    rows = canonical.to_frame(short()[0]).astype({"time": str})
    row = rows.index[rows["station"] == WANTED[0]][-5]
    rows.loc[row, "station"] = None
    rows.to_csv("obs.csv", index=False)
    with pytest.raises(wx.InputError, match=f"obs.csv, line {row + 2}, column station"):
        StationFiles(parsed("--obs=obs.csv")).at(WANTED)


def test_a_header_that_comes_again_is_no_station(tmp_path):
    lines = canonical.to_frame(short()[0]).to_csv(index=False).splitlines(keepends=True)
    (tmp_path / "obs.csv").write_text("".join([*lines[:900], lines[0], *lines[900:]]))
    assert len(StationFiles(parsed("--obs=obs.csv")).observed) == 12


def test_a_grid_and_an_nwp_with_ids_of_its_own_are_read_at_a_region_s_places(tmp_path):
    obs, nwp = short()
    obs.to_netcdf("obs.nc")
    places = {name: ("station", obs[name].values + 0.01) for name in ("latitude", "longitude")}
    nwp.assign_coords(station=np.arange(12), **places).to_netcdf("points.nc")
    axes = {"latitude": np.arange(43.0, 48), "longitude": np.arange(-2.0, 3)}
    field = nwp["temperature"].isel(station=0, drop=True).expand_dims(axes)
    (field + field["latitude"]).to_dataset(name="temperature").to_netcdf("grid.nc")
    given = parsed("--obs=obs.nc --nwp=points=points.nc,grid=grid.nc")
    (_, part), (_, whole) = StationFiles(given).at(WANTED), inputs.read(given)
    for name in ("points", "grid"):
        xr.testing.assert_allclose(part[name], whole[name].sel(station=WANTED))


def test_a_column_that_no_file_has_is_refused(tmp_path):
    short()[0].to_netcdf("obs.nc")
    with pytest.raises(wx.InputError, match="Unknown column 'Ws'"):
        StationFiles(parsed("--obs=obs.nc --columns=Ws=wind_speed"))


@pytest.mark.parametrize("suffix", [".nc", ".csv"])
@pytest.mark.parametrize("feed", ["obs", "nwp"])
def test_a_long_text_is_converted_in_parts_to_the_same(feed, suffix, monkeypatch, capsys):
    data = short()[feed == "nwp"].copy(deep=True)
    for name in data:  # The parts differ in their times and in their variables.
        data[name][:3, ..., :7] = np.nan
    data["pressure"][..., :7] = np.nan
    WRITERS["x.csv"](data, "long.csv")
    assert main(["convert", f"--{feed}=long.csv", f"--out=whole{suffix}"]) == 0
    summary = capsys.readouterr().out.partition(":")[2]
    monkeypatch.setattr(contents, "MAX_TEXT_BYTES", 2**15)
    assert main(["convert", f"--{feed}=long.csv", f"--out=parts{suffix}"]) == 0
    out, err = capsys.readouterr()
    assert "parts read" in err and out.partition(":")[2] == summary
    read = wx.read_nwp if feed == "nwp" else wx.read_observations
    xr.testing.assert_identical(read(f"parts{suffix}"), read(f"whole{suffix}"))


def test_a_text_that_is_too_long_is_told_to_convert(monkeypatch, capsys):
    WRITERS["x.csv"](short()[0], "long.csv")
    monkeypatch.setattr(contents, "MAX_TEXT_BYTES", 2**15)
    assert main(["train", "--obs=long.csv", "--stations_per_region=4", "--out=model"]) == 2
    assert "long.csv: it has" in (err := capsys.readouterr().err) and "wx-jax convert" in err


@pytest.mark.slow
def test_the_commands_make_one_model_and_one_forecast(tmp_path, capsys):
    obs, nwp = simulated()
    writers.write_data(obs.drop_sel(station="simulated_05"), tmp_path / "obs.nc")
    writers.write_data(nwp, tmp_path / "nwp.nc")
    station_tables.of(obs).dropna(axis=1).to_csv("stations.csv")
    data = "--obs=obs.nc --nwp=nwp.nc --stations=stations.csv"
    regions = f"{data} {TASK} --stations_per_region=4"
    for line in (
        f"train {regions} --model=nwp --out=model",
        f"forecast {data} --model_dir=model --issue_time={ISSUE} --new_stations --report "
        "--total=wind_speed --out=forecast.csv",
        f"verify {data} --model_dir=model --forecasts=forecast.csv --out=verified",
        f"backtest {regions} --models=nwp --folds=1 --out=run",
    ):
        assert main(line.split()) == 0, capsys.readouterr().err
    stations = pd.read_csv("forecast.csv")["station"].unique().tolist()
    assert stations == [*wx.load("model").stations, "simulated_05", "total"]
    for folder in ("verified", "run"):
        result = wx.load_backtest(folder)
        assert (result.run["regions"], result.truth.sizes["station"]) == (3, 11)
        assert len(result.run["input_sha256"]) == 2
