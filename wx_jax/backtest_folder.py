"""The backtest folder, and the finished folds that an interrupted run resumes from."""

import dataclasses
import hashlib
import importlib.metadata
import json
import pathlib
import platform
import shutil
import zipfile
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr
from flax import traverse_util

import wx_jax
from wx_jax.data.alignment import Aligned
from wx_jax.errors import InputError, listing
from wx_jax.io import atomic, readers, writers
from wx_jax.models import registry
from wx_jax.report.page import backtest, document
from wx_jax.task import Task
from wx_jax.verify.derived import Plan
from wx_jax.verify.scoring import FoldResult
from wx_jax.verify.splits import Protocol

FORMAT_VERSION = 1
_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "numpy", "pandas", "xarray")
_MUST_MATCH = (
    "format_version",
    "task",
    "models",
    "seeds",
    "quantiles",
    "decisions",
    "folds",
    "data_sha256",
)


def describe(
    task: Task,
    configs: Mapping[str, Any],
    seeds: tuple[int, ...],
    levels: tuple[float, ...],
    plan: Plan,
    protocol: Protocol,
    data: Aligned,
    sources: Iterable[object],
) -> dict[str, Any]:
    """The contents of `run.json`."""
    digest = hashlib.sha256(repr(data.layout).encode())
    for array in (data.times, data.obs, data.nwp, data.nwp_row):
        digest.update(np.nan_to_num(array, nan=np.inf).tobytes())  # NaN has many forms.
    read = (source.encoding for source in sources if isinstance(source, xr.Dataset))
    files = [pathlib.Path(path) for encoding in read for path in encoding.get("files", ())]
    run = {
        "format_version": FORMAT_VERSION,
        "task": dataclasses.asdict(task),
        "models": {name: registry.settings_of(config) for name, config in configs.items()},
        "seeds": seeds,
        "quantiles": levels,
        "decisions": dataclasses.asdict(plan),
        "folds": [
            {k: str(span) for k, span in f._asdict().items() if span} for f in protocol.folds
        ],
        "average_over": protocol.average_over,
        "data_sha256": digest.hexdigest(),
        "input_sha256": {str(path): readers.checksum(path) for path in files if path.exists()},
        "versions": {"wx_jax": wx_jax.__version__, "python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in _LIBRARIES},
        "devices": [f"{device.device_kind}:{device.id}" for device in jax.local_devices()],
    }
    return json.loads(json.dumps(run, default=np.ndarray.tolist))


class Progress:
    """Keeps finished folds in `<out>.partial` until the run is complete. With no `out`, nothing."""

    def __init__(self, out: pathlib.Path | None, run: dict[str, Any]) -> None:
        self._out, self._run = out, run
        self._learned: dict[str, xr.Dataset] = {}
        if out is None:
            return
        atomic.check_folder(out, "backtest")
        self._partial = pathlib.Path(f"{out.resolve()}.partial")
        if not any(self._partial.glob("*.npz")):
            with atomic.new_folder(self._partial, "unfinished backtest") as draft:
                self._write_run(draft)
            return
        atomic.check_folder(self._partial, "unfinished backtest")
        try:
            earlier = json.loads((self._partial / "run.json").read_text(encoding="utf-8"))
        except (OSError, ValueError):
            earlier = {}
        if changed := [key for key in _MUST_MATCH if earlier.get(key) != run[key]]:
            raise InputError(
                f"{self._partial} holds an unfinished backtest with other "
                f"{listing(key.removesuffix('_sha256') for key in changed)}. Run it again as it "
                "was to resume, choose another --out, or delete that folder."
            )

    def read(self, fold: int, model: str) -> FoldResult | None:
        if self._out is None:
            return None
        try:
            with (
                self._file(fold, model).open("rb") as file,
                np.load(file, allow_pickle=False) as saved,
            ):
                paths = map(tuple, json.loads(saved["paths"].item()))
                flat = {path: saved[f"arr_{number}"] for number, path in enumerate(paths)}
                return FoldResult(**{"by_seed": {}} | traverse_util.unflatten_dict(flat))
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None  # Not finished, or damaged: either way it is computed.

    def write(self, fold: int, model: str, result: FoldResult) -> None:
        if self._out is not None:
            flat = traverse_util.flatten_dict(result._asdict())
            with atomic.new_file(self._file(fold, model)) as draft:
                np.savez(draft, *flat.values(), paths=json.dumps(list(flat)))

    def keep_learned(self, model: str, learned: xr.Dataset) -> None:
        if learned:
            self._learned[model] = learned
            if self._out is not None:
                writers.write_netcdf(learned, self._partial / f"learned_{model}.nc")

    def learned(self) -> dict[str, xr.Dataset]:
        """What was kept by this run, or by the one that it resumes."""
        found = {}
        for model in self._run["models"]:
            if model in self._learned:
                found[model] = self._learned[model]
            elif self._out is not None and (file := self._partial / f"learned_{model}.nc").exists():
                found[model] = xr.load_dataset(file)
        return found

    def finish(self, parts: Mapping[str, Any]) -> None:
        """Writes each table as CSV and each dataset as NetCDF, under its name, and the report."""
        if self._out is None:
            return
        with atomic.new_folder(self._out, "backtest") as draft:
            for name, part in parts.items():
                if isinstance(part, pd.DataFrame):
                    writers.write_csv(part, draft / f"{name}.csv")
                elif isinstance(part, xr.Dataset):
                    writers.write_netcdf(part, draft / f"{name}.nc")
            for model, learned in parts["learned"].items():
                writers.write_netcdf(learned, draft / f"learned_{model}.nc")
            document.write(draft / "report.html", "Backtest", backtest=backtest.gather(parts))
            self._write_run(draft)
        shutil.rmtree(self._partial, ignore_errors=True)

    def _file(self, fold: int, model: str) -> pathlib.Path:
        return self._partial / f"fold{fold}-{model}.npz"

    def _write_run(self, folder: pathlib.Path) -> None:
        (folder / "run.json").write_text(json.dumps(self._run, indent=1), encoding="utf-8")
