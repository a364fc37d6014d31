"""Times wx_jax against its peers: the same work, in turns, in one process.

python -m experiments.speed --data_dir=DIR --out=experiments/results/speed.csv
"""

import functools
import pathlib
import statistics
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from absl import app, flags, logging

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
    # From what each side returned: its error, where the two are different models.
    errors: Callable[[Any, Any], tuple[float, float]] = lambda *_: (np.nan, np.nan)
    prepare: Callable[[], object] = lambda: None  # The peer's untimed set-up.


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


def _blend() -> Race:
    """One fit of speed, u and v. LightGBM trains on the task's issue hour, and blend on all."""
    from experiments import blend_lightgbm

    data, split = _last_airport_fold()
    config = registry.configs(["blend"], None)["blend"]

    @functools.cache
    def ours_fitted() -> fitting.Fitted:
        return fitting.fit("blend", config, data, split, (0,))

    @functools.cache
    def tables() -> list[blend_lightgbm.Table]:
        return [blend_lightgbm.table(ours_fitted(), data, issues) for issues in split[:3]]

    def errors(boosters: Any, fitted: fitting.Fitted) -> tuple[float, float]:
        miss = fitting.predict(fitted, data, split.test)[0].outlook.mean - data.truth(split.test)
        ours = float(np.sqrt(np.nanmean(miss**2, (0, 1, 2))).mean())
        return blend_lightgbm.rmse(boosters, tables()[2], fitted), ours

    return Race(
        "lightgbm",
        lambda: blend_lightgbm.fit(*tables()[:2]),
        lambda: fitting.fit("blend", config, data, split, (0,)),
        errors,
        tables,
    )


def _timed(work: Callable[[], object]) -> tuple[float, object]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def _run(race: Race) -> dict[str, object]:
    jax.clear_caches()
    first, _ = _timed(race.ours)
    race.prepare()
    turns = [(_timed(race.theirs), _timed(race.ours)) for _ in range(_REPEATS.value)]
    theirs, ours = (statistics.median(turn[side][0] for turn in turns) for side in (0, 1))
    their_error, our_error = race.errors(turns[0][0][1], turns[0][1][1])
    return {
        "peer": race.peer,
        "peer_seconds": round(theirs, 1),
        "wx_jax_seconds": round(ours, 1),
        "ratio": round(theirs / ours, 2),
        "wx_jax_seconds_with_compiling": round(first, 1),
        "peer_rmse": round(their_error, 3),
        "wx_jax_rmse": round(our_error, 3),
        "cores": runtime.cores(),
    }


def main(_: list[str]) -> None:
    wx.configure(compilation_cache=False)
    logging.set_verbosity(logging.WARNING)
    races = {"mhstn": _mhstn, "blend": _blend}
    table = pd.DataFrame(
        {"workload": name} | _run(races[name]()) for name in _WORKLOADS.value or races
    )
    print(table.to_string(index=False, na_rep=""))
    if _OUT.value:
        writers.write_csv(table, pathlib.Path(_OUT.value))


if __name__ == "__main__":
    app.run(main)
