"""The download folder: `obs/` by year, `nwp/` by model and month, and a record of the request.

Each file is replaced whole, and the runs that are there are read from the files themselves. So a
kill loses nothing that was complete, and a file that is deleted is fetched again.
"""

import contextlib
import dataclasses
import json
import pathlib
from collections.abc import Iterator, Mapping
from typing import Any

import filelock
import numpy as np
import pandas as pd

from wx_jax.data import canonical
from wx_jax.durations import HOUR, format_time, instant
from wx_jax.errors import InputError, newer_format
from wx_jax.io import atomic, writers
from wx_jax.io.tables import station_lists
from wx_jax.meteo.variables import PLACE, PUBLICATION_DELAY
from wx_jax.services.request import Request

FORMAT_VERSION = 2
_KEYS = ["run_time", "time", "station"]
_ABOUT = ["source", PUBLICATION_DELAY]
_RECORD, _STATIONS = "download.json", "stations.csv"


@dataclasses.dataclass
class Record:
    """What `download.json` holds, beside its format version.

    Attributes:
        request: The fields of the `Request`.
        sites: By id, the latitude, longitude and elevation of each station that is no airport.
        reported: By year, the start and the end of what was fetched, and its number of reports.
        final_runs: By model, the runs that are here, and that no more will come of.
        absent_runs: By model, the runs that the service lacks for good.
        outside: By model, the stations that lie outside its area.
        delays: By model, the hours from a run's start to its publication, if the service told them.
        failed: The pieces that failed when they were last tried.
        calls: The `Client.ledger` of the NWP's service.
    """

    request: dict[str, Any] = dataclasses.field(default_factory=dict)
    sites: dict[str, list[float | None]] = dataclasses.field(default_factory=dict)
    reported: dict[str, list[int]] = dataclasses.field(default_factory=dict)
    final_runs: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    outside: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    failed: list[str] = dataclasses.field(default_factory=list)
    absent_runs: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    delays: dict[str, int] = dataclasses.field(default_factory=dict)
    calls: list[list[float]] = dataclasses.field(default_factory=list)


