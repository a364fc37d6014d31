"""The flags that name and describe files, to calls of the readers."""

import pathlib
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd
import xarray as xr
from absl.flags import FlagValues

from wx_jax.cli import options
from wx_jax.data import canonical
from wx_jax.data.base.layout import Layout
from wx_jax.errors import InputError, warn
from wx_jax.io import input_files, readers
from wx_jax.io.context import COLUMNS_FLAG, STAMPS, ZONE
from wx_jax.meteo.variables import CAPACITY, PLACE

# These describe the observations, so the NWP takes them only where it is read alone.
_OBSERVATION_HINTS = ("timezone", "file_station", "stamps")


def read(
    flags: FlagValues, trained: Layout | None = None, outages: str | None = None
) -> tuple[Any, Any]:
    """Reads the files that the flags name.

    Args:
        flags: A command's flags, with those that name and describe files.
        trained: The layout of the model that the data is for. With one, a source of the NWP may be
            absent, and a grid is read at the model's stations too.
        outages: The model's column of outage marks, for a command that is given no --outages.

    Returns:
        The observations and the NWP, each None if its flag is not given. NWP with named sources is
        a dict of them.
    """
    columns = _columns("columns", flags.columns)
    table = _station_table(flags, columns)
    stations = _listed_stations(flags, table, trained)
    obs = None
    if flags.obs:
        obs = _read_observations(flags, columns, stations, outages)
        obs = readers.with_capacities(obs, table)
    nwp_hints = _nwp_hints(flags, columns)
    nwp = {}
    if flags.nwp:
        if "latitude" not in table:
            stations = _stations_without_listed_places(stations, obs, trained)
        nwp = _read_nwp(flags, nwp_hints, stations, skip_absent=bool(trained))
    # A column that matched no header may belong to a source that is absent.
    if not flags.nwp or len(nwp) == len(readers.named_paths(flags.nwp)):
        described = columns | nwp_hints["columns"]
        for header in table.attrs.get("headers", ()):
            described.pop(header, None)
        readers.check_columns(described, obs, *nwp.values())
    if trained and CAPACITY in table:  # Without observations, the NWP has to carry them.
        nwp = _with_capacities(nwp, table, trained, flags.new_stations)
    if obs is not None:
        for source in nwp.values():
            _check_apart(flags, obs, source)
    return obs, nwp.get("", nwp or None)


def _flag_values(flags: FlagValues, names: Iterable[str]) -> dict[str, Any]:
    return {name: flags[name].value for name in names}


def _station_table(flags: FlagValues, columns: dict[str, str]) -> pd.DataFrame:
    """The table of --stations, or an empty one without that flag."""
    if not flags.stations:
        return pd.DataFrame()
    hints = _flag_values(flags, options.HINTS)
    return readers.read_stations(flags.stations, **hints, columns=readers.by_name(columns))


def _listed_stations(
    flags: FlagValues, table: pd.DataFrame, trained: Layout | None
) -> readers.Stations:
    """The stations of --stations. If both have coordinates, a model's other stations are added."""
    if "latitude" in table and trained and trained.sites.latitude:
        unlisted = set(trained.sites.ids) - set(table.index)
        if unlisted:
            return _with_trained(table, trained)
    return flags.stations or None


def _read_observations(
    flags: FlagValues, columns: dict[str, str], stations: readers.Stations, outages: str | None
) -> xr.Dataset:
    hints = _flag_values(flags, (*options.HINTS, *_OBSERVATION_HINTS))
    outages = getattr(flags, "outages", None) or outages
    return readers.read_observations(
        flags.obs, stations=stations, columns=columns, outages=outages, **hints
    )


def _nwp_hints(flags: FlagValues, columns: dict[str, str]) -> dict[str, Any]:
    """What the NWP shares of the observations' hints, overridden by the --nwp_ flags."""
    hints = _flag_values(flags, options.HINTS)
    if flags.obs:
        hints["columns"] = readers.by_name(columns)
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
    listed: readers.Stations, obs: xr.Dataset | None, trained: Layout | None
) -> readers.Stations:
    """The stations to read the NWP at, where --stations gives no coordinates."""
    if trained:
        observed_places = obs and obs.drop_dims("time").to_dataframe()
        return _with_trained(observed_places, trained)
    return listed if obs is None else obs


def _read_nwp(
    flags: FlagValues, hints: dict[str, Any], stations: readers.Stations, skip_absent: bool
) -> dict[str, xr.Dataset]:
    columns_flag = COLUMNS_FLAG if flags.nwp_columns is None else "--nwp_columns"
    return readers.read_nwp_sources(flags.nwp, stations, hints, skip_absent, columns_flag)


def _with_capacities(
    nwp: dict[str, xr.Dataset], table: pd.DataFrame, trained: Layout, new_stations: bool
) -> dict[str, xr.Dataset]:
    """Each source by station, with the capacities in `table`."""
    ids = table.index.union(trained.sites.ids) if new_stations else pd.Index(trained.sites.ids)
    return {
        name: readers.with_capacities(_by_station(source, ids), table)
        for name, source in nwp.items()
    }


def for_forecast(flags: FlagValues, trained: Layout, outages: str | None) -> tuple[Any, Any]:
    """As `read`. For new stations, the NWP gets the stations' table and its coordinates."""
    obs, nwp = read(flags, trained, outages)
    if not (flags.new_stations and flags.stations and nwp is not None):
        return obs, nwp
    places = _station_table(flags, _columns("columns", flags.columns))

    def placed(source: xr.Dataset) -> xr.Dataset:
        source = _by_station(source, places.index.union(trained.sites.ids))
        return canonical.locate(source, places.reindex(source.indexes["station"]))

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


def check_not_among(out: pathlib.Path, flags: FlagValues) -> None:
    """Raises InputError if writing `out` would replace an input."""
    nwp = readers.named_paths(flags.nwp).values() if flags.nwp else ()
    given = flags.obs, *nwp, flags.stations, getattr(flags, "power_curve", None)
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


def _check_apart(flags: FlagValues, obs: Any, nwp: xr.Dataset) -> None:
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
