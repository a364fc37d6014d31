"""Times wx_jax against its peers: the same work, in turns, in one process.

python -m experiments.speed --data_dir=DIR --out=experiments/results/speed.csv
"""

import pathlib
import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from absl import app, flags

import wx_jax as wx
from wx_jax import fitting, runtime
from wx_jax.data import alignment, windows
from wx_jax.io import writers
from wx_jax.models import registry
from wx_jax.verify import splits

_DATA_DIR = flags.DEFINE_string("data_dir", None, "The folder that holds the airport set.")
_WORKLOADS = flags.DEFINE_list("workloads", None, "Which workloads to time. Default: all.")
_EPOCHS = flags.DEFINE_integer("epochs", 20, "Epochs for every member in every stage of MHSTN.")
_REPEATS = flags.DEFINE_integer("repeats", 3, "Timed turns of each side. The median counts.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")


class Race(NamedTuple):
    peer: str
    theirs: Callable[[], object]
    ours: Callable[[], object]


def _last_airport_fold() -> tuple[alignment.Aligned, splits.Split]:
    airport = wx.load_dataset("airport", _DATA_DIR.value)
    data = alignment.for_training(airport.task, airport.obs, airport.nwp)
    issues = windows.issue_rows(data, airport.task.issue_hours)
    return data, splits.split(data, issues, airport.protocol.folds[-1])


def _mhstn() -> Race:
    """One seed of speed, u and v at nine stations: 27 members through three stages."""
    import torch

    from experiments import mhstn_torch

    torch.set_num_threads(runtime.cores())
    torch.set_flush_denormal(True)  # As XLA does. Adam's moments decay into that slow range.
    data, split = _last_airport_fold()
    layout, epochs = data.layout, _EPOCHS.value
    panel = data.panel(data.scaling("zscore", split.train), split.visible)
    issues = np.concatenate([split.train, split.validation])
    past, future = layout.past(issues), layout.future(issues)

    def by_station(values: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(np.moveaxis(values, 2, 0))

    targets = [
        mhstn_torch.Windows(
            by_station(panel.obs[past]),
            by_station(panel.nwp[layout.future(panel.nwp_row[issues]), :, guide]),
            by_station(panel.obs[future, :, column]),
            by_station(panel.observed[future, :, column]),
            len(split.train),
        )
        for column, guide in zip(layout.target_columns, layout.nwp_columns, strict=True)
    ]
    config = registry.configs(["mhstn"], {"max_epochs": epochs, "patience": epochs})["mhstn"]
    return Race(
        "pytorch",
        lambda: [mhstn_torch.fit(target, epochs) for target in targets],
        lambda: fitting.fit("mhstn", config, data, split, (0,)),
    )


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def main(_: list[str]) -> None:
    wx.configure(compilation_cache=False)
    races, rows = {"mhstn": _mhstn}, []
    for workload in _WORKLOADS.value or races:
        race = races[workload]()
        first = _seconds(race.ours)
        turns = [(_seconds(race.theirs), _seconds(race.ours)) for _ in range(_REPEATS.value)]
        theirs, ours = map(statistics.median, zip(*turns, strict=True))
        rows.append(
            {
                "workload": workload,
                "peer": race.peer,
                "peer_seconds": theirs,
                "wx_jax_seconds": ours,
                "ratio": theirs / ours,
                "wx_jax_seconds_with_compiling": first,
                "cores": runtime.cores(),
            }
        )
    table = pd.DataFrame(rows).round(2)
    print(table.to_string(index=False))
    if _OUT.value:
        writers.write_csv(table, pathlib.Path(_OUT.value))


if __name__ == "__main__":
    app.run(main)
