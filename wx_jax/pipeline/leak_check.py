"""Whether a model's forecasts depend on what happened after their issue times.

A backtest gives `predict` the whole panel and many issues at once, so nothing stops a model from
reading ahead. This check changes what lies after an issue time, and looks whether the forecasts
up to that time move.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from wx_jax.data.base.runs import Runs
from wx_jax.data.panel.aligned import Aligned
from wx_jax.durations import format_time
from wx_jax.errors import InputError
from wx_jax.models.contract import Prediction
from wx_jax.verify.splits import Rows

Predictor = Callable[[Aligned, Rows], Prediction]

_ROUNDING = 1e-4  # Of a forecast's size. A smaller move is no leak.
_NOISE_MARGIN = 3  # A model that draws random numbers may move this many times its own noise.
_GAP_SHARE = 0.2  # Of the later values become gaps, so that reading the masks shows too.


def check(name: str, predict: Predictor, data: Aligned, issues: Rows) -> None:
    """Raises InputError if a model reads later observations, or NWP that is not yet out.

    Args:
        name: The model's name, for the message.
        predict: Its forecasts, from some data at some issue rows.
        data: The data, with the future in it.
        issues: Rising issue rows. A few of them are probed.
    """
    usual = predict(data, issues)
    for cut in _probed(data, issues):
        earlier = issues <= cut
        moved = _largest_move(usual, predict(with_other_future(data, cut), issues), earlier)
        if moved <= _ROUNDING:
            continue
        noise = _largest_move(usual, predict(data, issues), issues >= 0)
        if moved > _NOISE_MARGIN * noise:
            raise InputError(
                f"{name} reads later data: its forecasts up to {format_time(data.times[cut])} "
                "changed when only the observations after that time, and the NWP that was not yet "
                "known then, were changed. Its scores would be false. For each issue, predict may "
                "read panel.obs up to the issue's row, and panel.nwp around panel.nwp_row[issue], "
                "up to the horizon."
            )


def with_other_future(data: Aligned, row: int) -> Aligned:
    """Returns `data` with other values in all that was not yet known at `row`."""
    parts = data.layout.sites.parts
    return dataclasses.replace(
        data,
        obs=_changed_from(data.obs, row + 1),
        runs=_with_other_runs(data, row),
        site_wind=lambda: _changed_from(data.site_wind(), (row + 1) * parts),
    )


def _with_other_runs(data: Aligned, row: int) -> Runs | None:
    """An NWP without run times is one long run, which is unknown past the horizon."""
    runs = data.with_later_runs(row, _changed_runs)
    if runs is None:
        return None
    sources = list(runs.sources)
    for number, source in enumerate(sources):
        if not data.layout.sources[number].has_run_times:
            first_unknown = row + data.layout.horizon + 1 - int(source.first_row[0])
            changed = _changed_from(source.values[0], first_unknown)
            sources[number] = source._replace(values=changed[None])
    return runs._replace(sources=tuple(sources))


def _probed(data: Aligned, issues: Rows) -> list[int]:
    """The first issue, the middle one, and the one that the next NWP run follows most closely."""
    publications = np.flatnonzero(np.diff(data.nwp_row) > 1) + 1
    publications = np.append(publications, len(data.times))  # So that every issue has a next one.
    next_publication = publications[np.searchsorted(publications, issues, side="right")]
    places = 0, len(issues) // 2, np.argmin(next_publication - issues)
    return sorted({int(issues[place]) for place in places})


def _changed_from(
    table: Float[np.ndarray, "row station variable"], first_row: int
) -> Float[np.ndarray, "row station variable"]:
    """Moves each value by half of its variable's range, and wraps it, so that it stays possible."""
    changed = np.array(table)
    later = changed[first_row:]
    if not later.size:
        return changed
    low = np.fmin.reduce(table, (0, 1))
    span = np.fmax.reduce(table, (0, 1)) - low
    span = np.where(span > 0, span, 1)
    later[:] = low + (np.nan_to_num(later - low) + span / 2) % span
    later[np.random.default_rng(0).random(later.shape[:2]) < _GAP_SHARE] = np.nan
    return changed


def _changed_runs(
    values: Float[np.ndarray, "run step station column"], first_run: int
) -> Float[np.ndarray, "_ step station column"]:
    rows = values.reshape(-1, *values.shape[2:])
    return _changed_from(rows, first_run * values.shape[1]).reshape(values.shape)[first_run:]


def _largest_move(before: Prediction, after: Prediction, compared: np.ndarray) -> float:
    """At the compared issues, as a share of each target's largest forecast."""
    moves = [0.0]
    for old, new in zip(jax.tree.leaves(before), jax.tree.leaves(after), strict=True):
        old, new = np.nan_to_num(old[:, compared]), np.nan_to_num(new[:, compared])
        size = np.maximum(np.abs(old), np.abs(new)).max((0, 1, 2, 3))
        moves.append(np.max(np.abs(new - old) / np.where(size > 0, size, 1)))
    return float(max(moves))
