"""Times whole fits against the peers: the same work, in alternating turns, each in new processes.

python -m experiments.speed --data_dir=DIR --out=experiments/results/speed.csv
"""

import contextlib
import json
import math
import os
import pathlib
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from absl import app, flags, logging

import wx_jax as wx
from experiments import results_file
from experiments.peers import set_ups
from experiments.races import WORKLOADS, Race, Workload
from experiments.turns import Turn, overtaking_seconds, with_range
from wx_jax.profiling import hardware
from wx_jax.runtime import environment

_DATA_DIR = flags.DEFINE_string("data_dir", None, "The folder that holds the data sets.")
_WORKLOADS = flags.DEFINE_list("workloads", None, "Which workloads to time. Default: all.")
_PEERS = flags.DEFINE_list("peers", None, "Which peers to time. Default: all.")
_PROCESSES = flags.DEFINE_multi_integer(
    "processes", None, "How many processes the peer tries. Default: one, and one on each core."
)
_REPEATS = flags.DEFINE_integer("repeats", 3, "Pairs of turns. The median counts.")
_LATEST = flags.DEFINE_string("latest", None, "A Python with a newer JAX, for a cold turn more.")
_QUICK = flags.DEFINE_boolean("quick", False, "Race the short trials, and leave out compilers.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")


class _SetUp(NamedTuple):
    """One way to run the peer."""

    processes: int
    compiles: bool


class _Peer(NamedTuple):
    race: Race
    data: Any

    @contextlib.contextmanager
    def started(self, set_up: _SetUp) -> Iterator[Callable[[], tuple[float, Any]]]:
        """Gives a function that fits once, and returns the seconds and the result."""
        with set_ups.started(self.race.module, self.data, *set_up) as run:

            def fit() -> tuple[float, Any]:
                began = time.perf_counter()
                result = self.race.theirs(run, set_up.processes)
                return time.perf_counter() - began, result

            yield fit

    def turn(self, set_up: _SetUp) -> tuple[Turn, Any]:
        """Without a compiler, the first fit is steady too."""
        with self.started(set_up) as fit:
            cold, result = fit()
            return Turn(cold, fit()[0] if set_up.compiles else cold), result


def _peer(workload: Workload, settings: Any) -> _Peer:
    race = workload.race(**settings)
    return _Peer(race, race.data())


def _expected(workload: Workload) -> dict[_SetUp, Turn]:
    """A whole fit's seconds, scaled from short trials: as the peer comes, and with its compiler."""
    peer, scale = _peer(workload, workload.trial), workload.trials_in_whole
    counts = _PROCESSES.value or sorted({1, environment.cores()})
    plain = _SetUp(counts[0], False)
    if len(counts) > 1:
        plain = min((_SetUp(count, False) for count in counts), key=lambda one: peer.turn(one)[0])
    if not peer.race.has_compiler or _QUICK.value:
        return {plain: Turn(math.nan, math.nan)}
    tried = plain, plain._replace(compiles=True)
    with contextlib.ExitStack() as running:
        fits = [running.enter_context(peer.started(set_up)) for set_up in tried]
        first = [fit()[0] for fit in fits]
        later = np.median([[fit()[0] for fit in fits] for _ in range(_REPEATS.value)], 0)
    return {
        set_up: Turn(max(cold - steady, 0) + scale * steady, scale * steady)
        for set_up, cold, steady in zip(tried, first, later, strict=True)
    }


def _our_turn(python: str, key: tuple[str, str], settings: Any, *options: str) -> dict[str, Any]:
    command = [python, "-m", "experiments.our_turn", *key, json.dumps(settings), *options]
    done = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True)
    return json.loads(done.stdout.splitlines()[-1])


def _run(key: tuple[str, str]) -> dict[str, object]:
    """Steady and cold, each against the peer's best set-up for that case."""
    workload = WORKLOADS[key]
    settings = workload.trial if _QUICK.value else workload.whole
    expected = _expected(workload)
    for_cold = min(expected, key=lambda set_up: expected[set_up].cold)
    for_steady = min(expected, key=lambda set_up: expected[set_up].steady)
    peer, pairs = _peer(workload, settings), []
    for _ in range(_REPEATS.value):
        pair = _our_turn(sys.executable, key, settings, "--steady")
        theirs = {set_up: peer.turn(set_up) for set_up in {for_cold, for_steady}}
        pair["their_cold"] = min(turn.cold for turn, _ in theirs.values())
        pair["their_steady"] = min(turn.steady for turn, _ in theirs.values())
        if _LATEST.value:
            latest = _our_turn(_LATEST.value, key, settings)
            pair |= {"latest_cold": latest["cold"], "latest_jax": latest["jax"]}
        print(*key, pair, flush=True)
        pairs.append(pair)

    turns = pd.DataFrame(pairs)
    usual = turns.median(numeric_only=True)
    their_error, our_error = peer.race.errors(theirs[for_steady][1])
    by_compiler = {set_up.compiles: turn for set_up, turn in expected.items()}
    compiled = by_compiler.get(True, Turn(math.nan, math.nan))
    # A first fit is with the set-up for that, which has next to nothing to compile if it is plain.
    their_first = Turn(
        usual.their_cold, usual.their_steady if for_cold.compiles else usual.their_cold
    )
    row = {
        "peer_seconds": round(usual.their_steady, 2),
        "wx_jax_seconds": round(usual.steady, 2),
        **with_range("ratio", turns.their_steady / turns.steady),
        "peer_seconds_with_compiling": round(usual.their_cold, 1),
        "wx_jax_seconds_with_compiling": round(usual.cold, 1),
        **with_range("cold_ratio", turns.their_cold / turns.cold),
        "overtakes_after_seconds": round(
            overtaking_seconds(their_first, Turn(usual.cold, usual.steady)), 0
        ),
        "peer_processes": for_steady.processes,
        "peer_seconds_without_its_compiler": round(by_compiler[False].steady, 1),
        "peer_seconds_with_its_compiler": round(compiled.steady, 1),
        "peer_cold_seconds_with_its_compiler": round(compiled.cold, 1),
        "gflop_per_second": round(usual.gflop / usual.steady),
        "peak_gflop_per_second": round(hardware.peak_gflops()),
        "peer_rmse": round(their_error, 3),
        "wx_jax_rmse": round(our_error, 3),
        "cores": environment.cores(),
        "pairs": len(turns),
        "jax": turns.jax[0],
    }
    if _LATEST.value:
        row["latest_jax"] = turns.latest_jax[0]
        row |= with_range("latest_cold_ratio", turns.their_cold / turns.latest_cold)
    return row


def main(_: list[str]) -> None:
    wx.configure(compilation_cache=False)
    logging.set_verbosity(logging.WARNING)
    if _DATA_DIR.value:
        os.environ["WX_JAX_DATA"] = _DATA_DIR.value
    chosen = [
        (workload, peer)
        for workload, peer in WORKLOADS
        if workload in (_WORKLOADS.value or [workload]) and peer in (_PEERS.value or [peer])
    ]
    if not chosen:
        raise app.UsageError(f"Choose from: {', '.join(map(' and '.join, WORKLOADS))}.")
    for workload, peer in chosen:
        row = {"workload": workload, "peer": peer} | _run((workload, peer))
        print(pd.Series(row).dropna().to_string(), end="\n\n", flush=True)
        if _OUT.value:
            results_file.update(pd.DataFrame([row]), pathlib.Path(_OUT.value), "workload", "peer")


if __name__ == "__main__":
    app.run(main)
