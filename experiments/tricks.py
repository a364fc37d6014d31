"""What each of the package's tricks for speed or memory saves in a real command.

python -m experiments.tricks --out=experiments/results/tricks.csv
"""

import os
import pathlib
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple

import numpy as np
import pandas as pd
from absl import app, flags

import wx_jax as wx
from experiments import results_file
from wx_jax.io import writers

_TRICKS = flags.DEFINE_list("tricks", None, "Which tricks to measure. Default: all.")
_REPEATS = flags.DEFINE_integer("repeats", 3, "Pairs of turns, on and off. The median counts.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")

_KILOBYTES_PER_GB = 1e9 / 1024


class _Command(NamedTuple):
    """`train` on simulated hourly data, whose NWP has daily runs."""

    options: str
    stations: int = 9
    days: int = 120
    warm: bool = False  # Whether its programs are in the compilation cache.


_KRIGING = "--model=mrstk --targets=wind_speed --history=12 --horizon=1 --set=max_epochs=1"
_COMMANDS = {
    "hashed_keys": _Command("--model=histgnn --set=max_epochs=1", days=30),
    "aligned_arrays": _Command(
        "--model=dlstf --seeds=2 --set=max_epochs=1 --set=stacks=[[10]]", 60, 365
    ),
    "released_memory": _Command("--set=max_epochs=1", 30),
    "few_heaps": _Command("--set=max_epochs=1 --stations_per_region=40", 80, 90),
    "flat_weights": _Command("--model=blend", days=30),
    "lstm_backward": _Command("--model=dlstf --horizon=1 --set=patience=40", warm=True),
    "gru_backward": _Command("--model=dpi --set=max_epochs=20", warm=True),
    "kernel_backward": _Command(f"{_KRIGING} --seeds=2", 30, 10, warm=True),
}


def _run(off: str, arguments: list[str]) -> tuple[float, float]:
    """The seconds, and the peak memory in GB."""
    command = [sys.executable, "-m", "experiments.without", off, "train", "--quiet", *arguments]
    began = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        output.seek(0)
        if status:
            raise RuntimeError(output.read())
    return time.perf_counter() - began, usage.ru_maxrss / _KILOBYTES_PER_GB


def _measured(trick: str, folder: pathlib.Path) -> dict[str, object]:
    command = _COMMANDS[trick]
    arguments = [*command.options.split(), f"--out={folder / 'model'}"]
    simulated = wx.simulate(command.stations, f"{command.days}d", nwp_every="24h")
    for name, data in zip(("obs", "nwp"), simulated, strict=True):
        writers.write_data(data, folder / f"{name}.nc")
        arguments.append(f"--{name}={folder / name}.nc")
    sides = "nothing", trick
    if command.warm:
        for off in sides:
            _run(off, arguments)
    else:
        arguments.append("--nocompilation_cache")
    pairs = np.array([[_run(off, arguments) for off in sides] for _ in range(_REPEATS.value)])
    (seconds, memory), (seconds_without, memory_without) = np.median(pairs, 0)
    time_saved, memory_saved = np.median(1 - pairs[:, 0] / pairs[:, 1], 0)
    return {
        "trick": trick,
        **command._asdict(),
        "seconds": round(seconds, 1),
        "seconds_without": round(seconds_without, 1),
        "time_saved": round(time_saved, 2),
        "gb": round(memory, 2),
        "gb_without": round(memory_without, 2),
        "memory_saved": round(memory_saved, 2),
        "pairs": len(pairs),
    }


def main(_: list[str]) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder / "compiled")
        for trick in _TRICKS.value or _COMMANDS:
            row = pd.DataFrame([_measured(trick, folder)])
            print(row.to_string(index=False), flush=True)
            if _OUT.value:
                results_file.update(row, pathlib.Path(_OUT.value), "trick")


if __name__ == "__main__":
    app.run(main)
