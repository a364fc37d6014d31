"""Whole commands with a cold and a warm compilation cache, and a forecast in a running process.

python -m experiments.startup --out=experiments/results/startup.csv
"""

import os
import pathlib
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
from absl import app, flags, logging

import wx_jax as wx
from wx_jax.data.live import forecast_data
from wx_jax.io import writers
from wx_jax.models import registry
from wx_jax.models.contract import Inputs
from wx_jax.storage import model_folder

_REPEATS = flags.DEFINE_integer("repeats", 5, "Timed turns of each forecast. The median counts.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")

_IMPORTS = "import absl.flags, flax.linen, jax, optax, orbax.checkpoint, pandas, xarray"
_FILES = ("--obs=obs.csv", "--nwp=nwp.csv", "--quiet")
_LATER_FILES = ("--obs=later_obs.csv", "--nwp=later_nwp.csv", "--quiet")


def _medians(repeats: int, *works: Callable[[], object]) -> list[float]:
    """In turns."""

    def seconds(work: Callable[[], object]) -> float:
        began = time.perf_counter()
        work()
        return time.perf_counter() - began

    turns = [[seconds(work) for work in works] for _ in range(repeats)]
    return [statistics.median(times) for times in zip(*turns, strict=True)]


def _commands(model: str, folder: pathlib.Path) -> Iterator[tuple[str, float]]:
    def python(cache: str, *arguments: str) -> Callable[[], object]:
        env = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / f"{model}-{cache}")}
        line = [sys.executable, *arguments]
        return lambda: subprocess.run(line, cwd=folder, env=env, check=True, capture_output=True)

    training = "-m", "wx_jax", "train", f"--model={model}", "--issue_hours=23", f"--out={model}"
    train = python("train", *training, *_FILES)
    retrain = python("train", *training, *_LATER_FILES)
    forecast = python(
        "forecast", "-m", "wx_jax", "forecast", *_FILES, f"--model_dir={model}", "--out=f.csv"
    )
    yield from zip(
        ("train, cold", "train, a week more data", "forecast, cold"),
        _medians(1, train, retrain, forecast),
        strict=True,
    )
    warm = _medians(_REPEATS.value, forecast, python("none", "-c", _IMPORTS))
    yield from zip(("forecast, warm", "importing the dependencies"), warm, strict=True)


def _running(folder: pathlib.Path) -> Iterator[tuple[str, float]]:
    """MHSTN's three targets at nine stations. The networks alone are what PyTorch's loop does."""
    import torch

    from experiments.peers import mhstn_torch

    obs, nwp = wx.read_observations(folder / "obs.csv"), wx.read_nwp(folder / "nwp.csv")
    task, fitted, _ = model_folder.read(folder / "mhstn", model_folder.record_of(folder / "mhstn"))
    layout = fitted.layout
    data, (row,), _ = forecast_data.for_forecast(task, layout, forecast_data.Request(obs, nwp))
    inputs, issue = Inputs(layout, data.panel(fitted.scaling), fitted.scaling), np.array([row])
    past = np.moveaxis(inputs.panel.obs[layout.past(issue)], 2, 0)
    future = np.moveaxis(inputs.panel.nwp[layout.future(data.nwp_row[issue]), :, 0], 2, 0)
    forecaster = wx.load(folder / "mhstn")
    torch.set_num_threads(1)  # Its quickest, for such small layers.
    networks = _medians(
        200,
        lambda: registry.model("mhstn").predict(fitted.config, fitted.weights, inputs, issue),
        mhstn_torch.forecaster(len(layout.targets), past, future),
    )
    yield from zip(("running: the networks", "running: PyTorch's loop"), networks, strict=True)
    yield "running: Forecaster.forecast", _medians(20, lambda: forecaster.forecast(obs, nwp))[0]


def main(_: list[str]) -> None:
    wx.configure(compilation_cache=False)
    logging.set_verbosity(logging.WARNING)
    warnings.simplefilter("ignore", wx.DataWarning)
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        for prefix, span in (("", "120d"), ("later_", "127d")):
            for file, data in zip(("obs.csv", "nwp.csv"), wx.simulate(9, span), strict=True):
                writers.write_data(data, folder / f"{prefix}{file}")
        rows = [(model, *row) for model in ("blend", "mhstn") for row in _commands(model, folder)]
        rows += [("mhstn", *row) for row in _running(folder)]
    table = pd.DataFrame(rows, columns=["model", "work", "seconds"]).round(5)
    print(table.to_string(index=False))
    if _OUT.value:
        writers.write_csv(table, pathlib.Path(_OUT.value))


if __name__ == "__main__":
    app.run(main)
