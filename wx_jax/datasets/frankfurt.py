"""`frankfurt`: daily rain at the airport, with ECMWF's 52 members at days 1 to 5."""

import pathlib

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax.data import canonical
from wx_jax.datasets.benchmark import Benchmark, CatalogEntry, github, read_r_table, span
from wx_jax.task import Task
from wx_jax.verify.splits import Fold, Protocol

_LEADS = pd.to_timedelta(range(1, 6), unit="D")
_LEAD_IN, _TEST = "2014-12-28", "2015-01-01"
_MEMBERS = ["hres", "control", *map(str, range(1, 51))]


def _load(folder: pathlib.Path) -> Benchmark:
    """Some days are absent. The day before stands in for their NWP, and they have no truth.

    So no issue time is lost to a gap in its horizon, and the last days are tested at every lead.
    For the first days to be so too, the test's issues begin four days early, without a truth there.
    """
    dates = pd.to_datetime(read_r_table(folder / "rain.rda")["date"].to_numpy(), unit="D")
    tables = [
        pd.DataFrame(np.loadtxt(folder / f"fra_lead_{lead.days}.txt"), dates) for lead in _LEADS
    ]
    days = pd.date_range(dates[0], dates[-1] + _LEADS[-2])
    by_lead = [
        table.iloc[:, 1:].reindex(days + lead, method="ffill")
        for table, lead in zip(tables, _LEADS, strict=True)
    ]
    nwp = xr.Dataset(
        {"precipitation": (("run_time", "lead", "member"), np.stack(by_lead, 1), {"units": "mm"})},
        {"run_time": days, "lead": _LEADS, "member": _MEMBERS},
    )
    rain = tables[0][[0]].reindex(days).to_numpy(copy=True)
    rain[(days >= _LEAD_IN) & (days < _TEST)] = np.nan
    obs = xr.Dataset(
        {"precipitation": (("time", "station"), rain, {"units": "mm"})},
        {"time": days, "station": ["FRA"]},
    )
    return Benchmark(
        task=Task(
            ("precipitation",), history="14d", horizon="5d", nwp_delay="0h", quality_control=False
        ),
        obs=canonical.observations(obs),
        nwp=canonical.nwp(nwp),
        protocol=Protocol((Fold(span("2007-01-01", _LEAD_IN), span(_LEAD_IN, "2017-01-02")),)),
    )


FRANKFURT = CatalogEntry(
    folder="frankfurt",
    credit="Henzi, Ziegel and Gneiting, Isotonic distributional regression (2021): "
    "https://github.com/evwalz/easyuq, with the dates of the R package isodistrreg",
    terms="No licence is stated for the numbers. The dates' package is under the GPL.",
    files={
        "fra_lead_1.txt": "40134c4a64caead1e99cbf52bed8bea7d0ebb72d8d7e5e5ad68a2cdf933c2404",
        "fra_lead_2.txt": "cd4181e9a247627919ae3500501d53454e19cec3cf73d2a88aaa06fc6e6ceeb1",
        "fra_lead_3.txt": "5dab76b3747ef31fd2e00b6325e4c0152b5da0c0215595281b902fa509a4b02f",
        "fra_lead_4.txt": "97d73f413f2eb812e89f55f3c31b99df7d2c7b0d9162c683f2f826c8b5ce1e94",
        "fra_lead_5.txt": "eb357c786ef3a4e250d34df5e669c60ef6bff5ed9a7d4196389ddcc3b77b93ad",
        "rain.rda": "efff739b4c34528b6aa7cafef4643ba333d7d89156ff3c02fc4472353ac82558",
    },
    url=github(
        "evwalz/easyuq",
        "cbeebe168c04059092332c8596816abf4547506a",
        "Weather_example/Precipitation/data/",
    ),
    protocols={"last_two_years": _load},
    other_urls={
        "rain.rda": github("cran/isodistrreg", "17546ceb349ff3d868de0bedb9b36b6545fdd9b2", "data/")
    },
)
