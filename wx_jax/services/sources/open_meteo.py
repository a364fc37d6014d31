"""NWP runs at points, from Open-Meteo's archives of single runs and of previous runs.

Its historical-forecast service is never used. That stitches the first hours of each run together,
so a backtest on it would know the weather in advance.
"""

import contextlib
import dataclasses
import functools
import itertools
import json
import logging
import math
import os
import re
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from wx_jax.arithmetic import ceil_div
from wx_jax.durations import DAY, HOUR, format_time, instant
from wx_jax.errors import InputError, listing, warn
from wx_jax.services.client import Client, DamagedReplyError, KeyRefusedError, Limit, RefusedError
from wx_jax.services.folder import Folder, is_whole
from wx_jax.services.request import Request
from wx_jax.services.service import Piece, Service

_log = logging.getLogger(__name__)

_KEY_VARIABLE, _PATH = "OPEN_METEO_API_KEY", "/v1/forecast"
_MINUTE_LIMIT = Limit(600, 60)
_FREE_LIMITS = (Limit(10_000, DAY), Limit(5000, HOUR), _MINUTE_LIMIT)
_MAX_PLACES = 50  # In one request, which keeps its address short.
_VARIABLES_PER_CALL, _DAYS_PER_CALL = 10, 14
_VARIABLES = (
    *("wind_speed_10m", "wind_direction_10m", "wind_gusts_10m"),
    *("wind_speed_100m", "wind_direction_100m"),
    *("temperature_2m", "relative_humidity_2m", "pressure_msl"),
)

_IFS = "ecmwf_ifs"  # It has no previous runs from before its single ones.
_IFS_BEGINS, _IFS_HINDCASTS_END = instant("2024-03-14", ""), instant("2024-11-12", "")
_PREVIOUS_RUNS_BEGIN, _SINGLE_RUNS_BEGIN = instant("2024-01-01", ""), instant("2026-04-02", "")
_MAX_PREVIOUS_DAYS = 7
_SETTLED = 3 * DAY  # What a run lacks at this age, it lacks for good.

# The service tells a delay under the name of a model's domain. A mix has that of its global model.
_DOMAINS = {
    r"(ncep_)?gfs(_global|_seamless|025|013)": ("ncep_gfs025", "ncep_gfs013"),
    r"gfs_hrrr": ("ncep_hrrr_conus",),
    r"(dwd_)?icon_(global|seamless)": ("dwd_icon",),
    r"icon_eu": ("dwd_icon_eu",),
    r"icon_d2": ("dwd_icon_d2",),
    r"ukmo_seamless": ("ukmo_global_deterministic_10km",),
    r"(cmc_)?gem_(global|seamless|gdps)": ("cmc_gem_gdps_15km", "cmc_gem_gdps"),
    r"jma_seamless": ("jma_gsm",),
    r"meteofrance_seamless|(meteofrance_)?arpege_(world|seamless)": (
        "meteofrance_arpege_world025",
    ),
}
_REPORTED_DELAYS = {"ncep_gfs025": 7, "ukmo_global_deterministic_10km": 9}  # Hours, rounded up.
_SHORTEST_DELAY, _CAUTIOUS_DELAY, _LONGEST_DELAY = 6, 12, 24

# Either may be the reason of a refusal, or end a reply that began with status 200.
_NO_RUN = re.compile(r"(?i)model ?run( is)? ?(not |un)available")
_NOT_HERE = re.compile(r"(?i)no ?data( is)? ?available ?for ?this ?location")
_NOT_A_NUMBER = re.compile(r"(?<=[:,\[])\s*-?nan\b")


class _NoRunError(Exception):
    """The run is not out yet, or never will be."""


class _NotHereError(Exception):
    """Some place lies outside the model's area."""


