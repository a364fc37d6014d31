"""What a download folder is to hold."""

import dataclasses
import re
import time
import urllib.parse
from collections.abc import Sequence

import numpy as np
from jaxtyping import Int

from wx_jax import durations
from wx_jax.durations import HOUR, format_time
from wx_jax.errors import InputError
from wx_jax.services import mesonet, open_meteo
from wx_jax.task import Task

_VARIABLES = (
    "wind_speed_10m",
    "wind_direction_10m",
    "wind_gusts_10m",
    "wind_speed_100m",
    "wind_direction_100m",
    "temperature_2m",
    "relative_humidity_2m",
    "pressure_msl",
)
_MAX_REACH_HOURS = 16 * 24
_SOONEST_HOURS = 2  # No run is out before this.
_FORMS = {
    "icao": (r"[A-Z0-9]{3,4}", "KJFK"),
    "models": (r"[a-z0-9_]+", "ecmwf_ifs"),
    "variables": (r"[A-Za-z0-9_]+", "wind_speed_100m"),
}


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `wx_jax.download`, but for the stations."""

    start: str
    end: str | None = None
    icao: Sequence[str] = ()
    models: Sequence[str] = ("ecmwf_ifs",)
    run_hours: Sequence[int] = (0, 12)
    variables: Sequence[str] = _VARIABLES
    reach: str = "72h"
    open_meteo_url: str | None = None
    mesonet_url: str | None = None

    def __post_init__(self) -> None:
        for name, (form, example) in _FORMS.items():
            given = getattr(self, name)
            entries = [e.strip() for e in (given.split(",") if isinstance(given, str) else given)]
            entries = sorted({entry.upper() if name == "icao" else entry for entry in entries})
            wrong = [entry for entry in entries if not re.fullmatch(form, entry)]
            if wrong:
                raise InputError(f"--{name} has {wrong[0]!r}. Write each like {example}.")
            object.__setattr__(self, name, tuple(entries))
        if len(set(map(mesonet.short_id, self.icao))) < len(self.icao):
            raise InputError("--icao has an airport twice, with and without its K.")
        try:
            object.__setattr__(self, "run_hours", Task(issue_hours=self.run_hours).issue_hours)
        except InputError as error:
            raise InputError(str(error).replace("issue_hours", "--run_hours")) from None
        if not (self.models and self.variables and self.run_hours):
            raise InputError("--models, --variables and --run_hours each need an entry.")
        if self.reach_hours > _MAX_REACH_HOURS:
            raise InputError(f"--reach={self.reach} is too long. No model reaches beyond 16d.")
        for name in ("start", "end"):
            object.__setattr__(self, name, getattr(self, name) and str(getattr(self, name)))
        self._check_span()
        self._check_urls()

    @property
    def reach_hours(self) -> int:
        return durations.steps(self.reach, HOUR, "reach")

    def span(self) -> tuple[int, int]:
        """Returns its start and its end, which is now at the latest, in seconds since 1970."""
        now = int(time.time())
        end = min(durations.instant(self.end, "end"), now) if self.end else now
        return durations.instant(self.start, "start"), end

    def runs(self) -> Int[np.ndarray, " run"]:
        """Returns the times of the runs within its span that may be out, the newest first."""
        start, end = self.span()
        end = min(end, int(time.time()) - _SOONEST_HOURS * HOUR)
        hours = np.arange(start + -start % HOUR, end, HOUR)
        return hours[np.isin(hours // HOUR % 24, self.run_hours)][::-1]

    def _check_span(self) -> None:
        start, end = self.span()
        if start >= end:
            raise InputError(f"--start={self.start} must lie before {format_time(end)}.")
        if start < open_meteo.FIRST_PREVIOUS_RUN:
            first = format_time(open_meteo.FIRST_PREVIOUS_RUN)[:10]
            raise InputError(
                f"--start={self.start} is before Open-Meteo's archive of runs begins. Give "
                f"--start={first} or later."
            )

    def _check_urls(self) -> None:
        """They are stored in the folder, so they may hold no secret."""
        for name in ("open_meteo_url", "mesonet_url"):
            parts = urllib.parse.urlsplit(getattr(self, name) or "https://default")
            if parts.scheme not in ("http", "https") or "@" in parts.netloc or parts.query:
                raise InputError(
                    f"--{name} must be like https://HOST:PORT, with no password or query. An API "
                    f"key goes into {open_meteo.KEY_VARIABLE}."
                )
