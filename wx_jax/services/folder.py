"""The download folder: `obs/` by year, `nwp/` by model and month, and a record of the request.

Each file is replaced whole, and the runs that are there are read from the files themselves. So a
kill loses nothing that was complete, and a file that is deleted is fetched again.
"""

import contextlib
import dataclasses
import json
import pathlib
import shutil
from collections.abc import Iterator
from typing import Any

import filelock
import numpy as np
import pandas as pd

from wx_jax.durations import format_time, instant
from wx_jax.errors import InputError, newer_format
from wx_jax.io import atomic, readers, writers
from wx_jax.meteo.variables import PLACE, PUBLICATION_DELAY
from wx_jax.services import mesonet
from wx_jax.services.request import Request

FORMAT_VERSION = 1
_RECORD, _STATIONS = "download.json", "stations.csv"


@dataclasses.dataclass
class Record:
    """What `download.json` holds, beside its format version.

    Attributes:
        request: The fields of the `Request`.
        sites: By id, the latitude, longitude and elevation of each station that is no airport.
        reported: By year, the start and the end of what was fetched, and its number of reports.
        absent_runs: By model, the runs that the service lacks for good.
        delays: By model, the hours from a run's start to its publication.
        calls: The `Client.ledger` of Open-Meteo.
    """

    request: dict[str, Any] = dataclasses.field(default_factory=dict)
    sites: dict[str, list[float | None]] = dataclasses.field(default_factory=dict)
    reported: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    absent_runs: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    delays: dict[str, int] = dataclasses.field(default_factory=dict)
    calls: list[list[float]] = dataclasses.field(default_factory=list)


