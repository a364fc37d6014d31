"""Step 1, model output statistics (MOS): what to expect from the NWP and the calendar alone.

With an NWP this corrects it for the site, and the penalty shrinks toward the raw NWP. Without
one it is the daily and yearly cycle. An anomaly is what was observed less what was expected.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wx_jax.arithmetic import ceil_div
from wx_jax.data.buffers import aligned_empty
from wx_jax.data.panel import Layout
from wx_jax.models.blend import ridge
from wx_jax.models.blend.folds import FoldIndices
from wx_jax.models.blend.series import Rows, Stations
from wx_jax.training.members import Tree
from wx_jax.training.placement import Placement

_REACH = 6  # NWP is read this many hours, or longer steps, to each side.
_VALUES_AT_ONCE = 2**23
EXTREME = 6.0  # Inputs are held within this many standard deviations.


class Anomalies(NamedTuple):
    expected: Float[np.ndarray, "station row variable"]
    anomaly: Float[np.ndarray, "station row variable"]  # In a gap, the last one fading away.
    value: Float[np.ndarray, "station row variable"]  # In a gap, expected plus anomaly.
    departure: Float[np.ndarray, "station row variable"]  # The value less the raw NWP.


def fit(
    layout: Layout, stations: Stations, rows: Rows, fold_indices: FoldIndices
) -> Float[np.ndarray, "station fit feature variable"]:
    parts: dict[int, np.ndarray] = {}
    for group, weights, _ in ridge.fit_stations(
        _fit_station, layout, stations, (rows, fold_indices)
    ):
        parts |= dict(zip(group.tolist(), np.moveaxis(weights[..., 0], 1, -1), strict=True))
    return np.array(list(parts.values()))


def anomalies(
    layout: Layout,
    weights: Float[np.ndarray, "station fit feature variable"],
    stations: Stations,
    rows: Rows,
    fits: Int[np.ndarray, " row"],
) -> Anomalies:
    """`fits` says which of the fits each row takes: in training, the one that did not see it."""
    count, placement = len(weights), Placement.default()
    groups = ceil_div(stations.obs.size, _VALUES_AT_ONCE)
    size, like = ceil_div(count, groups), stations.obs
    expected, anomaly, value = (aligned_empty(like.shape, like.dtype) for _ in range(3))
    departure = aligned_empty(like.shape, like.dtype) if layout.nwp_variables else value
    found = Anomalies(expected, anomaly, value, departure)
    for first in range(0, count, size):
        group = np.arange(first, first + size).clip(max=count - 1)
        own = jax.tree.map(lambda table, group=group: table[group], (stations, weights))
        for whole, part in zip(
            found, placement.map(_anomalies, layout, own, (rows, fits)), strict=True
        ):
            whole[group] = part
    return found


def _raw_nwp(station: Stations) -> Float[Array, "row variable"]:
    """The NWP's own forecast in the observations' scale, or their mean where it has none."""
    return jnp.matmul(station.nwp, station.gain, precision="highest") + station.offset


def offsets(layout: Layout) -> Int[np.ndarray, " offset"]:
    """The rows around a valid time at which the NWP is read."""
    return np.arange(-_REACH, _REACH + 1, dtype=np.int32) * max(3600 // layout.step, 1)


def shapes_in_time(
    around: Float[Array, "*row nwp_variable offset"],
) -> Float[Array, "*row nwp_variable 7"]:
    """The NWP itself, and its curvature and tendency over three spans."""
    offset = np.arange(-_REACH, _REACH + 1)
    means = [np.isin(abs(offset), span) / (2 * len(span)) for span in ([1], [2, 3], [4, 5, 6])]
    filters = [
        offset == 0,
        *(m - (offset == 0) for m in means),
        *(m * np.sign(offset) for m in means),
    ]
    flat = jnp.matmul(
        around.reshape(around.size // len(offset), len(offset)),
        np.array(filters, np.float32).T,
        precision="highest",
    )
    return flat.reshape(*around.shape[:-1], len(filters))


def _features(
    layout: Layout, station: Stations, rows: Rows
) -> tuple[Float[Array, "row feature"], Float[np.ndarray, "variable feature"]]:
    """The features, and their prior for each variable: its own NWP matters most."""
    nwp = jnp.clip(station.nwp, -EXTREME, EXTREME)

    around = jnp.clip(jnp.arange(len(nwp))[:, None] + offsets(layout), *station.reach.T[..., None])
    in_time = shapes_in_time(nwp[around].mT).mT.reshape(len(nwp), 7 * nwp.shape[1])

    def products(left: np.ndarray | Array, right: np.ndarray | Array) -> Array:
        return jnp.reshape(left[:, :, None] * right[:, None], (len(left), -1))

    own = layout.same
    relevance = np.where(own, 1, np.sqrt(1.5 / max(own.shape[1], 3)))
    guides = layout.nwp_columns[layout.nwp_columns >= 0][:4]
    first, second = (guides[i] for i in np.triu_indices(len(guides), 1))
    groups: list[tuple[Any, Any]] = [
        (jnp.ones((len(nwp), 1)), 10.0),
        (rows.daily, 1.0),
        (rows.yearly, 1.0),
        (products(rows.daily[:, :4], rows.yearly[:, :2]), 0.5),
        (in_time, np.concatenate([2 * relevance, np.tile(relevance, 6)], 1)),
        (products(rows.daily[:, :2], nwp), np.tile(relevance, 2) / 2),
        (jnp.abs(nwp) - 0.8, relevance / 2),
        (jnp.clip(nwp[:, first] * nwp[:, second], -EXTREME, EXTREME), 0.3),
    ]
    priors = [np.broadcast_to(prior, (len(own), table.shape[1])) for table, prior in groups]
    return jnp.concatenate([table for table, _ in groups], 1), np.concatenate(
        priors, 1, dtype=np.float32
    )


def _fit_station(
    layout: Layout, station: Stations, shared: tuple[Rows, FoldIndices]
) -> tuple[Tree, None]:
    rows, fold_indices = shared
    features, priors = _features(layout, station, rows)

    def fit_variable(variable: tuple[Array, Array, Array]) -> Tree:
        error, loss_mask, prior = variable
        return ridge.path(
            *ridge.moments(lambda r: (features[r], error[r, None], loss_mask[r]), fold_indices),
            prior,
        )

    errors, loss_mask = station.obs - _raw_nwp(station), _comparable(station)
    return jax.lax.map(fit_variable, (errors.T, loss_mask.T, priors)), None


def _comparable(station: Stations) -> Bool[Array, "row variable"]:
    return jnp.asarray(station.observed) & station.covered[:, None]


def _anomalies(
    layout: Layout, given: tuple[Stations, Array], shared: tuple[Rows, Array]
) -> Anomalies:
    (station, weights), (rows, fits) = given, shared
    by_fit = jnp.einsum(
        "rf,kfv->rkv", _features(layout, station, rows)[0], weights, precision="highest"
    )
    expected = _raw_nwp(station) + jnp.take_along_axis(by_fit, fits[:, None, None], 1)[:, 0]
    fade = np.float32(np.exp(-2 / max(layout.history, 4)))

    def fill(last: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        anomaly, known, continues = row
        last = jnp.where(known, anomaly, last * fade * continues)
        return last, last

    continues = rows.stretch == jnp.roll(rows.stretch, 1)
    _, anomaly = jax.lax.scan(
        fill,
        jnp.zeros(expected.shape[1]),
        (station.obs - expected, _comparable(station), continues),
    )
    value = jnp.where(station.observed, station.obs, expected + anomaly)
    departure = jnp.where(station.covered[:, None], value - _raw_nwp(station), 0)
    return Anomalies(expected, anomaly, value, departure)  # type: ignore[arg-type]
