"""What a download folder is to hold."""

import dataclasses
import json
import re
import time
import urllib.parse
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from wx_jax import durations
from wx_jax.durations import DAY, HOUR, format_time
from wx_jax.errors import InputError
from wx_jax.task import Task

_MAX_REACH_HOURS = 16 * 24
_SOONEST_HOURS = 2  # No run is out before this.
_FORMS = {
    "icao": (r"[A-Z0-9]{3,4}", "KJFK"),
    "models": (r"[a-z0-9_]+", "ecmwf_ifs"),
    "variables": (r"[A-Za-z0-9_]+", "wind_speed_100m"),
}


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments of `wx_jax.download`, but for the stations. A service fills in any None."""

    start: str
    end: str | None = None
    icao: Sequence[str] = ()
    models: Sequence[str] | None = None
    run_hours: Sequence[int] = (0, 12)
    variables: Sequence[str] | None = None
    reach: str = "72h"
    urls: Mapping[str, str | None] = dataclasses.field(default_factory=dict)  # By their flags.

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Request":
        """The inverse of `arguments`."""
        urls = {name: url for name, url in arguments.items() if name.endswith("_url")}
        return cls(**{name: arguments[name] for name in arguments.keys() - urls}, urls=urls)

    def arguments(self) -> dict[str, Any]:
        """Returns its fields as JSON has them, with each address under its flag."""
        fields = json.loads(json.dumps(dataclasses.asdict(self)))
        urls = fields.pop("urls")
        return fields | dict(sorted(urls.items()))

    def __post_init__(self) -> None:
        for name, (form, example) in _FORMS.items():
            given = getattr(self, name)
            if given is None:
                continue
            entries = [e.strip() for e in (given.split(",") if isinstance(given, str) else given)]
            entries = sorted({entry.upper() if name == "icao" else entry for entry in entries})
            wrong = [entry for entry in entries if not re.fullmatch(form, entry)]
            if wrong:
                raise InputError(f"--{name} has {wrong[0]!r}. Write each like {example}.")
            object.__setattr__(self, name, tuple(entries))
        try:
            object.__setattr__(self, "run_hours", Task(issue_hours=self.run_hours).issue_hours)
        except InputError as error:
            raise InputError(str(error).replace("issue_hours", "--run_hours")) from None
        if () in (self.models, self.variables, self.run_hours):
            raise InputError("--models, --variables and --run_hours each need an entry.")
        if self.reach_hours > _MAX_REACH_HOURS:
            raise InputError(f"--reach={self.reach} is too long. No model reaches beyond 16d.")
        for name in ("start", "end"):
            object.__setattr__(self, name, getattr(self, name) and str(getattr(self, name)))
        if days := re.fullmatch(r"(\d{1,4})d", self.start):
            first_day = format_time(int(time.time()) - int(days[1]) * DAY)[:10]
            object.__setattr__(self, "start", first_day)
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

    def _check_urls(self) -> None:
        """They are stored in the folder, so they may hold no secret."""
        for name, url in self.urls.items():
            parts = urllib.parse.urlsplit(url or "https://default")
            if parts.scheme not in ("http", "https") or "@" in parts.netloc or parts.query:
                raise InputError(
                    f"--{name} must be like https://HOST:PORT, with no password or query. An API "
                    "key goes into the environment: see wx-jax download --help."
                )
