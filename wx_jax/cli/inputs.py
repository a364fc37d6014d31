"""The flags that name and describe files, to calls of the readers."""

import pathlib
import re
import types
from collections.abc import Iterable
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr
from absl.flags import FlagValues

from wx_jax.cli import options
from wx_jax.data.base import station_tables
from wx_jax.data.base.layout import Layout
from wx_jax.errors import InputError, unknown, warn
from wx_jax.io import input_files, readers
from wx_jax.io.context import COLUMNS_FLAG, EVERY, STAMPS, ZONE
from wx_jax.io.readers import Selection
from wx_jax.io.tables import station_lists
from wx_jax.meteo.variables import CAPACITY, PLACE

# These describe the observations, so the NWP takes them only where it is read alone.
_OBSERVATION_HINTS = ("timezone", "file_station", "stamps")


# A command's flags, or a namespace with their values.
Flags: TypeAlias = FlagValues | types.SimpleNamespace


def read(
    flags: Flags,
    trained: Layout | None = None,
    outages: str | None = None,
    selection: Selection | None = None,
) -> tuple[Any, Any]:
    """Reads the files that the flags name.

    Args:
        flags: A command's flags, with those that name and describe files.
        trained: The layout of the model that the data is for. With one, a source of the NWP may be
            absent, and a grid is read at the model's stations too.
        outages: The model's column of outage marks, for a command that is given no --outages.
        selection: The stations to read, if not all.

    Returns:
        The observations and the NWP, each None if there is none. NWP with named sources is a dict
        of them.
    """
    table = station_table(flags)
    stations = listed_stations(flags, table, trained)
    if selection:
        table = selection.rows(table)
    obs = None
    if flags.obs and (not selection or selection.has_any(flags.obs)):
        hints = observation_hints(flags, outages)
        obs = readers.read_selected_observations(flags.obs, stations, hints, selection)
        obs = station_lists.with_capacities(obs, table)
    nwp = {}
    if flags.nwp:
        if "latitude" not in table:
            stations = _stations_without_listed_places(stations, obs, trained)
        nwp = readers.read_nwp_sources(
            flags.nwp, stations, nwp_hints(flags), bool(trained), nwp_columns_flag(flags), selection
        )
    # A column that matched no header may belong to a source or a file that was not read.
    if not selection and (not flags.nwp or len(nwp) == len(readers.named_paths(flags.nwp))):
        read = (data for data in (obs, *nwp.values()) if data is not None)
        check_columns(flags, table, {h for data in read for h in data.encoding["headers"]})
    if trained and CAPACITY in table:  # Without observations, the NWP has to carry them.
        nwp = _with_capacities(nwp, table, trained, flags.new_stations)
    if obs is not None:
        for source in nwp.values():
            _check_apart(flags, obs, source)
    return obs, nwp.get("", nwp or None)


def check_columns(flags: Flags, table: pd.DataFrame, headers: set[str]) -> None:
    """Raises InputError for a column that the flags describe, and that no file has.

    Args:
        flags: A command's.
        table: What `station_table` gave.
        headers: Those of the files of series.
    """
    for header in _columns("columns", flags.columns) | nwp_hints(flags)["columns"]:
        if header not in {*headers, *table.attrs.get("headers", ()), EVERY}:
            raise unknown("column", header, sorted(headers))


def _flag_values(flags: Flags, names: Iterable[str]) -> dict[str, Any]:
    return {name: getattr(flags, name) for name in names}


def station_table(flags: Flags) -> pd.DataFrame:
    """Returns the table of --stations, or an empty one without that flag."""
    if not flags.stations:
        return pd.DataFrame()
    columns = station_lists.by_name(_columns("columns", flags.columns))
    return station_lists.read(flags.stations, **_flag_values(flags, options.HINTS), columns=columns)


def listed_stations(
    flags: Flags, table: pd.DataFrame, trained: Layout | None
) -> station_lists.Stations:
    """Returns the stations of --stations, and a model's others if both have coordinates."""
    if "latitude" in table and trained and trained.sites.latitude:
        unlisted = set(trained.sites.ids) - set(table.index)
        if unlisted:
            return _with_trained(table, trained)
    return flags.stations or None


def observation_hints(flags: Flags, outages: str | None) -> dict[str, Any]:
    """Returns the keywords of `read_observations`. `outages` stands in for that flag."""
    hints = _flag_values(flags, (*options.HINTS, *_OBSERVATION_HINTS))
    outages = getattr(flags, "outages", None) or outages
    return hints | {"columns": _columns("columns", flags.columns), "outages": outages}


def nwp_hints(flags: Flags) -> dict[str, Any]:
    """Returns what the NWP shares of the observations' hints, overridden by the --nwp_ flags."""
    columns = _columns("columns", flags.columns)
    hints = _flag_values(flags, options.HINTS)
    if flags.obs:
        hints["columns"] = station_lists.by_name(columns)
    else:
        hints |= _flag_values(flags, _OBSERVATION_HINTS)
        hints["columns"] = columns
    if flags.nwp_timezone:
        hints["timezone"] = flags.nwp_timezone
    if flags.nwp_stamps:
        hints["stamps"] = flags.nwp_stamps
    if flags.nwp_columns is not None:
        hints["columns"] = _columns("nwp_columns", flags.nwp_columns)
    return hints


