"""Finds the sources that a model was trained with in the NWP that it is given."""

import re

import numpy as np
import xarray as xr

from wx_jax.data.base.layout import Layout
from wx_jax.data.base.rules import NwpSource
from wx_jax.data.nwp.nwp_sources import (
    Sources,
    called,
    with_direction_vectors,
)
from wx_jax.errors import InputError, listing, warn
from wx_jax.meteo import column_names

_MEMBER_COLUMN = re.compile(r"(.*)_member(\d+)(.*)")


def matched(sources: Sources, layout: Layout) -> dict[str, xr.Dataset]:
    """Returns the NWP of each of the layout's sources at its stations, but for absent ones."""
    wanted = [source.name for source in layout.nwp_sources]
    if not layout.sources:
        sources = {"": _as_in_format_1(sources, layout)}
    elif len(wanted) == len(sources) == 1:
        sources = dict(zip(wanted, sources.values(), strict=True))
    if not set(wanted) & set(sources):
        raise InputError(
            f"The model was trained with the NWP of {listing(filter(None, wanted))} as named "
            f"sources, and got {listing(filter(None, sources))}. Name them as in training: "
            "--nwp=NAME=PATH,NAME=PATH."
        )
    unused = sorted(set(sources) - set(wanted))
    if unused:
        warn(f"The model was not trained with the NWP source {listing(unused)}, which is not used.")
    found = {}
    for source in layout.nwp_sources:
        if source.name in sources:
            found[source.name] = _at_stations(sources[source.name], source, layout)
            _compare_run_times(sources[source.name], source, layout)
        else:
            warn(f"The NWP source {source.name} is absent. The forecast uses the other sources.")
    return found


def _compare_run_times(nwp: xr.Dataset, source: NwpSource, layout: Layout) -> None:
    # An older model tells only whether any of its sources had them.
    is_unsure = layout.before_format_4 and len(layout.sources) > 1 and source.has_run_times
    if source.has_run_times in (None, "run_time" in nwp.dims) or is_unsure:
        return
    then, now = ("with", "none") if source.has_run_times else ("without", "them")
    warn(
        f"The model was trained on {called(source.name)} {then} run times, and it has {now} now. "
        "Its errors may differ from those that the intervals allow for. Give the NWP as in "
        "training, or train again."
    )


def _at_stations(nwp: xr.Dataset, source: NwpSource, layout: Layout) -> xr.Dataset:
    what = called(source.name)
    what = what[0].upper() + what[1:]
    needed = [rule.name for rule in source.rules]
    if not set(needed) <= set(nwp):
        nwp = with_direction_vectors(nwp)
    absent = [name for name in needed if name not in nwp]
    if absent:
        raise InputError(
            f"{what} lacks {listing(absent)}, which the model was trained with. "
            f"It has: {listing(nwp.data_vars)}."
        )
    if "station" not in nwp.dims or tuple(nwp.indexes["station"]) == layout.stations:
        return nwp
    absent = sorted(set(layout.stations) - set(nwp.indexes["station"]))
    if absent and (len(layout.nwp_sources) == 1 or len(absent) == len(layout.stations)):
        raise InputError(
            f"Unknown station {listing(absent)}: {called(source.name)} has only "
            f"{listing(nwp.indexes['station'])}. Use the same ids in both, or give NWP without a "
            "station for all stations to share."
        )
    return nwp.reindex(station=list(layout.stations))


def _as_in_format_1(sources: Sources, layout: Layout) -> xr.Dataset:
    """A model of format 1 knows one source, and took Open-Meteo's members as variables."""
    nwp, *others = sources.values()
    if others:
        nwp = xr.concat([nwp, *others], "source", join="outer").mean("source")
    if "member" in layout.nwp_variables and "member" not in nwp.dims:  # It was a constant column.
        nwp = nwp.assign(member=next(iter(nwp.values())) * np.nan)
    matches = [_MEMBER_COLUMN.fullmatch(name) for name in layout.nwp_variables]
    columns = [match for match in matches if match]
    if "member" not in nwp.dims or not columns:
        return nwp
    flat = nwp.isel(member=0, drop=True)
    for column in columns:
        prefix, number, suffix = column.groups()
        base = prefix + suffix
        member = int(number)
        name = base if base in nwp else column_names.parse(base).kind
        if name in nwp and member in nwp["member"]:
            flat[column[0]] = nwp[name].sel(member=member, drop=True)
    return flat
