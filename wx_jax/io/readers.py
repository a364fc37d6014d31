"""Files, folders and globs to canonical xarray."""

import glob
import hashlib
import os
import pathlib
from collections.abc import Callable, Iterable, Mapping

import pandas as pd
import xarray as xr

from wx_jax.data import canonical, variables
from wx_jax.errors import InputError, listing, unknown
from wx_jax.io import dialects, tables

Path = str | os.PathLike[str]
Paths = Path | Iterable[Path]

_SUFFIXES = (".csv", ".tsv", ".nc")
_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def read_observations(
    paths: Paths, *, stations: Path | None = None, columns: Mapping[str, str] | None = None
) -> xr.Dataset:
    """Reads observations as `(time, station)`, in UTC and standard units, on their own times.

    Example:
        wx.read_observations("obs/*.csv", columns={"Ws_avg": "wind_speed:kt"})

    Args:
        paths: Files, folders and globs, as a list or separated by commas. A file that names no
            station is the station of its file name.
        stations: A table of `station,latitude,longitude[,elevation]`.
        columns: What a header means, as `name` or `name:unit`.
    """

    def combine(parts: dict[pathlib.Path, canonical.Data]) -> xr.Dataset:
        obs = canonical.observations(_joined([_named(part, path) for path, part in parts.items()]))
        return obs if places is None else canonical.locate(obs, places)

    places, headers = (None, []) if stations is None else _read_stations(stations, columns)
    obs = _read(paths, columns or {}, combine)
    obs.encoding["headers"] += headers
    return obs


def read_nwp(paths: Paths, *, columns: Mapping[str, str] | None = None) -> xr.Dataset:
    """Reads NWP as `(run_time, lead, station)`, or as `(time, station)` if it has no run times.

    NWP that names no station has no such dimension, and all stations share it. Only when several
    such files repeat the same times is each the station of its file name.

    Example:
        wx.read_nwp("runs/*.csv")
    """

    def combine(parts: dict[pathlib.Path, canonical.Data]) -> xr.Dataset:
        if len(parts) == 1:
            return canonical.nwp(*parts.values())
        frames = {path: _frame(part) for path, part in parts.items()}
        if len({"run_time" in frame for frame in frames.values()}) > 1:
            raise InputError("Some of the NWP files have a run_time and others have none.")
        keys = pd.concat([f.filter(canonical.KEYS).drop_duplicates() for f in frames.values()])
        alike = len({frozenset(frame.columns) for frame in frames.values()}) == 1
        if "station" in keys or (alike and keys.duplicated().mean() > 0.25):
            return canonical.nwp(_joined([_named(part, path) for path, part in frames.items()]))
        return canonical.nwp(_joined(list(frames.values())))

    return _read(paths, columns or {}, combine)


def check_columns(columns: Mapping[str, str], *datasets: xr.Dataset | None) -> None:
    """Raises InputError for an entry of `columns` that matched no header in any of the files."""
    headers = {h for data in datasets if data is not None for h in data.encoding["headers"]}
    for header in columns:
        if header not in headers:
            raise unknown("column", header, sorted(headers))


def checksum(path: pathlib.Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _read(
    paths: Paths,
    columns: Mapping[str, str],
    combine: Callable[[dict[pathlib.Path, canonical.Data]], xr.Dataset],
) -> xr.Dataset:
    """The combined files. Their checksums, headers and notes go into the dataset's `encoding`."""
    parts: dict[pathlib.Path, canonical.Data] = {}
    checksums, headers, notes = {}, [], []
    for path in _expand(paths):
        with path.open("rb") as file:
            is_netcdf = file.read(4) in _NETCDF
        checksums[str(path)] = checksum(path)
        parts[path], found, noted = (_read_netcdf if is_netcdf else tables.read_table)(
            path, columns
        )
        headers += found
        notes.append("; ".join(noted))
    try:
        dataset = combine(parts)
    except InputError as error:
        raise InputError(f"{listing(parts, 3)}: {error}") from None
    dataset.encoding.update(files=checksums, headers=headers, notes=list(dict.fromkeys(notes)))
    dataset.encoding["stated_units"] = {h: columns.get(h, "").partition(":")[2] for h in headers}
    return dataset


def _expand(paths: Paths) -> list[pathlib.Path]:
    if isinstance(paths, str | os.PathLike):
        paths = [paths] if os.path.exists(paths) else os.fspath(paths).split(",")
    files: list[pathlib.Path] = []
    for pattern in filter(None, map(os.path.expanduser, paths)):
        matches = [pattern] if os.path.exists(pattern) else glob.glob(pattern, recursive=True)
        found = []
        for match in map(pathlib.Path, matches):
            inside = (f for f in match.glob("[!.]*") if f.suffix.lower() in _SUFFIXES)
            found += list(inside) if match.is_dir() else [match]
        if not found:
            cause = f"the folder has no {listing(_SUFFIXES)} file" if matches else "no such file"
            raise InputError(f"{pattern}: {cause}. Check the path.")
        files += sorted(found)
    if not files:
        raise InputError("No file was given to read.")
    return list(dict.fromkeys(files))


def _read_netcdf(
    path: pathlib.Path, columns: Mapping[str, str]
) -> tuple[xr.Dataset, list[str], list[str]]:
    try:
        source = xr.load_dataset(path, engine="netcdf4", decode_timedelta=False)
        headers = [str(name) for name in source.variables]
        for header in headers:
            name, unit = dialects.CANONICAL.meaning(header, columns)
            if unit:
                source[header].attrs["units"] = unit
            if name == "lead":
                source[header] = xr.decode_cf(source[[header]], decode_timedelta=True)[header]
            if name != header:
                source = source.rename({header: name})
        stated = {n: source[n].attrs.get("units") for n in variables.STANDARD if n in source}
        notes = ["NetCDF", *(f"{name} in {unit}" for name, unit in stated.items() if unit)]
        return canonical.nwp(source), headers, notes  # Observations are a case of NWP's form.
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not NetCDF that can be read: {error}") from None


def _read_stations(path: Path, columns: Mapping[str, str] | None) -> tuple[pd.DataFrame, list[str]]:
    read = [tables.read_table(file, columns or {}, key="station") for file in _expand(path)]
    table = (
        pd.concat(t.frame for t in read)
        .filter(["station", *variables.PLACE])
        .drop_duplicates()
        .set_index("station")
    )
    if "latitude" not in table or "longitude" not in table:
        raise InputError(f"{path} needs the columns station, latitude and longitude.")
    if table.index.has_duplicates:
        raise InputError(f"{path} gives {table.index[table.index.duplicated()][0]} two places.")
    if (
        outside := ~(table["latitude"].between(-90, 90) & table["longitude"].between(-180, 360))
    ).any():
        raise InputError(f"{path} has no valid degrees for {listing(table.index[outside])}.")
    return table, [header for t in read for header in t.headers]


def _frame(part: canonical.Data) -> pd.DataFrame:
    return canonical.to_frame(part) if isinstance(part, xr.Dataset) else part


def _named(part: canonical.Data, path: pathlib.Path) -> canonical.Data:
    if "station" in part:
        return part
    if isinstance(part, xr.Dataset):
        return part.expand_dims(station=[path.stem])
    return part.assign(station=path.stem)


def _joined(parts: list[canonical.Data]) -> canonical.Data:
    return parts[0] if len(parts) == 1 else pd.concat(map(_frame, parts), ignore_index=True)
