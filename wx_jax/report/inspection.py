"""What was understood of the user's files, for the terminal."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax import durations
from wx_jax.arithmetic import ceil_div
from wx_jax.data import canonical, inference
from wx_jax.data.base import steps
from wx_jax.data.base.rules import Rule
from wx_jax.data.nwp import ensembles, nwp_sources, selection
from wx_jax.data.quality import suspects
from wx_jax.data.stages import standardizing
from wx_jax.durations import format_duration, format_time
from wx_jax.errors import counted, listing
from wx_jax.meteo import kinds, units
from wx_jax.meteo.variables import DIRECTION
from wx_jax.report.text import aligned
from wx_jax.task import Task

_MAX_ROWS, _MAX_COLUMNS, _MAX_FACTS = 30, 8, 60


def of_inputs(obs: xr.Dataset | None, nwp: canonical.NwpData | None, task: Task) -> str:
    """Returns the text that `inspect` shows.

    Args:
        obs: The observations as they were read, if any were given.
        nwp: The NWP as it was read, if one was given. Each source gets a section.
        task: Says how the data would be put on steps, as by its `step` and `aggregate`.
    """
    sources = {} if nwp is None else canonical.nwp_sources(nwp)
    inference.check_aggregate(task.aggregate, [*([] if obs is None else [obs]), *sources.values()])
    parts = [] if obs is None else [_observations(obs, task)]
    for name, source in sources.items():
        if isinstance(nwp, xr.Dataset):
            source.encoding = nwp.encoding
        parts.append(_nwp(name, source, task))
    return "\n\n".join(parts)


def _observations(obs: xr.Dataset, task: Task) -> str:
    step, rules = task.step, inference.for_observations(obs, task.aggregate)
    times = steps.epoch_seconds(obs["time"])
    lines = [
        *_origin("Observations", obs),
        f"Span: {format_time(times[0])} to {format_time(times[-1])} UTC",
    ]
    if len(times) == 1:
        return "\n".join([*lines, "", _ranges(obs, rules), "", *_suspects(obs, rules, "range")])
    tick = durations.seconds(step, "step") if step else steps.infer_step(obs)
    phase = steps.infer_phase(obs, tick, bool(step))
    slots, firsts = np.unique(ceil_div(times - phase, tick), return_index=True)
    count = int(slots[-1] - slots[0] + 1)
    lines.append(
        f"Step: {format_duration(tick)} ({'as asked' if step else 'inferred'}), {count} steps"
    )
    gaps = np.diff(slots) - 1
    if gaps.any():
        after = format_time(times[firsts[gaps.argmax() + 1] - 1])
        lines.append(f"Longest stretch with no row: {counted(gaps.max(), 'step')}, after {after}")
    between = int(np.count_nonzero((times - phase) % tick))
    if between:
        lines.append(
            f"Between steps, and counted toward the next: {counted(between, 'report time')}"
        )
    filled = {
        n: np.logical_or.reduceat(obs[n].notnull().values, firsts).sum(0)
        for n in list(obs)[:_MAX_COLUMNS]
    }
    missing = 1 - pd.DataFrame(filled, index=obs.indexes["station"]) / count
    shown = missing.loc[missing.mean(axis=1).nlargest(_MAX_ROWS).index].sort_index()
    title = (
        "Missing" if len(shown) == len(missing) else f"Missing, at the {len(shown)} worst stations"
    )
    if DIRECTION in shown:
        title += " (a calm has no direction)"
    lines += ["", _ranges(obs, rules), "", f"{title}:", aligned(shown.map("{:.1%}".format))]
    return "\n".join([*lines, "", *_suspects(obs, rules, "hindsight")])


def _nwp(name: str, data: xr.Dataset, task: Task) -> str:
    lines = _origin(f"NWP source {name}" if name else "NWP", data)
    if "member" in data.dims:
        ensembles.check_times(data, nwp_sources.called(name))
        labels = data["member"].values.tolist()
        lines.append(f"Members: {len(labels)} ({listing(labels)})")
    if "run_time" in data.dims:
        runs, leads = steps.epoch_seconds(data["run_time"]), steps.epoch_seconds(data["lead"])
        lines.append(
            f"Runs: {len(runs)}, from {format_time(runs[0])} to {format_time(runs[-1])} "
            f"UTC{_pace(runs)}"
        )
        lines.append(
            f"Leads: {format_duration(int(leads[0]))} to "
            f"{format_duration(int(leads[-1]))}{_pace(leads)}"
        )
    else:
        times = steps.epoch_seconds(data["time"])
        lines.append(f"Span: {format_time(times[0])} to {format_time(times[-1])} UTC{_pace(times)}")
        lines.append("Runs: no run_time, so it is taken as known in advance")
    rules = selection.infer_rules(data, task.aggregate)
    return "\n".join([*lines, "", _ranges(data, rules), "", *_suspects(data, rules, "range")])


def contents(data: xr.Dataset) -> str:
    """Returns one sentence with a dataset's sizes and variables."""
    sizes = (f"{dim}s: {data.sizes[dim]}" for dim in canonical.KEYS if dim in data.dims)
    return f"{'; '.join(sizes)}; variables: {listing(data)}."


