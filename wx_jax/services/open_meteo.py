"""NWP runs at points, from Open-Meteo's archives of single runs and of previous runs.

Its historical-forecast service is never used. That stitches the first hours of each run together,
so a backtest on it would know the weather in advance.
"""

import contextlib
import functools
import json
import math
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from wx_jax.arithmetic import ceil_div
from wx_jax.durations import DAY, HOUR, format_time, instant
from wx_jax.services.client import Client, DamagedReplyError, Limit, RefusedError

TERMS = (
    "NWP: weather data by Open-Meteo.com, https://open-meteo.com, under CC BY 4.0, from the models "
    "of ECMWF and national weather services. The free service is for non-commercial use only."
)
KEY_VARIABLE = "OPEN_METEO_API_KEY"
FIRST_PREVIOUS_RUN = instant("2024-01-01", "")
MAX_PREVIOUS_DAYS = 7
DAYS_AT_ONCE = 14  # Of previous runs.
DAILY_CALLS = 10_000
_FIRST_SINGLE_RUN = {"ecmwf_ifs": instant("2024-03-14", ""), "": instant("2026-04-02", "")}
_MINUTE_LIMIT = Limit(600, 60)
_FREE_LIMITS = (Limit(DAILY_CALLS, DAY), Limit(5000, HOUR), _MINUTE_LIMIT)
_MAX_PLACES = 50  # In one request, which keeps its address short.
_VARIABLES_PER_CALL = 10
_USUAL_DELAY, _LONGEST_DELAY = 6, 24  # Hours.
_ABSENT = re.compile(r"(?i)\brun\b.*\b(not available|unavailable|not found)|no data is available")
_PATH = "/v1/forecast"


def first_single_run(model: str) -> int:
    """Returns the time at which a model's archive of single runs begins."""
    return _FIRST_SINGLE_RUN.get(model, _FIRST_SINGLE_RUN[""])


