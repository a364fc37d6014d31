"""Warm commands, side by side with another checkout's.

git worktree add ../earlier 65cc61c
python -m experiments.earlier_release --checkout=../earlier --out=experiments/results/earlier.csv
"""

import os
import pathlib
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd
from absl import app, flags

import wx_jax as wx
from experiments import results_file
from experiments.turns import with_range
from wx_jax.io import writers

_CHECKOUT = flags.DEFINE_string("checkout", None, "The other checkout.", required=True)
_MODELS = flags.DEFINE_list("models", None, "Which models to time. Default: all.")
_REPEATS = flags.DEFINE_integer("repeats", 3, "Pairs of turns. The median counts.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")

_FILES = "--obs=../obs.csv", "--nwp=../nwp.csv", "--quiet"
_COMMANDS = {
    "blend": ("train --out=model", "forecast --model_dir=model --out=forecast.csv"),
    # Neither stops early, so both checkouts do the same work.
    "dpi": ("train --model=dpi --set=max_epochs=20 --set=patience=20 --out=model",),
    "histgnn": ("train --model=histgnn --set=max_epochs=1 --out=model",),
}


def _seconds(checkout: pathlib.Path, folder: pathlib.Path, command: str) -> float:
    """Each checkout has a folder, with its own model and compilation cache."""
    folder.mkdir(exist_ok=True)
    settings = {"PYTHONPATH": str(checkout), "JAX_COMPILATION_CACHE_DIR": str(folder / "compiled")}
    line = [sys.executable, "-m", "wx_jax", *command.split(), *_FILES]
    began = time.perf_counter()
    subprocess.run(line, cwd=folder, env=os.environ | settings, check=True, capture_output=True)
    return time.perf_counter() - began


def _row(model: str, command: str, folder: pathlib.Path) -> dict[str, object]:
    checkouts = {
        "now": pathlib.Path(wx.__file__).parents[1],
        "earlier": pathlib.Path(_CHECKOUT.value).resolve(),
    }
    turns = [
        [_seconds(checkout, folder / name, command) for name, checkout in checkouts.items()]
        for _ in range(1 + _REPEATS.value)
    ]
    now, earlier = np.array(turns[1:]).T  # The first pair fills the caches.
    return {
        "model": model,
        "command": command.split()[0],
        "seconds": np.median(now),
        "seconds_earlier": np.median(earlier),
        **with_range("share", pd.Series(now / earlier)),
        "pairs": len(now),
    }


def main(_: list[str]) -> None:
    if not (pathlib.Path(_CHECKOUT.value) / "wx_jax").is_dir():
        raise app.UsageError(f"{_CHECKOUT.value} is no checkout of wx_jax.")
    models = _MODELS.value or list(_COMMANDS)
    if not set(models) <= set(_COMMANDS):
        raise app.UsageError(f"Choose from: {', '.join(_COMMANDS)}.")
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        for file, data in zip(("obs.csv", "nwp.csv"), wx.simulate(9, "120d"), strict=True):
            writers.write_data(data, folder / file)
        rows = [_row(model, command, folder) for model in models for command in _COMMANDS[model]]
    table = pd.DataFrame(rows).round(2)
    print(table.to_string(index=False))
    if _OUT.value:
        results_file.update(table, pathlib.Path(_OUT.value), "model")


if __name__ == "__main__":
    app.run(main)
