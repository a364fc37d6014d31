"""How blend's training time and memory grow with the stations, on simulated data.

python -m experiments.scale --out=experiments/results/scale.csv
"""

import concurrent.futures
import multiprocessing
import pathlib
import resource
import time

import pandas as pd
from absl import app, flags

import wx_jax as wx
from wx_jax.io import writers

_STATIONS = flags.DEFINE_list("stations", "20,200,2000", "The sizes of the network.")
_SPAN = flags.DEFINE_string("span", "60d", "The length of the hourly data.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")


def _measure(stations: int, span: str) -> dict[str, object]:
    wx.configure(compilation_cache=False)
    obs, nwp = wx.simulate(stations, span, nwp_every="24h", nwp_reach="54h")
    began = time.perf_counter()
    wx.fit("blend", wx.Task(), obs, nwp)
    return {
        "data": "simulated",
        "stations": stations,
        "span": span,
        "seconds_with_compiling": round(time.perf_counter() - began),
        "peak_gb": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, 1),  # Linux.
    }


def main(_: list[str]) -> None:
    # A new process for each size, so that each has its own peak.
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        table = pd.DataFrame(
            pool.submit(_measure, int(n), _SPAN.value).result() for n in _STATIONS.value
        )
    print(table.to_string(index=False))
    if _OUT.value:
        writers.write_csv(table, pathlib.Path(_OUT.value))


if __name__ == "__main__":
    app.run(main)