class OpenMeteo(Service):
    TERMS = (
        "NWP: weather data by Open-Meteo.com, https://open-meteo.com, under CC BY 4.0, from the "
        "models of ECMWF and national weather services. The free service is for non-commercial use "
        "only."
    )

    def __init__(self, request: Request, folder: Folder) -> None:
        super().__init__(request, folder)
        key, url = os.environ.get(_KEY_VARIABLE, "").strip(), request.urls.get("open_meteo_url")
        self._own_url = url and url.rstrip("/").removesuffix(_PATH)
        limits = () if key else (_MINUTE_LIMIT,) if url else _FREE_LIMITS
        self.client = Client("Open-Meteo", limits, folder.record.calls, key)
        self._models, self._variables = request.models or (), request.variables or ()
        self._delays: dict[str, int] = {}
        self._lacking: list[str] = []

    @classmethod
    def settled(cls, request: Request) -> Request:
        models, variables = request.models or (_IFS,), request.variables or _VARIABLES
        if request.span()[0] < _PREVIOUS_RUNS_BEGIN:
            first = format_time(min(map(_first_run, models)))[:10]
            raise InputError(
                f"--start={request.start} is before Open-Meteo's archive of runs begins. Give "
                f"--start={first} or later."
            )
        return dataclasses.replace(request, models=models, variables=variables)

    def missing(self) -> list[Piece]:
        wanted = []
        for model in self._models:
            settled = self.folder.settled_runs(model)
            runs = [run for run in self.request.runs().tolist() if run not in settled]
            runs = [run for run in runs if _may_exist(model, run)]
            older = [run for run in runs if model != _IFS and run < _SINGLE_RUNS_BEGIN]
            wanted += [(model, [run], False) for run in runs if run not in older]
            fortnights = itertools.groupby(older, lambda run: run // (_DAYS_PER_CALL * DAY))
            if self._previous_variables:
                wanted += [(model, list(group), True) for _, group in fortnights]
            self._tell_of_the_archive(model, runs, bool(older))
        return [self._piece(*one) for one in sorted(wanted, key=lambda one: -one[1][0])]

    def finish(self, is_whole: bool) -> None:
        if self._lacking:
            warn(
                f"Open-Meteo lacks {len(self._lacking)} of the runs: {listing(self._lacking, 3)}. "
                "They are noted in download.json, and not asked for again."
            )
        for model in filter(self.folder.has_runs, self._models):
            self.folder.set_delay(model, self._delay(model))
        empty = [model for model in self._models if not self.folder.has_runs(model)]
        if empty and is_whole:
            raise InputError(
                f"Open-Meteo has no run of {listing(empty)} at these stations since "
                f"{self.request.start}. Check --models, --run_hours and --start."
            )

    def _tell_of_the_archive(self, model: str, runs: list[int], has_previous: bool) -> None:
        if not self.folder.has_runs(model) and self.request.span()[0] < _first_run(model):
            warn(f"The archive of {model} begins on {format_time(_first_run(model))[:10]}.")
        if model == _IFS and runs and runs[-1] < _IFS_HINDCASTS_END:
            _log.info("Until about 2024-11-11, %s has hindcasts, at 00 and 12 UTC only.", model)
        if not has_previous:
            return
        first = format_time(_SINGLE_RUNS_BEGIN)[:10]
        _log.info(
            "Before %s, the runs of %s are made of forecasts up to a day older.", first, model
        )
        if aloft := list(filter(_is_aloft, self._variables)):
            warn(f"Open-Meteo has no pressure levels of {model} before {first}: {listing(aloft)}.")

    def _piece(self, model: str, runs: list[int], previous: bool) -> Piece:
        stations = {*self.request.icao, *self.folder.record.sites}
        count = len(stations.difference(self.folder.record.outside.get(model, ())))
        names, _, days = self._query(runs, previous)
        return Piece(
            name=f"{model} {format_time(runs[0])}",
            group=model,
            fetch=functools.partial(self._fetch, model, runs, previous),
            requests=ceil_div(count, _MAX_PLACES),
            calls=count * _calls_per_place(len(names), days),
            is_urgent=time.time() - runs[0] < _SETTLED,
        )

    def _fetch(self, model: str, runs: list[int], previous: bool) -> None:
        places = self.folder.places()
        places = places[~places.index.isin(self.folder.record.outside.get(model, ()))]
        table = pd.DataFrame({"time": [], "station": []}, dtype=int)
        with contextlib.suppress(_NoRunError):
            table = self._table(model, places, runs, previous)
            if table.empty:
                raise InputError(f"No station lies within the area of {model}. Check --models.")
            self._note_outside(model, places.index.difference(table["station"].unique()).tolist())
        for run in runs:
            rows = self._from_previous(table, run) if previous else table
            rows = rows[rows["time"].between(run, run + self.request.reach_hours * HOUR)]
            self._store(model, run, rows.assign(run_time=run), table["station"].nunique())

    def _note_outside(self, model: str, stations: list[str]) -> None:
        if stations:
            self.folder.record.outside.setdefault(model, []).extend(stations)
            warn(
                f"{listing(stations)} lies outside the area of {model}, and gets no runs of it. "
                "Add a model that covers it, or give the stations again without it."
            )

    def _store(self, model: str, run: int, rows: pd.DataFrame, stations: int) -> None:
        is_settled = time.time() - run > _SETTLED
        is_complete = is_whole(rows, stations, self.request.reach_hours)
        values = rows.columns.difference(["run_time", "time", "station"])
        rows = rows.dropna(how="all", subset=values).dropna(how="all", axis=1)
        if len(rows):
            self.folder.add_run(model, rows, self._delay(model), is_complete or is_settled)
        elif is_settled:
            self.folder.record.absent_runs.setdefault(model, []).append(format_time(run))
            self._lacking.append(f"{model} {format_time(run)}")

    def _delay(self, model: str) -> int:
        """The hours from a run's start to its publication."""
        known = self.folder.record.delays | self._delays
        if model in known:
            return known[model]
        domains = next(
            (own for form, own in _DOMAINS.items() if re.fullmatch(form, model)), (model,)
        )
        told = [hours for hours in map(self._newest_delay, domains) if hours is not None]
        hours = told + [_REPORTED_DELAYS[name] for name in domains if name in _REPORTED_DELAYS]
        delay = int(np.clip(max(hours, default=_CAUTIOUS_DELAY), _SHORTEST_DELAY, _LONGEST_DELAY))
        (self.folder.record.delays if told else self._delays)[model] = delay
        if not hours:
            warn(
                f"Open-Meteo does not tell when the runs of {model} come out, so a cautious "
                f"{delay} hours is taken. If you know better, train with --nwp_delay."
            )
        return delay

    def _newest_delay(self, domain: str) -> int | None:
        page = self.client.get_if_there(f"{self._host('api')}/data/{domain}/static/meta.json")
        with contextlib.suppress(ValueError, KeyError, TypeError):
            meta = json.loads(page)
            seconds = meta["last_run_availability_time"] - meta["last_run_initialisation_time"]
            return math.ceil(seconds / HOUR)
        return None

    @property
    def _previous_days(self) -> range:
        return range(1, min(ceil_div(self.request.reach_hours, 24), _MAX_PREVIOUS_DAYS) + 1)

    @property
    def _previous_variables(self) -> list[str]:
        names = [name for name in self._variables if not _is_aloft(name)]
        return [f"{name}_previous_day{day}" for day in self._previous_days for name in names]

    def _from_previous(self, table: pd.DataFrame, run: int) -> pd.DataFrame:
        """The service gives each hour's value from a run at least N days older.

        A lead of up to N days takes that, so no value is from a later run than it stands for.
        """
        age, parts = ceil_div(table["time"] - run, DAY), []
        for day in self._previous_days:
            suffix = f"_previous_day{day}"
            names = {name: name.replace(suffix, "") for name in table if suffix in name}
            parts.append(table.loc[age == day, ["time", "station", *names]].rename(columns=names))
        return pd.concat(parts)

    def _query(self, runs: list[int], previous: bool) -> tuple[Sequence[str], dict[str, Any], int]:
        """The variables, the times, and the days that those count as."""
        if not previous:
            hours = self.request.reach_hours + 1
            return self._variables, {"run": format_time(runs[0]), "forecast_hours": hours}, 1
        first, last = min(runs) + HOUR, max(runs) + self._previous_days[-1] * DAY
        dates = {"start_date": format_time(first)[:10], "end_date": format_time(last)[:10]}
        return self._previous_variables, dates, last // DAY - first // DAY + 1

    def _host(self, service: str) -> str:
        paid = "customer-" if self.client.key else ""
        return self._own_url or f"https://{paid}{service}.open-meteo.com"

    def _table(
        self, model: str, places: pd.DataFrame, runs: list[int], previous: bool
    ) -> pd.DataFrame:
        """`time, station` and the variables, at those of the places that the model covers."""
        size = _MAX_PLACES
        if len(places) <= _MAX_PLACES:
            with contextlib.suppress(_NotHereError):
                return self._reply(model, places, runs, previous)
            if len(places) == 1:
                return pd.DataFrame()
            size = ceil_div(len(places), 2)  # The service does not say which place it is.
        groups = (places.iloc[first : first + size] for first in range(0, len(places), size))
        tables = [self._table(model, group, runs, previous) for group in groups]
        return pd.concat(tables, ignore_index=True)

    def _reply(
        self, model: str, places: pd.DataFrame, runs: list[int], previous: bool
    ) -> pd.DataFrame:
        names, times, days = self._query(runs, previous)
        # A coordinate that no place has is left out. One that only some lack is sent as `nan`.
        coordinates = {
            name: ",".join(f"{value:.4f}" for value in column)
            for name, column in places.items()
            if column.count()
        }
        asked = {"hourly": ",".join(names), "models": model, "wind_speed_unit": "ms"}
        url = self._host("previous-runs-api" if previous else "single-runs-api") + _PATH
        parse = functools.partial(_parsed, list(places.index), names)
        calls = len(places) * _calls_per_place(len(names), days)
        try:
            return self.client.get(url, coordinates | asked | times, parse, calls)
        except KeyRefusedError as error:
            raise KeyRefusedError(
                f"{error} Past runs need a key of the Professional plan or above. Without "
                f"{_KEY_VARIABLE}, the free service is asked, which is for non-commercial use."
            ) from None
        except RefusedError as error:
            _raise_if_absent(str(error))
            raise


def _first_run(model: str) -> int:
    return _IFS_BEGINS if model == _IFS else _PREVIOUS_RUNS_BEGIN


def _may_exist(model: str, run: int) -> bool:
    is_hindcast = model == _IFS and run < _IFS_HINDCASTS_END
    return run >= _first_run(model) and not (is_hindcast and run % (12 * HOUR))


def _is_aloft(variable: str) -> bool:
    return variable.endswith("hPa")


def _calls_per_place(variables: int, days: float) -> float:
    share = variables / _VARIABLES_PER_CALL
    return max(1, share, share * days / _DAYS_PER_CALL)


def _raise_if_absent(text: str) -> None:
    if _NO_RUN.search(text):
        raise _NoRunError
    if _NOT_HERE.search(text):
        raise _NotHereError


def _parsed(stations: list[str], names: Sequence[str], text: str) -> pd.DataFrame:
    """Each header has the unit that the reply states. A place outside the model has no rows."""
    _raise_if_absent(text[-1000:])
    try:
        reply = json.loads(_NOT_A_NUMBER.sub("null", text))
        tables = [pd.DataFrame()]
        for station, place in zip(
            stations, reply if isinstance(reply, list) else [reply], strict=True
        ):
            if place["latitude"] is None:
                continue
            hourly, units = place["hourly"], place["hourly_units"]
            times = np.array(hourly["time"], "M8[s]").astype(int) - place["utc_offset_seconds"]
            values = {f"{n} ({units[n]})": np.array(hourly[n], float) for n in names}
            tables.append(pd.DataFrame({"time": times, "station": station, **values}))
    except (ValueError, KeyError, TypeError):
        raise DamagedReplyError(f"it ends in {text[-60:]!r}") from None
    return pd.concat(tables[1:] or tables, ignore_index=True)


SERVICE = OpenMeteo
