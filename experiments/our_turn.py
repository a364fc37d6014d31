"""wx_jax's turn in a race, in a new process with no compilation cache. `speed` runs it.

python -m experiments.our_turn WORKLOAD PEER SETTINGS [--steady]
"""

import json
import time

import jax
from absl import app, flags, logging

import wx_jax as wx
from experiments.races import WORKLOADS
from wx_jax.profiling.timer import Timer

_STEADY = flags.DEFINE_boolean("steady", False, "Time a second fit too, which compiles nothing.")


def main(arguments: list[str]) -> None:
    wx.configure(compilation_cache=False)
    logging.set_verbosity(logging.WARNING)
    _, workload, peer, settings = arguments
    race = WORKLOADS[workload, peer].race(**json.loads(settings))
    began = time.perf_counter()
    jax.block_until_ready(race.ours())
    turn = {"cold": time.perf_counter() - began, "jax": jax.__version__}
    if _STEADY.value:
        timer = Timer()
        timer.measure(race.ours)
        turn |= {"steady": timer.seconds, "gflop": timer.table()["product_gflop"].sum()}
    print(json.dumps(turn))


if __name__ == "__main__":
    app.run(main)
