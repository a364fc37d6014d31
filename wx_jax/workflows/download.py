"""Brings a folder of observations and NWP runs up to date."""

import dataclasses
import datetime
import itertools
import logging
import math
import os
import pathlib
import time
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import pandas as pd
import tqdm

from wx_jax.arithmetic import ceil_div
from wx_jax.durations import DAY, HOUR, format_time, instant
from wx_jax.errors import InputError, listing, warn
from wx_jax.services import mesonet, open_meteo
from wx_jax.services.folder import Folder, read_sites
from wx_jax.services.mesonet import Mesonet
from wx_jax.services.open_meteo import OpenMeteo
from wx_jax.services.request import Request

_log = logging.getLogger(__name__)

_LATE_REPORTS = 6 * HOUR  # The newest reports are fetched again, since some come late.
_NEVER_COMING = 3 * DAY  # A run that is absent at this age is not asked for again.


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


class _Reports(NamedTuple):
    year: int
    start: int
    end: int


class _Runs(NamedTuple):
    """One single run, or some that are put together from previous runs."""

    model: str
    times: list[int]
    previous: bool


def download(
    out: str | os.PathLike[str],
    *,
    icao: str | Sequence[str] | None = None,
    stations: str | os.PathLike[str] | pd.DataFrame | None = None,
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

    What is left out is as the folder was last asked. An API key for Open-Meteo is read from
    `OPEN_METEO_API_KEY`. A service that cannot be reached, or whose limit is spent, is an OSError.

    Example:
        data = wx.download("data", icao=["KJFK", "KLGA"], start="2024-04-01")
        obs, nwp = wx.read_observations(data.obs), wx.read_nwp(data.nwp)

    Args:
        out: The folder. It gets `obs/`, `nwp/` and `stations.csv`.
        icao: Airports' codes.
        stations: A table of `station,latitude,longitude[,elevation]`, which get NWP alone.
        start: The first day, in UTC.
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
    request = Request(**asked)
    working = folder.record.request if folder.has_runs() else None
    folder.adopt(request, None if stations is None else read_sites(stations))
    terms = "\n".join([*[mesonet.TERMS] * bool(request.icao), open_meteo.TERMS])
    with folder.locked():
        folder.write_text("TERMS.txt", f"{terms}\n")
        reports, runs = (
            list(_missing_reports(folder, request)),
            list(_missing_runs(folder, request)),
        )
        _announce(folder, request, reports, runs)
        _fetch_reports(folder, request, reports)
        try:
            new_runs = _fetch_runs(folder, request, runs)
        except InputError:  # A mistyped flag must not become part of the daily job.
            folder.record.request = working or folder.record.request
            raise
    obs = folder.path / "obs" if request.icao else None
    return Download(obs, folder.path / "nwp", folder.path / "stations.csv", new_runs, terms)


def _missing_reports(folder: Folder, request: Request) -> Iterator[_Reports]:
    first, last = request.span()
    years = range(int(format_time(last - 1)[:4]), int(format_time(first)[:4]) - 1, -1)
    for year in years if request.icao else ():
        start, end = (
            max(first, instant(f"{year}-01-01", "")),
            min(last, instant(f"{year + 1}-01-01", "")),
        )
        span = folder.reported(year)
        if not span:
            yield _Reports(year, start, end)
            continue
        if start < span[0]:
            yield _Reports(year, start, span[0])
        if span[1] < end:
            yield _Reports(year, max(span[1] - _LATE_REPORTS, start), end)


def _missing_runs(folder: Folder, request: Request) -> Iterator[_Runs]:
    """The newest first, so that a download that a limit stops can be used meanwhile."""
    found = []
    for model in request.models:
        absent = {instant(stamp, "run") for stamp in folder.record.absent_runs.get(model, ())}
        known, first = folder.runs(model) | absent, open_meteo.first_single_run(model)
        times = [run for run in request.runs().tolist() if run not in known]
        found += [_Runs(model, [run], False) for run in times if run >= first]
        older = (run for run in times if run < first)
        for _, group in itertools.groupby(older, lambda t: t // (open_meteo.DAYS_AT_ONCE * DAY)):
            found.append(_Runs(model, list(group), True))
    yield from sorted(found, key=lambda runs: -runs.times[0])


def _service(folder: Folder, request: Request, places: pd.DataFrame) -> OpenMeteo:
    return OpenMeteo(
        request.open_meteo_url, places, request.variables, request.reach_hours, folder.record.calls
    )


def _announce(folder: Folder, request: Request, reports: list[_Reports], runs: list[_Runs]) -> None:
    service = _service(folder, request, pd.DataFrame(index=[*request.icao, *folder.record.sites]))
    costs = [service.cost(piece.previous) for piece in runs]
    calls = math.ceil(sum(cost[1] for cost in costs))
    _log.info(
        "This takes %d requests to the Iowa Environmental Mesonet and %d to Open-Meteo, which "
        "counts them as %d calls.",
        len(reports) * ceil_div(len(request.icao), mesonet.MAX_STATIONS),
        sum(cost[0] for cost in costs) + len(set(request.models) - set(folder.record.delays)),
        calls,
    )
    if service.is_free and calls > open_meteo.DAILY_CALLS:
        days = ceil_div(calls, open_meteo.DAILY_CALLS)
        _log.info("With the free service's daily limit, run it on %d days.", days)
    for model in sorted({piece.model for piece in runs if piece.previous}):
        _log.info(
            "%s has single runs from %s. Earlier ones are made of forecasts up to a day older.",
            model,
            format_time(open_meteo.first_single_run(model))[:10],
        )


def _progress(pieces: list[Any], title: str) -> Iterator[Any]:
    """A bar on a terminal, and elsewhere a line for each tenth."""
    bar = tqdm.tqdm(pieces, title, disable=None if _log.isEnabledFor(logging.INFO) else True)
    for done, piece in enumerate(bar, 1):
        yield piece
        if bar.disable and 10 * done // len(pieces) > 10 * (done - 1) // len(pieces):
            _log.info("%s: %d of %d", title, done, len(pieces))


def _fetch_reports(folder: Folder, request: Request, pieces: list[_Reports]) -> None:
    service, size = Mesonet(request.mesonet_url), mesonet.MAX_STATIONS
    groups = [request.icao[first : first + size] for first in range(0, len(request.icao), size)]
    for year, start, end in _progress(pieces, "Observations"):
        tables = [service.reports(group, start, end) for group in groups]
        folder.add_reports(year, start, end, pd.concat(tables))


def _fetch_runs(folder: Folder, request: Request, pieces: list[_Runs]) -> int:
    places, record = folder.places(), folder.record
    unknown = [name for name in request.icao if name not in places.index]
    if unknown:
        raise InputError(
            f"Unknown airport {listing(unknown)}: the Iowa Environmental Mesonet has no report of "
            f"it since {request.start}. Give ICAO codes, such as KJFK or EHAM."
        )
    folder.write_places(places)
    service, added, lacking = _service(folder, request, places), 0, []
    for model, times, previous in _progress(pieces, "NWP"):
        if previous:
            tables = service.previous_runs(model, times)
        else:
            tables = {times[0]: service.single_run(model, times[0])}
        if model not in record.delays:
            record.delays[model] = service.delay(model)
        for run, table in tables.items():
            age = time.time() - run
            is_short = table.empty or table["time"].max() < run + request.reach_hours * HOUR
            if is_short and age < record.delays[model] * HOUR:  # It may be half published.
                continue
            if len(table):
                folder.add_run(model, run, table)
                added += 1
            elif age > _NEVER_COMING:
                record.absent_runs.setdefault(model, []).append(format_time(run))
                lacking.append(f"{model} {format_time(run)}")
        folder.save()
    if lacking:
        warn(
            f"Open-Meteo lacks {len(lacking)} of the runs: {listing(lacking, 3)}. They are noted "
            "in download.json, and not asked for again."
        )
    for model in request.models:
        if not folder.has_runs(model):
            raise InputError(
                f"Open-Meteo has no run of {model} at these stations since {request.start}. Check "
                "--models, --run_hours and --start."
            )
    return added
