"""Training time and peak memory on large simulated networks.

python -m experiments.scale --out=experiments/results/scale.csv
"""

import concurrent.futures
import json
import multiprocessing
import pathlib
import resource
import time
from typing import Any, NamedTuple

import pandas as pd
from absl import app, flags

import wx_jax as wx
from wx_jax.io import writers

_ONLY = flags.DEFINE_list("only", None, "Which cases to run, by name. Default: all.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")


class Case(NamedTuple):
    model: str
    stations: int
    span: str
    task: wx.Task
    settings: dict[str, Any]
    step: str = "1h"

    def simulated(self) -> Any:
        obs, nwp = wx.simulate(
            self.stations, self.span, self.step, nwp_every="24h", nwp_reach="54h"
        )
        return obs, nwp if self.model == "blend" else None


# The STDR paper's size: one look-back of 750 steps lies in the training block, and its eleven
# resolutions hold 95,000 points.
_RESOLUTIONS = [[506, 15], [200, 10], [100, 6], [50, 3], [40, 3], [30, 3], [20, 3], [20, 4]]
PAPER_SIZED = Case(
    "mrstk",
    506,
    "225h",
    wx.Task(["wind_speed"], history=4, horizon=1, step="45min", clusters=10),
    {"look_back": 250, "resolutions": [*_RESOLUTIONS, [50, 24], [10, 12]]},
    "15min",
)
_LARGE_GRAPH = {"neighbours": 20, "shared_weights": True, "max_epochs": 1, "epoch_steps": 3}
_CASES = {
    **{f"blend_{n}": Case("blend", n, "60d", wx.Task(), {}) for n in (20, 200, 2000)},
    "histgnn": Case("histgnn", 500, "60d", wx.Task(history=48, issue_hours=[23]), _LARGE_GRAPH),
    "mrstk": PAPER_SIZED,
}


def _measure(case: Case) -> dict[str, object]:
    wx.configure(compilation_cache=False)
    obs, nwp = case.simulated()
    began = time.perf_counter()
    wx.fit(case.model, case.task, obs, nwp, settings=case.settings)
    return {
        "model": case.model,
        "data": "simulated",
        "stations": case.stations,
        "span": case.span,
        "seconds_with_compiling": round(time.perf_counter() - began),
        "peak_gb": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, 1),  # Linux.
        "settings": json.dumps(case.settings),
    }


def main(_: list[str]) -> None:
    # A new process for each case, so that each has its own peak.
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        table = pd.DataFrame(
            pool.submit(_measure, _CASES[name]).result() for name in _ONLY.value or _CASES
        )
    print(table.to_string(index=False))
    if _OUT.value:
        writers.write_csv(table, pathlib.Path(_OUT.value))


if __name__ == "__main__":
    app.run(main)
