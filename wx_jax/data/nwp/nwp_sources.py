"""The NWP's sources: which variables each gives to a model, and finding them again later."""

import dataclasses
import re
from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from jaxtyping import Bool, Int

from wx_jax.data import inference
from wx_jax.data.base import runs, steps
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.rules import NwpSource, Rule
from wx_jax.data.nwp import ensembles, periods, totals
from wx_jax.durations import HOUR
from wx_jax.errors import InputError, listing, warn
from wx_jax.meteo import column_names, kinds, variables, wind
from wx_jax.meteo.kinds import KINDS
from wx_jax.meteo.variables import DIRECTION, PUBLICATION_DELAY, SPEED
from wx_jax.task import Task, delay_of

Sources = Mapping[str, xr.Dataset]  # Canonical NWP by the source's name.

_DIRECTION_WORD = re.compile(r"(?i)direction|bearing|azimuth|w?dir|wd")
_MEMBER_COLUMN = re.compile(r"(.*)_member(\d+)(.*)")


def called(source: str) -> str:
    """Returns a source's name for a message."""
    return f"the NWP source {source}" if source else "the NWP"


def delay(task: Task, source: str, nwp: xr.Dataset) -> int:
    """Returns a source's delay in seconds: the task's, or else the longest that its data has."""
    hours = nwp[PUBLICATION_DELAY].max().item() if PUBLICATION_DELAY in nwp else np.nan
    return delay_of(task, source, round(hours * HOUR) if hours >= 0 else None)


def runs_with_values(nwp: xr.Dataset) -> Bool[np.ndarray, " run"]:
    """Marks the runs of one source that are not all empty."""
    found = np.zeros(nwp.sizes["run_time"], bool)
    for array in nwp.drop_vars(PUBLICATION_DELAY, errors="ignore").values():
        found |= array.notnull().any(array.dims[1:]).values
    return found


def infer_rules(nwp: xr.Dataset, aggregate: Mapping[str, str]) -> dict[str, Rule]:
    """Returns the rule of each variable of one source, with the totals among them marked."""
    return {
        name: totals.recognised(nwp[name], rule, keep_aggregate=name in aggregate)
        for name, rule in inference.infer(nwp, aggregate).items()
    }


def plan(
    sources: Sources, targets: Sequence[Rule], aggregate: Mapping[str, str]
) -> tuple[tuple[NwpSource, ...], tuple[str, ...]]:
    """Decides what a model reads of the NWP.

    Args:
        sources: The NWP.
        targets: The rules of the observed targets.
        aggregate: The user's choices of aggregation.

    Returns:
        Each source's rules, and the names of the columns that the model sees.
    """
    planned = tuple(_plan_source(name, nwp, targets, aggregate) for name, nwp in sources.items())
    if len(planned) == 1:
        return planned, tuple(
            runs.column_name(v, "", s) for v, s in runs.stored_columns(planned[0])
        )
    means = [rule.column for source in planned for rule in source.rules]
    of_sources = [
        runs.column_name(variable, source.name, statistic)
        for source in planned
        for variable, statistic in runs.stored_columns(source)
        if statistic or means.count(variable) > 1
    ]
    return planned, (*variables.ordered(means), *of_sources)


def matched(sources: Sources, layout: Layout) -> dict[str, xr.Dataset | None]:
    """Returns the NWP of each of the layout's sources at its stations, or None if absent."""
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
    if unused := sorted(set(sources) - set(wanted)):
        warn(f"The model was not trained with the NWP source {listing(unused)}, which is not used.")
    found: dict[str, xr.Dataset | None] = dict.fromkeys(wanted)
    for source in layout.nwp_sources:
        if source.name in sources:
            found[source.name] = _at_stations(sources[source.name], source, layout)
            _compare_run_times(sources[source.name], source, layout)
        else:
            warn(f"The NWP source {source.name} is absent. The forecast uses the other sources.")
    return found


def last_lead(source: NwpSource, nwp: xr.Dataset, layout: Layout) -> Int[np.ndarray, " 1"]:
    """Returns the `SourceRuns.last_lead` of `nwp`, which is given for a model's `source`."""
    if layout.before_format_4 or (source.has_run_times and "run_time" in nwp.dims):
        return runs.ANY_LEAD
    return np.array([layout.horizon], np.int32)