class OpenMeteo:
    """Some variables at some places, up to a number of hours after each run's start."""

    def __init__(
        self,
        url: str | None,
        places: pd.DataFrame,
        variables: Sequence[str],
        reach: int,
        ledger: list[list[float]],
    ) -> None:
        key = os.environ.get(KEY_VARIABLE, "").strip()
        self._own_url = url and url.rstrip("/").removesuffix(_PATH)
        self._places, self._variables, self._reach = places, variables, reach
        self.is_free = not (url or key)
        limits = _FREE_LIMITS if self.is_free else () if key else (_MINUTE_LIMIT,)
        self._client = Client("Open-Meteo", limits, ledger, key)

    def delay(self, model: str) -> int:
        """Returns the hours from a run's start to its publication.

        The service tells that of its newest run alone, so it counts only if it is over the usual.
        """
        page = self._client.get_if_there(f"{self._host('api')}/data/{model}/static/meta.json")
        with contextlib.suppress(ValueError, KeyError, TypeError):
            meta = json.loads(page)
            seconds = meta["last_run_availability_time"] - meta["last_run_initialisation_time"]
            return int(np.clip(math.ceil(seconds / HOUR), _USUAL_DELAY, _LONGEST_DELAY))
        return _USUAL_DELAY

    def single_run(self, model: str, run: int) -> pd.DataFrame:
        """Returns a run as `run_time, time, station` and its variables. Times are in seconds.

        It has no rows if the service lacks the run.
        """
        asked = {"run": format_time(run), "forecast_hours": self._reach + 1}
        table = self._table("single-runs-api", model, self._variables, asked, 1)
        table = table[table["time"].between(run, run + self._reach * HOUR)]
        return _with_values(table, run)

    def previous_runs(self, model: str, runs: Sequence[int]) -> dict[int, pd.DataFrame]:
        """Returns a table like `single_run`'s for each of some runs, which lie within two weeks.

        The service gives each hour's value from a run at least N days older. A lead of up to N days
        takes that value, so no value is from a run later than the one that it stands for.
        """
        first, last = min(runs) + HOUR, max(runs) + self._previous_reach * HOUR
        asked = {"start_date": format_time(first)[:10], "end_date": format_time(last)[:10]}
        days = last // DAY - first // DAY + 1
        table = self._table("previous-runs-api", model, self._previous_variables, asked, days)
        found = {}
        for run in runs:
            age = ceil_div(table["time"] - run, DAY)
            parts = []
            for day in range(1, ceil_div(self._previous_reach, 24) + 1):
                suffix = f"_previous_day{day}"
                names = {n: n.replace(suffix, "") for n in table if suffix in n}
                rows = (age == day) & (table["time"] <= run + self._reach * HOUR)
                parts.append(table.loc[rows, ["time", "station", *names]].rename(columns=names))
            found[run] = _with_values(pd.concat(parts), run)
        return found

    def cost(self, previous: bool) -> tuple[int, float]:
        """Returns the requests and the counted calls of a single run, or of some previous runs."""
        variables = self._previous_variables if previous else self._variables
        days = DAYS_AT_ONCE + self._previous_reach / 24 if previous else 1
        count = len(self._places)
        return ceil_div(count, _MAX_PLACES), count * _calls_per_place(len(variables), days)

    @property
    def _previous_reach(self) -> int:
        return min(self._reach, 24 * MAX_PREVIOUS_DAYS)

    @property
    def _previous_variables(self) -> list[str]:
        days = range(1, ceil_div(self._previous_reach, 24) + 1)
        return [f"{name}_previous_day{day}" for day in days for name in self._variables]

    def _host(self, service: str) -> str:
        paid = "customer-" if self._client.key else ""
        return self._own_url or f"https://{paid}{service}.open-meteo.com"

    def _table(
        self, service: str, model: str, names: Sequence[str], asked: dict[str, Any], days: int
    ) -> pd.DataFrame:
        tables = []
        for first in range(0, len(self._places), _MAX_PLACES):
            places = self._places.iloc[first : first + _MAX_PLACES]
            # A coordinate that no place has is left out. One that only some lack is sent as `nan`.
            coordinates = {
                name: ",".join(f"{value:.4f}" for value in column)
                for name, column in places.items()
                if column.count()
            }
            parameters = {
                **coordinates,
                "hourly": ",".join(names),
                "models": model,
                "wind_speed_unit": "ms",
                **asked,
            }
            parse = functools.partial(_parsed, list(places.index), names)
            calls = len(places) * _calls_per_place(len(names), days)
            try:
                tables.append(
                    self._client.get(self._host(service) + _PATH, parameters, parse, calls)
                )
            except RefusedError as error:
                if not _ABSENT.search(str(error)):
                    raise
                return pd.DataFrame({"time": [], "station": []}, dtype=int)
        return pd.concat(tables, ignore_index=True)


def _calls_per_place(variables: int, days: float) -> float:
    share = variables / _VARIABLES_PER_CALL
    return max(1, share, share * days / DAYS_AT_ONCE)


def _with_values(table: pd.DataFrame, run: int) -> pd.DataFrame:
    table = table[table.drop(columns=["time", "station"]).notna().any(axis=1)]
    return table.assign(run_time=run)[["run_time", *table]]


def _parsed(stations: list[str], names: Sequence[str], text: str) -> pd.DataFrame:
    """Each header has the unit that the reply states."""
    try:
        reply = json.loads(text)
        tables = []
        for station, place in zip(
            stations, reply if isinstance(reply, list) else [reply], strict=True
        ):
            hourly, units = place["hourly"], place["hourly_units"]
            times = np.array(hourly["time"], "M8[s]").astype(int) - place["utc_offset_seconds"]
            values = {f"{n} ({units[n]})": np.array(hourly[n], float) for n in names}
            tables.append(pd.DataFrame({"time": times, "station": station, **values}))
    except (ValueError, KeyError, TypeError):
        raise DamagedReplyError(f"it ends in {text[-60:]!r}") from None
    return pd.concat(tables, ignore_index=True)
