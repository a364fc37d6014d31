"""Aligns the data of live forecasts, as it was known at their issue times."""

import time
from collections.abc import Sequence

import numpy as np
import xarray as xr
from jaxtyping import Int

from wx_jax.data import alignment, canonical, capacity
from wx_jax.data.base import steps, timetable
from wx_jax.data.base.layout import Layout
from wx_jax.data.live import issue_times, shortfalls
from wx_jax.data.live.issue_times import RECENT_REPORTS, way_out
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.stages.feeds import Feeds, as_trained, without_outages
from wx_jax.data.stages.planning import Axes
from wx_jax.durations import HOUR, format_time
from wx_jax.errors import InputError, listing, warn
from wx_jax.meteo.variables import U
from wx_jax.task import Task

_CLOCK_TOLERANCE = 300  # Seconds.


def for_forecast(
    task: Task,
    layout: Layout,
    obs: canonical.TableOrDataset | None,
    nwp: canonical.NwpData | None,
    asked: Sequence[int],
    skip_unknown_stations: bool,
) -> tuple[Aligned, Int[np.ndarray, " issue"]]:
    """Aligns the data of some forecasts, and warns of whatever is stale or missing in it.

    Args:
        task: The model's task.
        layout: The model's layout.
        obs: Observations, or None to do without. Those after the last issue time are dropped.
        nwp: NWP, if the model reads it.
        asked: One of `issue_times.in_passes`. With none, it is the newest that the data allows.
        skip_unknown_stations: Whether to drop stations that the model lacks, or to refuse them.

    Returns:
        The data as it was known at the last issue time, and each issue time's row in it.
    """
    if obs is not None:
        obs = as_trained(canonical.observations(obs), layout)
        obs = _known_stations(obs, layout, skip_unknown_stations)
        if not asked:
            obs = _up_to_now(obs, layout)
    sources = _sources(layout, nwp)
    reports = None if obs is None else _report_times(obs, layout)
    asked = asked or [issue_times.newest(task, layout, reports, sources)]
    issue_steps = timetable.step_before(layout, np.array(asked))
    # The same length every day, so a forecast finds its programs in the cache.
    first = int(issue_steps[0]) - layout.reach * layout.step
    times = np.arange(first, issue_steps[-1] + layout.horizon * layout.step + 1, layout.step)
    rows = np.searchsorted(times, issue_steps)
    due = timetable.of(task, layout, times, issue_times.lateness(task, layout, asked[0]))
    shortfalls.check_window(layout, due, rows)
    recent = xr.Dataset()
    if obs is not None and reports is not None:
        for issue_step in issue_steps.tolist():
            shortfalls.check_history(layout, issue_step, reports)
        recent = _recent(task, obs, first - layout.step, int(issue_steps[-1]))
    with_capacities: tuple[xr.Dataset, ...] = ()
    if not layout.before_format_4:
        with_capacities = tuple(feed for feed in (obs, *sources.values()) if feed is not None)
    feeds = Feeds(recent, sources, with_capacities)
    data = alignment.align(task, Axes(layout, times, due), feeds).joined
    if data.capacity is not None:
        capacity.warn_if_exceeded(layout, data.obs[rows], data.capacity[rows])
    for row in rows.tolist():
        if obs is not None:
            shortfalls.check_observations(data, row)
        if sources:
            shortfalls.check_nwp(task, data, row, sources)
    return data, rows


def whole(
    task: Task, layout: Layout, obs: canonical.TableOrDataset, nwp: canonical.NwpData | None
) -> Aligned:
    """Aligns all of some data as a trained model reads it, with no check of any one issue time.

    Args:
        task: The model's task.
        layout: The model's layout.
        obs: Observations, whose span sets the times.
        nwp: NWP, if the model reads it.
    """
    obs = as_trained(canonical.observations(obs), layout)
    obs = _known_stations(obs, layout, skip_unknown=False)
    _report_times(obs, layout)
    series_count = len(layout.sites.ids) * len(layout.variables)
    times = steps.grid(obs, layout.step, layout.phase, series_count)
    feeds = Feeds(without_outages(obs, task.outages), _sources(layout, nwp), with_capacities=())
    axes = Axes(layout, times, timetable.of(task, layout, times))
    return alignment.align(task, axes, feeds).joined