def standardized(nwp: xr.Dataset, own_rules: Sequence[Rule], quality_control: bool) -> xr.Dataset:
    """Returns one source in its kinds' units, with totals turned into each period's amount."""
    nwp = nwp.copy()
    axis = "lead" if "lead" in nwp.dims else "time"
    times = steps.epoch_seconds(nwp[axis])
    for rule in own_rules:
        given = nwp[rule.name]
        array = inference.in_standard_unit(totals.with_unit(given, rule), rule, quality_control)
        array = totals.undone(array, rule, states_unit="units" in given.attrs)
        if inference.is_energy(array, rule):
            present = array.notnull().any([dim for dim in array.dims if dim != axis]).values
            seconds = np.full(len(times), np.nan, np.float32)
            seconds[present] = periods.lengths(times[present], alone=int(times[-1]))
            described = array.attrs | {"units": KINDS[rule.kind].unit}
            array = (array / xr.Variable(axis, seconds)).assign_attrs(described)
        nwp[rule.name] = array
    return nwp


def _with_direction_vectors(nwp: xr.Dataset) -> xr.Dataset:
    """Each further direction, such as that at hub height, as the u and v of a unit wind."""
    vectors: dict[str, tuple[object, np.ndarray]] = {}
    for name in nwp:
        if name != DIRECTION and column_names.is_direction(name):
            angles = nwp[name].values
            u, v = wind.components(np.ones_like(angles), angles)
            stem = _DIRECTION_WORD.sub("unit", str(name))
            vectors |= {f"{stem} east": (nwp[name].dims, u), f"{stem} north": (nwp[name].dims, v)}
    return nwp.assign(
        {name: v for name, v in vectors.items() if not column_names.is_direction(name)}
    )


def _plan_source(
    name: str, nwp: xr.Dataset, targets: Sequence[Rule], aggregate: Mapping[str, str]
) -> NwpSource:
    nwp = nwp.drop_vars(PUBLICATION_DELAY, errors="ignore")
    has_more = any(not column_names.is_direction(name) for name in nwp)
    nwp = _with_direction_vectors(nwp) if has_more else nwp
    usable = [str(n) for n in nwp if not column_names.is_direction(n) and nwp[n].notnull().any()]
    if not usable:
        raise InputError(
            f"There is no usable variable in {called(name)}: it has {listing(nwp)}, and needs "
            "values of something other than a direction. See wx-jax inspect, or leave it out."
        )
    ensembles.check_times(nwp, called(name))
    found = infer_rules(nwp[usable], aggregate)
    for target in targets:
        alike = [rule for rule in found.values() if rule.kind == target.kind != kinds.OTHER]
        alike = [
            rule for rule in alike if rule.aggregate == target.aggregate and not rule.forecasts
        ]
        if target.name not in found and len(alike) == 1:
            found[alike[0].name] = dataclasses.replace(alike[0], forecasts=target.name)
    by_column = {rule.column: rule for rule in found.values()}
    target_names = {target.name for target in targets}
    planned = []
    for column in variables.ordered(by_column):
        rule = by_column[column]
        # For a target that it lacks, such as power, the wind or the sun says most.
        drives = column_names.parse(column).kind == SPEED or rule.kind == kinds.IRRADIANCE
        in_full = column in target_names or (drives and not target_names <= set(by_column))
        statistics = ensembles.statistics_of(
            ensembles.members_with_values(nwp[rule.name]), in_full, KINDS[rule.kind].often_zero
        )
        planned.append(dataclasses.replace(rule, statistics=statistics))
    return NwpSource(name, tuple(planned), has_run_times="run_time" in nwp.dims)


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
    nwp = nwp if set(needed) <= set(nwp) else _with_direction_vectors(nwp)
    if absent := [name for name in needed if name not in nwp]:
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
    columns = list(filter(None, map(_MEMBER_COLUMN.fullmatch, layout.nwp_variables)))
    if "member" not in nwp.dims or not columns:
        return nwp
    flat = nwp.isel(member=0, drop=True)
    for column in columns:
        base, member = column[1] + column[3], int(column[2])
        name = base if base in nwp else column_names.parse(base).kind
        if name in nwp and member in nwp["member"]:
            flat[column[0]] = nwp[name].sel(member=member, drop=True)
    return flat
