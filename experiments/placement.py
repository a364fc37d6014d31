"""Times a CPU's two ways with trainees: one after the other on each core, or all in one `vmap`.

python -m experiments.placement --out=experiments/results/placement.csv
"""

import dataclasses
import functools
import pathlib
from typing import Any
from unittest import mock

import pandas as pd
from absl import app, flags

import wx_jax as wx
from experiments import results_file
from wx_jax.training import callbacks, engine
from wx_jax.training.engine import FinishedStage
from wx_jax.training.placement import Placement

_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")
_TASK = wx.Task(["wind_speed"], history=24, horizon=6)
_STATIONS, _SEEDS, _FITS = 9, 8, 2
_EPOCHS = {"blend": 2, "mhstn": 2, "dpi": 2, "dlstf": 1, "histgnn": 1}
_SETTINGS: dict[str, dict[str, Any]] = {"dlstf": {"stacks": [[57]]}, "histgnn": {"epoch_steps": 5}}


class _Stages(callbacks.Callback):
    seconds = 0.0

    def on_stage_end(self, stage: FinishedStage) -> None:
        self.seconds += stage.seconds


def _training_seconds(model: str, width: int | None, data: tuple[Any, Any]) -> float:
    """Of the last fit. The first one compiles."""
    placement = dataclasses.replace(Placement.default(), width=width)
    settings = {"max_epochs": _EPOCHS[model], **_SETTINGS.get(model, {})}
    fits = [_Stages() for _ in range(_FITS)]
    with mock.patch.object(engine, "train", functools.partial(engine.train, placement=placement)):
        for stages in fits:
            with callbacks.installed(stages):
                wx.fit(model, _TASK, *data, seeds=_SEEDS, settings=settings)
    return fits[-1].seconds


def main(_: list[str]) -> None:
    wx.configure()
    data = wx.simulate(_STATIONS, "60d")
    rows = [
        (model, _training_seconds(model, 1, data), _training_seconds(model, None, data))
        for model in _EPOCHS
    ]
    table = pd.DataFrame(rows, columns=["model", "in_turn_seconds", "vmap_seconds"]).round(2)
    print(table.to_string(index=False))
    if _OUT.value:
        results_file.update(table, pathlib.Path(_OUT.value), "model")


if __name__ == "__main__":
    app.run(main)
