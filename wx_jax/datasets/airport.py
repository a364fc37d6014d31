"""`airport`: nine stations and one NWP, hourly, published with the MHSTN paper."""

import functools
import pathlib

import numpy as np

from wx_jax.datasets.benchmark import Benchmark, CatalogEntry, github
from wx_jax.durations import DAY
from wx_jax.io import readers
from wx_jax.meteo.variables import WIND
from wx_jax.task import Task
from wx_jax.verify.splits import Fold, Protocol, Span

_FIRST_DAY, _LAST_DAY = "2018-03-02", "2019-08-31"
_MONTH = np.timedelta64(1, "M")


def _load(folder: pathlib.Path, rolling: bool) -> Benchmark:
    days = slice(_FIRST_DAY, _LAST_DAY)
    months = np.arange("2018-09", "2019-09", dtype="datetime64[M]")
    folds = tuple(_fold(month, rolling) for month in months)
    return Benchmark(
        task=Task(WIND, history="24h", horizon="24h", issue_hours=(23,), quality_control=False),
        obs=readers.read_observations(folder / "obs").sel(time=days),
        nwp=readers.read_nwp(folder / "nwp").sel(time=days),
        protocol=Protocol(folds, average_over=("fold", "station")),
    )


def _fold(month: np.datetime64, rolling: bool) -> Fold:
    """The paper counts back from the month's end, in 30-day blocks that lose a day at each end."""
    first = np.datetime64(_FIRST_DAY)
    start = _seconds(max(first, month - 6 * _MONTH) if rolling else first)
    end = _seconds(month + _MONTH)
    return Fold(
        train=Span(start, end - 61 * DAY),
        validation=Span(end - 59 * DAY, end - 31 * DAY),
        test=Span(end - 29 * DAY, end - DAY),
    )


def _seconds(time: np.datetime64) -> int:
    return int(time.astype("datetime64[s]").astype(int))


AIRPORT = CatalogEntry(
    folder="airport",
    credit="Huang and Deng, with the MHSTN paper: https://github.com/hfl15/windpred",
    terms="No licence is stated.",
    files={
        "nwp/ec.csv": "e99e5924472d0460f5228dcf95893b3be5bdbeeeb361923a411291388c208014",
        "obs/S1.csv": "24195b98560c0da02e9fd2a878afa2da5731fe2434767adc208019020e8f748d",
        "obs/S2.csv": "c896d5930a21130e7aaea9106785d3eef20e574676cb0cef47c20d085d61ecba",
        "obs/S3.csv": "5d8eb7b2896f9a0dcde64ccf8cb484e9444424850d9001188614c16098a3053b",
        "obs/S4.csv": "ef79ae7290a2b276726eb4c3cbe28af231c017fe33b988d09b1ef43278d041c4",
        "obs/S5.csv": "81ecc6f129a93d878a1035f67a5aa52a589718025a6dcd2f3b7434e2823bdc04",
        "obs/S6.csv": "477d0035bf07eb74a1609951cba460be61f300c27d0e9e2db4dace3e842ef7f8",
        "obs/S7.csv": "687f0c2b2e70a4e64a37b61b5011a7b6d64b6d81d29274f60b76c2437957b74b",
        "obs/S8.csv": "bab615799f2117efd630a18022b2e2953f14acda1708c54cdbdef0b637544c6f",
        "obs/S9.csv": "60abb4043e5efd7d3ac09106485305a85ae0bb46f304f17aef70169458bf5d1d",
    },
    url=github("hfl15/windpred", "b0823a603746994fbbcbfdf6307bfd60f6c063e2", "windpred/data/"),
    protocols={
        "incremental": functools.partial(_load, rolling=False),
        "rolling": functools.partial(_load, rolling=True),
    },
)
