"""The flags that name and describe files, to calls of the readers."""

import pathlib
import re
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


def read(
    flags: FlagValues, trained: Layout | None = None, outages: str | None = None
) -> tuple[Any, Any]:
    """The observations and the NWP, each None if its flag is not given.

    NWP with named sources is a dict of them. For a model that was `trained`, a source may be
    absent, and a grid is read at its stations too.
    """
    shared = {name: flags[name].value for name in options.HINTS}
    # These describe the observations, so the NWP takes them only where it is read alone.
    own: dict[str, Any] = {
        name: flags[name].value for name in ("timezone", "file_station", "stamps")
    }
    columns = own["columns"] = _columns("columns", flags.columns)
    obs, nwp, listed = None, {}, flags.stations or None
    table = pd.DataFrame()
    if listed:
        table = readers.read_stations(listed, **shared, columns=readers.by_name(columns))
    if "latitude" in table and trained and trained.sites.latitude:
        listed = (
            listed if set(trained.sites.ids) <= set(table.index) else _with_trained(table, trained)
        )
    if flags.obs:
        own["outages"] = getattr(flags, "outages", None) or outages
        obs = readers.read_observations(flags.obs, stations=listed, **shared, **own)
        obs = readers.with_capacities(obs, table)
        own = {"columns": readers.by_name(columns)}
    if flags.nwp_timezone:
        own["timezone"] = flags.nwp_timezone
    if flags.nwp_stamps:
        own["stamps"] = flags.nwp_stamps
    columns_flag = COLUMNS_FLAG
    if flags.nwp_columns is not None:
        own["columns"] = _columns("nwp_columns", flags.nwp_columns)
        columns_flag = "--nwp_columns"
    if flags.nwp:
        stations = listed if "latitude" in table or (obs is None and not trained) else obs
        if trained and "latitude" not in table:
            stations = _with_trained(obs and obs.drop_dims("time").to_dataframe(), trained)
        nwp = readers.read_nwp_sources(
            flags.nwp, stations, shared | own, bool(trained), columns_flag
        )
    if not flags.nwp or len(nwp) == len(readers.named_paths(flags.nwp)):
        readers.check_columns(columns | own["columns"], obs, *nwp.values())
    if trained and CAPACITY in table:  # Without observations, the NWP has to carry them.
        ids = (
            table.index.union(trained.sites.ids)
            if flags.new_stations
            else pd.Index(trained.sites.ids)
        )
        nwp = {
            name: readers.with_capacities(_by_station(one, ids), table) for name, one in nwp.items()
        }
    for source in nwp.values() if obs is not None else ():
        _check_apart(flags, obs, source)
    return obs, nwp.get("", nwp or None)


def for_forecast(flags: FlagValues, trained: Layout, outages: str | None) -> tuple[Any, Any]:
    """As `read`. For new stations, the NWP gets the stations' table and its coordinates."""
    obs, nwp = read(flags, trained, outages)
    if not (flags.new_stations and flags.stations and nwp is not None):
        return obs, nwp
    places = readers.read_stations(flags.stations)

    def placed(source: xr.Dataset) -> xr.Dataset:
        source = _by_station(source, places.index.union(trained.sites.ids))
        return canonical.locate(source, places.reindex(source.indexes["station"]))

    return obs, {n: placed(own) for n, own in nwp.items()} if isinstance(nwp, dict) else placed(nwp)


def _by_station(nwp: xr.Dataset, ids: pd.Index) -> xr.Dataset:
    """An NWP that all stations share, as that of each."""
    return nwp if "station" in nwp.dims else nwp.expand_dims(station=ids.to_numpy(object), axis=-1)


def _with_trained(places: pd.DataFrame | None, trained: Layout) -> xr.Dataset:
    """Some stations and the model's own, with their coordinates if those are known."""
    sites = trained.sites
    known = {name: own for name in ("latitude", "longitude") if (own := getattr(sites, name))}
    table = pd.DataFrame(known, list(sites.ids))
    table = table if places is None else places.filter(list(PLACE)).combine_first(table)
    table = table.dropna(subset=["latitude", "longitude"]) if "latitude" in table else table
    columns = {name: ("station", table[name].to_numpy()) for name in table}
    return xr.Dataset(coords={"station": table.index.to_numpy(object), "time": [], **columns})


def check_not_among(out: pathlib.Path, flags: FlagValues) -> None:
    """Raises InputError if writing `out` would replace an input."""
    nwp = readers.named_paths(flags.nwp).values() if flags.nwp else ()
    given = flags.obs, *nwp, flags.stations, getattr(flags, "power_curve", None)
    for paths in filter(None, given) if out.exists() else ():
        try:
            files = input_files.expand(paths)
        except InputError:  # Reading will say so.
            continue
        if any(map(out.samefile, files)):
            raise InputError(f"{out} is one of the inputs. Choose another --out.")


def _columns(flag: str, given: list[str] | None) -> dict[str, str]:
    """A header may have commas and equals signs of its own."""
    found: dict[str, str] = {}
    for entries in given or ():
        if entries and "=" not in entries.rpartition(",")[2]:
            raise InputError(
                f"--{flag} has {entries!r}, but takes entries of the form HEADER=MEANING."
            )
        found |= {h.strip(): name for h, name in re.findall(r"(.+?)=([^,=]*)(?:,|$)", entries)}
    return found


def _check_apart(flags: FlagValues, obs: Any, nwp: xr.Dataset) -> None:
    """What was said of the observations is seldom true of the NWP."""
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
