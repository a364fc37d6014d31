"""Training time and peak memory on many simulated stations.

python -m experiments.scale --out=experiments/results/scale.csv
"""

import concurrent.futures
import json
import multiprocessing
import pathlib

import pandas as pd
from absl import app, flags

import wx_jax as wx
from experiments import results_file
from experiments.many_stations import CASES, Case
from wx_jax.profiling import hardware
from wx_jax.profiling.timer import Timer

_ONLY = flags.DEFINE_list("only", None, "Which cases to run, by name. Default: all.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")


def _measure(case: Case) -> dict[str, object]:
    wx.configure(compilation_cache=False)
    obs, nwp = case.simulated()
    (meter := Timer()).measure(
        lambda: wx.fit(case.model, case.task, obs, nwp, settings=case.settings)
    )
    peak = hardware.peak_memory_gb()
    return {
        "model": case.model,
        "data": "simulated",
        "stations": case.stations,
        "span": case.span,
        "nwp": bool(case.nwp_every),
        "seconds_with_compiling": round(meter.seconds),
        "seconds": round(meter.seconds - meter.compile_seconds),
        "peak_gb": round(peak, 1),
        "settings": json.dumps(case.settings),
    }


def main(_: list[str]) -> None:
    # A new process for each case, so that each has its own peak.
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        table = pd.DataFrame(
            {"case": name} | pool.submit(_measure, CASES[name]).result()
            for name in _ONLY.value or CASES
        )
    print(table.to_string(index=False))
    if _OUT.value:
        results_file.update(table, pathlib.Path(_OUT.value), "case")


if __name__ == "__main__":
    app.run(main)
