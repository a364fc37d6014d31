"""Puts observations and NWP on one time axis, with stations and variables in one order."""

import dataclasses
import functools

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from wx_jax import durations
from wx_jax.data import aliases, canonical, capacity, inference
from wx_jax.data.base import resolution, runs, steps, timetable
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.rules import NwpSource
from wx_jax.data.base.runs import Runs, SourceRuns
from wx_jax.data.base.timetable import Timetable
from wx_jax.data.nwp import ensembles, nwp_sources, publication
from wx_jax.data.nwp.nwp_sources import Sources
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.quality import plausibility, suspects
from wx_jax.errors import InputError, listing, unknown, warn
from wx_jax.meteo import column_names, variables
from wx_jax.meteo.variables import DIRECTION, SPEED, TIMES_MOVED, U, V
from wx_jax.task import Task, check_delays

# A report this share of a step late, and at most this many seconds, is from a drifting clock.
_DRIFT_SHARE, _DRIFT_SECONDS = 0.02, 60
_MANY_REPORTS = 0.05
_SUSPICIOUS_SPEED_RATIO = 1.8


def for_training(
    task: Task,
    obs: canonical.TableOrDataset,
    nwp: canonical.NwpData | None,
    issue_times: Int[np.ndarray, " issue"] | None = None,
) -> Aligned:
    """Puts all of the data on one regular time axis.

    Args:
        task: What to forecast, and on which step.
        obs: Observations, as a dataset or a long table.
        nwp: NWP, or None.
        issue_times: Those of forecasts that were issued, in place of the task's.

    Returns:
        The arrays, with a layout that is worked out from the task and the data.
    """
    obs = aliases.with_variables(canonical.observations(obs), task.targets)
    sources = {} if nwp is None else canonical.nwp_sources(nwp)
    if task.outages and task.outages not in obs:
        raise unknown("column in --outages", task.outages, map(str, obs))
    with_outages, obs = obs, inference.without_outages(obs, task.outages)
    layout = _plan(task, obs, sources)
    capacity.check(task.capacity, layout, new_stations=False)
    grid = steps.grid(obs, layout.step, layout.phase, len(layout.sites.ids) * len(layout.variables))
    lateness = (steps.epoch_seconds(obs["time"]) - layout.phase) % layout.step
    drifted = (lateness > 0) & (lateness < min(_DRIFT_SHARE * layout.step, _DRIFT_SECONDS))
    if drifted.mean() > _MANY_REPORTS:
        warn(
            f"{drifted.mean():.0%} of the report times lie seconds after a step, and so count "
            "toward the next one. If the logger's clock only drifts, round the times first."
        )
    for source in sources.values():
        _compare_speeds(obs, source)
    if issue_times is None:
        horizon = timetable.horizon_for_window(task, layout, int(grid[0]))
        layout = dataclasses.replace(layout, horizon=horizon)
        due = timetable.of(task, layout, grid)
    else:
        due = timetable.of_archive(task, layout, grid, issue_times)
    data = align(task, layout, obs, sources, grid, due)
    return with_capacity(data, task, [with_outages, *sources.values()], slice(None))


def with_capacity(
    data: Aligned, task: Task, feeds: list[xr.Dataset], checked: Int[np.ndarray, " row"] | slice
) -> Aligned:
    """Returns `data` with the capacities that the task or the canonical `feeds` state.

    It warns if the observations of the `checked` rows exceed them.
    """
    stated = capacity.stated(task.capacity, feeds, data.layout, data.times)
    if stated is not None:
        capacity.warn_if_exceeded(data.layout, data.obs[checked], stated[checked])
    return dataclasses.replace(data, capacity=stated)


def align(
    task: Task,
    layout: Layout,
    obs: xr.Dataset,
    sources: Sources,
    times: Int[np.ndarray, " time"],
    due: Timetable,
) -> Aligned:
    """Puts canonical data on `times`. A station or variable that `obs` lacks is all gaps."""
    if task.quality_control:
        obs = suspects.control(obs, "observations", "past")
    obs = inference.applied(obs, layout.rules, task.quality_control)
    values = _on_step(obs, layout, times)
    data = Aligned(
        layout, times, values, None, functools.partial(_site_wind, obs, layout, times), due
    )
    if not sources:
        return data
    matched = nwp_sources.matched(sources, resolution.of_sites(layout))
    stored = []
    for source in layout.nwp_sources:
        if (nwp := matched[source.name]) is None:
            stored.append(publication.absent(source, layout, len(times)))
            continue
        if "run_time" not in nwp.dims:
            warn(publication.KNOWN_IN_ADVANCE)
        stored.append(_stored(task, data, source, nwp, publication.summary(source, nwp)))
    columns = runs.column_map(layout.nwp_sources, layout.nwp_variables)
    return dataclasses.replace(data, runs=Runs(tuple(stored), columns))


