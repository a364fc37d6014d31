"""The backtest folder, and the finished folds that an interrupted run resumes from."""

import io
import json
import pathlib
import zipfile
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from flax import traverse_util

from wx_jax.errors import InputError, newer_format
from wx_jax.io import atomic, writers
from wx_jax.report.page import backtest, document
from wx_jax.report.page.display import Display
from wx_jax.runtime import hosts
from wx_jax.storage import curve_log, resume
from wx_jax.verify.scoring import FoldResult

FORMAT_VERSION = 2  # Version 1 has no diagnostics.csv.
_BY_SEED = "by_seed"  # Earlier releases wrote neither it nor the curves.
_LINES = "lines.json"  # Of each table, which tells if one is cut short. Nor did they write this.
_TABLES = ("scores", "by_lead", "by_station", "by_fold", "comparison", "diagnostics")
_TEXT = ("model", "variable", "metric", "station", "baseline", "group")


class FoldOutput(NamedTuple):
    """One model on one fold. Only the last fold keeps what was learned."""

    result: FoldResult
    learned: xr.Dataset


def packed(output: FoldOutput) -> bytes:
    """Returns one model's output on one fold as bytes, for `unpacked`."""
    flat = traverse_util.flatten_dict(output.result._asdict())
    learned = np.frombuffer(output.learned.to_netcdf(engine="netcdf4"), np.uint8)
    file = io.BytesIO()
    np.savez(file, *flat.values(), paths=json.dumps(list(flat)), learned=learned)
    return file.getvalue()


def unpacked(content: bytes) -> FoldOutput | None:
    """Returns what `packed` was given, or None if `content` is empty or damaged."""
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as saved:
            paths = map(tuple, json.loads(saved["paths"].item()))
            flat = {path: saved[f"arr_{number}"] for number, path in enumerate(paths)}
            result = FoldResult(**{"by_seed": {}} | traverse_util.unflatten_dict(flat))
            return FoldOutput(result, xr.load_dataset(saved["learned"].tobytes(), engine="netcdf4"))
    except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
        return None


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
        for name in ("forecasts", "truth"):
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
            **{name: xr.load_dataset(folder / f"{name}.nc") for name in ("forecasts", "truth")},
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
