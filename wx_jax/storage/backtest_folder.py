"""The backtest folder."""

import json
import pathlib
from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from wx_jax.data import forecasts
from wx_jax.errors import InputError, newer_format
from wx_jax.io import atomic, writers
from wx_jax.report.page import backtest, document
from wx_jax.report.page.display import Display
from wx_jax.runtime import hosts
from wx_jax.storage import curve_log, resume

FORMAT_VERSION = 2  # Version 1 has no diagnostics.csv.
_BY_SEED = "by_seed"  # Earlier releases wrote neither it nor the curves.
_LINES = "lines.json"  # Of each table, which tells if one is cut short. Nor did they write this.
_TABLES = ("scores", "by_lead", "by_station", "by_fold", "comparison", "diagnostics")
_TEXT = ("model", "variable", "metric", "station", "baseline", "group")
BY_STATION = ("forecasts", "truth")
_MAX_LOADED_BYTES = 2**28


def write(folder: pathlib.Path, parts: Mapping[str, Any], display: Display) -> None:
    """Writes a backtest as CSV and NetCDF files and the report, in a job's primary process only.

    Args:
        folder: The backtest folder to write.
        parts: The `Backtest`'s fields, by name.
        display: The units and the time zone of the report. The other files keep the standard ones.
    """
    if not hosts.is_primary():
        return
    with atomic.new_folder(folder, "backtest") as draft:
        curve_log.write(parts["curves"], draft)
        for name in (*_TABLES, _BY_SEED):
            writers.write_csv(parts[name], draft / f"{name}.csv")
        for name in BY_STATION:
            if parts[name].nbytes > _MAX_LOADED_BYTES:
                writers.write_data_in_parts(forecasts.in_blocks(parts[name]), draft / f"{name}.nc")
            else:
                writers.write_netcdf(parts[name], draft / f"{name}.nc")
        for model, learned in parts["learned"].items():
            writers.write_netcdf(learned, draft / f"learned_{model}.nc")
        title = "Issued forecasts" if "health" in parts["run"] else "Backtest"
        page = backtest.gather(parts, display)
        document.write(draft / "report.html", title, display, backtest=page)
        resume.write_run(draft, parts["run"])
        lines = {file.name: _lines(file) for file in sorted(draft.glob("*.csv"))}
        (draft / _LINES).write_text(json.dumps(lines, indent=1), encoding="utf-8")


def read(folder: pathlib.Path) -> dict[str, Any]:
    """Returns the parts that `write` was given for `folder`, or raises InputError."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such backtest folder.")
    try:
        run = json.loads((folder / "run.json").read_text(encoding="utf-8"))
        if run["format_version"] > FORMAT_VERSION:
            raise newer_format(folder, run["format_version"], FORMAT_VERSION)
        tables: tuple[str, ...] = _TABLES if run["format_version"] > 1 else _TABLES[:-1]
        if (folder / f"{_BY_SEED}.csv").exists():
            tables = (*tables, _BY_SEED)
        learned = {model: folder / f"learned_{model}.nc" for model in run["models"]}
        parts = {
            **{name: _table(folder / f"{name}.csv") for name in tables},
            **opened(folder),
            "learned": {m: xr.load_dataset(file) for m, file in learned.items() if file.exists()},
            "run": run,
            "curves": curve_log.read(folder),
        }
        _check_whole(folder, parts)
        return parts
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{folder} is damaged or is no backtest folder: {error}") from None


def opened(folder: pathlib.Path) -> dict[str, Any]:
    """Returns a folder's forecasts and truth. A large one is read only as it is used."""
    found = {}
    for name in BY_STATION:
        file = folder / f"{name}.nc"
        if file.stat().st_size > _MAX_LOADED_BYTES:
            found[name] = xr.open_dataset(file, cache=False)
        else:
            found[name] = xr.load_dataset(file)
    return found


def _check_whole(folder: pathlib.Path, parts: Mapping[str, Any]) -> None:
    """Raises ValueError if a table is cut short."""
    if (folder / _LINES).exists():
        for name, lines in json.loads((folder / _LINES).read_text(encoding="utf-8")).items():
            if _lines(folder / name) < lines:
                raise ValueError(f"{name} has {_lines(folder / name)} of its {lines} lines")
        return
    # In an older folder, these tables tell what the others should have.
    keys = {name: set(map(tuple, parts[name][list(_TEXT[:2])].values)) for name in _TABLES[:4]}
    for name, found in keys.items():
        if found < set.union(*keys.values()):
            raise ValueError(f"{name}.csv lacks rows")


def _lines(file: pathlib.Path) -> int:
    return file.read_bytes().count(b"\n")


def _table(file: pathlib.Path) -> pd.DataFrame:
    return pd.read_csv(file, converters=dict.fromkeys(_TEXT, writers.as_it_was))
