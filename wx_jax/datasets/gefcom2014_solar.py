"""`gefcom2014-solar`: power at three solar plants, from the NWP alone."""

import itertools
import pathlib

import pandas as pd

from wx_jax.data import canonical
from wx_jax.datasets.benchmark import Benchmark, CatalogEntry, github, span
from wx_jax.task import Task
from wx_jax.verify.splits import Fold, Protocol

# ECMWF's parameter numbers, and its short names. The last four accumulate from the run's start.
_NAMES = {
    "VAR78": "tclw",
    "VAR79": "tciw",
    "VAR134": "sp",
    "VAR157": "r1000",
    "VAR164": "tcc",
    "VAR165": "u10",
    "VAR166": "v10",
    "VAR167": "t2m",
    "VAR169": "ssrd",
    "VAR175": "strd",
    "VAR178": "tsr",
    "VAR228": "tp",
}
_POWER = "train15.csv"
_FIRST_DAY = "2012-04-01"
_TEST_MONTHS = pd.date_range("2013-07-01", "2014-06-01", freq="MS")  # The contest's tasks 4 to 14.
_FILES = {
    "predictors1.csv": "8c87221625510b2ea2f9bf064357d6314ba677b57c145033f31b50486f4c4aed",
    "test2.csv": "4c0837722c280be47ff827b85b2ddfc59993decf37d9fcc1bb2488b0850feaed",
    "test3.csv": "17f493bcc27e14099a37154b502200bb5a21f33b7a5abcbbd69bf08e6bc42902",
    "test4.csv": "4a4c8fc6e25c6ead73ff28c875f5461454c25b987b1df1f47ddda7ad6b8520f2",
    "test5.csv": "67f13dab3c846117e7ad5532af3b956353cbb07150d1ee18e31dab108fcde52b",
    "test6.csv": "22b84f344cc08ec8dff38d707ac2584f41c7127cdfa0ecd33d8daa4bde249d33",
    "test7.csv": "ff74594368a8d3c652cd8d5bc013abd16b22255b1e9cbb4cbfb9b8c8d341392f",
    "test8.csv": "cd4a4ecc8857049852ae49661f73e47c12968629ce365d898c0246058a71f89d",
    "test9.csv": "4b3b3fb8be2dacf02cc3d9c88bbd45f794b1bb4521d2ebaa5daa02e0bc8e0d78",
    "test10.csv": "e3e3da2d8e654849197197c7e1fc6d24df897297229d763eeb807923cd8d7d95",
    "test11.csv": "15d3c5882c2d5471dc5d326bde52a3ca9864e8f2462e1494365fa66ad0a6cd10",
    "test12.csv": "e63b0fca82f2c1f91a4b7fb97be28017ef078a69eb944f40ffbc66a4a2f5109f",
    "test13.csv": "4212482a92c9acae4430542c082a54ecec1f5d6aa4987d4488b4b85302f6836f",
    "test14.csv": "1dce3b33bc1d0e433813031bf78ac32b6f6ee17a48602eb7ccc428d42dc537df",
    "train15.csv": "75e5beb7c132346c7ba7fb32cb61dd8eb7b7ca43cfbe72e6f0a70fe4bc979686",
}


def _read(path: pathlib.Path) -> pd.DataFrame:
    table = pd.read_csv(path)
    times = pd.to_datetime(table["TIMESTAMP"], format="mixed")
    return table.assign(time=times, station="zone" + table["ZONEID"].astype(str))


def _load(folder: pathlib.Path) -> Benchmark:
    """Each day has the run of 00 UTC, at the leads of 1 to 24 hours."""
    power = _read(folder / _POWER).rename(columns={"POWER": "power"})
    nwp = pd.concat(_read(folder / file) for file in _FILES if file != _POWER)
    nwp["run_time"] = (nwp["time"] - pd.Timedelta(hours=1)).dt.floor("D")
    starts = [f"{month:%Y-%m-%d}T01:00" for month in _TEST_MONTHS]
    months = itertools.pairwise(starts)
    folds = tuple(Fold(span(_FIRST_DAY, start), span(start, end)) for start, end in months)
    return Benchmark(
        task=Task(
            ("power",),
            "24h",
            "24h",
            issue_hours=(0,),
            nwp_delay="0h",
            quality_control=False,
            capacity=1,
        ),
        obs=canonical.observations(power[["time", "station", "power"]]),
        nwp=canonical.nwp(nwp[["run_time", "time", "station", *_NAMES]].rename(columns=_NAMES)),
        protocol=Protocol(folds, average_over=("fold",), live_obs=False),
    )


def _url(file: str) -> str:
    """Each file is in the folder of the task whose number it has."""
    task = "".join(filter(str.isdigit, file))
    return github(
        "tanhaien/GEFCom2014-Solar-Energy-Forecasting",
        "4627d6b4e1589c60bff39f79db06d58309ce1033",
        f"GEFCom2014-S_V2/Solar/Task%20{task}/",
    )


GEFCOM2014_SOLAR = CatalogEntry(
    folder="gefcom2014-solar",
    credit="Hong, Pinson, Fan, Zareipour, Troccoli and Hyndman, International Journal of "
    "Forecasting 32 (2016): https://github.com/tanhaien/GEFCom2014-Solar-Energy-Forecasting",
    terms="Published as a benchmark. No licence is stated.",
    files=_FILES,
    url=_url(_POWER),
    protocols={"monthly": _load},
    other_urls={file: _url(file) for file in _FILES},
)
