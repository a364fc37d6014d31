"""Brings a folder of observations and NWP runs up to date."""

import collections
import dataclasses
import datetime
import logging
import math
import os
import pathlib
from collections.abc import Iterator, Sequence
from typing import Any

import tqdm

from wx_jax.data.canonical import ArrowTable
from wx_jax.durations import DAY, HOUR
from wx_jax.errors import InputError, counted, listing
from wx_jax.services.client import KeyRefusedError, LimitError
from wx_jax.services.folder import Folder, read_sites
from wx_jax.services.request import Request
from wx_jax.services.service import Piece, Service, all_services

_log = logging.getLogger(__name__)

_MOST_FAILURES = 3  # In a row. Then the rest of a group waits for the next download.


@dataclasses.dataclass(frozen=True)
class Download:
    """What `download` returns.

    Attributes:
        obs: The folder of observations, or None without airports.
        nwp: The folder of runs.
        stations: The table of coordinates.
        new_runs: How many runs were added.
        terms: The sources' credits and terms.
    """

    obs: pathlib.Path | None
    nwp: pathlib.Path
    stations: pathlib.Path
    new_runs: int
    terms: str


def download(
    out: str | os.PathLike[str],
    *,
    icao: str | Sequence[str] | None = None,
    stations: str | os.PathLike[str] | ArrowTable | None = None,
    start: str | datetime.date | None = None,
    end: str | datetime.date | None = None,
    models: str | Sequence[str] | None = None,
    run_hours: Sequence[int] | None = None,
    variables: str | Sequence[str] | None = None,
    reach: str | None = None,
    open_meteo_url: str | None = None,
    mesonet_url: str | None = None,
) -> Download:
    """Downloads airports' reports and past NWP runs, or fetches what a folder still lacks.

    An argument that you leave out keeps its value from the last download into this folder. An API
    key for Open-Meteo is read from `OPEN_METEO_API_KEY`. If something could not be fetched, the
    rest is, and then an OSError says so.

    Example:
        data = wx.download("data", icao=["KJFK", "KLGA"], start="2024-04-01")
        obs, nwp = wx.read_observations(data.obs), wx.read_nwp(data.nwp)

    Args:
        out: The folder. It gets `obs/`, `nwp/` and `stations.csv`.
        icao: Airports' codes.
        stations: A table of `station,latitude,longitude[,elevation]`, which get NWP alone.
        start: The first day, in UTC, or so many days ago, such as `90d`.
        end: The time to stop before. By default there is none.
        models: Open-Meteo's names. By default `ecmwf_ifs`. Several become sources.
        run_hours: The UTC hours of the runs. By default 0 and 12.
        variables: Open-Meteo's names. By default the wind at 10 and 100 m, gusts, temperature,
            humidity and pressure.
        reach: How far each run is kept. By default `72h`.
        open_meteo_url: An Open-Meteo server of your own.
        mesonet_url: The same for the Iowa Environmental Mesonet.
    """
    folder = Folder(pathlib.Path(out))
    given: dict[str, Any] = {
        "icao": icao,
        "start": start,
        "end": end,
        "models": models,
        "run_hours": run_hours,
        "variables": variables,
        "reach": reach,
        "open_meteo_url": open_meteo_url,
        "mesonet_url": mesonet_url,
    }
    stated = {name: value for name, value in given.items() if value is not None}
    asked = folder.record.request | stated
    if not asked.get("start") or not (
        asked.get("icao") or folder.record.sites or stations is not None
    ):
        raise InputError(f"The first download into {out} needs --start, and --icao or --stations.")
    request = Request.of(asked)
    for kind in all_services():
        request = kind.settled(request)
    working = folder.record.request if folder.has_runs() else None
    folder.adopt(request, None if stations is None else read_sites(stations))
    services = [kind(request, folder) for kind in all_services()]
    services = [service for service in services if service.is_asked]
    terms = "\n".join(service.TERMS for service in services)
    with folder.locked():
        folder.write_text("TERMS.txt", f"{terms}\n")
        work = {service: service.missing() for service in services}
        _announce(work)
        try:
            _fetch_all(folder, work)
        except InputError:  # A mistyped flag must not become part of the daily job.
            if working and working["icao"] == folder.record.request["icao"]:
                folder.record.request = working
            raise
    obs = folder.path / "obs" if request.icao else None
    return Download(obs, folder.path / "nwp", folder.path / "stations.csv", folder.new_runs, terms)


def _announce(work: dict[Service, list[Piece]]) -> None:
    seconds = 0.0
    for service, pieces in work.items():
        requests = sum(piece.requests for piece in pieces)
        calls = math.ceil(sum(piece.calls for piece in pieces))
        seconds += service.client.seconds_for(requests, calls)
        if requests:
            asked = counted(requests, "request"), counted(calls, "call")
            _log.info("%s gets %s, or %s by its count.", service.client.name, *asked)
    if seconds >= DAY:
        _log.info("Within the daily limit, run it on %d days.", seconds // DAY + 1)
    elif seconds >= 2 * HOUR:
        _log.info("Within the limits, that takes about %d hours.", round(seconds / HOUR))
    elif seconds:
        _log.info("Within the limits, that takes about %d min.", math.ceil(seconds / 60))


def _fetch_all(folder: Folder, work: dict[Service, list[Piece]]) -> None:
    """Fetches all that it can, and only then raises the error that matters most."""
    failures: dict[str, Exception] = {}
    for service, pieces in work.items():
        if not service.GIVES_PLACES:
            if not set(service.request.icao) <= set(folder.places().index):
                break
            folder.write_places()
        found = _fetch(folder, service, pieces)
        service.finish(is_whole=not found)
        failures |= found
    if not failures:
        return
    for kind in (InputError, LimitError):
        for error in failures.values():
            if isinstance(error, kind):
                raise error
    raise OSError(f"Could not fetch {listing(failures, 3)}. {next(iter(failures.values()))}")


def _fetch(folder: Folder, service: Service, pieces: list[Piece]) -> dict[str, Exception]:
    """Returns the errors by piece. What failed before comes last, so that it blocks nothing."""
    failed = folder.record.failed
    failures: dict[str, Exception] = {}
    waiting = {name: place for place, name in enumerate(failed)}
    pieces = sorted(
        pieces, key=lambda piece: -1 if piece.is_urgent else waiting.get(piece.name, -1)
    )
    in_a_row: collections.Counter[str] = collections.Counter()
    for piece in _progress(pieces, service.client.name):
        if in_a_row[piece.group] >= _MOST_FAILURES:
            continue
        failed[:] = [name for name in failed if name != piece.name]
        try:
            piece.fetch()
            in_a_row[piece.group] = 0
        except (KeyRefusedError, LimitError) as error:
            return failures | {piece.name: error}
        except (InputError, OSError) as error:
            if getattr(error, "errno", None):  # The disk's, and not the service's.
                raise
            failures[piece.name] = error
            failed.append(piece.name)
            in_a_row[piece.group] += 1
        folder.save()
    return failures


def _progress(pieces: list[Piece], title: str) -> Iterator[Piece]:
    """A bar on a terminal, and elsewhere a line for each tenth."""
    bar = tqdm.tqdm(pieces, title, disable=None if _log.isEnabledFor(logging.INFO) else True)
    for done, piece in enumerate(bar, 1):
        yield piece
        if bar.disable and 10 * done // len(pieces) > 10 * (done - 1) // len(pieces):
            _log.info("%s: %d of %d", title, done, len(pieces))