def _pace(times: np.ndarray) -> str:
    return (
        f", mostly {format_duration(int(pd.Series(np.diff(times)).mode()[0]))} apart"
        if len(times) > 1
        else ""
    )


def _origin(title: str, data: xr.Dataset) -> list[str]:
    ids = data.indexes.get("station")
    located = " with coordinates" if "latitude" in data.coords else ""
    return [
        f"{title}: {listing(data.encoding.get('files', ()), 3)}",
        *_facts("Understood", data.encoding.get("understood", ())),
        *_facts("Assumed", data.encoding.get("assumed") or ["Nothing"]),
        f"Repeated times that disagree: {data.encoding.get('conflicts', 0)}",
        *([f"Source: {data.attrs['source']}"] if "source" in data.attrs else []),
        "Stations: none named, so all share it"
        if ids is None
        else f"Stations: {len(ids)}{located} ({listing(ids)})",
    ]


def _facts(title: str, facts: Sequence[str]) -> list[str]:
    more = [f"And {len(facts) - _MAX_FACTS} more"] if len(facts) > _MAX_FACTS else []
    return [f"{title}:", *(f"  {fact}" for fact in (*facts[:_MAX_FACTS], *more))]


def _ranges(data: xr.Dataset, own_rules: Mapping[str, Rule]) -> str:
    """Each variable as the files have it, and what a model will make of it."""
    rows, remarks = {}, []
    for name, rule in own_rules.items():
        values = pd.Series(data[name].values.ravel())
        unit = data[name].attrs.get("units", rule.assumed_unit)
        rows[name] = {
            "kind": "-" if rule.kind == kinds.OTHER else rule.kind,
            "aggregate": rule.aggregate,
            "unit": unit or "as given",
            "values": values.count(),
            "min": values.min(),
            "mean": np.nan if rule.aggregate == "vector" else values.mean(),
            "max": values.max(),
        }
        kind = kinds.KINDS[rule.kind]
        if unit and kind.unit and units.conversion(unit, kind.units) != (1, 0):
            remarks.append(f"{name} is converted from {unit} to {kind.unit}")
        if rule.accumulated:
            span = format_duration(rule.cycle[0]) if rule.cycle else "its run"
            remarks.append(f"{name} is accumulated over {span}, and becomes an amount per step")
        if rule.running_mean:
            remarks.append(f"{name} is a mean since an earlier lead, and becomes each step's own")
        if rule.gusts_only:
            remarks.append(
                f"{name} is reported only when there is one, at {listing(rule.gusts_only, 4)}. "
                "Where it is absent, the speed stands in"
            )
    return "\n".join([aligned(pd.DataFrame.from_dict(rows, "index"), 2), *remarks])


def _suspects(
    data: xr.Dataset, rules: Mapping[str, Rule], evidence: suspects.Evidence
) -> list[str]:
    standard = standardizing.in_standard_units(data, rules.values())
    _, found = suspects.screen(standard, evidence, rules.values())
    return [f"Suspect: {suspect}" for suspect in found] or ["Suspect values: none"]
