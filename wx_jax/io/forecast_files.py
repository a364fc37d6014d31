"""Reads forecasts that were issued, in the layout that `forecast` writes."""

import io
import pathlib
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.data import canonical
from wx_jax.data.base.rules import Rule
from wx_jax.durations import DAY, format_time
from wx_jax.errors import InputError, counted, listing, warn
from wx_jax.io import input_files, writers
from wx_jax.io.context import Hints, ReadContext, damage_refused, located
from wx_jax.io.standard_columns import MISSING, NINES
from wx_jax.io.tables.formats import decoding
from wx_jax.meteo.kinds import KINDS
from wx_jax.meteo.variables import STANDARD

Archive: TypeAlias = input_files.Path | canonical.TableOrDataset
KEYS = ["issue_time", "time", "station", "variable"]
MEAN = "mean"
_STRAY_LEAD = 20 * DAY
_OVERSHOOT = 5  # A forecast that passes what is possible by no more is poor, and no fault.
_MOSTLY = 0.5
_QUANTILE = re.compile(r"q(\d\d?(?:\.\d+)?)")


def read(archive: Archive | Sequence[Archive]) -> pd.DataFrame:
    """Returns one table of the `KEYS`, the `MEAN` and a column for each level, named by it.

    Args:
        archive: Files, folders and globs, or what `Forecaster.forecast` gives, or such tables.
    """
    return _cleaned(list(_tables(archive)))


class ByStation:
    """An archive that is kept on the disk, so that any of its stations can be had alone."""

    def __init__(self, archive: Archive | Sequence[Archive], folder: pathlib.Path) -> None:
        """Goes through `archive` once, a file at a time, and keeps it in the empty `folder`."""
        self.stations = pd.Index([], dtype=object)
        self._files: list[tuple[pathlib.Path, pd.Index, pd.Index]] = []
        for table in _tables(archive):
            self.stations = self.stations.append(pd.Index(table["station"].unique())).unique()
            codes, names = pd.factorize(table["variable"])
            numbers = table.assign(
                station=self.stations.get_indexer(table["station"]), variable=codes
            )
            file = folder / f"{len(self._files)}.npy"
            by_column = numbers.sort_values("station", kind="stable").to_numpy(float).T
            np.save(file, np.ascontiguousarray(by_column))
            self._files.append((file, table.columns, names))

    @property
    def variables(self) -> list[str]:
        return sorted({name for _, _, names in self._files for name in names})

    def read(self, ids: Collection[str]) -> pd.DataFrame:
        """Returns what the function `read` would, of some of the `stations`."""
        wanted = np.flatnonzero(self.stations.isin(ids))
        tables = []
        for file, columns, names in self._files:
            by_column = np.load(file, mmap_mode="r")
            in_order = by_column[columns.get_loc("station")]
            spans = (np.searchsorted(in_order, wanted, side) for side in ("left", "right"))
            rows = np.concatenate(list(map(np.arange, *spans)))
            table = pd.DataFrame(by_column[:, rows].T, columns=columns).astype(
                dict.fromkeys(KEYS, int)
            )
            labels = {
                "station": self.stations[table["station"]],
                "variable": names[table["variable"]],
            }
            tables.append(table.assign(**labels))
        return _cleaned(tables)


def _tables(archive: Archive | Sequence[Archive]) -> Iterator[pd.DataFrame]:
    archives: Sequence[Any] = archive if isinstance(archive, list | tuple) else [archive]
    for given in archives:
        if isinstance(given, canonical.ArrowTable | xr.Dataset):
            yield _checked(canonical.in_pandas(given))
            continue
        for path, chosen in input_files.expand(given).items():
            with located(path), damage_refused("a forecast"):
                tables = [_checked(_contents(file)) for file in input_files.unpacked(path, chosen)]
            yield from tables


def _cleaned(tables: list[pd.DataFrame]) -> pd.DataFrame:
    if not tables:
        raise InputError("No forecast was given to verify.")
    table = pd.concat(tables, ignore_index=True).drop_duplicates()
    table = _without_faulty_values(_without_stray_times(table))
    repeated = table.duplicated(KEYS).sum()
    if repeated:
        warn(
            f"Issued more than once, and differently: {counted(repeated, 'value')}. "
            "The last file is used."
        )
    return table.drop_duplicates(KEYS, keep="last")


def _without_stray_times(table: pd.DataFrame) -> pd.DataFrame:
    """The forecasts of the future, less those whose lead is far from all others."""
    lead = table["time"] - table["issue_time"]
    leads = np.unique(lead[lead > 0])
    if not len(leads):
        raise InputError("No forecast has a time after its issue_time. Are those two swapped?")
    is_far = leads[1:] > 2 * leads[:-1] + _STRAY_LEAD
    longest = leads[is_far.argmax()] if is_far.any() else leads[-1]
    is_stray = (lead > longest) | (lead < -_STRAY_LEAD)
    if is_stray.any():
        warn(
            f"Left out {counted(is_stray.sum(), 'forecast')} whose issue_time or time must be "
            f"wrong, such as {_described(table[is_stray].iloc[0])}."
        )
    return table[(lead > 0) & ~is_stray]


