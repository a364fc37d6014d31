"""Observations and NWP on one regular time axis, with stations and variables in one order."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from wx_jax import durations
from wx_jax.data import canonical, column_names, quality, resolution, runs, steps, variables
from wx_jax.data.gaps import fill_forward
from wx_jax.data.panel import Layout, Panel
from wx_jax.data.scaling import Kind, Scaling, fit_scale
from wx_jax.data.variables import DIRECTION, SPEED, U, V
from wx_jax.durations import DAY
from wx_jax.errors import InputError, listing, unknown, warn
from wx_jax.task import Task

_YEAR = 365.2425 * DAY


@dataclasses.dataclass(frozen=True)
class Aligned:
    """Data in physical units, with NaN for gaps. Times are seconds since 1970, in UTC."""

    layout: Layout
    times: Int[np.ndarray, " time"]
    obs: Float[np.ndarray, "time station variable"]
    nwp: Float[np.ndarray, "row station nwp_variable"]
    nwp_row: Int[np.ndarray, " time"]
    site_wind: Callable[[], np.ndarray]  # As in `Panel`. Few models need it, so it waits for them.

    def without_nwp(self) -> "Aligned":
        layout = dataclasses.replace(self.layout, nwp_variables=())
        return Aligned(
            layout, self.times, self.obs, *_no_nwp(layout, len(self.times)), self.site_wind
        )

    def truth(
        self, issues: Int[np.ndarray, " issue"]
    ) -> Float[np.ndarray, "issue lead station target"]:
        return self.obs[..., self.layout.target_columns][self.layout.future(issues)]

    def comparable_truth(
        self, issues: Int[np.ndarray, " issue"]
    ) -> Float[np.ndarray, "issue lead station target"]:
        """The truth, less the holes in the NWP, so that all models are judged on the same pairs."""
        holes = np.isnan(self.nwp_forecast(issues)) & (self.layout.nwp_columns >= 0)
        return np.where(holes, np.nan, self.truth(issues))

    def nwp_forecast(
        self, issues: Int[np.ndarray, " issue"]
    ) -> Float[np.ndarray, "issue lead station target"]:
        """The NWP's own forecast of each target, or NaN where it has none."""
        layout, columns = self.layout, self.layout.nwp_columns
        shape = (len(issues), layout.horizon, len(layout.stations), len(layout.targets))
        values = np.full(shape, np.nan, np.float32)
        rows = layout.future(self.nwp_row[issues])
        values[..., columns >= 0] = self.nwp[rows][..., columns[columns >= 0]]
        return values

    def first_unpublished_nwp_row(self, row: int) -> int:
        """Returns where the rows of `nwp` begin that were published after the time of `row`."""
        shift = self.nwp_row - np.arange(len(self.nwp_row))  # It rises with each publication.
        last_row = np.searchsorted(shift, shift[row], side="right") - 1
        return int(self.nwp_row[last_row]) + self.layout.horizon + 1

    @functools.cached_property
    def nwp_present(self) -> Bool[np.ndarray, "row station"]:
        return self.layout.nwp_present(~np.isnan(self.nwp))

    def scaling(self, kind: Kind, issues: Int[np.ndarray, " issue"]) -> Scaling:
        """Fits scales on what the windows of `issues` span."""
        layout = self.layout
        obs = self.obs[issues[0] - layout.history + 1 : issues[-1] + layout.horizon + 1]
        nwp = self.nwp[np.unique(layout.future(self.nwp_row[issues]))]
        return Scaling(fit_scale(obs, kind), fit_scale(nwp, kind))

    def panel(self, scaling: Scaling, rows: slice = slice(None), sites: bool = False) -> Panel:
        """What a model sees. What lies outside `rows` is hidden, and the shapes stay."""
        obs = np.full_like(self.obs, np.nan)
        obs[rows] = self.obs[rows]
        # An input from a sensor that came after training would arrive unscaled.
        obs[..., scaling.obs.unseen & ~np.isin(self.layout.variables, self.layout.targets)] = np.nan
        known = ~np.isnan(self.nwp)
        if rows.stop is not None:
            known[self.nwp_row[rows.stop - 1] + 1 :] = False
        return Panel(
            obs=scaling.obs.apply(fill_forward(obs, self.layout.history)),
            observed=~np.isnan(obs),
            nwp=scaling.nwp.apply(np.where(known, self.nwp, np.nan)),
            nwp_known=known,
            nwp_row=self.nwp_row,
            time_of_day=(self.times % DAY / DAY).astype(np.float32),
            time_of_year=(self.times % _YEAR / _YEAR).astype(np.float32),
            site_wind=self._shown_site_wind(rows) if sites else None,
        )

    @functools.cached_property
    def _all_site_wind(self) -> Float[np.ndarray, "time_and_part site 3"]:
        return self.site_wind()

    def _shown_site_wind(self, rows: slice) -> Float[np.ndarray, "time_and_part site 3"]:
        wind = self._all_site_wind
        shown = np.full_like(wind, np.nan).reshape(len(self.times), -1)
        shown[rows] = wind.reshape(shown.shape)[rows]
        return shown.reshape(wind.shape)


