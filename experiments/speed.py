"""Times wx_jax against its peers: the same work, in turns, in one run.

python -m experiments.speed --data_dir=DIR --out=experiments/results/speed.csv
"""

import os
import pathlib
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import pandas as pd
from absl import app, flags, logging

import wx_jax as wx
from experiments import results_file
from experiments.peers import set_ups
from experiments.races import RACES, Race
from wx_jax.profiling import hardware
from wx_jax.profiling.timer import Timer
from wx_jax.runtime import environment

_DATA_DIR = flags.DEFINE_string("data_dir", None, "The folder that holds the data sets.")
_WORKLOADS = flags.DEFINE_list("workloads", None, "Which workloads to time. Default: all.")
_PEERS = flags.DEFINE_list("peers", None, "Which peers to time. Default: all.")
_REPEATS = flags.DEFINE_integer("repeats", 3, "Timed turns of each side. The median counts.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")


def _timed(work: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = work(*arguments)
    return time.perf_counter() - began, result


def _run(race: Race) -> dict[str, object]:
    """The peer tries one process on all cores and one on each, and races with the faster."""
    jax.clear_caches()
    first, result = _timed(race.ours)
    data, cores = race.data(result), environment.cores()
    with (
        set_ups.started(race.module, data, 1) as one,
        set_ups.started(race.module, data, cores) as each,
    ):
        runs = {1: one, cores: each}
        tried = {count: _timed(race.theirs, run, count) for count, run in runs.items()}
        best = min(tried, key=lambda count: tried[count][0])
        their_times, our_times = [tried[best][0]], []
        for turn in range(_REPEATS.value):
            if turn:
                their_times.append(_timed(race.theirs, runs[best], best)[0])
            (meter := Timer()).measure(race.ours)
            our_times.append(meter.seconds)
    theirs, ours = statistics.median(their_times), statistics.median(our_times)
    their_error, our_error = race.errors(tried[best][1], result)
    return {
        "peer_seconds": round(theirs, 2),
        "wx_jax_seconds": round(ours, 2),
        "ratio": round(theirs / ours, 2),
        "peer_processes": best,
        "peer_seconds_in_one_process": round(tried[1][0], 1),
        "wx_jax_seconds_with_compiling": round(first, 1),
        "gflop_per_second": round(meter.table()["product_gflop"].sum() / ours),
        "peak_gflop_per_second": round(hardware.peak_gflops()),
        "peer_rmse": round(their_error, 3),
        "wx_jax_rmse": round(our_error, 3),
        "cores": cores,
    }


def main(_: list[str]) -> None:
    wx.configure(compilation_cache=False)
    logging.set_verbosity(logging.WARNING)
    if _DATA_DIR.value:
        os.environ["WX_JAX_DATA"] = _DATA_DIR.value
    chosen = [
        (workload, peer)
        for workload, peer in RACES
        if workload in (_WORKLOADS.value or [workload]) and peer in (_PEERS.value or [peer])
    ]
    if not chosen:
        raise app.UsageError(f"Choose from: {', '.join(map(' and '.join, RACES))}.")
    for workload, peer in chosen:
        row = {"workload": workload, "peer": peer} | _run(RACES[workload, peer]())
        print(pd.Series(row).dropna().to_string(), end="\n\n", flush=True)
        if _OUT.value:
            results_file.update(pd.DataFrame([row]), pathlib.Path(_OUT.value), "workload", "peer")


if __name__ == "__main__":
    app.run(main)
