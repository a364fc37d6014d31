"""`molene`: hourly wind at 40 stations in Brittany in January 2014, from Météo-France."""

import pathlib
import re
import tarfile

import pandas as pd

from wx_jax.data import canonical
from wx_jax.data.base import station_tables
from wx_jax.datasets.benchmark import Benchmark, CatalogEntry, github, span
from wx_jax.meteo.variables import DIRECTION, SPEED
from wx_jax.task import Task
from wx_jax.verify.splits import Fold, Protocol

_NAMES = {"numer_sta": "station", "date": "time", "ff": SPEED, "dd": DIRECTION}
_FOLD = Fold(train=span("2014-01-01", "2014-01-25"), test=span("2014-01-25", "2014-02-01"))


def _degrees(text: str) -> float:
    """Reads a coordinate such as 48°51'18N."""
    whole, minutes, seconds = map(int, re.findall(r"\d+", text))
    return (whole + minutes / 60 + seconds / 3600) * (-1 if text.strip()[-1] in "SW" else 1)


def _load(folder: pathlib.Path) -> Benchmark:
    with tarfile.open(folder / "RADOMEH.tar.gz") as archive:
        reports = pd.concat(
            pd.read_csv(archive.extractfile(entry), usecols=list(_NAMES), dtype=str, na_values="mq")
            for entry in archive
            if entry.name.startswith("RADOMEH")
        ).rename(columns=_NAMES)
    places = pd.read_csv(folder / "weather_stations.csv", dtype=str).set_index("Numéro")
    places = places[["Latitude", "Longitude"]].dropna().map(_degrees).rename(columns=str.lower)
    reports = reports.dropna(subset=SPEED).astype({SPEED: float, DIRECTION: float})
    reports = reports[reports["station"].isin(places.index)]
    times = pd.to_datetime(reports["time"], format="%Y%m%d%H%M%S")
    return Benchmark(
        task=Task([SPEED], history="12h", horizon="1h", quality_control=False),
        obs=station_tables.locate(canonical.observations(reports.assign(time=times)), places),
        nwp=None,
        protocol=Protocol((_FOLD,)),
    )


MOLENE = CatalogEntry(
    folder="molene",
    credit="Météo-France, by way of https://github.com/bgirault-usc/Molene-Dataset",
    terms="Licence Ouverte.",
    files={
        "RADOMEH.tar.gz": "15755616c0de991571518eb3aa319dedbb668955058335e3abc461827b32c803",
        "weather_stations.csv": "0c17e597f87ff7c171c1cf3d150cc7c7cd449a774f425bde33094fffd595ae81",
    },
    url=github(
        "bgirault-usc/Molene-Dataset", "a32fd4459e8ecaf986477a459b1a50b94dc75ab3", "Original_Data/"
    ),
    protocols={"last_week": _load},
)
