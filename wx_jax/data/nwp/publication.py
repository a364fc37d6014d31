"""Builds a source's `SourceRuns`: each run on the task's step, and when it was published."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from wx_jax.arithmetic import ceil_div
from wx_jax.data.base import runs
from wx_jax.data.base.buffers import aligned_empty
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.rules import NwpSource, Rule
from wx_jax.data.base.runs import SourceRuns
from wx_jax.data.base.steps import epoch_seconds
from wx_jax.data.nwp import ensembles, periods, sunshine

KNOWN_IN_ADVANCE = (
    "The NWP has no run_time, so it is taken as known in advance. "
    "That flatters the scores if it is an analysis or a reanalysis."
)

# From one run's `[step, member, station, variable]` to its `[step, station, column]`.
Summary = Callable[[np.ndarray], np.ndarray]


class Timing(NamedTuple):
    """In seconds."""

    grid: Int[np.ndarray, " time"]
    issued: Int[np.ndarray, " time"]  # When the forecast from each of those is issued.
    delay: int  # From a run's start to its publication.
    gap: int  # The longest that is interpolated.


def summary(source: NwpSource, nwp: xr.Dataset) -> Summary:
    """Returns the function that gives a run's `stored_columns`."""
    labels = nwp["member"].values.tolist() if "member" in nwp.dims else []

    def summarize(run: np.ndarray) -> np.ndarray:
        statistics = [
            ensembles.statistic(name, run[..., column], labels)[..., None]
            for column, rule in enumerate(source.rules)
            for name in rule.statistics
        ]
        return np.concatenate([ensembles.mean(run), *statistics], -1, dtype=np.float32)

    return summarize


def absent(source: NwpSource, layout: Layout, times: int) -> SourceRuns:
    """Returns a source that never published anything."""
    values = np.full((1, 1, 1, len(runs.stored_columns(source))), np.nan, np.float32)
    never = np.full(times + 2 * _margin(layout), -1, np.int32)
    return SourceRuns(values, np.zeros(1, np.int32), values[..., 0, 0], never[:times], never)


def build(
    nwp: xr.Dataset, rules: Sequence[Rule], layout: Layout, timing: Timing, summarize: Summary
) -> SourceRuns:
    """Stores one source's runs, as far as any issue time reads them.

    Args:
        nwp: The source, in standard units and at the layout's sites.
        rules: The variables to read.
        layout: The step, the history and the horizon.
        timing: The observations' times, and the source's delay and gap.
        summarize: What is stored of each run's members and variables.

    Returns:
        The runs.
    """
    grid, step = timing.grid, layout.step
    margin = _margin(layout)
    rows = np.arange(-margin, len(grid) + margin)
    if "run_time" in nwp.dims:
        run_times = epoch_seconds(nwp["run_time"])
        leads = epoch_seconds(nwp["lead"])
        publication_times = run_times + timing.delay
        first_rows = ceil_div(run_times + leads[0] - grid[0], step)
        reach = int(leads[-1] - leads[0]) // step + 1
    else:  # One long run from time 0, which is known from the first row on.
        run_times = np.zeros(1, int)
        leads = epoch_seconds(nwp["time"])
        publication_times = grid[:1]
        first_rows = rows[:1]
        reach = len(rows)
    is_published = publication_times <= timing.issued[-1]
    reaches_the_rows = first_rows + reach > rows[0]
    kept = np.flatnonzero(is_published & reaches_the_rows)
    if not len(kept):
        kept = np.array([len(run_times) - 1])
    first_rows = first_rows[kept]
    published = np.searchsorted(publication_times[kept], timing.issued, side="right") - 1
    begun = np.searchsorted(first_rows, rows, side="right") - 1
    places = _places(layout, nwp.sizes.get("station", 1))

    def on_step(run: np.integer, first_row: np.integer) -> Float[np.ndarray, "step station column"]:
        times = grid[0] + step * (first_row + np.arange(reach))
        valid_times = run_times[run] + leads
        given = _run(nwp, rules, run)
        return summarize(
            periods.on_step(given, valid_times, times, step, rules, timing.gap, places)
        )

    length = min(reach, _steps_read(layout, first_rows, published))
    newest = on_step(kept[0], first_rows[0])
    values = aligned_empty((len(kept), length, *newest.shape[1:]), newest.dtype)
    run_rows = np.empty(values.shape[:2], np.float32)
    origin = np.full(reach, np.nan, np.float32)
    for number, run in enumerate(kept):
        fresh = on_step(run, first_rows[number]) if number else newest
        shift = first_rows[number] - first_rows[max(number - 1, 0)]
        newest = np.where(np.isnan(fresh), _advanced(newest, shift), fresh)
        origin = _advanced(origin, shift)
        if "run_time" in nwp.dims:
            has_values = ~np.isnan(fresh).all((1, 2))
            origin[has_values] = (run_times[run] - grid[0]) / step
        values[number] = newest[:length]
        run_rows[number] = origin[:length]
    return SourceRuns(
        values,
        first_rows.astype(np.int32),
        run_rows,
        published.astype(np.int32),
        begun.astype(np.int32),
    )


def _places(layout: Layout, count: int) -> sunshine.Places | None:
    """Of an NWP at `count` stations. One that all share lies at the first."""
    sites = layout.sites if count == len(layout.sites.ids) else layout
    if not sites.latitude or not sites.longitude:
        return None
    return np.array([sites.latitude, sites.longitude])[:, :count]


def _margin(layout: Layout) -> int:
    return max(layout.history, layout.horizon + layout.lookahead)


def _steps_read(
    layout: Layout, first_rows: Int[np.ndarray, " run"], published: Int[np.ndarray, " time"]
) -> int:
    """The furthest that any issue time reads into its newest run, or the one before that."""
    issues = np.flatnonzero(published >= 0)
    ages = issues - first_rows[np.maximum(published[issues] - 1, 0)]
    longest_wait = np.diff(first_rows).max(initial=0)
    oldest = int(max(ages.max(initial=0), 2 * longest_wait))
    return oldest + layout.horizon + layout.lookahead + 1


def _run(
    nwp: xr.Dataset, rules: Sequence[Rule], run: np.integer
) -> Float[np.ndarray, "valid member station variable"]:
    arrays = (nwp.variables[rule.name].values for rule in rules)
    values = np.stack([array[run] if "run_time" in nwp.dims else array for array in arrays], -1)
    return values.reshape(len(values), nwp.sizes.get("member", 1), nwp.sizes.get("station", 1), -1)


def _advanced(
    values: Float[np.ndarray, "step *rest"], steps: np.integer
) -> Float[np.ndarray, "step *rest"]:
    """An earlier run's values, on the steps of a run that begins `steps` later."""
    moved = np.full_like(values, np.nan)
    moved[: max(len(values) - steps, 0)] = values[steps:]
    return moved
