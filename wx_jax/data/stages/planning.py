"""Before training: what the arrays will hold, and on which times."""

import dataclasses
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Int

from wx_jax import durations
from wx_jax.data import capacity, inference
from wx_jax.data.base import resolution, station_tables, steps, timetable
from wx_jax.data.base.layout import MIN_LOOKAHEAD, MIN_SUBDAILY_LOOKAHEAD, Layout
from wx_jax.data.base.rules import Rule
from wx_jax.data.base.timetable import Timetable
from wx_jax.data.nwp import selection
from wx_jax.data.quality import plausibility
from wx_jax.data.stages.feeds import Feeds
from wx_jax.errors import InputError, listing, unknown, warn
from wx_jax.meteo import column_names, variables
from wx_jax.meteo.variables import DIRECTION, SPEED, U, V
from wx_jax.task import Task, check_delays

# A report this share of a step late, and at most this many seconds, is from a drifting clock.
_DRIFT_SHARE, _DRIFT_SECONDS = 0.02, 60
_MANY_REPORTS = 0.05
_SUSPICIOUS_SPEED_RATIO = 1.8


class Axes(NamedTuple):
    """What the data is aligned to. Times are seconds since 1970, in UTC."""

    layout: Layout
    times: Int[np.ndarray, " time"]
    timetable: Timetable


def axes(task: Task, feeds: Feeds, issue_times: Int[np.ndarray, " issue"] | None = None) -> Axes:
    """Works out the axes, and warns of data that looks misread.

    Args:
        task: What to forecast, and on which step.
        feeds: All of the data.
        issue_times: Those of forecasts that were issued, in place of the task's.
    """
    layout = _layout(task, feeds)
    capacity.check(task.capacity, layout, new_stations=False)
    series_count = len(layout.sites.ids) * len(layout.variables)
    times = steps.grid(feeds.obs, layout.step, layout.phase, series_count)
    _warn_of_drift(feeds.obs, layout)
    for nwp in feeds.sources.values():
        _compare_speeds(feeds.obs, nwp)
    if issue_times is not None:
        return Axes(layout, times, timetable.of_archive(task, layout, times, issue_times))
    horizon = timetable.horizon_for_window(task, layout, int(times[0]))
    layout = dataclasses.replace(layout, horizon=horizon)
    return Axes(layout, times, timetable.of(task, layout, times))


def of_region(task: Task, settled: Axes, obs: xr.Dataset) -> Axes:
    """Returns the axes that were settled for all regions, at the stations of one.

    Args:
        task: What to forecast.
        settled: The variables, their rules, the step and the times.
        obs: The region's canonical observations.
    """
    layout = placed(settled.layout, station_tables.of(obs))
    found = inference.for_observations(obs, task.aggregate)
    rules = tuple(
        dataclasses.replace(rule, gusts_only=found.get(rule.name, Rule(rule.name)).gusts_only)
        for rule in layout.rules
    )
    return settled._replace(layout=dataclasses.replace(layout, rules=rules))


def placed(layout: Layout, places: pd.DataFrame) -> Layout:
    """Returns `layout` at other stations, as `station_tables.of` lists them. It has no clusters."""

    def if_complete(name: str) -> tuple[float, ...]:
        return () if places[name].hasnans else tuple(places[name].tolist())

    heights = [None if np.isnan(height) else height for height in places["elevation"].tolist()]
    moved = dataclasses.replace(
        layout,
        stations=tuple(places.index),
        latitude=if_complete("latitude"),
        longitude=if_complete("longitude"),
        elevation=tuple(heights) if places["elevation"].count() else (),
        origin=None,
    )
    if layout.sites.parts == 1:
        return moved
    origin = dataclasses.replace(moved.sites, parts=layout.sites.parts)
    return dataclasses.replace(moved, origin=origin)


