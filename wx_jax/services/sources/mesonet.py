"""Airports' routine reports, from the Iowa Environmental Mesonet."""

import functools
import io
from collections.abc import Iterator, Sequence

import pandas as pd

from wx_jax.arithmetic import ceil_div
from wx_jax.durations import HOUR, format_time, instant
from wx_jax.errors import InputError, listing
from wx_jax.services.client import Client, DamagedReplyError, Limit
from wx_jax.services.folder import Folder
from wx_jax.services.request import Request
from wx_jax.services.service import Piece, Service

_MAX_STATIONS = 100  # In one request. With a year of each, that is a tenth of the service's limit.
_PLACE = {"lat": "latitude", "lon": "longitude", "elevation": "elevation"}
_LATE_REPORTS = 6 * HOUR  # The newest reports are fetched again, since some come late.
_HOST, _PATH = "https://mesonet.agron.iastate.edu", "/cgi-bin/request/asos.py"
_FIELDS = ("sknt", "drct", "gust", "tmpf", "relh", "alti")
_ROUTINE = 3
_TIME = "%Y-%m-%d %H:%M"


class Mesonet(Service):
    TERMS = (
        "Observations: the Iowa Environmental Mesonet of Iowa State University, "
        "https://mesonet.agron.iastate.edu. They are in the public domain."
    )
    GIVES_PLACES = True

    def __init__(self, request: Request, folder: Folder) -> None:
        super().__init__(request, folder)
        self._url = (request.urls.get("mesonet_url") or _HOST).rstrip("/").removesuffix(
            _PATH
        ) + _PATH
        self.client = Client("The Iowa Environmental Mesonet", [Limit(1, 1.05)], [])

    @classmethod
    def settled(cls, request: Request) -> Request:
        if len(set(map(_short_id, request.icao))) < len(request.icao):
            raise InputError("--icao has an airport twice, with and without its K.")
        return request

    @property
    def is_asked(self) -> bool:
        return bool(self.request.icao)

    def missing(self) -> list[Piece]:
        requests, pieces = ceil_div(len(self.request.icao), _MAX_STATIONS), []
        for year, start, end in self._missing_spans():
            fetch = functools.partial(self._fetch, year, start, end)
            pieces.append(
                Piece(f"the reports of {year}", "reports", fetch, requests, requests, True)
            )
        return pieces

    def finish(self, is_whole: bool) -> None:
        places = self.folder.last_reports().reindex(columns=list(_PLACE)).rename(columns=_PLACE)
        self.folder.airports = places.apply(pd.to_numeric, errors="coerce")
        unknown = [name for name in self.request.icao if name not in places.index]
        if unknown and is_whole:
            raise InputError(
                f"Unknown airport {listing(unknown)}: the Iowa Environmental Mesonet has no report "
                f"of it since {self.request.start}. Give ICAO codes, such as KJFK or EHAM."
            )

    def _missing_spans(self) -> Iterator[tuple[int, int, int]]:
        first, last = self.request.span()
        for year in range(int(format_time(last - 1)[:4]), int(format_time(first)[:4]) - 1, -1):
            start = max(first, instant(f"{year}-01-01", ""))
            end = min(last, instant(f"{year + 1}-01-01", ""))
            span = self.folder.reported(year)
            if not span:
                yield year, start, end
                continue
            if span[1] < end:
                yield year, max(span[1] - _LATE_REPORTS, span[0]), end
            if start < span[0]:
                yield year, start, span[0]

    def _fetch(self, year: int, start: int, end: int) -> None:
        airports = self.request.icao
        groups = (
            airports[at : at + _MAX_STATIONS] for at in range(0, len(airports), _MAX_STATIONS)
        )
        tables = [self._reports(group, start, end) for group in groups]
        self.folder.add_reports(year, start, end, pd.concat(tables))

    def _reports(self, airports: Sequence[str], start: int, end: int) -> pd.DataFrame:
        """Returns the reports from `start` up to `end`, as text in the service's own columns.

        The stations have the ids that were asked for, although the service calls KJFK JFK.
        """
        parameters = {
            "station": list(airports),
            "data": _FIELDS,
            "sts": _stamp(start),
            "ets": _stamp(end),
            "tz": "UTC",
            "format": "onlycomma",
            "latlon": "yes",
            "elev": "yes",
            "report_type": _ROUTINE,
        }
        table = self.client.get(self._url, parameters, _parsed)
        ids = {_short_id(name): name for name in airports} | {name: name for name in airports}
        table = table[table["station"].isin(list(ids))]
        return table.assign(station=table["station"].map(ids))


def _short_id(airport: str) -> str:
    """Returns the service's id of an airport, which in the contiguous US lacks the K."""
    return airport[1:] if len(airport) == len("KJFK") and airport.startswith("K") else airport


def _stamp(seconds: int) -> str:
    return f"{format_time(seconds - seconds % 60)}:00Z"


def _parsed(text: str) -> pd.DataFrame:
    lines = [line for line in text.splitlines() if line and not line.startswith("#")]
    if not lines or not {"station", "valid", *_PLACE} <= set(lines[0].split(",")):
        raise DamagedReplyError(f"it begins with {text[:60]!r}")
    if not text.endswith("\n") or len({line.count(",") for line in lines}) > 1:
        raise DamagedReplyError(f"it ends in {text[-60:]!r}")
    table = pd.read_csv(io.StringIO("\n".join(lines)), dtype=str, keep_default_na=False)
    if pd.to_datetime(table["valid"], format=_TIME, errors="coerce").hasnans:
        raise DamagedReplyError("a row has no time")
    return table


SERVICE = Mesonet
