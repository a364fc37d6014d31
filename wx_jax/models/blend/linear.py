"""Step 2: a ridge per station that forecasts every lead's anomaly from the recent ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from wx_jax.data.buffers import aligned_empty
from wx_jax.data.panel import Layout
from wx_jax.models.blend import lags, neighbours, ridge
from wx_jax.models.blend.config import Config
from wx_jax.models.blend.folds import ALL, FOLDS, FoldIndices
from wx_jax.models.blend.mos import Anomalies
from wx_jax.models.blend.series import Rows
from wx_jax.training.members import Tree
from wx_jax.training.placement import Placement

_SELECTION_SAMPLES = 512  # Per fold.
_NEIGHBOUR_STEPS, _NEIGHBOUR_SPANS = 24, 6
# In standard deviations. Least squares would let a few faulty reports steer the weights.
_EXTREME_INPUT, _EXTREME_OUTPUT = 4, 5


class Tables(NamedTuple):
    anomalies: Anomalies
    network: Float[np.ndarray, "row variable"]  # The mean anomaly of all stations.
    rows: Rows

    @classmethod
    def of(cls, anomalies: Anomalies, rows: Rows) -> "Tables":
        return cls(
            anomalies._replace(departure=anomalies.departure[..., :0]),
            anomalies.anomaly.mean(0),
            rows,
        )


class RidgeWeights(NamedTuple):
    series: Int[np.ndarray, "station chosen"]  # Station × variables + variable.
    weights: Float[np.ndarray, "station target feature lead"]


def fit(
    config: Config,
    layout: Layout,
    tables: Tables,
    emphasis: Float[np.ndarray, "station row"],
    issues: FoldIndices,
    pool: FoldIndices,
) -> tuple[RidgeWeights, Float[np.ndarray, "station fold sample lead target"]]:
    """The fit on all issues, and out-of-sample forecasts of the pool."""
    sample = issues.rows[:, :32].ravel()
    nearby = neighbours.candidates(
        layout, tables.anomalies.anomaly[:, sample][..., layout.target_columns]
    )
    stack = np.arange(len(nearby), dtype=np.int32), nearby, emphasis
    placement, count = Placement.default(), len(layout.stations)
    tables = placement.replicate(tables)
    found: Tree = None
    for group, weights, series in ridge.fit_stations(
        _fit_station, (config, layout), stack, (tables, issues)
    ):
        member = group.astype(np.int32), series, weights[:, :, :FOLDS]
        parts = (
            RidgeWeights(series, weights[:, :, ALL]),
            placement.map(_forecast, layout, member, (tables, pool.rows)),
        )
        found = found or jax.tree.map(
            lambda part: aligned_empty((count, *part.shape[1:]), part.dtype), parts
        )
        jax.tree.map(lambda whole, part, group=group: whole.__setitem__(group, part), found, parts)
    return found


def predict(
    layout: Layout, weights: RidgeWeights, tables: Tables, rows: Int[np.ndarray, " issue"]
) -> Float[np.ndarray, "station issue lead target"]:
    member = (
        np.arange(len(layout.stations), dtype=np.int32),
        weights.series,
        weights.weights[:, :, None],
    )
    return Placement.default().map(_forecast, layout, member, (tables, rows[None]))[:, 0]


class _Station(NamedTuple):
    """One station's own tables, and its chosen neighbours' anomalies."""

    own: Anomalies
    others: Float[Array, "row chosen"]
    network: Float[np.ndarray, "row variable"]
    rows: Rows

    @classmethod
    def of(cls, tables: Tables, station: Array, series: Array) -> "_Station":
        anomaly = tables.anomalies.anomaly
        others = anomaly[series // anomaly.shape[2], :, series % anomaly.shape[2]].T
        own = jax.tree.map(lambda table: table[station], tables.anomalies)
        return cls(
            own, jnp.clip(others, -_EXTREME_INPUT, _EXTREME_INPUT), tables.network, tables.rows
        )


def _features(
    layout: Layout, station: _Station, rows: Array
) -> tuple[Float[Array, "sample feature"], Float[np.ndarray, "target feature"]]:
    """The features, and their prior for each target: its own newest anomalies matter most."""
    past, targets = layout.past(rows)[:, ::-1], layout.target_columns
    own = targets[:, None] == np.arange(len(layout.variables))
    anomaly = jnp.asarray(station.own.anomaly)[past]
    latest, daily = anomaly[:, 0, targets], station.rows.daily[rows]

    def windowed(
        window: Array, count: int, prior: np.ndarray, fading: float = 0.5
    ) -> tuple[Array, np.ndarray]:
        by_span = (1 + lags.ages(window.shape[1], count)) ** -fading
        by_series = np.broadcast_to(prior, (len(targets), window.shape[2]))[..., None]
        return lags.means(window, count), (by_span * by_series).reshape(len(targets), -1)

    groups = [
        (jnp.ones((len(rows), 1)), 0.3),
        (latest, 8 * own[:, targets]),
        windowed(
            anomaly[..., targets],
            min(48, 144 // len(targets)),
            np.where(own[:, targets], 1, 0.3),
            0.3,
        ),
        windowed(
            jnp.clip(anomaly, -_EXTREME_INPUT, _EXTREME_INPUT), 6, np.where(own, 1.5, 0.7), 0.2
        ),
        windowed(jnp.asarray(station.network)[past], 6, np.where(own, 1, 0.5)),
        windowed(station.others[past[:, :_NEIGHBOUR_STEPS]], _NEIGHBOUR_SPANS, np.array(0.5)),
        windowed(
            jnp.asarray(station.own.value)[past][..., targets],
            4,
            np.where(own[:, targets], 0.5, 0.2),
        ),
        windowed(
            jnp.asarray(station.own.expected)[layout.future(rows)][..., targets],
            4,
            np.where(own[:, targets], 0.5, 0.2),
            0,
        ),
        (
            (daily[:, :4, None] * latest[:, None]).reshape(len(rows), -1),
            np.tile(np.where(own[:, targets], 0.5, 0.2), 4),
        ),
    ]
    priors = [np.broadcast_to(prior, (len(targets), table.shape[1])) for table, prior in groups]
    return jnp.concatenate([table for table, _ in groups], 1), np.concatenate(
        priors, 1, dtype=np.float32
    )


def _fit_station(
    static: tuple[Config, Layout],
    member: tuple[Array, Array, Array],
    shared: tuple[Tables, FoldIndices],
) -> tuple[Tree, Array]:
    (config, layout), (number, nearby, emphasis), (tables, issues) = static, member, shared
    anomaly, width = jnp.asarray(tables.anomalies.anomaly), len(layout.variables)
    own = anomaly[number]
    outputs = own[:, layout.target_columns].clip(-_EXTREME_OUTPUT, _EXTREME_OUTPUT)

    places = jnp.arange(_SELECTION_SAMPLES) % jnp.maximum(issues.size, 1)[:, None]
    sample = jnp.take_along_axis(issues.rows, places, 1).ravel()
    ahead = outputs[
        sample[:, None] + np.array([1, (layout.horizon + 3) // 4, (layout.horizon + 1) // 2])
    ]
    others = anomaly[nearby, sample[:, None]].reshape(len(sample), -1)
    chosen = neighbours.most_informative(
        own[sample], ahead.reshape(len(sample), -1), others, config.neighbours
    )
    series = (nearby[:, None] * width + jnp.arange(width)).ravel()[chosen]
    station = _Station.of(tables, number, series)

    def design(rows: Array) -> tuple[Array, Array, Array]:
        future = outputs[layout.future(rows)].swapaxes(1, 2).reshape(len(rows), -1)
        return _features(layout, station, rows)[0], future, emphasis[rows]

    gram, cross = ridge.moments(design, issues)
    by_target = jnp.moveaxis(cross.reshape(*cross.shape[:2], -1, layout.horizon), 2, 0)
    priors = _features(layout, station, sample[:1])[1]
    return jax.lax.map(lambda target: ridge.path(gram, *target), (by_target, priors)), series


def _forecast(
    layout: Layout, member: tuple[Array, Array, Array], shared: tuple[Tables, Array]
) -> Float[Array, "fit sample lead target"]:
    (number, series, weights), (tables, rows) = member, shared
    station = _Station.of(tables, number, series)

    def of_fit(fit: tuple[Array, Array]) -> Array:
        features, _ = _features(layout, station, fit[0])
        expected = jnp.asarray(station.own.expected)[layout.future(fit[0])][
            ..., layout.target_columns
        ]
        return expected + jnp.einsum("sf,tfl->slt", features, fit[1], precision="highest")

    return jax.lax.map(of_fit, (rows, weights.swapaxes(0, 1)))
