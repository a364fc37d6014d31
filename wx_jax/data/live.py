"""The data of live forecasts, and the checks on what is known by each issue time."""

import time
from collections.abc import Sequence

import numpy as np
import xarray as xr
from jaxtyping import Int

from wx_jax import durations
from wx_jax.data import alignment, canonical, inference, issue_times
from wx_jax.data.base import steps, timetable
from wx_jax.data.base.layout import Layout
from wx_jax.data.issue_times import RECENT_REPORTS, RECENT_RUNS, way_out
from wx_jax.data.nwp import nwp_sources
from wx_jax.data.panel import windows
from wx_jax.data.panel.aligned import Aligned
from wx_jax.durations import DAY, HOUR, format_time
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
        obs = alignment.as_trained(canonical.observations(obs), layout)
        obs = _known_stations(obs, layout, skip_unknown_stations)
        obs = obs if asked else _up_to_now(obs, layout)
    sources = _sources(layout, nwp)
    reports = None if obs is None else _report_times(obs, layout)
    asked = asked or [issue_times.newest(task, layout, reports, sources)]
    issue_steps = timetable.step_before(layout, np.array(asked))
    # The same length every day, so a forecast finds its programs in the cache.
    first = int(issue_steps[0]) - layout.reach * layout.step
    times = np.arange(first, issue_steps[-1] + layout.horizon * layout.step + 1, layout.step)
    rows = np.searchsorted(times, issue_steps)
    due = timetable.of(task, layout, times, issue_times.lateness(task, layout, asked[0]))
    _check_window(layout, due, rows)
    recent = xr.Dataset()
    if obs is not None and reports is not None:
        for issue_step in issue_steps.tolist():
            _check_history(layout, issue_step, reports)
        recent = _recent(task, obs, first - layout.step, int(issue_steps[-1]))
    data = alignment.align(task, layout, recent, sources, times, due)
    feeds = [] if layout.before_format_4 else [*([] if obs is None else [obs]), *sources.values()]
    data = alignment.with_capacity(data, task, feeds, checked=rows)
    for row in rows.tolist():
        if obs is not None:
            _check_observations(data, row)
        if sources:
            _check_nwp(task, data, row, sources)
    return data, rows


def _up_to_now(obs: xr.Dataset, layout: Layout) -> xr.Dataset:
    """A report that is dated ahead of the clock must not set the issue time.

    A period that has begun is dated at its end, which may be yet to come.
    """
    times, now = steps.epoch_seconds(obs["time"]), time.time()
    period = steps.commonest_interval(times[times <= now][-RECENT_REPORTS:]) or layout.step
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
    return inference.without_outages(obs.isel(time=(times > after) & (times <= last)), task.outages)


def _check_window(
    layout: Layout, due: timetable.Timetable, rows: Int[np.ndarray, " issue"]
) -> None:
    row = rows[due.last_lead[rows].argmax()]
    if due.last_lead[row] > layout.horizon:
        needed, horizon = (
            durations.format_duration(int(leads) * layout.step)
            for leads in (due.last_lead[row], layout.horizon)
        )
        raise InputError(
            f"The next day ends {needed} after {format_time(due.issued[row])} UTC, and the model "
            f"reaches {horizon}. Train it with --window=next_day, and these --issue_hours."
        )


def _sources(layout: Layout, nwp: canonical.NwpData | None) -> dict[str, xr.Dataset]:
    """The NWP that the model reads. A station that has left it gets gaps."""
    if not layout.nwp_variables:
        return {}
    if nwp is None:
        raise InputError("The model was trained with NWP, so it needs NWP. Give --nwp.")
    found, ids = {}, list(layout.sites.ids)
    given = canonical.nwp_sources(nwp)
    placed = [source.indexes["station"] for source in given.values() if "station" in source.dims]
    has_some = len(placed) < len(given) or any(own.isin(ids).any() for own in placed)
    for name, source in given.items():
        if "station" in source.dims and has_some:
            source = source.reindex(station=ids, copy=False)
        found[name] = alignment.as_trained(source, layout)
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


