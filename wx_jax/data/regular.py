"""Whole datasets after quality control and on a task's step, by the rules of training."""

from collections.abc import Callable

import numpy as np
import xarray as xr
from jaxtyping import Float

from wx_jax import durations
from wx_jax.data import canonical, column_names, quality, runs, steps, wind
from wx_jax.data.variables import DIRECTION, U
from wx_jax.errors import warn
from wx_jax.task import Task


def observations(obs: xr.Dataset, task: Task) -> xr.Dataset:
    """Returns observations after the task's quality control, on its step if it has one."""
    obs = quality.control(obs, "observations", "hindsight") if task.quality_control else obs
    if not task.step:
        return obs
    step, times = durations.seconds(task.step, "step"), steps.epoch_seconds(obs["time"])
    phase, series = steps.infer_phase(obs, step, True), obs.sizes["station"] * len(obs)
    grid = steps.grid(obs, step, phase, series)
    return _moved(
        obs,
        {"time": grid.astype("datetime64[s]")},
        lambda values, _: steps.resample(values, times, grid, step),
    )


def nwp(data: xr.Dataset, task: Task) -> xr.Dataset:
    """Returns NWP after the task's quality control, with each run on the task's step."""
    data = quality.control(data, "NWP", "range") if task.quality_control else data
    if "run_time" not in data.dims:
        warn(runs.KNOWN_IN_ADVANCE)
    if not task.step:
        return data
    step, gap = (durations.seconds(getattr(task, name), name) for name in ("step", "nwp_gap"))
    axis = "lead" if "lead" in data.dims else "time"
    times = steps.epoch_seconds(data[axis])
    first = steps.round_up(int(times[0]), step, 0)
    count = max((int(times[-1]) - first) // step + 1, 0)
    sizes = {key: data.sizes[key] for key in canonical.KEYS if key in data.dims} | {axis: count}
    canonical.check_size(sizes, len(data), "NWP")
    grid = first + step * np.arange(count)

    def move(values: np.ndarray, columns: tuple[str, ...]) -> np.ndarray:
        by_run = values.reshape(-1, len(times), data.sizes.get("station", 1), len(columns))
        moved = [runs.on_step(run, times, grid, step, columns, gap) for run in by_run]
        return np.reshape(moved, (*sizes.values(), len(columns)))

    return _moved(data, {axis: grid.astype(f"{data[axis].dtype.kind}8[s]")}, move)


def _moved(
    data: xr.Dataset,
    labels: dict[str, np.ndarray],
    move: Callable[[Float[np.ndarray, "*old variable"], tuple[str, ...]], np.ndarray],
) -> xr.Dataset:
    """Applies `move` to all variables at once, with each direction as a vector."""
    columns = {str(name): data[name].values for name in data if not column_names.is_direction(name)}
    angles = [
        n for n in data if column_names.is_direction(n) and not (n == DIRECTION and U in data)
    ]
    for name in angles:
        vector = wind.components(np.ones_like(data[name].values), data[name].values)
        columns[f"{name} u"], columns[f"{name} v"] = vector
    moved = move(np.stack(list(columns.values()), -1), tuple(columns))
    columns = dict(zip(columns, np.moveaxis(moved, -1, 0), strict=True))
    for name in angles:
        columns[str(name)] = wind.direction(columns.pop(f"{name} u"), columns.pop(f"{name} v"))
    arrays = {name: (data[name].dims, values, data[name].attrs) for name, values in columns.items()}
    return canonical.nwp(data.drop_dims(list(labels)).assign_coords(labels).assign(arrays))
