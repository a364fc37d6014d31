"""What is stale or missing at an issue time: refused if no forecast can be made, else warned of."""

import numpy as np
import xarray as xr
from jaxtyping import Int

from wx_jax import durations
from wx_jax.data.base import steps, timetable
from wx_jax.data.base.layout import Layout
from wx_jax.data.live.issue_times import RECENT_RUNS, way_out
from wx_jax.data.nwp import nwp_sources
from wx_jax.data.panel import windows
from wx_jax.data.panel.aligned import Aligned
from wx_jax.durations import format_time
from wx_jax.errors import InputError, listing, warn
from wx_jax.task import Task


def check_window(layout: Layout, due: timetable.Timetable, rows: Int[np.ndarray, " issue"]) -> None:
    row = rows[due.last_lead[rows].argmax()]
    if due.last_lead[row] > layout.horizon:
        needed = durations.format_duration(int(due.last_lead[row]) * layout.step)
        horizon = durations.format_duration(int(layout.horizon) * layout.step)
        raise InputError(
            f"The next day ends {needed} after {format_time(due.issued[row])} UTC, and the model "
            f"reaches {horizon}. Train it with --window=next_day, and these --issue_hours."
        )


def check_covered(data: Aligned, row: int) -> None:
    """Raises NotCoveredError unless some station has NWP at each lead that is kept."""
    rows = data.nwp_row[row] + _kept_leads(data, row)
    if len(data.layout.sources) > 1:  # One source may be the only one that has a target.
        is_covered = (~np.isnan(data.nwp(rows))).any((1, 2))
    else:
        is_covered = data.nwp_covers[rows]
    if not is_covered.all():
        raise windows.not_covered(data, row, "this issue time")


def _kept_leads(data: Aligned, row: int) -> Int[np.ndarray, " lead"]:
    return 1 + np.flatnonzero(data.kept(np.array([row])))


def check_nwp(task: Task, data: Aligned, row: int, sources: nwp_sources.Sources) -> None:
    layout = data.layout
    issue_time = int(data.timetable.issued[row])
    leads = _kept_leads(data, row)
    known = ~np.isnan(data.nwp(data.nwp_row[row] + leads))
    several = len(layout.sources) > 1
    for name, nwp in sources.items():
        if "run_time" in nwp.dims:
            trained_name = name if several else layout.nwp_sources[0].name
            due = issue_time - nwp_sources.delay(task, trained_name, nwp)
            _warn_if_late(nwp, due, name if several else "")
    means = {rule.column for source in layout.nwp_sources for rule in source.rules}
    gaps = ~known.all(0) & np.isin(layout.nwp_variables, list(means))
    names = np.array(layout.nwp_variables)
    stations = np.array(layout.stations)
    absent = ~known.any((0, 2))
    if absent.any():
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
    if not data.runs:
        return
    for source, stored in zip(layout.sources, data.runs.sources, strict=False):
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
    expected = nwp_sources.next_run(int(newest), run_times)
    following = min([expected, *run_times[run_times > newest]])
    if following <= due:
        whose = f"{source}'s" if source else "The"
        warn(
            f"{whose} NWP run of {format_time(following)} is late. That of {format_time(newest)} "
            "stands in."
        )


def is_stale(layout: Layout, issue_time: int, reports: Int[np.ndarray, " report"]) -> bool:
    """Returns whether none of the times `reports` lies in a forecast's history."""
    before = issue_time - layout.history * layout.step
    return not ((reports > before) & (reports <= issue_time)).any()


def check_history(layout: Layout, issue_time: int, reports: Int[np.ndarray, " report"]) -> None:
    oldest = issue_time - (layout.history - 1) * layout.step
    if reports[0] > oldest:
        raise InputError(
            f"Too little history: a forecast issued at {format_time(issue_time)} needs "
            f"observations from {format_time(oldest)}, and they begin at "
            f"{format_time(reports[0])}.{way_out(layout)}"
        )
    if is_stale(layout, issue_time, reports):
        raise InputError(
            f"The observations are too stale: there is none in the {layout.history} steps up to "
            f"{format_time(issue_time)}. Give newer ones, or an earlier --issue_time."
            f"{way_out(layout)}"
        )


def check_observations(data: Aligned, row: int) -> None:
    layout = data.layout
    issued = format_time(data.times[row])
    stations = np.array(layout.stations)
    seen = ~np.isnan(data.obs[row + 1 - layout.history : row + 1])
    targets = seen[..., layout.target_columns]
    silent = ~targets.any(0).all(-1)
    if silent.any():
        warn(
            f"Silent station {listing(stations[silent])}: a target has no observation in the "
            f"{layout.history} steps up to {issued}. Its forecast is less certain."
        )
    steps_since_seen = targets[::-1].argmax(0)
    age = np.where(silent, 0, steps_since_seen.max(-1))
    if age.any():
        late = (
            f"{station} by {durations.format_duration(int(behind) * layout.step)}"
            for station, behind in zip(stations[age > 0], age[age > 0], strict=True)
        )
        warn(f"Observations are stale at {issued}: {listing(late)}. The last values stand in.")
    absent = np.array(layout.variables)[~seen.any(axis=(0, 1))]
    if len(absent):
        warn(f"No station has recent {listing(absent)}. The training mean stands in.")
