"""Aligns the data of live forecasts, as it was known at their issue times."""

import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Int

from wx_jax.data import alignment, canonical, capacity
from wx_jax.data.base import steps, timetable
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.obs_delay import Arrival, ObsDelay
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


class Request(NamedTuple):
    """The arguments of `Forecaster.forecast` that say what is forecast from."""

    obs: canonical.TableOrDataset | None
    nwp: canonical.NwpData | None
    issue_times: Sequence[int] = ()  # With none, the newest that the data allows.
    skip_unknown_stations: bool = False
    new_stations: bool = False
    live_obs: bool = True  # If False, the observations only show the model its errors.
    # Where the stations are one region of many, what the others have counts too.
    reports: Int[np.ndarray, " report"] | None = None  # As `report_times` gives them, of all.
    others_have_nwp: bool = False  # Then it is no error if these stations have none.

    @property
    def has_obs(self) -> bool:
        return self.obs is not None or self.reports is not None


class Known(NamedTuple):
    """What some forecasts are made from."""

    data: Aligned  # As it was known at the last issue time.
    rows: Int[np.ndarray, " issue"]
    delay: ObsDelay


def for_forecast(task: Task, layout: Layout, request: Request, errors_reach: int = 0) -> Known:
    """Aligns the data of some forecasts, and warns of whatever is stale or missing in it.

    Args:
        task: The model's task.
        layout: The model's layout.
        request: Its issue times are one of `issue_times.in_passes`. Observations after the last
            are dropped.
        errors_reach: The steps before the newest observation that the model learns its errors
            from. If there are any, it has a use for observations that end before its history.
    """
    asked, reports = request.issue_times, request.reports
    obs = None if request.obs is None else _observations(layout, request)
    sources = _sources(layout, request.nwp)
    if reports is None and obs is not None:
        reports = _report_times(obs, layout)
    live_reports = reports if request.live_obs else None
    asked = asked or [issue_times.newest(task, layout, live_reports, sources)]
    issue_steps = timetable.step_before(layout, np.array(asked))
    first = _first_time(layout, int(issue_steps[0]), reports, errors_reach)
    times = np.arange(first, issue_steps[-1] + layout.horizon * layout.step + 1, layout.step)
    rows = np.searchsorted(times, issue_steps)
    due = timetable.of(task, layout, times, issue_times.lateness(task, layout, asked[0]))
    shortfalls.check_window(layout, due, rows)
    recent, delay = xr.Dataset(), ObsDelay(Arrival.NEVER)
    if request.has_obs:
        delay = _delay(layout, issue_steps.tolist(), live_reports, bool(errors_reach and sources))
    if obs is not None:
        recent = _recent(task, obs, first - layout.step, int(issue_steps[-1]))
    with_capacities: tuple[xr.Dataset, ...] = ()
    if not layout.before_format_4:
        with_capacities = tuple(feed for feed in (obs, *sources.values()) if feed is not None)
    feeds = Feeds(recent, sources, with_capacities)
    data = alignment.align(task, Axes(layout, times, due), feeds).joined
    if data.capacity is not None:
        capacity.warn_if_exceeded(layout, data.obs[rows], data.capacity[rows])
    for row in rows.tolist():
        if delay.arrives:
            shortfalls.check_observations(data, row)
        if sources and not request.others_have_nwp:
            shortfalls.check_covered(data, row)
        if sources:
            shortfalls.check_nwp(task, data, row, sources)
    return Known(data, rows, delay)


def report_times(layout: Layout, request: Request) -> Int[np.ndarray, " report"]:
    """Returns the times at which some station has some target, or raises InputError."""
    return _report_times(_observations(layout, request), layout)


def _observations(layout: Layout, request: Request) -> xr.Dataset:
    assert request.obs is not None
    obs = as_trained(canonical.observations(request.obs), layout)
    obs = _known_stations(obs, layout, request.skip_unknown_stations)
    return obs if request.issue_times else _up_to_now(obs, layout)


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


def _first_time(
    layout: Layout, issue_step: int, reports: Int[np.ndarray, " report"] | None, errors_reach: int
) -> int:
    """As far back every day, so that a forecast finds its programs in the cache."""
    if reports is None or not errors_reach:
        return issue_step - layout.reach * layout.step
    reach = max(layout.reach, errors_reach)
    age = (issue_step - int(reports[reports <= issue_step].max(initial=0))) // layout.step
    days = 1 + min(age, 2 * errors_reach) // layout.day
    return issue_step - (reach + days * layout.day) * layout.step


def _delay(
    layout: Layout,
    issue_steps: list[int],
    live_reports: Int[np.ndarray, " report"] | None,
    may_be_stale: bool,
) -> ObsDelay:
    """How the observations that were given arrive. It refuses those that are of no use."""
    if live_reports is None:
        return ObsDelay(Arrival.TOO_LATE)
    earlier = live_reports[live_reports <= issue_steps[0]]
    are_stale = all(shortfalls.is_stale(layout, at, live_reports) for at in issue_steps)
    if may_be_stale and are_stale and len(earlier):
        warn(
            f"The observations end at {format_time(earlier[-1])}, so this forecast is from the "
            "NWP alone, and they only show it its errors. If that is meant, give --nolive_obs."
        )
        return ObsDelay(Arrival.TOO_LATE)
    for issue_step in issue_steps:
        shortfalls.check_history(layout, issue_step, live_reports)
    return ObsDelay(Arrival.LIVE)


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
    return obs.isel(station=known_among(obs.indexes["station"], layout, skip_unknown))


def known_among(given: pd.Index, layout: Layout, skip_unknown: bool) -> Bool[np.ndarray, " given"]:
    """Marks the observed stations that a model knows, or raises InputError for the others."""
    known = given.isin(layout.sites.ids)
    if not known.all() and not (skip_unknown and known.any()):
        or_skip = " or --skip_unknown_stations" if known.any() else ""
        raise InputError(
            f"Unknown station {listing(given[~known])}: the model has {listing(layout.sites.ids)}. "
            f"Correct the id, train again with it, or pass --new_stations{or_skip}."
        )
    return known