class Folder:
    def __init__(self, path: pathlib.Path) -> None:
        self.path = path
        self.record, version = _read_record(path)
        self.airports = pd.DataFrame(columns=list(PLACE), dtype=float)  # A service tells these.
        self.new_runs = 0
        if version == 1:
            self._from_format_1()

    def _from_format_1(self) -> None:
        """Its absent runs may exist, its delays may be guesses, and its runs may be in part."""
        record = self.record
        record.absent_runs, record.delays = {}, {}
        for file in self._run_files():
            model, table = file.stem.rpartition("_")[0], pd.read_csv(file, dtype={"station": str})
            for name in _KEYS[:2]:
                table[name] = pd.to_datetime(table[name]).dt.as_unit("s").astype("int64")
            reach = Request.of(record.request).reach_hours
            for run, rows in table.groupby("run_time"):
                if is_whole(rows, len(set(table["station"])), reach):
                    record.final_runs.setdefault(model, []).append(format_time(run))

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
        before, asked = self.record.request, request.arguments()
        own_sites = self.record.sites
        if sites is not None:
            rows = sites.astype(object).where(sites.notna(), None)
            own_sites = dict(zip(rows.index, rows.values.tolist(), strict=True))
        earlier = Request.of(before) if before else request
        changed = ["variables"] * (earlier.arguments()["variables"] != asked["variables"])
        changed += ["reach"] * (earlier.reach_hours != request.reach_hours)
        airports = dict.fromkeys(before.get("icao", asked["icao"]))
        changed += ["icao"] * self._would_not_fit(airports, dict.fromkeys(asked["icao"]))
        changed += ["stations"] * self._would_not_fit(self.record.sites, own_sites)
        if changed and self.has_runs():
            raise InputError(
                f"{self.path} holds runs for another --{changed[0]}. Leave that flag out to bring "
                "the folder up to date, or choose another --out."
            )
        if list(airports) != asked["icao"]:  # One was mistyped, or lies outside the model.
            for year in self.record.reported:
                self._reports_file(int(year)).unlink(missing_ok=True)
            self.record.reported = {}
        if own_sites != self.record.sites:
            self.record.outside = {}
        self.record.request, self.record.sites = asked, own_sites

    def _would_not_fit(self, old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
        """A station may be dropped if no run has it."""
        if not all(name in old and old[name] == place for name, place in new.items()):
            return True
        dropped = [writers.as_text(name) for name in old if name not in new]
        files = self._run_files() if dropped else []
        return any(_read_text(file)["station"].isin(dropped).any() for file in files)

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
            _write(table.sort_values(["valid", "station"]), file)
        self.record.reported[str(year)] = [min(start, span[0]), max(end, span[1]), len(table)]
        self.save()

    def last_reports(self) -> pd.DataFrame:
        """Returns each station's newest report."""
        files = (self._reports_file(int(year)) for year in sorted(self.record.reported))
        tables = [_read_text(file) for file in files if file.exists()]
        return pd.concat(tables).groupby("station").last() if tables else pd.DataFrame()

    def places(self) -> pd.DataFrame:
        """Returns the coordinates of the `airports` and of the other sites."""
        sites = pd.DataFrame.from_dict(self.record.sites, "index", float, list(PLACE))
        return pd.concat([sites, self.airports]).groupby(level=0).last().rename_axis("station")

    def write_places(self) -> None:
        writers.write_csv(self.places().reset_index(), self.path / _STATIONS)

    def has_runs(self, model: str = "*") -> bool:
        return bool(self._run_files(model))

    def settled_runs(self, model: str) -> set[int]:
        """Returns the times of a model's runs that there is no need to ask for."""
        final = set(self.record.final_runs.get(model, ()))
        files = self._run_files(model)
        months = (pd.read_csv(file, usecols=["run_time"])["run_time"].unique() for file in files)
        here = {stamp.removesuffix("Z") for stamps in months for stamp in stamps}
        settled = (final & here) | set(self.record.absent_runs.get(model, ()))
        self.record.final_runs[model] = sorted(final & here)
        return {instant(stamp, "run") for stamp in settled}

    def add_run(self, model: str, table: pd.DataFrame, delay: int, is_final: bool) -> None:
        """Adds one run, or fills in what an earlier try lacked.

        Args:
            model: It becomes the `source` of each row.
            table: `run_time, time, station` and the variables. Times are in seconds.
            delay: The hours from the run's start to its publication.
            is_final: Whether no more will come of it.
        """
        run = format_time(table["run_time"].iloc[0])
        file = self.path / "nwp" / f"{model}_{run[:7]}.csv"
        times = {
            name: np.char.add(np.datetime_as_string(table[name].to_numpy("M8[s]"), "m"), "Z")
            for name in _KEYS[:2]
        }
        table = table.assign(**times, station=table["station"].map(writers.as_text))
        stored = _read_text(file).drop(columns=_ABOUT) if file.exists() else table[:0]
        is_of_run = stored["run_time"] == f"{run}Z"
        self.new_runs += not is_of_run.any()
        tries = pd.concat([stored[is_of_run].replace("", np.nan), table])
        table = pd.concat([stored[~is_of_run], tries.groupby(_KEYS, as_index=False).last()])
        table = table[[*_KEYS, *sorted(table.columns.difference(_KEYS))]].sort_values(_KEYS)
        _write(table.assign(source=model, **{PUBLICATION_DELAY: delay}), file)
        if is_final:
            self.record.final_runs.setdefault(model, []).append(run)

    def set_delay(self, model: str, delay: int) -> None:
        """Gives all of a model's runs this delay."""
        for file in self._run_files(model):
            if pd.read_csv(file, nrows=1)[PUBLICATION_DELAY].item() != delay:
                _write(_read_text(file).assign(**{PUBLICATION_DELAY: delay}), file)

    def _run_files(self, model: str = "*") -> list[pathlib.Path]:
        return sorted(self.path.glob(f"nwp/{model}_????-??.csv"))

    def _reports_file(self, year: int) -> pathlib.Path:
        return self.path / "obs" / f"{year}.csv"


def is_whole(run: pd.DataFrame, stations: int, reach_hours: int) -> bool:
    """Returns whether one run has every value after its start, at so many stations."""
    return len(run[run["time"] >= run["run_time"] + HOUR].dropna()) >= stations * reach_hours


def read_sites(stations: Any) -> pd.DataFrame:
    """Returns a file's or a table's stations, by id."""
    stations = canonical.in_pandas(stations)
    if isinstance(stations, pd.DataFrame):
        table = stations.set_index("station") if "station" in stations else stations
    else:
        table = station_lists.read(stations)
    table = table.rename(index=str).reindex(columns=list(PLACE))
    faulty = table[["latitude", "longitude"]].isna().any(axis=1) | table.index.duplicated()
    if faulty.any():
        raise InputError(
            f"The station {table.index[faulty][0]} needs one latitude and one longitude."
        )
    return table


def _write(table: pd.DataFrame, file: pathlib.Path) -> None:
    with atomic.new_file(file) as draft:
        table.to_csv(draft, index=False)


def _read_text(file: pathlib.Path) -> pd.DataFrame:
    return pd.read_csv(file, dtype=str, keep_default_na=False)


def _read_record(path: pathlib.Path) -> tuple[Record, int]:
    """With its format version."""
    atomic.check_file(path / _RECORD)
    if not (path / _RECORD).exists():
        taken = [name for name in ("obs", "nwp", _STATIONS) if (path / name).exists()]
        if taken:
            raise InputError(
                f"{path / taken[0]} is there already, and download did not write it. Choose "
                "another --out."
            )
        return Record(), FORMAT_VERSION
    try:
        fields = json.loads((path / _RECORD).read_text(encoding="utf-8"))
        version = fields.pop("format_version")
        if version <= FORMAT_VERSION:
            return Record(**fields), version
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(
            f"{path / _RECORD} is damaged. Restore it, or choose another --out."
        ) from None
    raise newer_format(path, version, FORMAT_VERSION)
