"""What the networks read.

With an NWP they read nothing that the ridge fits made. Out-of-fold fits carry the other folds'
errors with the sign reversed, and a network would learn those. Without an NWP the ridge's
forecast is worth that price, since it sums up the neighbours.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wx_jax.data.panel import Layout
from wx_jax.models.blend import lags, mos
from wx_jax.models.blend.folds import FoldIndices
from wx_jax.models.blend.mos import EXTREME
from wx_jax.models.blend.series import Rows

_ANCHORS = 24


class Units(NamedTuple):
    """What the networks' outputs are measured from, and in."""

    memory: Float[np.ndarray, "3 lead target"]  # The weights of `remembered`.
    error: Float[np.ndarray, "lead target"]  # The ridge's typical error.


class FeatureTables(NamedTuple):
    value: Float[np.ndarray, "station row variable"]
    departure: Float[np.ndarray, "station row variable"]
    network: Float[np.ndarray, "row variable"]  # The mean departure of all stations.
    anchors: Float[np.ndarray, "row series"]
    nwp: Float[np.ndarray, "station row nwp_variable"]
    loss_mask: Bool[np.ndarray, "station row target"]
    rows: Rows
    pool: FoldIndices
    ridge: Float[np.ndarray, "station fold place lead target"] | None
    units: Units
    regularization_scale: Float[
        np.ndarray, ""
    ]  # Scales the noise and the weight decay in training.


class Draw(NamedTuple):
    """Samples: each a station and a place in a fold's pool of issues, at some leads."""

    station: Int[Array, " sample"]
    fold: Int[Array, " sample"]
    place: Int[Array, " sample"]
    leads: Int[Array, "sample lead"]  # From 0.


class Features(NamedTuple):
    history: Float[Array, "sample feature"]
    ahead: Float[Array, "sample lead lead_feature"]
    start: Float[Array, "sample lead target"]  # The departure that the outputs are added to.
    log_volatility: Float[
        Array, "sample span_and_target"
    ]  # The log of the recent changes, in errors.
    region: Float[Array, "sample region_feature"]  # The anchors now, and how they have changed.


def remembered(layout: Layout, recent: Array | np.ndarray) -> tuple[Array | np.ndarray, ...]:
    """Of `[sample, step back, target]`: the newest, each lead's time of day, and the mean."""
    day = layout.day
    back = np.minimum(day - 1 - np.arange(layout.horizon) % day, layout.history - 1)
    return recent[:, :1], recent[:, back], recent.mean(1, keepdims=True)


def fit_units(
    layout: Layout,
    departures: Float[np.ndarray, "station row variable"],
    rows: Int[np.ndarray, " issue"],
    ridge_errors: Float[np.ndarray, "station issue lead target"],
) -> Units:
    """Three weights per lead and target for the whole network, by least squares."""
    known, departure = ~np.isnan(ridge_errors), departures[..., layout.target_columns]
    recent, future = (
        departure[:, window].reshape(-1, window.shape[1], departure.shape[2])
        for window in (layout.past(rows)[:, ::-1], layout.future(rows))
    )
    x = (
        np.stack(np.broadcast_arrays(*remembered(layout, recent))) * known.reshape(future.shape)
    ).transpose(2, 3, 0, 1)
    gram = x @ x.mT + 1e-3 * len(future) * np.eye(3)
    memory = np.linalg.solve(gram, x @ future.transpose(1, 2, 0)[..., None])[..., 0]
    error = 1.25 * np.nansum(np.abs(ridge_errors), (0, 1)) / np.maximum(known.sum((0, 1)), 1)
    error = np.where(error > 0, np.maximum(error, 1e-3), 1)
    return Units(np.moveaxis(memory, -1, 0).astype(np.float32), error.astype(np.float32))