def for_training(
    task: Task, obs: canonical.TableOrDataset, nwp: canonical.TableOrDataset | None
) -> Aligned:
    """Puts all of the data on one regular time axis.

    Args:
        task: What to forecast, and on which step.
        obs: Observations, as a dataset or a long table.
        nwp: NWP, or None.

    Returns:
        The arrays, with a layout that is worked out from the task and the data.
    """
    obs = canonical.observations(obs)
    nwp = None if nwp is None else canonical.nwp(nwp)
    layout = _plan(task, obs, nwp)
    times = steps.epoch_seconds(obs["time"])
    grid = steps.grid(obs, layout.step, layout.phase, len(layout.sites.ids) * len(layout.variables))
    lateness = (times - layout.phase) % layout.step
    if (late := np.mean((lateness > 0) & (lateness < min(layout.step / 50, 60)))) > 0.05:
        warn(
            f"{late:.0%} of the report times lie seconds after a step, and so count toward the "
            "next one. If the logger's clock only drifts, round the times first."
        )
    if nwp is not None:
        _compare_speeds(obs, nwp)
    return align(task, layout, obs, nwp, grid)


def align(
    task: Task,
    layout: Layout,
    obs: xr.Dataset,
    nwp: xr.Dataset | None,
    times: Int[np.ndarray, " time"],
) -> Aligned:
    """Puts canonical data on `times`. A station or variable that `obs` lacks is all gaps."""
    if task.quality_control:
        obs = quality.control(obs, "observations", "past")
    values = _on_step(obs, layout, times)
    site_wind = functools.partial(_site_wind, obs, layout, times)
    if nwp is None:
        return Aligned(layout, times, values, *_no_nwp(layout, len(times)), site_wind)
    nwp = _matched(nwp, resolution.of_sites(layout))
    if task.quality_control:
        nwp = quality.control(nwp, "NWP", "range")
    delay, gap = (durations.seconds(getattr(task, n), n) for n in ("nwp_delay", "nwp_gap"))
    table, rows = runs.published(nwp, resolution.of_sites(layout), times, delay, gap)
    return Aligned(layout, times, values, resolution.averaged(layout, table), rows, site_wind)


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
    obs = canonical.observations(obs)
    raw, checked = (
        _on_step(version, data.layout, data.times)
        for version in (obs, quality.screen(obs, "hindsight")[0])
    )
    return dataclasses.replace(data, obs=checked), np.isnan(checked) & ~np.isnan(raw)


def _on_step(
    obs: xr.Dataset, layout: Layout, times: Int[np.ndarray, " time"]
) -> Float[np.ndarray, "time station variable"]:
    obs = obs.reindex(station=list(layout.sites.ids))
    reports = steps.epoch_seconds(obs["time"])
    values = np.full((len(times), obs.sizes["station"], len(layout.variables)), np.nan, np.float32)
    for column, name in enumerate(layout.variables):
        if name in obs:
            values[..., column] = steps.resample(obs[name].values, reports, times, layout.step)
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
        if max(seen, forecast) > 1.8 * min(seen, forecast):
            warn(
                f"wind_speed averages {seen:.1f} m/s in the observations and {forecast:.1f} in the "
                "NWP. If a unit is the cause, state it with --columns or --nwp_columns."
            )


def _no_nwp(
    layout: Layout, count: int
) -> tuple[Float[np.ndarray, "row station 0"], Int[np.ndarray, " time"]]:
    table = np.empty((count + layout.history + layout.horizon, len(layout.stations), 0), np.float32)
    return table, np.arange(count, dtype=np.int32) + layout.history - 1


def _matched(nwp: xr.Dataset, layout: Layout) -> xr.Dataset:
    """The NWP of the layout's stations and variables."""
    if absent := [name for name in layout.nwp_variables if name not in nwp]:
        raise InputError(
            f"The NWP lacks {listing(absent)}, which the model was trained with. "
            f"It has: {listing(nwp.data_vars)}."
        )
    if "run_time" not in nwp.dims:
        warn(runs.KNOWN_IN_ADVANCE)
    if "station" not in nwp.dims:
        return nwp
    if absent := sorted(set(layout.stations) - set(nwp.indexes["station"])):
        raise InputError(
            f"Unknown station {listing(absent)}: the NWP has only "
            f"{listing(nwp.indexes['station'])}. Use the same ids in both, or give NWP without a "
            "station for all stations to share."
        )
    return nwp.sel(station=list(layout.stations))


def _plan(task: Task, obs: xr.Dataset, nwp: xr.Dataset | None) -> Layout:
    present = _with_values(obs)
    wanted = list(task.targets) or [
        n for n in (SPEED, DIRECTION) if n in present and SPEED in present
    ]
    if not wanted:
        raise InputError(f"No wind_speed to forecast. Choose --targets from: {listing(present)}.")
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
    nwp_variables = () if nwp is None else _inputs(_with_values(nwp))
    if nwp is not None and not nwp_variables:
        raise InputError("The NWP has no values that can be used.")
    own_step = steps.infer_step(obs)
    step = durations.seconds(task.step, "step") if task.step else own_step
    layout = Layout(
        step=step,
        phase=steps.infer_phase(obs, step, bool(task.step)),
        history=durations.steps(task.history, step, "history"),
        horizon=durations.steps(task.horizon, step, "horizon"),
        stations=tuple(obs.indexes["station"]),
        variables=_inputs(present),
        targets=variables.ordered(targets),
        nwp_variables=nwp_variables,
        with_direction=DIRECTION in wanted,
        latitude=_coordinate(obs, "latitude"),
        longitude=_coordinate(obs, "longitude"),
    )
    return resolution.coarsened(layout, task.clusters, own_step)


def _inputs(present: list[str]) -> tuple[str, ...]:
    """No angle is an input as a number, since 359 lies beside 0."""
    return variables.ordered(name for name in present if not column_names.is_direction(name))


def _with_values(data: xr.Dataset) -> list[str]:
    return [str(name) for name in data.data_vars if data[name].count()]


def _coordinate(obs: xr.Dataset, name: str) -> tuple[float, ...]:
    complete = name in obs.coords and obs[name].notnull().all()
    return tuple(obs[name].values.tolist()) if complete else ()