def _stations_without_listed_places(
    listed: station_lists.Stations, obs: xr.Dataset | None, trained: Layout | None
) -> station_lists.Stations:
    """The stations to read the NWP at, where --stations gives no coordinates."""
    if trained:
        observed_places = obs and obs.drop_dims("time").to_dataframe()
        return _with_trained(observed_places, trained)
    return listed if obs is None else obs


def nwp_columns_flag(flags: Flags) -> str:
    """Returns the flag that describes the NWP's columns."""
    return COLUMNS_FLAG if flags.nwp_columns is None else "--nwp_columns"


def _with_capacities(
    nwp: dict[str, xr.Dataset], table: pd.DataFrame, trained: Layout, new_stations: bool
) -> dict[str, xr.Dataset]:
    """Each source by station, with the capacities in `table`."""
    ids = table.index.union(trained.sites.ids) if new_stations else pd.Index(trained.sites.ids)
    return {
        name: station_lists.with_capacities(_by_station(source, ids), table)
        for name, source in nwp.items()
    }


def for_forecast(
    flags: Flags, trained: Layout, outages: str | None, selection: Selection | None = None
) -> tuple[Any, Any]:
    """As `read`. For new stations, the NWP gets the stations' table and its coordinates."""
    obs, nwp = read(flags, trained, outages, selection)
    if not (flags.new_stations and flags.stations and nwp is not None):
        return obs, nwp
    places = selection.rows(station_table(flags)) if selection else station_table(flags)

    def placed(source: xr.Dataset) -> xr.Dataset:
        source = _by_station(source, places.index.union(trained.sites.ids))
        return station_tables.locate(source, places.reindex(source.indexes["station"]))

    if isinstance(nwp, dict):
        return obs, {name: placed(source) for name, source in nwp.items()}
    return obs, placed(nwp)


def _by_station(nwp: xr.Dataset, ids: pd.Index) -> xr.Dataset:
    """Repeats an NWP that all stations share for each of `ids`. Any other is left as it is."""
    return nwp if "station" in nwp.dims else nwp.expand_dims(station=ids.to_numpy(object), axis=-1)


def _with_trained(places: pd.DataFrame | None, trained: Layout) -> xr.Dataset:
    """The stations of `places` and of the model, with their coordinates if those are known."""
    sites = trained.sites
    coordinates = {"latitude": sites.latitude, "longitude": sites.longitude}
    known = {name: degrees for name, degrees in coordinates.items() if degrees}
    table = pd.DataFrame(known, list(sites.ids))
    if places is not None:
        table = places.filter(list(PLACE)).combine_first(table)
    if "latitude" in table:
        table = table.dropna(subset=["latitude", "longitude"])
    columns = {name: ("station", table[name].to_numpy()) for name in table}
    return xr.Dataset(coords={"station": table.index.to_numpy(object), "time": [], **columns})


def paths_of(flags: FlagValues) -> list[input_files.Paths]:
    """Returns the paths of the observations, and those of each source of the NWP."""
    of_nwp = readers.named_paths(flags.nwp).values() if flags.nwp else ()
    return [paths for paths in (flags.obs, *of_nwp) if paths]


def check_not_among(out: pathlib.Path, flags: FlagValues) -> None:
    """Raises InputError if writing `out` would replace an input."""
    given = *paths_of(flags), flags.stations, getattr(flags, "power_curve", None)
    if not out.exists():
        return
    for paths in filter(None, given):
        try:
            files = input_files.expand(paths)
        except InputError:  # Reading will say so.
            continue
        if any(map(out.samefile, files)):
            raise InputError(f"{out} is one of the inputs. Choose another --out.")


def _columns(flag: str, given: list[str] | None) -> dict[str, str]:
    """Parses a flag's HEADER=MEANING entries. A header may contain commas and equals signs."""
    found: dict[str, str] = {}
    for entries in given or ():
        if entries and "=" not in entries.rpartition(",")[2]:
            raise InputError(
                f"--{flag} has {entries!r}, but takes entries of the form HEADER=MEANING."
            )
        found |= {h.strip(): name for h, name in re.findall(r"(.+?)=([^,=]*)(?:,|$)", entries)}
    return found


def _check_apart(flags: Flags, obs: Any, nwp: xr.Dataset) -> None:
    """Catches a time zone or a unit that is meant for the observations, and may not fit the NWP."""
    of_obs, of_nwp = (data.encoding["stated"] for data in (obs, nwp))
    if flags.timezone and of_nwp.get(ZONE) == "":
        warn(
            "--timezone applies only to observations. The NWP is taken as UTC: see --nwp_timezone."
        )
    both = [
        header
        for header in of_obs
        if header not in (ZONE, STAMPS) and of_obs[header] and of_nwp.get(header)
    ]
    if both and flags.nwp_columns is None:
        raise InputError(
            f"--columns gives a unit for {both[0]}, a column of both the observations and the NWP. "
            "Give the NWP's own with --nwp_columns (empty for standard units)."
        )
