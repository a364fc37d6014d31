"""`beijing`: ten stations with daily NWP runs, from AI Challenger 2018, the DPI paper's source."""

import pathlib

import pandas as pd
import xarray as xr

from wx_jax import durations
from wx_jax.data import canonical
from wx_jax.datasets.benchmark import Benchmark, CatalogEntry, github, span
from wx_jax.task import Task
from wx_jax.verify.splits import Fold, Protocol, Span

_NAMES = {
    "t2m": "temperature",
    "rh2m": "humidity",
    "w10m": "wind_speed",
    "u10m": "wind_u",
    "v10m": "wind_v",
    "d10m": "wind_direction",
    "psur": "pressure",
    "psfc": "pressure",
}
_LAST_FILE = "ai_challenger_wf2018_testb7_20180829-20181103.nc"
_TEST = span("2018-10-20", "2018-11-02")  # The 13 runs that start on these days.


def _table(path: pathlib.Path) -> pd.DataFrame:
    table = xr.load_dataset(path, decode_timedelta=False).to_dataframe().reset_index()
    run_time = pd.to_datetime(table.pop("date").astype(int).astype(str), format="%Y%m%d%H")
    return table.mask(table == -9999).assign(
        run_time=run_time,
        time=run_time + pd.to_timedelta(table["foretimes"], unit="h"),
        station=table["station"].astype(int).astype(str),
    )


def _load(folder: pathlib.Path) -> Benchmark:
    """Joins every NetCDF file in the folder, so the training and validation files count too."""
    table = pd.concat(map(_table, sorted(folder.glob("*.nc"))))

    def part(suffix: str, keys: list[str]) -> pd.DataFrame:
        stems = {c: c.removesuffix(suffix) for c in table.columns if c.endswith(suffix)}
        names = {column: _NAMES.get(stem, stem) for column, stem in stems.items()}
        return table.groupby(keys)[list(names)].first().rename(columns=names).reset_index()

    obs = canonical.observations(part("_obs", ["time", "station"]))
    start = durations.instant(obs["time"].values[0], "start")
    return Benchmark(
        task=Task(
            targets=("wind_speed", "temperature", "humidity"),
            history="28h",
            horizon="33h",
            issue_hours=(6,),
            nwp_delay="0h",
            quality_control=False,
        ),
        obs=obs,
        nwp=canonical.nwp(part("_M", ["run_time", "time", "station"])),
        protocol=Protocol((Fold(Span(start, _TEST.start), _TEST),), average_over=("issue",)),
    )


BEIJING = CatalogEntry(
    folder="beijing",
    credit="AI Challenger 2018: https://github.com/Ericonaldo/AI-Challenger-Weather-Forecast",
    terms="No licence is stated.",
    files={_LAST_FILE: "de70851f8215bbd188e5ab427401326753972052ffb12b3db6873e5c203e5c91"},
    url=github(
        "Ericonaldo/AI-Challenger-Weather-Forecast",
        "1bf1f87e8edb398917e7a87594fccb6df3fcbec4",
        "data/",
    ),
    protocols={"last_runs": _load},
)
