"""Observations and NWP on one regular time axis, and the panel that a model sees of them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.arithmetic import ceil_div
from wx_jax.data.base.buffers import aligned_empty
from wx_jax.data.base.gaps import fill_forward
from wx_jax.data.base.layout import Layout, at_stations
from wx_jax.data.base.runs import ANY_LEAD, Runs, stand_in_columns
from wx_jax.data.base.timetable import Timetable
from wx_jax.data.panel.arrays import Panel
from wx_jax.data.panel.scaling import ScaleKind, Scaling, fit_scale
from wx_jax.durations import DAY, YEAR
from wx_jax.meteo.variables import U, V

_WEEK = 7 * DAY
_VALUES_AT_ONCE = 2**23
_MAX_SCALING_VALUES = 2**25  # The NWP's scale is fitted on a sample of this many at most.
_COMPARED_ROWS, _FEWEST_VALUES, _ROUNDING, _MOSTLY = 500, 5, 1e-5, 0.8

Cells = Float[np.ndarray, "issue lead station target"]


class _Stretches(NamedTuple):
    """The rows of `Panel.nwp`.

    Between two publications, what is known does not change. So the table has one stretch of rows
    for each publication: its issue times, with a history before them and a horizon after.
    """

    issue: Int[np.ndarray, " row"]  # The first issue time of the row's stretch.
    lead: Int[np.ndarray, " row"]  # The steps from then to the row's valid time.
    row_of_time: Int[np.ndarray, " time"]


@dataclasses.dataclass(frozen=True)
class Aligned:
    """Data in physical units, with NaN for gaps. Times are seconds since 1970, in UTC."""

    layout: Layout
    times: Int[np.ndarray, " time"]
    obs: Float[np.ndarray, "time station variable"]
    runs: Runs | None
    site_wind: Callable[[], np.ndarray]  # As in `Panel`. Few models need it, so it waits for them.
    timetable: Timetable
    capacity: Float[np.ndarray, "time station target"] | None = None  # Infinite where unstated.

    def has_a_target(self) -> Bool[np.ndarray, " time"]:
        """Marks the rows at which some station has some target."""
        return ~np.isnan(self.obs[..., self.layout.target_columns]).all((1, 2))

    def without_nwp(self) -> "Aligned":
        """Returns the same observations alone."""
        layout = dataclasses.replace(self.layout, nwp_variables=(), sources=())
        return dataclasses.replace(self, layout=layout, runs=None)

    def without_obs(self, rows: Bool[np.ndarray, " time"] | None = None) -> "Aligned":
        """Returns the same with gaps in place of the observations at some rows, or at all."""
        hidden = np.ones(len(self.times), bool) if rows is None else rows

        def hide(table: np.ndarray) -> np.ndarray:
            marks = np.repeat(hidden, len(table) // len(hidden))
            return np.where(marks[:, None, None], np.float32(np.nan), table)

        return dataclasses.replace(
            self, obs=hide(self.obs), site_wind=lambda: hide(self._all_site_wind)
        )

    def at_stations(self, chosen: Int[np.ndarray, " chosen"]) -> "Aligned":
        """Returns the data of some stations, which are no clusters, without `site_wind`."""
        layout = at_stations(self.layout, chosen)
        runs = self.runs
        if runs:
            sources = []
            for source in runs.sources:
                is_shared = source.values.shape[2] <= 1
                if not is_shared:
                    source = source._replace(values=source.values[:, :, chosen])
                sources.append(source)
            runs = runs._replace(sources=tuple(sources))
        no_wind = functools.partial(np.zeros, (0, len(chosen), 3), np.float32)
        capacity = None if self.capacity is None else self.capacity[:, chosen]
        return Aligned(
            layout, self.times, self.obs[:, chosen], runs, no_wind, self.timetable, capacity
        )

    def observed_only_at(self, stations: Bool[np.ndarray, " station"]) -> "Aligned":
        """Returns the same with gaps in place of the other stations' observations."""
        if stations.all():
            return self
        hidden = np.where(stations[:, None], self.obs, np.float32(np.nan))
        return dataclasses.replace(self, obs=hidden)

    def with_targets(self, targets: tuple[str, ...]) -> "Aligned":
        """Returns the same data for a task with only some of its targets."""
        layout = self.layout
        if targets == layout.targets:
            return self
        places = [layout.targets.index(name) for name in targets]
        with_direction = layout.with_direction and {U, V} <= set(targets)
        return dataclasses.replace(
            self,
            layout=dataclasses.replace(layout, targets=targets, with_direction=with_direction),
            capacity=None if self.capacity is None else self.capacity[..., places],
        )

    def truth(self, issues: Int[np.ndarray, " issue"]) -> Cells:
        """Returns the targets as they were observed after each issue row."""
        return self.obs[self.layout.future(issues)][..., self.layout.target_columns]

    def comparable_truth(self, issues: Int[np.ndarray, " issue"]) -> Cells:
        """Returns the truth less the NWP's holes, so all models are scored on the same pairs."""
        holes = np.isnan(self.nwp_forecast(issues)) & (self.layout.nwp_columns >= 0)
        return np.where(holes, np.nan, self.truth(issues))

    def scored_truth(self, issues: Int[np.ndarray, " issue"]) -> Cells:
        """Returns the comparable truth at the leads that the task keeps."""
        return np.where(self.kept(issues)[..., None, None], self.comparable_truth(issues), np.nan)

    def kept(self, issues: Int[np.ndarray, " issue"]) -> Bool[np.ndarray, "issue lead"]:
        """Marks the leads within the task's window."""
        return self.timetable.kept(issues, self.layout.horizon)

    def nwp_forecast(self, issues: Int[np.ndarray, " issue"]) -> Cells:
        """Returns the NWP's own forecast of each target, or NaN where it has none."""
        layout, columns = self.layout, self.layout.nwp_columns
        shape = (len(issues), layout.horizon, len(layout.stations), len(layout.targets))
        values = np.full(shape, np.nan, np.float32)
        if self.runs and (columns >= 0).any():
            nwp = self.runs.at(issues, np.arange(1, layout.horizon + 1))
            values[..., columns >= 0] = nwp[..., columns[columns >= 0]]
        return values

    def targets_that_the_nwp_copies(self) -> list[str]:
        """Returns those whose NWP is what was observed. Zeros, which often agree, do not count."""
        if not self.runs:
            return []
        rows = np.random.default_rng(0).permutation(len(self.times) - 1)[:_COMPARED_ROWS]
        nwp, layout = self.runs.at(rows, np.ones(1, int))[:, 0], self.layout
        copied = []
        for name in (name for name in layout.targets if name in layout.nwp_variables):
            truth = self.obs[rows + 1, :, layout.variables.index(name)]
            error = abs(nwp[..., layout.nwp_variables.index(name)] - truth)
            counts = ~np.isnan(error) & (truth != 0)
            is_same = error[counts] <= _ROUNDING * abs(truth[counts])
            if len(np.unique(truth[counts])) >= _FEWEST_VALUES and is_same.mean() > _MOSTLY:
                copied.append(name)
        return copied

    @property
    def nwp_row(self) -> Int[np.ndarray, " time"]:
        """As in `Panel`."""
        return self._stretches.row_of_time

    def nwp(
        self, rows: Int[np.ndarray, " row"] | slice = slice(None)
    ) -> Float[np.ndarray, "_ station nwp_variable"]:
        """Returns rows of the table that `Panel.nwp` is made from, or all of them."""
        issues = self._stretches.issue[rows]
        leads = self._stretches.lead[rows]
        shape = len(issues), len(self.layout.stations), len(self.layout.nwp_variables)
        if self.runs is None:
            return np.empty(shape, np.float32)
        # These leads count from a stretch's first issue time, so they pass the horizon.
        sources = tuple(source._replace(last_lead=ANY_LEAD) for source in self.runs.sources)
        values = self.runs._replace(sources=sources).at(issues, leads[:, None])
        return np.broadcast_to(values[:, 0], shape)

    @functools.cached_property
    def nwp_covers(self) -> Bool[np.ndarray, " row"]:
        """Marks the table's rows at which some station has the NWP that the targets need."""
        rows = np.arange(len(self._stretches.issue))
        value_count = len(rows) * len(self.layout.stations) * len(self.layout.nwp_variables)
        chunks = np.array_split(rows, max(ceil_div(value_count, _VALUES_AT_ONCE), 1))
        present = (self.layout.nwp_present(~np.isnan(self.nwp(chunk))) for chunk in chunks)
        return np.concatenate([stations.any(1) for stations in present])

    def scaling(self, kind: ScaleKind, issues: Int[np.ndarray, " issue"]) -> Scaling:
        """Returns scales of this kind, fitted on what the windows of `issues` span."""
        layout = self.layout
        obs = self.obs[issues[0] - layout.history + 1 : issues[-1] + layout.horizon + 1]
        rows = np.unique(layout.future(self.nwp_row[issues]))
        values_per_row = len(layout.stations) * len(layout.nwp_variables)
        max_rows = _MAX_SCALING_VALUES // max(values_per_row, 1)
        if len(rows) > max_rows:
            rows = np.random.default_rng(0).permutation(rows)[:max_rows]
        return Scaling(fit_scale(obs, kind), fit_scale(self.nwp(rows), kind))

    def panel(
        self, scaling: Scaling, rows: slice = slice(None), sites: bool = False, runs: bool = False
    ) -> Panel:
        """Makes what a model sees.

        Args:
            scaling: The scales to apply.
            rows: The times that are visible. The rest is hidden, and the shapes stay.
            sites: Whether it is to have `site_wind`.
            runs: Whether it is to have `runs`, in place of the rows of `nwp`.

        Returns:
            The panel.
        """
        obs, observed = self._scaled_obs(scaling, rows)
        last_row = (rows.stop or len(self.times)) - 1
        nwp = np.array(self.nwp(slice(0) if runs else slice(None)))
        if rows.stop is not None:
            nwp[self.nwp_row[last_row] + 1 :] = np.nan
        return Panel(
            obs=obs,
            observed=observed,
            nwp=self._with_stand_ins(nwp, scaling),
            nwp_known=~np.isnan(nwp),
            nwp_row=self.nwp_row,
            time_of_day=(self.times % DAY / DAY).astype(np.float32),
            time_of_year=(self.times % YEAR / YEAR).astype(np.float32),
            time_of_week=(self.times % _WEEK / _WEEK).astype(np.float32),
            site_wind=self._shown_site_wind(rows) if sites else None,
            runs=self.with_later_runs(last_row, np.nan) if runs else None,
        )

    def with_later_runs(
        self, row: int, replacement: float | Callable[..., np.ndarray]
    ) -> Runs | None:
        """Returns the runs, with the values of those published after `row` replaced.

        Args:
            row: The last time whose runs are kept.
            replacement: A value, or a function that makes the new values from all of a source's
                values and the number of the first run to replace.
        """
        if self.runs is None:
            return None
        sources = []
        for source in self.runs.sources:
            values = source.values
            first = source.published[row] + 1
            if first < len(values):
                values = aligned_empty(values.shape, values.dtype)
                values[:first] = source.values[:first]
                if callable(replacement):
                    values[first:] = replacement(source.values, first)
                else:
                    values[first:] = replacement
            sources.append(source._replace(values=values))
        return self.runs._replace(sources=tuple(sources))

    @functools.cached_property
    def _stretches(self) -> _Stretches:
        layout = self.layout
        count = len(self.times)
        begins = np.arange(count) == 0
        if self.runs:
            for source in self.runs.sources:
                begins[1:] |= np.diff(source.published) != 0
        starts = np.flatnonzero(begins)
        rows_before = layout.history - 1
        margin = rows_before + layout.horizon
        lengths = np.diff(starts, append=count) + margin
        first_rows = np.cumsum(lengths) - lengths
        leads = np.arange(lengths.sum()) - np.repeat(first_rows, lengths) - rows_before
        stretch_of_time = np.cumsum(begins) - 1
        row_of_time = np.arange(count) + margin * stretch_of_time + rows_before
        return _Stretches(np.repeat(starts, lengths), leads, row_of_time.astype(np.int32))

    def _scaled_obs(self, scaling: Scaling, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """The filled values and their mask, a variable at a time, which bounds the memory."""
        filled = aligned_empty(self.obs.shape, self.obs.dtype)
        observed = aligned_empty(self.obs.shape, np.dtype(bool))
        for column, name in enumerate(self.layout.variables):
            values = np.full(self.obs.shape[:2], np.nan, np.float32)
            # An input from a sensor that came after training would arrive unscaled.
            if name in self.layout.targets or not scaling.obs.unseen[column]:
                values[rows] = self.obs[rows, :, column]
            observed[..., column] = ~np.isnan(values)
            values = fill_forward(values, self.layout.history)
            filled[..., column] = scaling.obs.of(column).apply(values[..., None])[..., 0]
        return filled, observed

    def _with_stand_ins(self, nwp: np.ndarray, scaling: Scaling) -> np.ndarray:
        """Scaled. Where one source or member is missing, the mean of the others stands in."""
        scaled = scaling.nwp.apply(nwp)
        stand_ins = stand_in_columns(self.layout.sources, self.layout.nwp_variables)
        for column, mean in enumerate(stand_ins):
            if mean != column:
                np.copyto(scaled[..., column], scaled[..., mean], where=np.isnan(nwp[..., column]))
        return scaled

    @functools.cached_property
    def _all_site_wind(self) -> Float[np.ndarray, "time_and_part site 3"]:
        return self.site_wind()

    def _shown_site_wind(self, rows: slice) -> Float[np.ndarray, "time_and_part site 3"]:
        wind = self._all_site_wind
        shown = np.full_like(wind, np.nan).reshape(len(self.times), -1)
        shown[rows] = wind.reshape(shown.shape)[rows]
        return shown.reshape(wind.shape)
