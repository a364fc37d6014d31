"""`cities-usa` and `cities-israel`: five years of four variables, as in the HiSTGNN paper."""

import functools
import pathlib

import pandas as pd
import xarray as xr

from wx_jax.data import canonical
from wx_jax.data.base import station_tables
from wx_jax.datasets.benchmark import Benchmark, CatalogEntry, span
from wx_jax.task import Task
from wx_jax.verify.splits import Fold, Protocol

_UNITS = {"wind_speed": "m/s", "temperature": "K", "humidity": "%", "pressure": "hPa"}
_USA = (
    *("Atlanta", "Boston", "Charlotte", "Chicago", "Detroit", "Indianapolis", "Jacksonville"),
    *("Miami", "Nashville", "New York", "Philadelphia", "Pittsburgh", "Saint Louis"),
)
_ISRAEL = ("Beersheba", "Eilat", "Haifa", "Jerusalem", "Nahariyya", "Tel Aviv District")
# 1,480, 185 and 185 daily samples.
_FOLD = Fold(
    train=span("2012-10-02", "2016-10-23"),
    validation=span("2016-10-23", "2017-04-26"),
    test=span("2017-04-26", "2017-10-28"),
)


def _load(folder: pathlib.Path, cities: tuple[str, ...]) -> Benchmark:
    def read(name: str) -> xr.DataArray:
        table = pd.read_csv(folder / f"{name}.csv", index_col="datetime", parse_dates=True)
        kept = table.loc["2012-10-02":"2017-10-27", list(cities)]
        return xr.DataArray(kept, dims=("time", "station"), attrs={"units": _UNITS[name]})

    obs = canonical.observations(xr.Dataset({name: read(name) for name in _UNITS}))
    places = pd.read_csv(folder / "city_attributes.csv", index_col="City").rename(columns=str.lower)
    return Benchmark(
        task=Task(tuple(_UNITS), "48h", "24h", issue_hours=(23,), quality_control=False),
        obs=station_tables.locate(obs, places),
        nwp=None,
        protocol=Protocol((_FOLD,)),
    )


def _source(cities: tuple[str, ...]) -> CatalogEntry:
    return CatalogEntry(
        folder="cities",
        credit=(
            'David Beniaguev\'s "Historical Hourly Weather Data" on Kaggle, from OpenWeatherMap'
        ),
        terms="ODbL, according to a mirror. Kaggle's page has the terms that bind.",
        files=dict.fromkeys([f"{name}.csv" for name in (*_UNITS, "city_attributes")], ""),
        url=None,
        protocols={"paper": functools.partial(_load, cities=cities)},
    )


USA, ISRAEL = _source(_USA), _source(_ISRAEL)
