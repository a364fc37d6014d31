"""`gefcom2012`: power at seven wind farms, from the Global Energy Forecasting Competition 2012."""

import pathlib

import numpy as np
import pandas as pd

from wx_jax.data import canonical
from wx_jax.datasets.benchmark import Benchmark, CatalogEntry, github, span
from wx_jax.durations import HOUR
from wx_jax.task import Task
from wx_jax.verify.splits import Fold, Protocol

_FARMS = range(1, 8)
_WINDOW_HOURS = 48


def _read(path: pathlib.Path) -> pd.DataFrame:
    table = pd.read_csv(path)
    return table.assign(date=pd.to_datetime(table["date"].astype(str), format="%Y%m%d%H"))


def _nwp(folder: pathlib.Path, farm: int) -> pd.DataFrame:
    """Its `wd` is where the wind blows to, and is left out."""
    table = _read(folder / f"windforecasts_wf{farm}.csv")
    time = table["date"] + pd.to_timedelta(table["hors"], unit="h")
    names = {"date": "run_time", "u": "wind_u", "v": "wind_v", "ws": "wind_speed"}
    return table[list(names)].rename(columns=names).assign(time=time, station=f"wp{farm}")


def _load(folder: pathlib.Path) -> Benchmark:
    power = (
        _read(folder / "windpowermeasurements.csv")
        .drop(columns="usage")
        .rename(columns={"date": "time"})
    )
    window_starts = _read(folder / "benchmark.csv")["date"].to_numpy("datetime64[s]")[
        ::_WINDOW_HOURS
    ]
    issues = tuple((window_starts.astype(np.int64) - HOUR).tolist())
    fold = Fold(
        span("2009-07-01", "2011-01-01T01:00"),
        span("2011-01-01T01:00", "2012-07-01"),
        issues=issues,
    )
    return Benchmark(
        task=Task(
            ("power",), "24h", "48h", issue_hours=(0, 12), nwp_delay="0h", quality_control=False
        ),
        obs=canonical.observations(power.melt("time", var_name="station", value_name="power")),
        nwp=canonical.nwp(pd.concat(_nwp(folder, farm) for farm in _FARMS)),
        protocol=Protocol((fold,), hides_truth=True),
    )


GEFCOM2012 = CatalogEntry(
    folder="gefcom2012",
    credit="Hong, Pinson and Fan, International Journal of Forecasting 30 (2014): "
    "https://github.com/AL1325651958/LNN_Mamba_2",
    terms="Published as a benchmark. No licence is stated.",
    files={
        "benchmark.csv": "8da28549dc29185b168c4ae6fa393416eeed5e051106991616ff1bbf45c7c2ed",
        "windforecasts_wf1.csv": "1ec1a5fd3f59031b21c464241c0c99625be88e7471a63eae04178bf3fec8e89b",
        "windforecasts_wf2.csv": "02a565582c58cabdbbced97184433adb69a62c57ca0e2d0d8921a335883e9463",
        "windforecasts_wf3.csv": "709e5f7d76ea1f09091a9560dfbc574aa08ede4e7ebc3e26761cd9c7a35de786",
        "windforecasts_wf4.csv": "f7d5f9bef2a51106c809b2e00c3b05ca0f91a04a8e033aa9a4a393f23f46db42",
        "windforecasts_wf5.csv": "958af6f7d4b7e10f87709e2fac06335c1b250588793687f477a32e16424d1a3f",
        "windforecasts_wf6.csv": "a311d56f29e5f24a5edc0d67740c390d03ac06845e162c2a4ef17df0fad5c6a9",
        "windforecasts_wf7.csv": "8a27599a0444db1fa7dc6370c4f32e2d2338bba624ad28cd5b2df3f0b1b87b5c",
        "windpowermeasurements.csv": (
            "679a663d2a0593ddc53a2a5c58d3a0e82e9f61022a824d022eec0d06c7c42630"
        ),
    },
    url=github(
        "AL1325651958/LNN_Mamba_2",
        "4ba2047365e0ac594d44003ecc2f148b07f486b3",
        "GEFCOM2012/GEFCOM2012_Data/Wind/",
    ),
    protocols={"trained_once": _load},
)
