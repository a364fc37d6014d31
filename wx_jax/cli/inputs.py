"""The flags that name and describe files, to calls of the readers."""

import pathlib
import re
from typing import Any

import xarray as xr
from absl.flags import FlagValues

from wx_jax.cli import options
from wx_jax.errors import InputError, warn
from wx_jax.io import readers, sources
from wx_jax.io.context import STAMPS, ZONE


def read(flags: FlagValues, skip_absent_sources: bool = False) -> tuple[Any, Any]:
    """The observations and the NWP, each None if its flag is not given.

    NWP with named sources is a dict of them.
    """
    shared = {name: flags[name].value for name in options.HINTS}
    # These describe the observations, so the NWP takes them only where it is read alone.
    own: dict[str, Any] = {
        name: flags[name].value for name in ("timezone", "file_station", "stamps")
    }
    columns = own["columns"] = _columns("columns", flags.columns)
    obs, nwp = None, {}
    if flags.obs:
        obs = readers.read_observations(flags.obs, stations=flags.stations, **shared, **own)
        own = {"columns": readers.by_name(columns)}
    if flags.nwp_timezone:
        own["timezone"] = flags.nwp_timezone
    if flags.nwp_stamps:
        own["stamps"] = flags.nwp_stamps
    if flags.nwp_columns is not None:
        own["columns"] = _columns("nwp_columns", flags.nwp_columns)
    if flags.nwp:
        stations = flags.stations or obs
        nwp = readers.read_nwp_sources(flags.nwp, stations, shared | own, skip_absent_sources)
    if not flags.nwp or len(nwp) == len(readers.named_paths(flags.nwp)):
        readers.check_columns(columns | own["columns"], obs, *nwp.values())
    for source in nwp.values() if obs is not None else ():
        _check_apart(flags, obs, source)
    return obs, nwp.get("", nwp or None)


def check_not_among(out: pathlib.Path, flags: FlagValues) -> None:
    """Raises InputError if writing `out` would replace an input."""
    nwp = readers.named_paths(flags.nwp).values() if flags.nwp else ()
    given = flags.obs, *nwp, flags.stations, getattr(flags, "power_curve", None)
    for paths in filter(None, given) if out.exists() else ():
        try:
            files = sources.expand(paths)
        except InputError:  # Reading will say so.
            continue
        if any(map(out.samefile, files)):
            raise InputError(f"{out} is one of the inputs. Choose another --out.")


def _columns(flag: str, given: str | None) -> dict[str, str]:
    """A header may have commas and equals signs of its own."""
    if given and "=" not in given.rpartition(",")[2]:
        raise InputError(f"--{flag} has {given!r}, but takes entries of the form HEADER=MEANING.")
    return {h.strip(): meaning for h, meaning in re.findall(r"(.+?)=([^,=]*)(?:,|$)", given or "")}


def _check_apart(flags: FlagValues, obs: Any, nwp: xr.Dataset) -> None:
    """What was said of the observations is seldom true of the NWP."""
    of_obs, of_nwp = (data.encoding["stated"] for data in (obs, nwp))
    if flags.timezone and of_nwp.get(ZONE) == "":
        warn("--timezone is the observations'. The NWP is taken as UTC: see --nwp_timezone.")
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
