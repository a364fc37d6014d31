"""xarray and tables to CSV and NetCDF."""

import contextlib
import pathlib
import re
from collections.abc import Hashable, Iterable, Iterator

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.arithmetic import ceil_div
from wx_jax.data import canonical
from wx_jax.data.forecasts import TOTAL
from wx_jax.errors import InputError
from wx_jax.io import atomic
from wx_jax.meteo.variables import DIRECTION

_CSV_NUMBER = "%.7g"
_MIN_CHUNK_VALUES = 2048
_NETCDF_NAME = re.compile(r"[^\W][^/\0-\x1f]*(?<! )")
_FORMULA = re.compile(r"[=+\-@\t\r]")


def check_output(path: pathlib.Path) -> None:
    """Raises InputError unless `path` is a .csv or .nc file that can be written."""
    if path.suffix.lower() not in (".csv", ".nc"):
        raise InputError(f"{path}: the name must end in .csv or .nc, which chooses the format.")
    atomic.check_file(path)


def write_forecast(forecast: xr.Dataset, path: pathlib.Path) -> None:
    """Writes what `Forecaster.forecast` gives to `path`, whose suffix chooses the format."""
    check_output(path)
    if path.suffix.lower() == ".nc":
        write_netcdf(forecast, path)
    else:
        write_csv(forecast_table(forecast), path)


def write_data(data: xr.Dataset, path: pathlib.Path) -> None:
    """Writes canonical observations or NWP to `path`, whose suffix chooses the format."""
    check_output(path)
    if path.suffix.lower() == ".nc":
        write_netcdf(data, path)
    else:
        write_csv(canonical.to_frame(data.reset_coords(drop=True)), path)


def forecast_table(forecast: xr.Dataset) -> pd.DataFrame:
    """`issue_time, time, station, variable, mean`, and a column such as `q05` per level."""
    names = [name for name in forecast.data_vars if "quantile" not in forecast[name].dims]
    order = ["issue_time", "lead", "station", "variable"]
    table = forecast[names].to_dataarray().to_dataframe("mean", order).reset_index()
    # A probability has no quantiles.
    spreads = {n: forecast.get(f"{n}_quantiles", forecast[n] * np.nan) for n in names}
    quantiles = xr.Dataset(spreads).to_dataarray()
    values = quantiles.transpose(*order, "quantile").values.reshape(len(table), -1)
    headers = [_quantile_header(level) for level in forecast.indexes["quantile"]]
    table = table[["issue_time", "time", "station", "variable", "mean"]]
    table = table.join(pd.DataFrame(values, columns=headers))
    # Rows without a mean are dropped: a runway belongs to some stations only, and a window to some
    # leads. The direction of a calm has no mean either, but its row stays.
    calm = (table["variable"] == DIRECTION) & (table["station"] != TOTAL)
    in_window = table["mean"].notna().groupby([table["issue_time"], table["time"]]).transform("any")
    return table[table["mean"].notna() | (calm & in_window)]


def _quantile_header(level: float) -> str:
    """`q05` for 0.05, and `q97.5` for 0.975."""
    padding = "0" if level < 0.1 else ""
    return f"q{padding}{100 * level:.6g}"


def write_csv(table: pd.DataFrame, path: pathlib.Path) -> None:
    """Writes `table` to `path` atomically, with times as ISO 8601 in UTC.

    Text that a spreadsheet would run gets an apostrophe in front.
    """
    with atomic.new_file(path) as draft:
        _as_cells(table).to_csv(draft, index=False, float_format=_CSV_NUMBER)


def append_csv(table: pd.DataFrame, path: pathlib.Path) -> None:
    """Adds rows to a file as `write_csv` writes them, with the header if the file is new."""
    is_new = not path.exists()
    _as_cells(table).to_csv(path, mode="a", header=is_new, index=False, float_format=_CSV_NUMBER)


def _as_cells(table: pd.DataFrame) -> pd.DataFrame:
    table = table.copy(deep=False)
    for name in table.select_dtypes(exclude="number"):
        codes, labels = pd.factorize(table[name])
        timed = isinstance(labels, pd.DatetimeIndex)
        labels = labels.strftime("%Y-%m-%dT%H:%M:%SZ") if timed else labels.map(as_text)
        table[name] = np.array([*labels, None], object)[codes]  # A missing cell's code is -1.
    return table.rename(columns=as_text)


def write_data_in_parts(parts: Iterable[xr.Dataset], path: pathlib.Path) -> None:
    """As `write_data`, of parts that differ in their stations alone. It holds one at a time."""
    check_output(path)
    with atomic.new_file(path) as draft:
        for part in parts:
            if path.suffix.lower() == ".nc":
                append_netcdf(part, draft)
            else:
                append_csv(canonical.to_frame(part.reset_coords(drop=True)), draft)


def write_netcdf(dataset: xr.Dataset, path: pathlib.Path) -> None:
    """Writes `dataset` to `path` atomically."""
    with atomic.new_file(path) as draft, _netcdf_errors(dataset, path):
        dataset.to_netcdf(draft, engine="netcdf4", encoding=_encoding(dataset))


def append_netcdf(dataset: xr.Dataset, path: pathlib.Path) -> None:
    """Adds stations to a file, which is made if it is new. Each can be read without the others."""
    with _netcdf_errors(dataset, path):
        if not path.exists():
            encoding = _encoding(dataset)
            for name, array in dataset.items():
                encoding[name] = {"chunksizes": _chunks(array)}
            dataset.to_netcdf(path, engine="netcdf4", encoding=encoding, unlimited_dims=["station"])
            return
        with netCDF4.Dataset(path, "a") as file:
            first = len(file.dimensions["station"])
            added = slice(first, first + dataset.sizes["station"])
            for name, variable in dataset.variables.items():
                if "station" in variable.dims:
                    cells = tuple(
                        added if dim == "station" else slice(None) for dim in variable.dims
                    )
                    file[str(name)][cells] = variable.values


def _encoding(dataset: xr.Dataset) -> dict[Hashable, dict[str, object]]:
    return {name: {"_FillValue": None} for name in dataset.coords}


def _chunks(array: xr.DataArray) -> tuple[int, ...]:
    """One station's whole series, or those of a few if they are short."""
    of_a_station = array.size // array.sizes["station"]
    stations = min(ceil_div(_MIN_CHUNK_VALUES, of_a_station), array.sizes["station"])
    return tuple(stations if dim == "station" else size for dim, size in array.sizes.items())


@contextlib.contextmanager
def _netcdf_errors(dataset: xr.Dataset, path: pathlib.Path) -> Iterator[None]:
    unfit = [name for name in dataset if not _NETCDF_NAME.fullmatch(str(name))]
    if unfit:
        raise InputError(f"NetCDF allows no name like {unfit[0]!r}. Rename it with --columns.")
    try:
        yield
    except (RuntimeError, PermissionError) as error:  # How netCDF4 reports a full disk.
        atomic.check_room(path.resolve().parent, dataset.nbytes)
        raise OSError(f"{path}: {error}") from error


def as_it_was(cell: str) -> str:
    """Returns a cell of `write_csv` without the apostrophe that it may have been given."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell[1:]) else cell


def as_text(text: object) -> object:
    """Returns a cell with an apostrophe in front if a spreadsheet would run it."""
    return f"'{text}" if isinstance(text, str) and _FORMULA.match(text) else text
