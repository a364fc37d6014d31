"""`airport`: nine stations and one NWP, hourly, published with the MHSTN paper."""

import pathlib

import numpy as np

from wx_jax.data.alignment import DAY
from wx_jax.data.variables import WIND
from wx_jax.datasets.benchmark import Benchmark
from wx_jax.io import readers
from wx_jax.task import Task
from wx_jax.verify.splits import Fold, Protocol, Span

PROTOCOLS = ("incremental", "rolling")
SOURCE = (
    "windpred/data of github.com/hfl15/windpred at b0823a603746994fbbcbfdf6307bfd60f6c063e2, "
    "as obs/S1.csv to obs/S9.csv and nwp/ec.csv"
)

_FIRST_DAY, _LAST_DAY = "2018-03-02", "2019-08-31"


def load(folder: pathlib.Path, protocol: str) -> Benchmark:
    days = slice(_FIRST_DAY, _LAST_DAY)
    months = np.arange("2018-09", "2019-09", dtype="datetime64[M]")
    folds = tuple(_fold(month, protocol == "rolling") for month in months)
    return Benchmark(
        task=Task(WIND, history="24h", horizon="24h", issue_hours=(23,), quality_control=False),
        obs=readers.read_observations(folder / "obs").sel(time=days),
        nwp=readers.read_nwp(folder / "nwp").sel(time=days),
        protocol=Protocol(folds, average_over=("fold", "station")),
    )


def _fold(month: np.datetime64, rolling: bool) -> Fold:
    """The paper counts back from the month's end, in 30-day blocks that lose a day at each end."""
    first = np.datetime64(_FIRST_DAY)
    start = _seconds(max(first, month - 6) if rolling else first)
    end = _seconds(month + 1)
    return Fold(
        train=Span(start, end - 61 * DAY),
        validation=Span(end - 59 * DAY, end - 31 * DAY),
        test=Span(end - 29 * DAY, end - DAY),
    )


def _seconds(time: np.datetime64) -> int:
    return int(time.astype("datetime64[s]").astype(int))
