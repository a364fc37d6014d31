"""The data of one live forecast: its issue time, and the checks on what is known by then."""

import time

import numpy as np
import xarray as xr
from jaxtyping import Int

from wx_jax import durations
from wx_jax.data import alignment, canonical, nwp_sources, rules, steps, windows
from wx_jax.data.aligned import Aligned
from wx_jax.data.panel import Layout
from wx_jax.data.variables import U
from wx_jax.durations import DAY, format_time
from wx_jax.errors import InputError, listing, warn
from wx_jax.task import Task

_RECENT_RUNS = 5
_RECENT_REPORTS = 50


def for_forecast(
    task: Task,
    layout: Layout,
    obs: canonical.TableOrDataset | None,
    nwp: canonical.NwpData | None,
    issue_time: int | None,
    skip_unknown_stations: bool,
) -> tuple[Aligned, int]:
    """Aligns the data of one forecast, and warns of whatever is stale or missing in it.

    Args:
        task: The model's task.
        layout: The model's layout.
        obs: Observations, or None to do without. Those after the issue time are dropped.
        nwp: NWP, if the model reads it.
        issue_time: Seconds since 1970, or None for the newest that the data allows.
        skip_unknown_stations: Whether to drop stations that the model lacks, or to refuse them.

    Returns:
        The data as it was known at the issue time, and the issue time's row in it.
    """
    if obs is not None:
        obs = alignment.as_trained(canonical.observations(obs), layout)
        obs = _known_stations(obs, layout, skip_unknown_stations)
    sources = _sources(layout, nwp)
    reports = None if obs is None else _report_times(obs, layout)
    if issue_time is None and reports is not None:
        issue_time = _newest(task, layout, reports)
    elif issue_time is None:
        issue_time = _newest_covered(task, layout, sources)
    _check_issue_time(task, layout, issue_time)
    row = layout.reach  # The same every day, so a forecast finds its programs in the cache.
    times = issue_time + layout.step * np.arange(-row, layout.horizon + 1)
    recent = xr.Dataset()
    if obs is not None and reports is not None:
        _check_history(layout, issue_time, reports)
        if task.outages and task.outages not in obs:
            warn(
                f"The observations have no {task.outages} column, which marked outages in "
                "training, so reports during an outage are used like any others."
            )
        all_times = steps.epoch_seconds(obs["time"])
        recent = obs.isel(time=(all_times > times[0] - layout.step) & (all_times <= issue_time))
    data = alignment.align(
        task, layout, rules.without_outages(recent, task.outages), sources, times
    )
    if obs is not None:
        _check_observations(data, row)
    if sources:
        _check_nwp(task, data, row, sources)
    return data, row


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
            f"The observations have none of {listing(layout.targets)}.{_way_out(layout)}"
        )
    return steps.epoch_seconds(obs["time"])[np.any(targets, axis=0)]


def _way_out(layout: Layout) -> str:
    return " To forecast from the NWP alone, leave --obs out." if layout.nwp_variables else ""


def warn_if_past(task: Task, layout: Layout, issue_time: int, live_obs: bool) -> None:
    """Warns if `issue_time`, the newest that the data allows, shows that a feed has stalled."""
    feed, now = "observations" if live_obs else "NWP runs", time.time()
    stale = f"The {feed} are stale: the newest issue time in them is {format_time(issue_time)}"
    way_out = _way_out(layout) if live_obs else ""
    later = np.arange(issue_time + layout.step, min(int(now), issue_time + DAY) + 1, layout.step)
    if issue_time + layout.horizon * layout.step < now:
        warn(f"{stale}, so the whole forecast lies in the past.{way_out}")
    elif task.issue_hours and windows.at_issue_hours(later, layout.step, task.issue_hours).any():
        warn(f"{stale}, and a later issue time has passed.{way_out}")


def _check_nwp(task: Task, data: Aligned, row: int, sources: nwp_sources.Sources) -> None:
    layout, issue_time = data.layout, int(data.times[row])
    rows = layout.future(data.nwp_row[row])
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
        run, step, found = stored.locate(np.array(row), np.arange(1, layout.horizon + 1), 0)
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
    recent = np.flatnonzero(run_times <= due)[-_RECENT_RUNS:]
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


def _newest(task: Task, layout: Layout, reports: Int[np.ndarray, " report"]) -> int:
    """The last issue time up to the newest step, unless that step still awaits a report."""
    last = steps.round_up(int(reports[-1]), layout.step, layout.phase)
    if len(reports) > 1 and reports[-1] + np.median(np.diff(reports[-_RECENT_REPORTS:])) <= last:
        last -= layout.step
    return _at_issue_hour(task, layout, last)


def _newest_covered(task: Task, layout: Layout, sources: nwp_sources.Sources) -> int:
    """The last issue time that has come. If the NWP ends too soon, the last that it served."""
    ends, fresh_until = [], []
    for name, nwp in sources.items():
        if "run_time" not in nwp.dims:
            ends.append(steps.epoch_seconds(nwp["time"])[-1])
            fresh_until.append(ends[-1])
            continue
        runs = steps.epoch_seconds(nwp["run_time"])[-_RECENT_RUNS:]
        ends.append(runs[-1] + steps.epoch_seconds(nwp["lead"])[-1])
        next_run = runs[-1] + max(np.diff(runs), default=DAY)
        fresh_until.append(next_run + nwp_sources.delay(task, name, nwp) - 1)
    covered = max(ends) - layout.horizon * layout.step
    now = _at_issue_hour(task, layout, int(time.time()))
    return (
        now if now <= covered else _at_issue_hour(task, layout, int(min(covered, max(fresh_until))))
    )


def _at_issue_hour(task: Task, layout: Layout, last: int) -> int:
    times = last - (last - layout.phase) % layout.step - layout.step * np.arange(DAY)
    return int(times[windows.at_issue_hours(times, layout.step, task.issue_hours).argmax()])


def _check_issue_time(task: Task, layout: Layout, issue_time: int) -> None:
    step = durations.format_duration(layout.step)
    if (nearest := steps.round_up(issue_time, layout.step, layout.phase)) != issue_time:
        raise InputError(
            f"issue_time={format_time(issue_time)} is not on the model's step of {step}. "
            f"The nearest are {format_time(nearest - layout.step)} and {format_time(nearest)}."
        )
    if not windows.at_issue_hours(np.array([issue_time]), layout.step, task.issue_hours)[0]:
        hours = listing((f"{hour:02}:00" for hour in task.issue_hours), 24)
        raise InputError(
            f"issue_time={format_time(issue_time)} is not an hour that the model was trained for: "
            f"{hours} UTC. Choose one of those, or train with other --issue_hours."
        )


def _check_history(layout: Layout, issue_time: int, reports: Int[np.ndarray, " report"]) -> None:
    oldest = issue_time - (layout.history - 1) * layout.step
    if reports[0] > oldest:
        raise InputError(
            f"Too little history: a forecast issued at {format_time(issue_time)} needs "
            f"observations from {format_time(oldest)}, and they begin at "
            f"{format_time(reports[0])}.{_way_out(layout)}"
        )
    if not ((reports > oldest - layout.step) & (reports <= issue_time)).any():
        raise InputError(
            f"The observations are too stale: there is none in the {layout.history} steps up to "
            f"{format_time(issue_time)}. Give newer ones, or an earlier --issue_time."
            f"{_way_out(layout)}"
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