def _layout(task: Task, feeds: Feeds) -> Layout:
    obs, sources = feeds.obs, feeds.sources
    present = [str(name) for name in obs.data_vars if obs[name].count()]
    wanted = _wanted(task, obs, present)
    targets = set(wanted)
    if DIRECTION in wanted:
        targets = (targets - {DIRECTION}) | {U, V}
    inference.check_aggregate(task.aggregate, (obs, *sources.values()))
    check_delays(task, sources)

    rules = inference.for_observations(obs, task.aggregate)
    target_rules = [rules[name] for name in variables.ordered(targets)]
    for name in capacity.plant_targets(target_rules):  # Then a capacity is a limit, and no input.
        rules[name] = capacity.with_likely_unit(rules[name], obs)
        present = [
            column
            for column in present
            if column in targets or not column_names.is_capacity(column)
        ]
    # No angle is an input as a number, since 359 lies beside 0.
    inputs = variables.ordered(name for name in present if not column_names.is_direction(name))
    planned_sources, nwp_variables = selection.plan(sources, target_rules, task.aggregate)

    report_step = steps.infer_step(obs)
    step = durations.seconds(task.step, "step") if task.step else report_step
    window_zone = task.issue_zone if task.window else None
    day_zone = task.day_zone or window_zone
    layout = Layout(
        step=step,
        phase=steps.phase_of(task.step, day_zone, obs, step),
        history=durations.steps(task.history, step, "history"),
        horizon=durations.steps(task.horizon, step, "horizon"),
        stations=(),
        variables=inputs,
        targets=variables.ordered(targets),
        nwp_variables=nwp_variables,
        with_direction=DIRECTION in wanted,
        rules=tuple(rules[name] for name in inputs),
        sources=planned_sources,
        min_lookahead=MIN_SUBDAILY_LOOKAHEAD if step < durations.DAY else MIN_LOOKAHEAD,
    )
    layout = placed(layout, station_tables.of(obs))
    if task.clusters:
        layout = dataclasses.replace(layout, elevation=())
    return resolution.coarsened(layout, task.clusters, report_step)


def _wanted(task: Task, obs: xr.Dataset, present: list[str]) -> list[str]:
    """The task's targets, or else the wind. `present` are the variables that have values."""
    wanted = list(task.targets)
    if not wanted and SPEED in present:
        wanted = [name for name in (SPEED, DIRECTION) if name in present]
    if not wanted:
        raise InputError(
            f"No wind_speed to forecast. {plausibility.likely_wind(obs)} Or choose --targets from: "
            f"{listing(present)}."
        )
    for name in wanted:
        if name in obs and name not in present:
            raise InputError(f"The target {name} has no values in the observations.")
        if name not in present:
            raise unknown("target", name, present)
        if name != DIRECTION and column_names.is_direction(name):
            raise InputError(f"To forecast {name}, read it as --columns={name}={DIRECTION}.")
    if DIRECTION in wanted and U not in present:
        raise InputError("wind_direction is forecast as a vector, so it needs wind_speed too.")
    return wanted


def _warn_of_drift(obs: xr.Dataset, layout: Layout) -> None:
    lateness = (steps.epoch_seconds(obs["time"]) - layout.phase) % layout.step
    drifted = (lateness > 0) & (lateness < min(_DRIFT_SHARE * layout.step, _DRIFT_SECONDS))
    if drifted.mean() > _MANY_REPORTS:
        warn(
            f"{drifted.mean():.0%} of the report times lie seconds after a step, and so count "
            "toward the next one. If the logger's clock only drifts, round the times first."
        )


def _compare_speeds(obs: xr.Dataset, nwp: xr.Dataset) -> None:
    """A site can halve or double the NWP's wind, but so does a unit that nobody stated."""
    if not all(SPEED in data and data[SPEED].count() for data in (obs, nwp)):
        return
    seen, forecast = float(obs[SPEED].mean()), float(nwp[SPEED].mean())
    if max(seen, forecast) > _SUSPICIOUS_SPEED_RATIO * min(seen, forecast):
        warn(
            f"wind_speed averages {seen:.1f} m/s in the observations and {forecast:.1f} in the "
            "NWP. If a unit is the cause, state it with --columns or --nwp_columns."
        )