def _up_to_now(obs: xr.Dataset, layout: Layout) -> xr.Dataset:
    """A report that is dated ahead of the clock must not set the issue time.

    A period that has begun is dated at its end, which may be yet to come.
    """
    times = steps.epoch_seconds(obs["time"])
    now = time.time()
    recent_times = times[times <= now][-RECENT_REPORTS:]
    period = steps.commonest_interval(recent_times) or layout.step
    is_ahead = times > now + max(period, _CLOCK_TOLERANCE)
    reported = obs.isel(time=is_ahead).to_dataarray().notnull().any("variable")
    if is_ahead.all() or not reported.any():  # Data wholly of the future is someone's trial.
        return obs
    stations = obs["station"].values[reported.any("time").values]
    first = times[is_ahead][reported.any("station").values][0]
    warn(
        f"Reports of {listing(stations)} are dated ahead of the clock, from {format_time(first)} "
        f"UTC, which is {(first - now) / HOUR:.1f} hours from now. They are left out. Check the "
        "logger's clock and --timezone."
    )
    return obs.isel(time=~is_ahead)


def _recent(task: Task, obs: xr.Dataset, after: int, last: int) -> xr.Dataset:
    if task.outages and task.outages not in obs:
        warn(
            f"The observations have no {task.outages} column, which marked outages in "
            "training, so reports during an outage are used like any others."
        )
    times = steps.epoch_seconds(obs["time"])
    return without_outages(obs.isel(time=(times > after) & (times <= last)), task.outages)


def _sources(layout: Layout, nwp: canonical.NwpData | None) -> dict[str, xr.Dataset]:
    """The NWP that the model reads. A station that has left it gets gaps."""
    if not layout.nwp_variables:
        return {}
    if nwp is None:
        raise InputError("The model was trained with NWP, so it needs NWP. Give --nwp.")
    ids = list(layout.sites.ids)
    given = canonical.nwp_sources(nwp)
    placed = [source.indexes["station"] for source in given.values() if "station" in source.dims]
    has_shared_source = len(placed) < len(given)
    serves_a_station = has_shared_source or any(stations.isin(ids).any() for stations in placed)
    found = {}
    for name, source in given.items():
        if "station" in source.dims and serves_a_station:
            source = source.reindex(station=ids, copy=False)
        found[name] = as_trained(source, layout)
    return found


def _report_times(obs: xr.Dataset, layout: Layout) -> Int[np.ndarray, " report"]:
    """The times at which some station has some target."""
    if layout.with_direction and U not in obs:
        raise InputError(
            "The model forecasts wind_direction, so the observations need both wind_speed and "
            "wind_direction. Give the same --columns as in training."
        )
    targets = [obs[name].notnull().values.any(1) for name in layout.targets if name in obs]
    if not np.any(targets):
        raise InputError(
            f"The observations have none of {listing(layout.targets)}.{way_out(layout)}"
        )
    return steps.epoch_seconds(obs["time"])[np.any(targets, axis=0)]


def _known_stations(obs: xr.Dataset, layout: Layout, skip_unknown: bool) -> xr.Dataset:
    given = obs.indexes["station"]
    known = given.isin(layout.sites.ids)
    if not known.all() and not (skip_unknown and known.any()):
        raise InputError(
            f"Unknown station {listing(given[~known])}: the model has {listing(layout.sites.ids)}. "
            "Correct the id, train again with it, or pass --new_stations or "
            "--skip_unknown_stations."
        )
    return obs.isel(station=known)