def of(layout: Layout, data: FeatureTables, draw: Draw) -> Features:
    station, leads, targets = draw.station[:, None], draw.leads, layout.target_columns
    rows = data.pool.rows[draw.fold, draw.place]
    past, valid = layout.past(rows)[:, ::-1], rows[:, None] + 1 + leads
    values = data.value[station, past]
    recent = data.departure[station, past] if layout.nwp_variables else values
    newest, yesterday, mean = remembered(layout, recent[..., targets])
    memory = data.units.memory
    start = newest * memory[0] + yesterday * memory[1] + mean * memory[2]

    def at_leads(table: Array | np.ndarray) -> Array:
        return jnp.take_along_axis(table, leads[..., None], 1, mode="promise_in_bounds")

    # The factors bring each group to about unit size, beside which the noise is set.
    changes = jnp.abs(jnp.diff(values[..., targets], axis=1, append=values[:, -1:, targets]))
    changes = lags.means(changes, 3)
    usual = jnp.repeat(data.units.error[0], changes.shape[1] // len(targets))
    history = [
        values[:, 0],
        2 * lags.means(values - values[:, :1], max(min(48, 192 // values.shape[2]), 4)),
        1.5 * lags.means(recent, 6),
        1.5 * lags.means(data.network[past], 4),
        3 * changes,
        data.rows.daily[rows],
        2 * data.rows.yearly[rows],
    ]
    nearness = jnp.exp(-leads[..., None] / (np.array([0.1, 0.4], np.float32) * layout.horizon))
    ahead = [
        2 * at_leads(start),
        at_leads(yesterday),
        2 * newest * nearness[..., 1:],
        2 * data.network[rows][:, None, targets] * nearness[..., 1:],
        1.5 * data.rows.daily[valid][..., :4],
        data.rows.yearly[valid][..., :2],
        2 * nearness,
        2 * leads[..., None] / layout.horizon - 1,
    ]
    day = layout.day
    if layout.history >= 2 * day:
        ahead.append(
            at_leads(recent[:, 2 * day - 1 - np.arange(layout.horizon) % day][..., targets])
        )
        ahead.append(2 * (at_leads(yesterday) - recent[:, day : day + 1, targets]))
    if data.ridge is None:
        around = (1 + leads[..., None] + mos.offsets(layout)).clip(
            1 - layout.history, layout.horizon
        )
        shapes = mos.shapes_in_time(data.nwp[station[..., None], rows[:, None, None] + around].mT)
        ahead.append(
            (shapes[..., np.array([0, 2, 3, 5])] * np.array([1, 2, 2, 2], np.float32)).reshape(
                *leads.shape, -1
            )
        )
    else:
        correction = (
            (data.ridge[draw.station, draw.fold, draw.place] - start) / data.units.error * 0.5
        )
        history.append(1.5 * lags.means(correction, 5))
        ahead.append(2 * at_leads(correction))

    def joined(parts: list[Array]) -> Array:
        return jnp.concatenate(parts, -1).clip(-EXTREME, EXTREME)

    log_volatility = jnp.log(changes / usual + 0.2)
    return Features(
        joined(history), joined(ahead), at_leads(start), log_volatility, _region(layout, data, rows)
    )


def anchors(
    layout: Layout, departure: Float[np.ndarray, "station row variable"]
) -> Float[np.ndarray, "row series"]:
    """The targets at a bounded number of stations, which show the weather of the whole region."""
    chosen = np.linspace(0, len(departure) - 1, min(len(departure), _ANCHORS)).astype(int)
    series = departure[chosen][..., layout.target_columns].swapaxes(0, 1)
    return series.reshape(len(series), -1).clip(-4, 4)


def _region(layout: Layout, data: FeatureTables, rows: Int[Array, " sample"]) -> Array:
    now, lately, yesterday = (
        data.anchors[rows - min(back, layout.history - 1)] for back in (0, 3, layout.day)
    )
    return jnp.concatenate([now, 2 * (now - lately), now - yesterday], 1)
