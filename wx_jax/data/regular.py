"""Whole datasets after quality control and on a task's step, by the rules of training."""

import numpy as np
import xarray as xr

from wx_jax import durations
from wx_jax.data import canonical, capacity, inference
from wx_jax.data.base import steps
from wx_jax.data.base.rules import Rule
from wx_jax.data.nwp import ensembles, nwp_sources, periods, publication, selection, totals
from wx_jax.data.quality import suspects
from wx_jax.data.stages import standardizing, stepping
from wx_jax.errors import warn
from wx_jax.meteo.variables import DIRECTION, U
from wx_jax.task import Task


def observations(obs: xr.Dataset, task: Task) -> xr.Dataset:
    """Returns observations after the task's quality control, on its step if it has one."""
    inference.check_aggregate(task.aggregate, [obs])
    obs = capacity.as_column(obs)
    rules = inference.for_observations(obs, task.aggregate)
    obs = standardizing.in_standard_units(obs, rules.values())
    if task.quality_control:
        obs = suspects.control(obs, "observations", "hindsight", rules.values())
    obs = stepping.completed(obs, rules.values())
    if not task.step:
        return obs
    step = durations.seconds(task.step, "step")
    phase = steps.phase_of(task.step, task.day_zone, obs, step)
    grid = steps.grid(obs, step, phase, obs.sizes["station"] * len(obs))
    moved = {
        rule.name: steps.resample_variable(obs[rule.name], grid, step, rule.aggregate)
        for rule in _aggregated(rules)
    }
    return _rebuilt(obs, "time", grid, moved)


def nwp(data: canonical.NwpData, task: Task) -> xr.Dataset:
    """Returns NWP after the task's quality control, with each run on the task's step."""
    sources = canonical.nwp_sources(data)
    inference.check_aggregate(task.aggregate, sources.values())
    return canonical.joined_sources(
        {name: _source(name, source, task) for name, source in sources.items()}
    )


def per_period(data: xr.Dataset) -> xr.Dataset:
    """Returns the NWP source `data` in standard units, with each period's own amounts."""
    rules = list(selection.infer_rules(data, {}).values())
    return totals.per_period(standardizing.in_standard_units(data, rules), rules)


def _source(name: str, data: xr.Dataset, task: Task) -> xr.Dataset:
    ensembles.check_times(data, nwp_sources.called(name))
    rules = selection.infer_rules(data, task.aggregate)
    data = standardizing.in_standard_units(data, rules.values())
    if task.quality_control:
        data = suspects.control(data, "NWP", "range", rules.values())
    data = totals.per_period(data, list(rules.values()))
    if "run_time" not in data.dims:
        warn(publication.KNOWN_IN_ADVANCE)
    if not task.step:
        return data
    step = durations.seconds(task.step, "step")
    gap = durations.seconds(task.nwp_gap, "nwp_gap")
    axis = steps.time_axis(data)
    times = steps.epoch_seconds(data[axis])
    phase = 0
    if axis == "time" and task.day_zone:
        phase = steps.phase_of(task.step, task.day_zone, data, step)
    first = steps.round_up(int(times[0]), step, phase)
    count = max((int(times[-1]) - first) // step + 1, 0)
    canonical.check_size({**data.sizes, axis: count}, len(data), "NWP")
    grid = first + step * np.arange(count)

    aggregated = _aggregated(rules)
    values = np.stack([data[rule.name].values for rule in aggregated], -1)
    by_run = values if axis == "lead" else values[None]
    values = np.array([periods.on_step(run, times, grid, step, aggregated, gap) for run in by_run])
    values = values if axis == "lead" else values[0]
    by_name = {rule.name: values[..., column] for column, rule in enumerate(aggregated)}
    return _rebuilt(data, axis, grid, by_name)


def _aggregated(rules: dict[str, Rule]) -> list[Rule]:
    """The rules of all but the wind's direction, where that follows from its u and v."""
    return [rule for name, rule in rules.items() if not (name == DIRECTION and U in rules)]


def _rebuilt(
    data: xr.Dataset, axis: str, grid: np.ndarray, values: dict[str, np.ndarray]
) -> xr.Dataset:
    labels = {axis: grid.astype(f"{data[axis].dtype.kind}8[s]")}
    arrays = {name: (data[name].dims, array, data[name].attrs) for name, array in values.items()}
    return canonical.nwp(data.drop_dims(axis).assign_coords(labels).assign(arrays))
