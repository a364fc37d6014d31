"""Scaled windows of real data, for a training loop of the user's own."""

import contextlib
import dataclasses
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from wx_jax import durations
from wx_jax.data import alignment
from wx_jax.data.base import timetable
from wx_jax.data.base.layout import Layout
from wx_jax.data.canonical import NwpData, TableOrDataset
from wx_jax.data.live import forecast_data, issue_times
from wx_jax.data.live.issue_times import Time
from wx_jax.data.panel import windows
from wx_jax.data.panel.arrays import Panel
from wx_jax.data.panel.scaling import Scale, Scaling, nwp_as_observed, with_nwp_in_obs_scale
from wx_jax.errors import InputError, unknown
from wx_jax.storage.fitted import Fitted
from wx_jax.task import Task
from wx_jax.verify import splits

_SCALINGS = ("shared", "zscore")


class Windows(NamedTuple):
    """The data around some issue times. A mask is False where a value was filled in."""

    history: Float[Array, "batch time station variable"]
    nwp: Float[Array, "batch lead station nwp_variable"]
    truth: Float[Array, "batch lead station target"]
    history_mask: Bool[Array, "batch time station variable"]
    nwp_mask: Bool[Array, "batch lead station nwp_variable"]
    truth_mask: Bool[Array, "batch lead station target"]
    time_of_day: Float[Array, "batch time"]


class _Units(NamedTuple):
    center: Float[Array, "station name"]
    spread: Float[Array, "station name"]


class _Tables(NamedTuple):
    """What goes to the devices."""

    panel: Panel
    train: Int[Array, " _"]
    validation: Int[Array, " _"]
    units: _Units
    nwp_units: _Units


@dataclasses.dataclass(frozen=True, eq=False)
class _Labels:
    """What stays on the host. `jit` tells two of them apart by their identity."""

    layout: Layout
    issued: Int[np.ndarray, " time"]
    times: Int[np.ndarray, " time"]
    variables: tuple[str, ...]
    nwp_variables: tuple[str, ...]


