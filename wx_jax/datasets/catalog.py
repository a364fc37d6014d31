"""The public data sets by name."""

import os
import pathlib
import tarfile

from wx_jax.datasets import (
    airport,
    beijing,
    cities,
    frankfurt,
    gefcom2012,
    gefcom2014_solar,
    metar57,
    molene,
    uwme,
)
from wx_jax.datasets.benchmark import Benchmark, CatalogEntry
from wx_jax.errors import InputError, listing, unknown
from wx_jax.io import readers
from wx_jax.runtime import environment
from wx_jax.services import data_files

Folder = str | os.PathLike[str] | None

SOURCES = {
    "airport": airport.AIRPORT,
    "metar57": metar57.METAR57,
    "cities-usa": cities.USA,
    "cities-israel": cities.ISRAEL,
    "beijing": beijing.BEIJING,
    "molene": molene.MOLENE,
    "gefcom2012": gefcom2012.GEFCOM2012,
    "gefcom2014-solar": gefcom2014_solar.GEFCOM2014_SOLAR,
    "frankfurt": frankfurt.FRANKFURT,
    "uwme": uwme.UWME,
}


def load_dataset(name: str, data_dir: Folder = None, protocol: str | None = None) -> Benchmark:
    """Loads a public data set with its task and folds.

    Example:
        data = wx.load_dataset("airport", "data")
        wx.backtest(["nwp"], data.task, data.obs, data.nwp, folds=data.protocol.last(3))

    Args:
        name: The data set.
        data_dir: The folder that holds a folder per set, or the set's own folder. By default
            `WX_JAX_DATA`, or else the user's cache folder.
        protocol: Which of the set's protocols. By default, its first.
    """
    source, folder = _locate(name, data_dir)
    if protocol is not None and protocol not in source.protocols:
        raise unknown("protocol", protocol, source.protocols)
    if _absent(source, folder):
        fullest = min(folder, folder.parent, key=lambda place: len(_absent(source, place)))
        absent = listing(_absent(source, fullest), 3)
        raise InputError(f"{fullest} lacks {absent}. Set --data_dir, or run: wx-jax fetch {name}")
    try:
        benchmark = source.protocols[protocol or next(iter(source.protocols))](folder)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, EOFError, tarfile.TarError) as error:
        raise InputError(
            f"{folder} does not hold {name} as published ({error}). Run: wx-jax fetch {name}"
        ) from error
    paths = [folder / file for file in source.files]
    benchmark.obs.encoding["files"] = {str(path): readers.checksum(path) for path in paths}
    return benchmark


def fetch(name: str, data_dir: Folder = None) -> str:
    """Downloads what is missing or damaged of the set `name` into `data_dir`.

    Returns the text to show: the set's place, source and terms.
    """
    source, folder = _locate(name, data_dir)
    about = f"Source: {source.credit}\nTerms: {source.terms}"
    if source.url is not None:
        for file, sha256 in source.files.items():
            data_files.download(
                source.other_urls.get(file, source.url) + file, folder / file, sha256
            )
    else:
        absent = _absent(source, folder)
        if absent:
            return f"Download {name} yourself, and put {listing(absent)} in {folder}.\n{about}"
    return f"{name} is in {folder}.\n{about}"


def _locate(name: str, data_dir: Folder) -> tuple[CatalogEntry, pathlib.Path]:
    if name not in SOURCES:
        raise unknown("data set", name, SOURCES)
    source = SOURCES[name]
    root = pathlib.Path(
        data_dir or os.environ.get("WX_JAX_DATA") or environment.cache_folder() / "data"
    )
    return source, root / source.folder if _absent(source, root) else root


def _absent(source: CatalogEntry, folder: pathlib.Path) -> list[str]:
    return [file for file in source.files if not (folder / file).is_file()]