class Folder:
    def __init__(self, path: pathlib.Path) -> None:
        self.path, self.record = path, _read_record(path)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Keeps other downloads out, and saves the record however the block ends."""
        self.path.mkdir(parents=True, exist_ok=True)
        try:
            lock = filelock.FileLock(self.path / ".lock").acquire(blocking=False)
        except filelock.Timeout:
            raise InputError(f"Another download is writing {self.path}. Wait for it.") from None
        with lock:
            for draft in self.path.glob("**/.draft-*"):
                draft.unlink()
            try:
                self.save()
                yield
            finally:
                self.save()

    def save(self) -> None:
        record = {"format_version": FORMAT_VERSION, **vars(self.record)}
        self.write_text(_RECORD, json.dumps(record))

    def write_text(self, name: str, text: str) -> None:
        with atomic.new_file(self.path / name) as draft:
            draft.write_text(text, encoding="utf-8")

    def adopt(self, request: Request, sites: pd.DataFrame | None) -> None:
        """Makes `request` the folder's own, unless the runs that it has would not fit."""
        before, asked = self.record.request, json.loads(json.dumps(dataclasses.asdict(request)))
        own_sites = self.record.sites
        if sites is not None:
            rows = sites.astype(object).where(sites.notna(), None)
            own_sites = dict(zip(rows.index, rows.values.tolist(), strict=True))
        changed = [n for n in ("icao", "variables", "reach") if before.get(n, asked[n]) != asked[n]]
        changed += ["stations"] * (own_sites != self.record.sites)
        if changed and self.has_runs():
            raise InputError(
                f"{self.path} holds runs for another --{changed[0]}. Leave that flag out to bring "
                "the folder up to date, or choose another --out."
            )
        if "icao" in changed:  # The first try named an airport that there is not.
            for year in self.record.reported:
                self._reports_file(int(year)).unlink(missing_ok=True)
            self.record.reported = {}
        self.record.request, self.record.sites = asked, own_sites

    def reported(self, year: int) -> list[int] | None:
        """Returns the span of the year whose reports are here."""
        span = self.record.reported.get(str(year))
        return span if span and (self._reports_file(year).exists() or span[2:] == [0]) else None

    def add_reports(self, year: int, start: int, end: int, table: pd.DataFrame) -> None:
        """Adds a year's reports from `start` up to `end`. A report that comes again is renewed."""
        file, span = self._reports_file(year), self.reported(year) or [start, end]
        if file.exists():
            table = pd.concat([_read_text(file), table])
        table = table.drop_duplicates(["station", "valid"], keep="last")
        if len(table):
            with atomic.new_file(file) as draft:
                table.sort_values(["valid", "station"]).to_csv(draft, index=False)
        self.record.reported[str(year)] = [min(start, span[0]), max(end, span[1]), len(table)]
        self.save()

    def places(self) -> pd.DataFrame:
        """Returns the coordinates of the airports that have reported, and of the other sites."""
        tables = [pd.DataFrame.from_dict(self.record.sites, "index", float, list(PLACE))]
        for year in sorted(self.record.reported):
            file = self._reports_file(int(year))
            if file.exists():
                rows = _read_text(file).groupby("station").last()[list(mesonet.PLACE)]
                tables.append(
                    rows.rename(columns=mesonet.PLACE).apply(pd.to_numeric, errors="coerce")
                )
        return pd.concat(tables).groupby(level=0).last().rename_axis("station")

    def write_places(self, places: pd.DataFrame) -> None:
        writers.write_csv(places.reset_index(), self.path / _STATIONS)

    def has_runs(self, model: str = "*") -> bool:
        return any(self.path.glob(f"nwp/{model}_????-??.csv"))

    def runs(self, model: str) -> set[int]:
        """Returns the times of a model's runs that are here."""
        files = self.path.glob(f"nwp/{model}_????-??.csv")
        months = (pd.read_csv(file, usecols=["run_time"])["run_time"].unique() for file in files)
        return {instant(stamp, "run_time") for stamps in months for stamp in stamps}

    def add_run(self, model: str, run: int, table: pd.DataFrame) -> None:
        """Adds what `OpenMeteo` gave of a run, with its model and its delay in each row."""
        file = self.path / "nwp" / f"{model}_{format_time(run)[:7]}.csv"
        times = {
            name: np.char.add(np.datetime_as_string(table[name].to_numpy("M8[s]"), "m"), "Z")
            for name in ("run_time", "time")
        }
        table = table.assign(
            **times, source=model, **{PUBLICATION_DELAY: self.record.delays[model]}
        )
        table["station"] = table["station"].map(writers.as_text)
        with atomic.new_file(file) as draft:
            if not file.exists():
                table.to_csv(draft, index=False)
            elif list(pd.read_csv(file, nrows=0)) == list(table):
                table.to_csv(shutil.copyfile(file, draft), index=False, header=False, mode="a")
            else:
                pd.concat([_read_text(file), table]).to_csv(draft, index=False)

    def _reports_file(self, year: int) -> pathlib.Path:
        return self.path / "obs" / f"{year}.csv"


def read_sites(stations: Any) -> pd.DataFrame:
    """Returns a file's or a table's stations, by id."""
    if isinstance(stations, pd.DataFrame):
        table = stations.set_index("station") if "station" in stations else stations
    else:
        table = readers.read_stations(stations)
    table = table.rename(index=str).reindex(columns=list(PLACE))
    faulty = table[["latitude", "longitude"]].isna().any(axis=1) | table.index.duplicated()
    if faulty.any():
        raise InputError(
            f"The station {table.index[faulty][0]} needs one latitude and one longitude."
        )
    return table


def _read_text(file: pathlib.Path) -> pd.DataFrame:
    return pd.read_csv(file, dtype=str, keep_default_na=False)


def _read_record(path: pathlib.Path) -> Record:
    atomic.check_file(path / _RECORD)
    if not (path / _RECORD).exists():
        taken = [name for name in ("obs", "nwp", _STATIONS) if (path / name).exists()]
        if taken:
            raise InputError(
                f"{path / taken[0]} is there already, and download did not write it. Choose "
                "another --out."
            )
        return Record()
    try:
        fields = json.loads((path / _RECORD).read_text(encoding="utf-8"))
        version = fields.pop("format_version")
        if version <= FORMAT_VERSION:
            return Record(**fields)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{path / _RECORD} is damaged. Restore it, or choose another --out."
        ) from None
    raise newer_format(path, version, FORMAT_VERSION)
