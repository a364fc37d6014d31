"""`metar57`: hourly wind speed at 57 stations in the north-eastern US, from the DL-STF paper.

The file has no times and no names. Row 0 is put at 2000-01-01 00:00, and a station's id is its
column, so `00` is the paper's Nantucket (ACK).
"""

import pathlib

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax import durations
from wx_jax.data import canonical
from wx_jax.datasets.benchmark import Benchmark, CatalogEntry, github
from wx_jax.durations import HOUR
from wx_jax.meteo.variables import SPEED
from wx_jax.task import Task
from wx_jax.verify.splits import Fold, Protocol, Span

_START = "2000-01-01"


def _rows(first: int, end: int) -> Span:
    start = durations.instant(_START, "start")
    return Span(start + HOUR * first, start + HOUR * end)


def _load(folder: pathlib.Path) -> Benchmark:
    # The last test target is row 6372, so only the first lead of the last forecast has truth.
    speed = np.loadtxt(folder / "MS_winds.dat", delimiter=",")[:6378]
    speed[6373:] = np.nan
    labels = {
        "time": pd.date_range(_START, periods=len(speed), freq="h"),
        "station": [f"{column:02}" for column in range(speed.shape[1])],
    }
    return Benchmark(
        task=Task(
            [SPEED], history=12, horizon=6, issue_hours=(5, 11, 17, 23), quality_control=False
        ),
        obs=canonical.observations(xr.Dataset({SPEED: (list(labels), speed)}, labels)),
        nwp=None,
        protocol=Protocol((Fold(_rows(0, 6012), _rows(6012, 6373)),), average_over=("station",)),
    )


METAR57 = CatalogEntry(
    folder="metar57",
    credit=(
        "Ghaderi et al., with the DL-STF paper, from the Iowa Environmental Mesonet: "
        "https://github.com/amirstar/Deep-Forecast"
    ),
    terms="No licence is stated.",
    files={
        "MS_winds.dat": "2fd6e533687689ee1dd2aff4506cbf662900dfb312a522619bad1ce62aaf42a3",
    },
    url=github("amirstar/Deep-Forecast", "4dcdf66f8ae3070ab706b30a6e3cf888f36e0536"),
    protocols={"paper": _load},
)
