"""The panel as blend reads it: by station, with observations laid on the NWP table's rows.

A sample is then one row, with its history just before it and its horizon just after.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.buffers import aligned_empty
from wx_jax.data.panel import Layout
from wx_jax.models.contract import Inputs, Issues


class Stations(NamedTuple):
    obs: Float[np.ndarray, "station row variable"]
    observed: Bool[np.ndarray, "station row variable"]
    nwp: Float[np.ndarray, "station row nwp_variable"]
    covered: Bool[np.ndarray, "station row"]  # The NWP is there, or the data has none.
    reach: Int[np.ndarray, "station row 2"]  # The first and last row of unbroken NWP around it.
    # Takes the NWP of a variable, if there is one, to the observations' scale.
    gain: Float[np.ndarray, "station nwp_variable variable"]
    offset: Float[np.ndarray, "station variable"]

    def loss_mask(self, layout: Layout) -> Bool[np.ndarray, "station row target"]:
        """Where there is truth to learn from."""
        return self.observed[..., layout.target_columns] & self.covered[..., None]


class Rows(NamedTuple):
    stretch: Int[np.ndarray, " row"]  # Neighbouring rows are a step apart only within a stretch.
    daily: Float[np.ndarray, "row 6"]
    yearly: Float[np.ndarray, "row 4"]


def for_fit(inputs: Inputs, seasonal: bool) -> tuple[Stations, Rows, Int[np.ndarray, " row"]]:
    """The whole NWP table, and each row's time."""
    layout, panel, _ = inputs
    window = np.arange(1 - layout.history, layout.horizon + 1)
    times = np.zeros(len(panel.nwp), np.int32)
    for shift in window:
        times[panel.nwp_row + shift] = np.arange(len(panel.obs)) + shift
    inside = (times >= 0) & (times < len(panel.obs))
    stretch = np.cumsum(np.diff(times, prepend=0) != 1)
    times = times.clip(0, len(panel.obs) - 1)
    return *_gather(inputs, slice(None), times, inside, stretch, seasonal), times


def for_issues(
    inputs: Inputs, issues: Issues, seasonal: bool
) -> tuple[Stations, Rows, Int[np.ndarray, " issue"]]:
    """One stretch per issue, with nothing observed after it, and each issue's row."""
    layout, panel, _ = inputs
    window = np.arange(1 - layout.history, layout.horizon + 1)
    rows, times = ((at[:, None] + window).ravel() for at in (panel.nwp_row[issues], issues))
    stretch = np.repeat(np.arange(len(issues)), len(window))
    tables = _gather(inputs, rows, times, np.tile(window <= 0, len(issues)), stretch, seasonal)
    return *tables, np.arange(len(issues), dtype=np.int32) * len(window) + layout.history - 1


def _gather(
    inputs: Inputs,
    rows: Int[np.ndarray, " row"] | slice,
    times: Int[np.ndarray, " row"],
    visible: Bool[np.ndarray, " row"],
    stretch: Int[np.ndarray, " row"],
    seasonal: bool,
) -> tuple[Stations, Rows]:
    layout, panel, (obs_scale, nwp_scale) = inputs
    observed = panel.observed[times] & visible[:, None, None]
    same = layout.same.T
    covered = layout.nwp_present(panel.nwp_known[rows])

    def by_station(table: np.ndarray) -> np.ndarray:
        table = table.swapaxes(0, 1)
        np.copyto(laid := aligned_empty(table.shape, table.dtype), table)
        return laid

    stations = Stations(
        obs=by_station(np.where(observed, panel.obs[times], np.float32(0))),
        observed=by_station(observed),
        nwp=by_station(panel.nwp[rows]),
        covered=by_station(covered),
        reach=by_station(_reach(covered, stretch)),
        gain=same * nwp_scale.spread[..., None] / obs_scale.spread[:, None],
        offset=(nwp_scale.center @ same - obs_scale.center * same.any(0)) / obs_scale.spread,
    )
    yearly = _harmonics(panel.time_of_year[times], 2) * np.float32(seasonal)
    return stations, Rows(stretch.astype(np.int32), _harmonics(panel.time_of_day[times], 3), yearly)


def _reach(
    covered: Bool[np.ndarray, "row station"], stretch: Int[np.ndarray, " row"]
) -> Int[np.ndarray, "row station 2"]:
    rows = np.arange(len(covered), dtype=np.int32)[:, None]
    joined = covered[1:] & covered[:-1] & (stretch[1:] == stretch[:-1])[:, None]
    first = np.maximum.accumulate(rows * ~np.pad(joined, ((1, 0), (0, 0))))
    last = np.minimum.accumulate(np.where(np.pad(joined, ((0, 1), (0, 0))), len(rows), rows)[::-1])
    return np.stack([first, last[::-1]], -1)


def _harmonics(phase: Float[np.ndarray, " row"], count: int) -> Float[np.ndarray, "row wave"]:
    angles = 2 * np.pi * phase[:, None] * np.arange(1, count + 1)
    return np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(phase), -1).astype(np.float32)