def _check_nwp(task: Task, data: Aligned, row: int, sources: nwp_sources.Sources) -> None:
    layout, issue_time = data.layout, int(data.timetable.issued[row])
    leads = 1 + np.flatnonzero(data.kept(np.array([row])))
    rows = data.nwp_row[row] + leads
    known = ~np.isnan(data.nwp(rows))
    several = len(layout.sources) > 1
    # With several sources, one may be the only one that has a target.
    if not (known.any((1, 2)) if several else data.nwp_covers[rows]).all():
        raise windows.not_covered(data, row, "this issue time")
    for name, nwp in sources.items():
        if "run_time" in nwp.dims:
            due = issue_time - nwp_sources.delay(
                task, name if several else layout.nwp_sources[0].name, nwp
            )
            _warn_if_late(nwp, due, name if several else "")
    means = {rule.column for source in layout.nwp_sources for rule in source.rules}
    gaps = ~known.all(0) & np.isin(layout.nwp_variables, list(means))
    names, stations = np.array(layout.nwp_variables), np.array(layout.stations)
    if (absent := ~known.any((0, 2))).any():
        warn(
            f"The NWP has nothing for station {listing(stations[absent])}. Its forecast is only "
            "its usual weather. Give NWP that covers this station."
        )
    gaps[absent] = False
    if gaps.any():
        warn(
            f"The NWP has gaps in the horizon, in {listing(names[gaps.any(0)])} at "
            f"{listing(stations[gaps.any(1)])}. Its training mean stands in."
        )
    for source, stored in zip(layout.sources, data.runs.sources if data.runs else (), strict=False):
        given = sources.get(source.name) if several else next(iter(sources.values()))
        if given is None:
            continue
        run, step, found = stored.locate(np.array(row), leads, 0)
        if several and (~found | np.isnan(stored.values[run, step]).all((1, 2))).all():
            warn(
                f"The NWP source {source.name} has nothing for the horizon. The forecast uses the "
                "other sources."
            )
        if "member" not in given.dims and any(rule.statistics for rule in source.rules):
            warn(
                f"The model was trained with the members of {nwp_sources.called(source.name)}, and "
                "got a single forecast. Its usual spread stands in."
            )


def _warn_if_late(nwp: xr.Dataset, due: int, source: str) -> None:
    """Runs are expected at the longest recent interval between them, or alone a day apart.

    A run without values has not come.
    """
    run_times = steps.epoch_seconds(nwp["run_time"])
    recent = np.flatnonzero(run_times <= due)[-RECENT_RUNS:]
    arrived = np.flatnonzero(nwp_sources.runs_with_values(nwp.isel(run_time=recent)))
    if not len(arrived):
        return
    run_times = run_times[recent]
    newest = run_times[arrived[-1]]
    expected = newest + max(np.diff(run_times), default=DAY)
    following = min([expected, *run_times[run_times > newest]])
    if following <= due:
        whose = f"{source}'s" if source else "The"
        warn(
            f"{whose} NWP run of {format_time(following)} is late. That of {format_time(newest)} "
            "stands in."
        )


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


def _check_history(layout: Layout, issue_time: int, reports: Int[np.ndarray, " report"]) -> None:
    oldest = issue_time - (layout.history - 1) * layout.step
    if reports[0] > oldest:
        raise InputError(
            f"Too little history: a forecast issued at {format_time(issue_time)} needs "
            f"observations from {format_time(oldest)}, and they begin at "
            f"{format_time(reports[0])}.{way_out(layout)}"
        )
    if not ((reports > oldest - layout.step) & (reports <= issue_time)).any():
        raise InputError(
            f"The observations are too stale: there is none in the {layout.history} steps up to "
            f"{format_time(issue_time)}. Give newer ones, or an earlier --issue_time."
            f"{way_out(layout)}"
        )


def _check_observations(data: Aligned, row: int) -> None:
    layout, issued = data.layout, format_time(data.times[row])
    stations = np.array(layout.stations)
    seen = ~np.isnan(data.obs[row + 1 - layout.history : row + 1])
    targets = seen[..., layout.target_columns]
    silent = ~targets.any(0).all(-1)
    if silent.any():
        warn(
            f"Silent station {listing(stations[silent])}: a target has no observation in the "
            f"{layout.history} steps up to {issued}. Its forecast is less certain."
        )
    age = targets[::-1].argmax(0).max(-1) * ~silent
    if age.any():
        late = (
            f"{station} by {durations.format_duration(int(behind) * layout.step)}"
            for station, behind in zip(stations[age > 0], age[age > 0], strict=True)
        )
        warn(f"Observations are stale at {issued}: {listing(late)}. The last values stand in.")
    if len(absent := np.array(layout.variables)[~seen.any(axis=(0, 1))]):
        warn(f"No station has recent {listing(absent)}. The training mean stands in.")
