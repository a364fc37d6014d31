"""Reads forecasts that were issued, in the layout that `forecast` writes."""

import io
import re
from collections.abc import Sequence
from typing import TypeAlias

import pandas as pd
import xarray as xr

from wx_jax.errors import InputError, listing, warn
from wx_jax.io import input_files, writers
from wx_jax.io.context import Hints, ReadContext, damage_refused, located
from wx_jax.io.tables.formats import decoding

Archive: TypeAlias = input_files.Path | pd.DataFrame | xr.Dataset
KEYS = ["issue_time", "time", "station", "variable"]
MEAN = "mean"
_QUANTILE = re.compile(r"q(\d\d?(?:\.\d+)?)")


def read(archive: Archive | Sequence[Archive]) -> pd.DataFrame:
    """Returns one table of the `KEYS`, the `MEAN` and a column for each level, named by it.

    Args:
        archive: Files, folders and globs, or what `Forecaster.forecast` gives, or such tables.
    """
    tables = []
    for given in archive if isinstance(archive, list | tuple) else [archive]:
        if isinstance(given, pd.DataFrame | xr.Dataset):
            tables.append(_checked(given))
            continue
        for path, chosen in input_files.expand(given).items():
            with located(path), damage_refused("a forecast"):
                tables += [_checked(_contents(file)) for file in input_files.unpacked(path, chosen)]
    if not tables:
        raise InputError("No forecast was given to verify.")
    table = pd.concat(tables, ignore_index=True).drop_duplicates()
    repeated = table.duplicated(KEYS).sum()
    if repeated:
        warn(f"{repeated} values were issued more than once, and differ. The last file is used.")
    return table.drop_duplicates(KEYS, keep="last")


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
