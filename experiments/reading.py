"""Times `read_observations` against `pandas.read_csv` with date parsing, on a long CSV.

python -m experiments.reading --out=experiments/results/reading.csv
"""

import concurrent.futures
import multiprocessing
import pathlib
import re
import statistics
import tempfile
import time

import numpy as np
import pandas as pd
from absl import app, flags

import wx_jax as wx
from wx_jax.io import writers

_ROWS = flags.DEFINE_list("rows", "1000000,10000000", "The sizes of the file.")
_STATIONS = flags.DEFINE_list("stations", "100,1", "How many stations share the rows.")
_REPEATS = flags.DEFINE_integer("repeats", 3, "Timed turns of each side. The median counts.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")


def _write(path: pathlib.Path, rows: int, stations: int) -> None:
    """Random one-minute reports, station after station, with 2% of the values missing."""
    rng, count = np.random.default_rng(0), rows // stations
    times = (np.datetime64("2000-01-01T00:00:00") + 60 * np.arange(count)).astype(str)
    ranges = {"wind_speed": (0, 20), "wind_direction": (0, 360), "temperature": (-10, 30)}
    for station in range(stations):
        table = pd.DataFrame({"time": times, "station": f"S{station:04}"})
        for name, (low, high) in ranges.items():
            values = rng.uniform(low, high, count).round(1)
            table[name] = np.where(rng.random(count) < 0.02, np.nan, values)
        table.to_csv(path, mode="a" if station else "w", header=not station, index=False)


def _memory(key: str) -> float:
    """In GB, from Linux. `getrusage` would count the parent's peak too."""
    (kilobytes,) = re.findall(rf"{key}:\s*(\d+)", pathlib.Path("/proc/self/status").read_text())
    return int(kilobytes) / 2**20


def _measure(side: str, path: pathlib.Path) -> tuple[float, float]:
    """The seconds, and the most memory that was in use beyond the imports'."""
    ours, before, began = wx.read_observations, _memory("VmRSS"), time.perf_counter()
    ours(path) if side == "wx_jax" else pd.read_csv(path, parse_dates=["time"])
    return time.perf_counter() - began, _memory("VmHWM") - before


def _race(path: pathlib.Path) -> dict[str, float]:
    context, sides = multiprocessing.get_context("spawn"), ("pandas", "wx_jax")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        turns = [
            [pool.submit(_measure, s, path).result() for s in sides] for _ in range(_REPEATS.value)
        ]
    found = {
        f"{side}_{figure}": statistics.median(turn[at][which] for turn in turns)
        for which, figure in enumerate(("seconds", "gb"))
        for at, side in enumerate(sides)
    }
    return found | {"ratio": found["wx_jax_seconds"] / found["pandas_seconds"]}


def main(_: list[str]) -> None:
    results = []
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder) / "obs.csv"
        for stations in map(int, _STATIONS.value):
            for rows in map(int, _ROWS.value):
                _write(path, rows, stations)
                results.append({"stations": stations, "rows": rows, **_race(path)})
    table = pd.DataFrame(results).round(2)
    print(table.to_string(index=False))
    if _OUT.value:
        writers.write_csv(table, pathlib.Path(_OUT.value))


if __name__ == "__main__":
    app.run(main)