@jax.tree_util.register_pytree_node_class
class Batches:
    """Scaled data, from which `at` cuts windows. Get one from `wx.batches` or `Forecaster.batches`.

    It is a pytree. Pass it to a jitted function as an argument, and the data is not compiled in.

    Example:
        jax.jit(lambda batches: batches.at(batches.train[:32]))(wx.batches(task, obs, nwp))
    """

    def __init__(self, labels: _Labels, tables: _Tables) -> None:
        self._labels, self._tables = labels, tables

    def tree_flatten(self) -> tuple[tuple[_Tables], _Labels]:
        return (self._tables,), self._labels

    @classmethod
    def tree_unflatten(cls, labels: _Labels, children: tuple[_Tables]) -> "Batches":
        return cls(labels, *children)

    def __repr__(self) -> str:
        layout = self._labels.layout
        facts = [
            f"issue rows: {len(self.train)} to train, {len(self.validation)} to validate",
            f"history: {layout.history}",
            f"horizon: {layout.horizon}",
            f"stations: {len(self.stations)}",
            f"targets: {', '.join(self.targets)}",
        ]
        return f"<Batches {'; '.join(facts)}>"

    @property
    def train(self) -> Int[Array, " issue"]:
        """The issue rows to train on. None of their truths is one of `validation`'s."""
        return self._tables.train

    @property
    def validation(self) -> Int[Array, " issue"]:
        """The latest issue rows, as `wx.fit` holds them out."""
        return self._tables.validation

    @property
    def stations(self) -> tuple[str, ...]:
        """The ids on the station axis."""
        return self._labels.layout.stations

    @property
    def variables(self) -> tuple[str, ...]:
        """The names on the last axis of `history`."""
        return self._labels.variables

    @property
    def nwp_variables(self) -> tuple[str, ...]:
        """The names on the last axis of `nwp`."""
        return self._labels.nwp_variables

    @property
    def targets(self) -> tuple[str, ...]:
        """The names on the last axis of `truth`. A direction is there as `wind_u` and `wind_v`."""
        return self._labels.layout.targets

    @property
    def spread(self) -> Float[Array, "station target"]:
        """One scaled unit of each target in physical units, `[station, target]`.

        A variance is multiplied by its square.
        """
        return self._tables.units.spread

    def at(self, rows: ArrayLike) -> Windows:
        """Cuts the windows around some issue rows. It works under `jit` and `vmap`.

        The result has `history`, `[batch, time, station, variable]`, which ends at the issue time;
        `nwp`, `[batch, lead, station, nwp_variable]`, as it was published by then; and `truth`,
        `[batch, lead, station, target]`. Gaps are filled from the past, or else with the mean, and
        are False in `history_mask`, `nwp_mask` and `truth_mask`. `time_of_day`, `[batch, time]`,
        is the history's, from 0 to 1 in UTC.

        Example:
            batch = batches.at(jax.random.choice(key, batches.train, (32,)))
        """
        layout, panel = self._labels.layout, self._tables.panel
        issues = jnp.asarray(rows)
        if issues.ndim != 1 or not jnp.issubdtype(issues.dtype, jnp.integer):
            raise InputError(
                f"rows must be whole numbers with the axes [batch], but it is {issues.dtype} with "
                f"the shape {issues.shape}. Batches.rows gives those of issue times."
            )
        targets = np.array([self.variables.index(name) for name in self.targets])
        past, future = layout.past(issues), layout.future(issues)
        nwp_rows = layout.future(jnp.take(panel.nwp_row, issues, mode="clip"))

        is_row = jnp.ones((len(panel.obs), 1, 1), bool)

        def values(table: Any, rows: Array) -> Array:
            return jnp.take(table, rows, 0, mode="clip")

        def marks(table: Any, rows: Array) -> Array:
            """A row before the first must not count from the end, as an index would."""
            is_inside = (rows >= 0) & (rows < len(table))
            return values(table, rows) & is_inside[..., None, None]

        return Windows(
            history=values(panel.obs, past),
            nwp=values(panel.nwp, nwp_rows),
            truth=values(panel.obs, future)[..., targets],
            history_mask=marks(panel.observed, past),
            nwp_mask=marks(panel.nwp_known, nwp_rows) & marks(is_row, issues[:, None]),
            truth_mask=marks(panel.observed, future)[..., targets],
            time_of_day=values(panel.time_of_day, past),
        )

    def physical(self, values: ArrayLike, target: str | None = None) -> Array:
        """Takes scaled values of the targets back to their units. Gradients pass through it.

        Example:
            speed = batches.physical(batch.truth[..., 0], "wind_speed")

        Args:
            values: `[..., station, target]`.
            target: For values of one target, `[..., station]`, its name.
        """
        return self._in_units(values, self._tables.units, "target", self.targets, target)

    def physical_nwp(self, values: ArrayLike, variable: str | None = None) -> Array:
        """As `physical`, for the `nwp_variables`. A trained MHSTN gives those a scale of their own.

        Example:
            batches.physical_nwp(batch.nwp)
        """
        units = self._tables.nwp_units
        return self._in_units(values, units, "nwp_variable", self.nwp_variables, variable)

    def _in_units(
        self, values: ArrayLike, units: _Units, axis: str, names: tuple[str, ...], name: str | None
    ) -> Array:
        array, (center, spread) = jnp.asarray(values), units
        expected = f"station={len(self.stations)}"
        if name is None:
            expected += f", {axis}={len(names)}"
        elif name in names:
            center, spread = (figure[:, names.index(name)] for figure in units)
        else:
            raise unknown(axis, name, names)
        if array.shape[-center.ndim :] != center.shape:
            advice = "" if name else f" For one {axis}, name it as the second argument."
            raise InputError(
                f"values must have the axes [..., {expected}], but its shape is {array.shape}."
                f"{advice}"
            )
        return array * spread + center

    def rows(self, issue_time: Time | Iterable[Time]) -> Int[np.ndarray, " issue"]:
        """Returns the issue rows of one time or of several.

        Example:
            batches.at(batches.rows("2020-02-25T11:00"))
        """
        layout, times = self._labels.layout, self._labels.times
        asked = np.array(issue_times.instants(issue_time))
        rows = (timetable.step_before(layout, asked) - times[0]) // layout.step
        first, last = layout.history - 1, len(times) - 1
        if first > last:
            raise InputError(
                f"The data has {len(times)} steps, and the history alone is {layout.history}."
            )
        for time, row in zip(asked.tolist(), rows.tolist(), strict=True):
            if not first <= row <= last:
                span = " to ".join(durations.format_time(times[end]) for end in (first, last))
                raise InputError(
                    f"issue_time={durations.format_time(time)} lies outside the times that have a "
                    f"whole history, {span} UTC."
                )
            if self._labels.issued[row] != time:
                raise InputError(
                    f"issue_time={durations.format_time(time)} lies between two issue rows. That "
                    f"of its step is {durations.format_time(self._labels.issued[row])} UTC."
                )
        return rows.astype(np.int32)

    def times(self, rows: ArrayLike) -> np.ndarray:
        """Returns the issue times of some rows, in UTC.

        Example:
            batches.times(batches.validation)
        """
        return self._labels.issued[np.asarray(rows)].astype("datetime64[s]")