def _without_faulty_values(table: pd.DataFrame) -> pd.DataFrame:
    """Marks of a missing value, and impossible values, become gaps."""
    columns = [name for name in table if name not in KEYS]
    values = table[columns].to_numpy(float, copy=True)
    is_faulty = np.isinf(values) | np.isclose(values[..., None], MISSING, 0, 1e-3).any(-1)
    for name, rows in table.groupby("variable").indices.items():
        is_nines = np.isin(values[rows], NINES)
        others = abs(values[rows][~is_nines & ~is_faulty[rows]])
        is_faulty[rows] |= is_nines & (abs(values[rows]) > 3 * np.nanmax(others, initial=0))
        low, high = _possible(str(name))
        is_impossible = (values[rows] < low) | (values[rows] > high)
        if (is_impossible & ~is_faulty[rows])[:, 0].mean() > _MOSTLY:
            example = values[rows][is_impossible][0]
            raise InputError(
                f"Most forecasts of {name} are impossible, such as {example:g}. "
                "Give them in standard units, and probabilities from 0 to 1."
            )
        is_faulty[rows, 0] |= is_impossible[:, 0]  # A vendor's quantiles may pass a bound.
    if not is_faulty.any():
        return table
    first = _described(table[is_faulty.any(1)].iloc[0])
    warn(
        f"Left out {counted(is_faulty.sum(), 'value')} that can be no forecast, such as "
        f"{values[is_faulty][0]:g} for {first}."
    )
    table = table.copy()
    table[columns] = np.where(is_faulty, np.nan, values)
    return table[~is_faulty[:, 0]]


def _possible(name: str) -> tuple[float, float]:
    if re.fullmatch(r"p_.+_above_.+", name):
        return 0, 1
    kind = STANDARD[name] if name in STANDARD else KINDS[Rule.suggested(name).kind]
    return kind.possible[0] - _OVERSHOOT, kind.possible[1] + _OVERSHOOT


def _described(row: pd.Series) -> str:
    issued, valid = (format_time(row[name]) for name in KEYS[:2])
    return f"{row['variable']} at {row['station']}, issued {issued} for {valid}"


def _contents(file: input_files.InputFile) -> pd.DataFrame | xr.Dataset:
    if file.kind == "netcdf":
        with file.on_disk() as path:
            return xr.load_dataset(path)
    text = decoding.utf8(file.content(), ReadContext(Hints()))
    header = text.partition(b"\n")[0].decode()
    separator = max(",;\t", key=header.count)
    table = pd.read_csv(io.BytesIO(text), sep=separator, dtype=str, keep_default_na=False)
    table = table.rename(columns=str.strip)
    if separator != ",":
        numbers = table.columns.difference(KEYS)
        table[numbers] = table[numbers].replace(",", ".", regex=True)
    return table


def _checked(given: pd.DataFrame | xr.Dataset) -> pd.DataFrame:
    if isinstance(given, xr.Dataset):
        if not {"issue_time", "lead", "station", "quantile"} <= set(given.dims):
            raise InputError("a forecast needs the dimensions issue_time, lead, station, quantile.")
        given = writers.forecast_table(given)
    given = given.rename(columns=lambda name: str(name).lower())
    levels = {m[0]: round(float(m[1]) / 100, 6) for m in map(_QUANTILE.fullmatch, given) if m}
    mean = MEAN if MEAN in given else "q50"
    absent = [name for name in (*KEYS, mean) if name not in given]
    if absent:
        raise InputError(
            f"there is no column {listing(absent).replace('q50', MEAN)}. A forecast has "
            f"{','.join(KEYS)},{MEAN}, and may have quantiles such as q05."
        )
    table = pd.DataFrame(index=given.index)
    for name in KEYS[:2]:
        times = pd.to_datetime(given[name], utc=True, format="ISO8601", errors="coerce")
        if times.hasnans:
            raise InputError(
                f"{name} has {given[name][times.isna()].iloc[0]!r}. Write 2024-05-01T06:00Z."
            )
        table[name] = times.dt.tz_localize(None).dt.as_unit("s").astype("int64")
    for name in KEYS[2:]:
        table[name] = given[name].astype(str).str.strip().map(writers.as_it_was)
    for name, label in ((mean, MEAN), *levels.items()):
        table[label] = pd.to_numeric(given[name], errors="coerce")
        unparsed = given[name][table[label].isna()].dropna().astype(str).str.strip()
        words = unparsed[~unparsed.str.lower().isin(["", "na", "nan", "null"])]
        if len(words):
            raise InputError(f"{name} has {words.iloc[0]!r}, which is no number.")
    return table
