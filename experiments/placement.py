"""Times a CPU's two ways with trainees: one after the other on each core, or all in one `vmap`.

python -m experiments.placement --out=experiments/results/placement.csv
"""

import dataclasses
import functools
import pathlib
from typing import Any
from unittest import mock

import numpy as np
import pandas as pd
from absl import app, flags

import wx_jax as wx
from experiments import results_file
from experiments.turns import with_range
from wx_jax.training import callbacks, engine
from wx_jax.training.engine import FinishedStage
from wx_jax.training.placement import Placement

_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")
_TASK = wx.Task(["wind_speed"], history=24, horizon=6)
_STATIONS, _SEEDS, _PAIRS = 9, 8, 3
_IN_TURN, _ONE_VMAP = 1, None  # As `Placement.width`.
_EPOCHS = {"blend": 2, "mhstn": 2, "dpi": 2, "dlstf": 1, "histgnn": 1}
_SETTINGS: dict[str, dict[str, Any]] = {"dlstf": {"stacks": [[57]]}, "histgnn": {"epoch_steps": 5}}


class _Stages(callbacks.Callback):
    seconds = 0.0

    def on_stage_end(self, stage: FinishedStage) -> None:
        self.seconds += stage.seconds


def _training_seconds(model: str, width: int | None, data: tuple[Any, Any]) -> float:
    placement = dataclasses.replace(Placement.default(), width=width)
    settings = {"max_epochs": _EPOCHS[model], **_SETTINGS.get(model, {})}
    placed, stages = functools.partial(engine.train, placement=placement), _Stages()
    with mock.patch.object(engine, "train", placed), callbacks.installed(stages):
        wx.fit(model, _TASK, *data, seeds=_SEEDS, settings=settings)
    return stages.seconds


def _row(model: str, data: tuple[Any, Any]) -> dict[str, object]:
    turns = [
        [_training_seconds(model, width, data) for width in (_IN_TURN, _ONE_VMAP)]
        for _ in range(1 + _PAIRS)
    ]
    in_turn, vmapped = np.array(turns[1:]).T  # The first pair compiles.
    return {
        "model": model,
        "in_turn_seconds": np.median(in_turn),
        "vmap_seconds": np.median(vmapped),
        **with_range("ratio", pd.Series(vmapped / in_turn)),
    }


def main(_: list[str]) -> None:
    wx.configure()
    data = wx.simulate(_STATIONS, "60d")
    table = pd.DataFrame([_row(model, data) for model in _EPOCHS]).round(2)
    print(table.to_string(index=False))
    if _OUT.value:
        results_file.update(table, pathlib.Path(_OUT.value), "model")


if __name__ == "__main__":
    app.run(main)
