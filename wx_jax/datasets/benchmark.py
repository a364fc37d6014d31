"""A public data set: where it comes from, and its task and protocol."""

import dataclasses
import pathlib
import warnings
from collections.abc import Callable, Mapping

import pandas as pd
import xarray as xr

from wx_jax import durations
from wx_jax.errors import missing_extra
from wx_jax.task import Task
from wx_jax.verify.splits import Protocol, Span


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """What `load_dataset` returns. Give `protocol` to `backtest` as its `folds`."""

    task: Task
    obs: xr.Dataset
    nwp: xr.Dataset | None
    protocol: Protocol


@dataclasses.dataclass(frozen=True)
class CatalogEntry:
    """One catalog entry.

    Attributes:
        folder: Its folder's name within the data folder.
        credit: Who made it, and where it is published.
        terms: Its licence, as far as one is stated.
        files: Each file's path in the folder, and its SHA-256 if it can be downloaded.
        url: What a file's path is appended to, or None if users download it themselves.
        protocols: By name, what loads the folder. The first is the default.
        other_urls: In place of `url`, for the files that are published elsewhere.
    """

    folder: str
    credit: str
    terms: str
    files: Mapping[str, str]
    url: str | None
    protocols: Mapping[str, Callable[[pathlib.Path], Benchmark]]
    other_urls: Mapping[str, str] = dataclasses.field(default_factory=dict)


def github(repository: str, commit: str, folder: str = "") -> str:
    return f"https://raw.githubusercontent.com/{repository}/{commit}/{folder}"


def read_r_table(path: pathlib.Path) -> pd.DataFrame:
    """Returns the one data frame in an R data file."""
    try:
        import rdata
    except ImportError:
        raise missing_extra("This data set", "datasets") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Of R's classes, such as Date.
        (table,) = rdata.read_rda(path).values()
    return table


def span(start: str, end: str) -> Span:
    return Span(durations.instant(start, "start"), durations.instant(end, "end"))
