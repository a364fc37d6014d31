"""Puts an archive of forecasts on the stations, issue times and leads of its observations."""

import dataclasses
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from wx_jax import durations
from wx_jax.data import forecasts as labelling
from wx_jax.data.base import steps
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.rules import Rule
from wx_jax.data.capacity import plant_targets
from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions.derived import DecisionPlan, Event
from wx_jax.distributions.distribution import DEFAULT_LEVELS
from wx_jax.durations import DAY
from wx_jax.errors import InputError, listing, warn
from wx_jax.io import forecast_files
from wx_jax.meteo.variables import DIRECTION, SPEED, U
from wx_jax.task import Task
from wx_jax.workflows import decisions

_PROBABILITY = re.compile(r"p_(.+)_above_(.+)")
_RUNWAY = re.compile(r"(?:headwind|crosswind(_gust)?)_(\d+(?:\.\d+)?)")


class Archive(NamedTuple):
    """By variable: the mean, and then each level, on the last axis."""

    issues: Int[np.ndarray, " issue"]
    levels: tuple[float, ...]
    values: dict[str, Float[np.ndarray, "issue lead station mean_and_level"]]


def in_common(table: pd.DataFrame, obs: xr.Dataset, task: Task) -> tuple[pd.DataFrame, xr.Dataset]:
    """The forecasts of the future, and the stations that both have."""
    table = table[table["time"] > table["issue_time"]]
    if task.clusters:
        return table, obs
    given, observed = pd.Index(table["station"].unique()), obs.indexes["station"]
    if not given.isin(observed).any():
        raise InputError(
            f"The forecasts are of {listing(given)}, and the observations of {listing(observed)}. "
            "Use the same ids in both."
        )
    if len(absent := given.difference([*observed, labelling.TOTAL])):
        warn(f"{listing(absent)} has forecasts but no observations, and is not scored.")
    return table[table["station"].isin(observed)], obs.isel(station=observed.isin(given))


def task_of(table: pd.DataFrame, obs: xr.Dataset, task: Task) -> Task:
    """Returns `task` with the targets, the step and the horizon that the archive has."""
    targets = [name for name in table["variable"].unique() if name in obs and obs[name].count()]
    targets = [name for name in targets if name != DIRECTION or U in obs]
    if not targets:
        raise InputError(
            f"The forecasts are of {listing(table['variable'].unique())}, and the observations "
            f"have {listing(obs)}. Give the same --columns as in training."
        )
    own_step, leads = steps.infer_step(obs), table["time"] - table["issue_time"]
    spacings = np.diff(np.unique(table["time"]))
    step = int(np.gcd.reduce([*spacings, *leads[:1]] if leads.nunique() == 1 else spacings))
    step = durations.seconds(task.step, "step") if task.step else max(step, own_step)
    if not task.step and step > own_step:
        longer, own = map(durations.format_duration, (step, own_step))
        warn(
            f"The forecasts are {longer} apart, so each is scored against the {longer} before its "
            f"time. --step={longer} confirms this, and --step={own} scores them against single "
            "reports."
        )
    capacity = task.capacity if plant_targets(map(Rule.suggested, targets)) else None
    if isinstance(capacity, Mapping):
        capacity = {at: size for at, size in capacity.items() if at in obs.indexes["station"]}
    return dataclasses.replace(
        task,
        capacity=capacity,
        targets=targets,
        history=1,
        horizon=int(np.ceil(leads.max() / step)),
        issue_hours=(),
        step=task.step or (None if step == own_step else durations.format_duration(step)),
    )


def padded(obs: xr.Dataset, table: pd.DataFrame) -> xr.Dataset:
    """Returns `obs` with an empty row on either side of the archive, in step with its reports."""
    first = int(steps.epoch_seconds(obs["time"])[0])
    days = (np.array([table["issue_time"].min(), table["time"].max()]) - first) // DAY + [-1, 2]
    return obs.reindex(time=np.union1d(obs["time"].values, (first + DAY * days).astype("M8[s]")))


def on_grid(table: pd.DataFrame, data: Aligned) -> Archive:
    """An issue time between steps counts from the step before it."""
    layout = data.layout
    issue = (table["issue_time"] - data.times[0]) // layout.step
    valid, off = divmod(table["time"] - data.times[0], layout.step)
    if off.any():
        raise InputError(
            f"A forecast is for {durations.format_time(table['time'][off > 0].iloc[0])}, and the "
            f"observations' steps end at times such as {durations.format_time(data.times[-1])}. "
            "Give the --step, --day_zone and --stamps of training, or --model_dir."
        )
    table = table.assign(
        issue=issue,
        lead=valid - issue - 1,
        place=pd.Index(layout.stations).get_indexer(table["station"]),
    )
    table = table[(table["place"] >= 0) & (table["lead"] < layout.horizon)]
    if not data.kept(np.unique(table["issue"])).any():
        raise InputError(
            "No forecast reaches into the next day. Check --issue_zone, or leave --window out."
        )
    issues = np.unique(table["issue"])
    issues = issues[(~np.isnan(data.truth(issues)).all((2, 3)) & data.kept(issues)).any(1)]
    if not len(issues):
        raise InputError(
            "No forecast has an observation yet. Give observations from after "
            f"{durations.format_time(table['time'].min())}."
        )
    levels = sorted(name for name in table if isinstance(name, float) and table[name].count())
    values = {}
    for name, rows in table[table["issue"].isin(issues)].groupby("variable", sort=False):
        shape = len(issues), layout.horizon, len(layout.stations), 1 + len(levels or DEFAULT_LEVELS)
        values[name] = own = np.full(shape, np.nan, np.float32)
        cells = np.searchsorted(issues, rows["issue"]), rows["lead"], rows["place"]
        own[(*cells, slice(1 + len(levels)))] = rows[[forecast_files.MEAN, *levels]]
    return Archive(issues, tuple(levels or DEFAULT_LEVELS), values)


def is_forecast(archive: Archive, name: str) -> np.ndarray:
    """A calm has no direction, and is a forecast all the same."""
    given = ~np.isnan(archive.values[name][..., 0])
    return (
        given | is_forecast(archive, SPEED)
        if name == DIRECTION and SPEED in archive.values
        else given
    )


def plan_of(archive: Archive, layout: Layout) -> DecisionPlan:
    """The probabilities whose names say enough to tell whether they came true, at all stations."""
    events: dict[str, Event] = {}
    runways = {}
    for name in archive.values:
        if not (found := _PROBABILITY.fullmatch(name)):
            continue
        runway = _RUNWAY.fullmatch(found[1])
        asked = decisions.Decisions(
            exceed={found[1]: found[2]},
            runways=[float(runway[2])] if runway else (),
            crosswind_gusts=bool(runway and runway[1]),
        )
        try:
            own = decisions.plan(asked, layout)
        except InputError:
            continue
        events |= own.events
        for one in own.runways:
            stations = ~np.isnan(archive.values[name][..., 0]).all((0, 1))
            runways[one.heading, one.gust] = one._replace(stations=stations)
    return DecisionPlan(events, list(runways.values()))