def as_trained(data: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Returns `data` with the names and times that a model of this layout expects.

    A model of format 1 took every time as its period's end, whatever the file said.
    """
    trained = [*layout.variables, *(rule.name for own in layout.nwp_sources for rule in own.rules)]
    data = aliases.with_stations(aliases.with_variables(data, trained), layout.sites.ids)
    moved = np.timedelta64(int(data.attrs.get(TIMES_MOVED, 0)), "s")
    if layout.rules or not moved:
        return data
    axis = "lead" if "lead" in data.dims else "time"
    return data.assign_coords({axis: data[axis] - moved})


def raw_ensemble_crps(
    task: Task, data: Aligned, nwp: canonical.NwpData, issues: Int[np.ndarray, " issue"]
) -> dict[str, dict[str, Float[np.ndarray, "issue lead station"]]]:
    """Scores the NWP's members as they are.

    Args:
        task: The task.
        data: The data that holds the truth.
        nwp: The NWP that it was made from.
        issues: The issue rows to score.

    Returns:
        For each source that has members, the CRPS of each target that it forecasts.
    """
    layout, truth = data.layout, data.truth(issues)
    found: dict[str, dict[str, np.ndarray]] = {}
    if not any(rule.statistics for source in layout.sources for rule in source.rules):
        return found
    matched = nwp_sources.matched(canonical.nwp_sources(nwp), resolution.of_sites(layout))
    for source in layout.sources:
        ensemble = matched[source.name]
        for column, rule in enumerate(source.rules):
            if ensemble is None or not rule.statistics or rule.column not in layout.targets:
                continue
            by_member = functools.partial(_members_of, column)
            stored = Runs(
                (_stored(task, data, source, ensemble, by_member),),
                np.zeros((1, 0), int),
            )
            observed = truth[..., layout.targets.index(rule.column)]
            leads = np.arange(1, layout.horizon + 1)
            scores = [
                ensembles.crps(np.broadcast_to(members, (*own.shape, members.shape[-1])), own)
                for members, own in zip(
                    (stored.at(row, leads) for row in issues), observed, strict=True
                )
            ]
            found.setdefault(source.name, {})[rule.column] = np.array(scores)
    return found


def _members_of(column: int, run: np.ndarray) -> Float[np.ndarray, "step station member"]:
    return run[..., column].swapaxes(1, 2)


def _stored(
    task: Task, data: Aligned, source: NwpSource, nwp: xr.Dataset, summarize: publication.Summary
) -> SourceRuns:
    layout = data.layout
    if task.quality_control:
        nwp = suspects.control(nwp, "NWP", "range")
    nwp = nwp_sources.standardized(nwp, source.rules, task.quality_control)
    timing = publication.Timing(
        data.times,
        data.timetable.issued,
        nwp_sources.delay(task, source.name, nwp),
        durations.seconds(task.nwp_gap, "nwp_gap"),
    )
    stored = publication.build(nwp, source.rules, layout, timing, summarize)
    stored = stored._replace(last_lead=nwp_sources.last_lead(source, nwp, layout))
    if "station" not in nwp.dims:
        return stored
    averaged = resolution.averaged(layout, stored.values.reshape(-1, *stored.values.shape[2:]))
    return stored._replace(values=averaged.reshape(*stored.values.shape[:2], *averaged.shape[1:]))


def for_scoring(
    task: Task, data: Aligned, obs: canonical.TableOrDataset
) -> tuple[Aligned, Bool[np.ndarray, "time station variable"]]:
    """Prepares the truth, whose quality checks may read later reports too.

    Args:
        task: Says whether there is quality control.
        data: What `for_training` made of `obs`.
        obs: The observations as they were given.

    Returns:
        `data` with the checked observations, and a mask of the values that the checks removed.
    """
    if not task.quality_control:
        return data, np.zeros(data.obs.shape, bool)
    obs = aliases.with_variables(canonical.observations(obs), task.targets)
    obs = inference.without_outages(obs, task.outages)
    screened, _ = suspects.screen(obs, "hindsight")
    raw = _on_step(inference.applied(obs, data.layout.rules, False), data.layout, data.times)
    checked = _on_step(
        inference.applied(screened, data.layout.rules, True), data.layout, data.times
    )
    return dataclasses.replace(data, obs=checked), np.isnan(checked) & ~np.isnan(raw)


def _on_step(
    obs: xr.Dataset, layout: Layout, times: Int[np.ndarray, " time"]
) -> Float[np.ndarray, "time station variable"]:
    stations = list(layout.sites.ids)
    values = np.full((len(times), len(stations), len(layout.variables)), np.nan, np.float32)
    for column, name in enumerate(layout.variables):
        if name in obs:
            array, aggregate = obs[name].reindex(station=stations), layout.rule(name).aggregate
            values[..., column] = steps.resample_variable(array, times, layout.step, aggregate)
    return resolution.averaged(layout, values)


def _site_wind(
    obs: xr.Dataset, layout: Layout, times: Int[np.ndarray, " time"]
) -> Float[np.ndarray, "time_and_part site 3"]:
    parts, step = layout.sites.parts, layout.step // layout.sites.parts
    finer = dataclasses.replace(resolution.of_sites(layout), step=step, variables=(SPEED, U, V))
    return _on_step(obs, finer, (times[:, None] + step * np.arange(1 - parts, 1)).ravel())


def _compare_speeds(obs: xr.Dataset, nwp: xr.Dataset) -> None:
    """A site can halve or double the NWP's wind, but so does a unit that nobody stated."""
    if SPEED in obs and SPEED in nwp and obs[SPEED].count() and nwp[SPEED].count():
        seen, forecast = (float(data[SPEED].mean()) for data in (obs, nwp))
        if max(seen, forecast) > _SUSPICIOUS_SPEED_RATIO * min(seen, forecast):
            warn(
                f"wind_speed averages {seen:.1f} m/s in the observations and {forecast:.1f} in the "
                "NWP. If a unit is the cause, state it with --columns or --nwp_columns."
            )


def _plan(task: Task, obs: xr.Dataset, sources: Sources) -> Layout:
    present = _with_values(obs)
    wanted = list(task.targets) or [
        n for n in (SPEED, DIRECTION) if n in present and SPEED in present
    ]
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
    targets = {*wanted, *((U, V) if DIRECTION in wanted else ())} - {DIRECTION}
    inference.check_aggregate(task.aggregate, (obs, *sources.values()))
    check_delays(task, sources)
    own_rules = inference.for_observations(obs, task.aggregate)
    target_rules = [own_rules[name] for name in variables.ordered(targets)]
    for name in capacity.plant_targets(target_rules):  # Then a capacity is a limit, and no input.
        own_rules[name] = capacity.with_likely_unit(own_rules[name], obs)
        present = [one for one in present if one in targets or not column_names.is_capacity(one)]
    planned, nwp_variables = nwp_sources.plan(sources, target_rules, task.aggregate)
    own_step = steps.infer_step(obs)
    step = durations.seconds(task.step, "step") if task.step else own_step
    day_zone = task.day_zone or (task.issue_zone if task.window else None)
    layout = Layout(
        step=step,
        phase=steps.phase_of(task.step, day_zone, obs, step),
        history=durations.steps(task.history, step, "history"),
        horizon=durations.steps(task.horizon, step, "horizon"),
        stations=tuple(obs.indexes["station"]),
        variables=_inputs(present),
        targets=variables.ordered(targets),
        nwp_variables=nwp_variables,
        with_direction=DIRECTION in wanted,
        latitude=_coordinate(obs, "latitude"),
        longitude=_coordinate(obs, "longitude"),
        rules=tuple(own_rules[name] for name in _inputs(present)),
        sources=planned,
        elevation=() if task.clusters else elevations(obs),
    )
    return resolution.coarsened(layout, task.clusters, own_step)


def _inputs(present: list[str]) -> tuple[str, ...]:
    """No angle is an input as a number, since 359 lies beside 0."""
    return variables.ordered(name for name in present if not column_names.is_direction(name))


def _with_values(data: xr.Dataset) -> list[str]:
    return [str(name) for name in data.data_vars if data[name].count()]


def elevations(data: xr.Dataset) -> tuple[float | None, ...]:
    """Returns each station's elevation or None, or nothing if none is known."""
    if "elevation" not in data.coords or not data["elevation"].count():
        return ()
    return tuple(None if np.isnan(one) else one for one in data["elevation"].values.tolist())


def _coordinate(obs: xr.Dataset, name: str) -> tuple[float, ...]:
    complete = name in obs.coords and obs[name].notnull().all()
    return tuple(obs[name].values.tolist()) if complete else ()