def batches(
    task: Task,
    obs: TableOrDataset,
    nwp: NwpData | None = None,
    *,
    scaling: Literal["shared", "zscore"] = "shared",
) -> Batches:
    """Checks, aligns and scales data as `wx.fit` does, for a training loop of your own.

    The targets come first among the variables of `history`, and those that the NWP has come first
    in `nwp`. The NWP of an observed variable has the observations' scale.

    Example:
        batches = wx.batches(wx.Task(history="24h", horizon="24h"), obs, nwp)

    Args:
        task: Gives the targets, the windows' lengths and the issue hours.
        obs: Observations, as a `(time, station)` dataset or a long table.
        nwp: NWP, if there is one. Without it, the last axis of `nwp` is empty.
        scaling: Fitted on the training rows. `shared` runs from 0 to 1 for all stations together,
            which DPI and DL-STF need. `zscore` gives each station's series a mean of 0 and a
            deviation of 1.
    """
    if scaling not in _SCALINGS:
        raise unknown("scaling", scaling, _SCALINGS)
    data = alignment.for_training(task, obs, nwp)
    layout, split = data.layout, splits.hold_out(data, windows.issue_rows(data))
    if not len(split.train):
        raise InputError(
            f"The data has {split.capacity} usable issue times, which leaves none to train on. "
            "Give more data, or a shorter history or horizon."
        )
    scales = data.scaling(scaling, split.train)
    panel = with_nwp_in_obs_scale(data.panel(scales), scales, layout)
    order = _targets_first(layout.variables, layout.targets)
    nwp_order = _targets_first(layout.nwp_variables, layout.targets)
    panel = panel._replace(
        obs=panel.obs[..., order],
        observed=panel.observed[..., order],
        nwp=panel.nwp[..., nwp_order],
        nwp_known=panel.nwp_known[..., nwp_order],
    )
    variables = tuple(layout.variables[column] for column in order)
    nwp_variables = tuple(layout.nwp_variables[column] for column in nwp_order)
    labels = _Labels(layout, data.timetable.issued, data.times, variables, nwp_variables)
    nwp_units = _units(layout, nwp_as_observed(scales, layout), nwp_order)
    return Batches(labels, _tables(layout, panel, scales, nwp_units, split[:2]))


def as_trained(task: Task, fitted: Fitted, obs: TableOrDataset, nwp: NwpData | None) -> Batches:
    """Returns data as a trained model reads it.

    Args:
        task: The model's task.
        fitted: The model, which has the stations, the variables and the scales.
        obs: Observations of any period.
        nwp: NWP, if the model reads one.
    """
    data = forecast_data.whole(task, fitted.layout, obs, nwp)
    layout, panel = data.layout, data.panel(fitted.scaling)
    nwp_scale = fitted.scaling.nwp
    if fitted.model_id.model().scaling == "shared":
        nwp_scale = nwp_as_observed(fitted.scaling, layout)
        panel = with_nwp_in_obs_scale(panel, fitted.scaling, layout)
    train = validation = np.zeros(0, int)
    with contextlib.suppress(InputError):  # Enough for a forecast may be too little to train on.
        train, validation, *_ = splits.hold_out(data, windows.issue_rows(data))
    labels = _Labels(
        layout, data.timetable.issued, data.times, layout.variables, layout.nwp_variables
    )
    nwp_units = _units(layout, nwp_scale, np.arange(len(layout.nwp_variables)))
    return Batches(labels, _tables(layout, panel, fitted.scaling, nwp_units, (train, validation)))


def _targets_first(names: tuple[str, ...], targets: tuple[str, ...]) -> Int[np.ndarray, " name"]:
    first = [names.index(target) for target in targets if target in names]
    rest = [column for column in range(len(names)) if column not in first]
    return np.array(first + rest, int)


def _units(layout: Layout, scale: Scale, columns: Int[np.ndarray, " name"]) -> _Units:
    shape = len(layout.stations), len(columns)
    center, spread = (jnp.broadcast_to(figure[:, columns], shape) for figure in scale[:2])
    return _Units(center, spread)


def _tables(
    layout: Layout, panel: Panel, scaling: Scaling, nwp_units: _Units, rows: Sequence[splits.Rows]
) -> _Tables:
    train, validation = (jnp.asarray(part, jnp.int32) for part in rows)
    units = _units(layout, scaling.obs, layout.target_columns)
    return _Tables(jax.device_put(panel), train, validation, units, nwp_units)
