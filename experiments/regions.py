"""The time and the memory of whole commands by regions, and what regions cost in accuracy.

python -m experiments.regions --part=size --out=experiments/results/regions.csv
python -m experiments.regions --part=convert --out=experiments/results/regions_convert.csv
python -m experiments.regions --part=accuracy --out=experiments/results/regions_uwme.csv
"""

import contextlib
import json
import os
import pathlib
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import psutil
from absl import app, flags

import wx_jax as wx
from experiments import results_file, rows
from wx_jax.arithmetic import ceil_div
from wx_jax.data.base import regions, station_tables
from wx_jax.meteo import geography

_PART = flags.DEFINE_enum("part", "size", ["size", "convert", "accuracy"], "Which table to make.")
_CASES = flags.DEFINE_list(
    "cases", "500/250,2000/250,10000/500", "Stations, and those of a region or 0 for all."
)
_TEXT_STATIONS = flags.DEFINE_list("text_stations", "2000,6000", "Those of the converted files.")
_KEEP = flags.DEFINE_string("keep", None, "A folder for the files, from which a run resumes.")
_ROWS = flags.DEFINE_enum("rows", "test", rows.CHOICES, "The rows of uwme to score.")
_SEEDS = flags.DEFINE_integer("seeds", 3, "Backtests of uwme, each with one seed.")
_DATA_DIR = flags.DEFINE_string("data_dir", None, "Where the data sets are.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")

_SAMPLING_SECONDS = 0.1
_KILOBYTES_PER_GB = 1e9 / 1024
_REGIONS, _NEIGHBOURS = 4, 8  # A station is at a border if one of so many is another region's.


class _Cost(NamedTuple):
    seconds: float
    gb: float  # The peak of a command's process and its helper together.


@contextlib.contextmanager
def _folder(name: str) -> Iterator[pathlib.Path]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = pathlib.Path(_KEEP.value or temporary, name).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        yield folder


def _run(line: str, folder: pathlib.Path) -> _Cost:
    """Runs a command, unless it has already run in this folder."""
    record = folder / f"{line.split()[0]}.json"
    if not record.exists():
        record.write_text(json.dumps(_measured(line, folder)))
    return _Cost(*json.loads(record.read_text()))


def _measured(line: str, folder: pathlib.Path) -> _Cost:
    settings = {"JAX_COMPILATION_CACHE_DIR": str(folder / "compiled")}
    command = [sys.executable, "-m", "wx_jax", *line.split()]
    began, peak = time.perf_counter(), 0.0
    process = psutil.Process(subprocess.Popen(command, cwd=folder, env=os.environ | settings).pid)
    while True:
        ended, status, usage = os.wait4(process.pid, os.WNOHANG)
        if ended:
            break
        try:
            peak = max(peak, sum(p.memory_info().rss for p in (process, *process.children())) / 1e9)
        except psutil.NoSuchProcess:
            continue
        time.sleep(_SAMPLING_SECONDS)
    if status:
        raise RuntimeError(f"{line} failed.")
    return _Cost(time.perf_counter() - began, max(peak, usage.ru_maxrss / _KILOBYTES_PER_GB))


def _sized(case: str) -> dict[str, object]:
    stations, size = map(int, case.split("/"))
    by_regions = f"--stations_per_region={size}" if size else ""
    data = "--obs=sim/obs.nc --nwp=sim/nwp.nc"
    with _folder(f"{stations}_by_{size}") as folder:
        # An interrupted training would resume, and seem quicker than it is.
        shutil.rmtree(folder / "model.partial", ignore_errors=True)
        _run(f"simulate --stations={stations} --span=90d --format=nc --out=sim", folder)
        train = _run(f"train {data} {by_regions} --out=model", folder)
        forecast = _run(f"forecast {data} --model_dir=model --report --out=forecast.csv", folder)
        return {
            "case": case,
            "stations": stations,
            "stations_per_region": size or stations,
            "files_gb": round(_bytes(folder / "sim") / 1e9, 2),
            "train_seconds": round(train.seconds),
            "train_gb": round(train.gb, 2),
            "forecast_seconds": round(forecast.seconds),
            "forecast_gb": round(forecast.gb, 2),
            "model_mb": round(_bytes(folder / "model") / 1e6),
            "report_mb": round((folder / "forecast.html").stat().st_size / 1e6, 1),
        }


def _converted(stations: str) -> dict[str, object]:
    with _folder(f"{stations}_as_text") as folder:
        _run(f"simulate --stations={stations} --span=90d --out=sim", folder)
        convert = _run("convert --obs=sim/obs.csv --out=obs.nc", folder)
        return {
            "case": stations,
            "text_gb": round((folder / "sim/obs.csv").stat().st_size / 1e9, 2),
            "seconds": round(convert.seconds),
            "gb": round(convert.gb, 2),
        }


def _bytes(folder: pathlib.Path) -> int:
    return sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())


def _accuracy() -> Iterator[dict[str, object]]:
    uwme = rows.load("uwme", _DATA_DIR.value, _ROWS.value)
    places = station_tables.of(uwme.obs)
    size = ceil_div(len(places), _REGIONS)
    at_a_border = _at_a_border(places, size)
    for seed in range(_SEEDS.value):
        for count, stations_per_region in ((1, None), (_REGIONS, size)):
            result = wx.backtest(
                ["blend"],
                uwme.task,
                uwme.obs,
                uwme.nwp,
                folds=uwme.protocol,
                seeds=[seed],
                stations_per_region=stations_per_region,
            )
            cases = result.truth["temperature"].count(["issue_time", "lead"]).to_series()
            scores = result.by_station.pivot(index="station", columns="metric", values="value")
            for where, ids in (("all", places.index), ("borders", at_a_border)):
                chosen = scores[scores.index.isin(ids)]
                weights = cases[chosen.index]
                yield {
                    "seed": seed,
                    "regions": count,
                    "where": where,
                    "stations": len(chosen),
                    "rmse": np.sqrt(np.average(chosen["rmse"] ** 2, weights=weights)),
                    "crps": np.average(chosen["crps"], weights=weights),
                    "coverage90": np.average(chosen["coverage90"], weights=weights),
                }


def _at_a_border(places: pd.DataFrame, size: int) -> pd.Index:
    number = pd.Series(0, places.index)
    for place, region in enumerate(regions.split(places, size)):
        number[list(region.own)] = place
    points = station_tables.points(places)
    own = number.to_numpy()
    return places.index[(own[geography.nearest(points, _NEIGHBOURS)] != own[:, None]).any(1)]


def main(_: list[str]) -> None:
    out = _OUT.value and pathlib.Path(_OUT.value)
    if _PART.value == "accuracy":
        wx.configure()
        table = pd.DataFrame(_accuracy())
        print(table.drop(columns="seed").groupby(["where", "regions"]).mean().round(4))
        if out:
            results_file.update(table, out)
        return
    measure, cases = (_sized, _CASES) if _PART.value == "size" else (_converted, _TEXT_STATIONS)
    for case in cases.value:
        row = pd.DataFrame([measure(case)])
        print(row.to_string(index=False), flush=True)
        if out:
            results_file.update(row, out, "case")


if __name__ == "__main__":
    app.run(main)
