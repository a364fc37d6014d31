"""Step 2: a ridge per station that forecasts every lead's anomaly from the recent ones."""

from typing import Any, NamedTuple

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
from wx_jax.training.members import Tree
from wx_jax.training.placement import Placement

_SELECTION_SAMPLES = 512  # Per fold.
_SIMILARITY_SAMPLES = 32  # Per fold.
_NEIGHBOUR_STEPS = 24
_SPANS, _VALUE_SPANS = 6, 4
_MAX_SPANS, _MAX_OWN_FEATURES = 48, 144
# In standard deviations. Least squares would let a few faulty reports steer the weights.
_EXTREME_INPUT, _EXTREME_OUTPUT = 4, 5


class RidgeTables(NamedTuple):
    anomaly: Float[np.ndarray, "station time variable"]
    expected: Float[np.ndarray, "station time variable"]
    network: Float[np.ndarray, "time variable"]  # The mean anomaly of all stations.
    daily: Float[np.ndarray, "time 6"]

    @classmethod
    def of(cls, anomalies: Anomalies, daily: Float[np.ndarray, "time 6"]) -> "RidgeTables":
        return cls(anomalies.anomaly, anomalies.expected, anomalies.anomaly.mean(0), daily)


class RidgeWeights(NamedTuple):
    series: Int[np.ndarray, "station chosen"]  # Station × variables + variable.
    weights: Float[np.ndarray, "station target feature lead"]


def fit(
    config: Config,
    layout: Layout,
    tables: RidgeTables,
    emphasis: Float[np.ndarray, "station time"],
    issues: FoldIndices,
    forecast_rows: Int[np.ndarray, "fold sample"],
) -> tuple[RidgeWeights, Float[np.ndarray, "station fold sample lead target"]]:
    """The fit on all issues, and each fold's out-of-sample anomalies at `forecast_rows`."""
    sample = issues.rows[:, :_SIMILARITY_SAMPLES].ravel()
    nearby = neighbours.candidates(layout, tables.anomaly[:, sample][..., layout.target_columns])
    stack = np.arange(len(nearby), dtype=np.int32), nearby, emphasis
    placement, count = Placement.default(), len(layout.stations)
    tables = placement.replicate(tables)
    found: Tree = None
    for group, weights, series in ridge.fit_stations(
        _fit_station,
        (config, layout),
        stack,
        (tables, issues),
        layout.horizon * len(layout.targets),
    ):
        member = group.astype(np.int32), series, weights[:, :, :FOLDS]
        parts = (
            RidgeWeights(series, weights[:, :, ALL]),
            placement.map(_forecast, layout, member, (tables, forecast_rows)),
        )
        found = found or jax.tree.map(
            lambda part: aligned_empty((count, *part.shape[1:]), part.dtype), parts
        )
        jax.tree.map(lambda whole, part, group=group: whole.__setitem__(group, part), found, parts)
    return found


def predict(
    layout: Layout, weights: RidgeWeights, tables: RidgeTables, rows: Int[np.ndarray, " issue"]
) -> Float[np.ndarray, "station issue lead target"]:
    member = (
        np.arange(len(layout.stations), dtype=np.int32),
        weights.series,
        weights.weights[:, :, None],
    )
    return Placement.default().map(_forecast, layout, member, (tables, rows[None]))[:, 0]


class _Station(NamedTuple):
    """One station's own tables, and its chosen neighbours' anomalies."""

    anomaly: Float[Array, "time variable"]
    expected: Float[Array, "time variable"]
    others: Float[Array, "time chosen"]
    network: Float[Array, "time variable"]
    daily: Float[Array, "time 6"]

    @classmethod
    def of(cls, tables: Any, station: Array, series: Array) -> "_Station":
        width = tables.anomaly.shape[2]
        others = tables.anomaly[series // width, :, series % width].T
        others = jnp.clip(others, -_EXTREME_INPUT, _EXTREME_INPUT)
        return cls(tables.anomaly[station], tables.expected[station], others, *tables[2:])


def _features(
    layout: Layout, station: _Station, rows: Array
) -> tuple[Float[Array, "sample feature"], Float[np.ndarray, "target feature"]]:
    """The features, and their prior for each target: its own newest anomalies matter most."""
    past, targets = layout.past(rows)[:, ::-1], layout.target_columns
    own_variable = targets[:, None] == np.arange(len(layout.variables))
    own_target = own_variable[:, targets]
    anomaly = station.anomaly[past]
    latest = anomaly[:, 0, targets]
    values = (anomaly + station.expected[past])[..., targets]
    by_hour = station.daily[rows][:, :4, None] * latest[:, None]

    def windowed(
        window: Array, spans: int, prior: np.ndarray, fading: float
    ) -> tuple[Array, np.ndarray]:
        """Means over the window's spans, whose prior falls as this power of their age."""
        by_span = (1 + lags.ages(window.shape[1], spans)) ** -fading
        by_series = np.broadcast_to(prior, (len(targets), window.shape[2]))[..., None]
        return lags.means(window, spans), (by_span * by_series).reshape(len(targets), -1)

    own_spans = min(_MAX_SPANS, _MAX_OWN_FEATURES // len(targets))
    clipped = jnp.clip(anomaly, -_EXTREME_INPUT, _EXTREME_INPUT)
    others = station.others[past[:, :_NEIGHBOUR_STEPS]]
    minor = np.where(own_target, 0.5, 0.2)
    groups = [
        (jnp.ones((len(rows), 1)), np.array(0.3)),
        (latest, 8 * own_target),
        windowed(anomaly[..., targets], own_spans, prior=np.where(own_target, 1, 0.3), fading=0.3),
        windowed(clipped, _SPANS, prior=np.where(own_variable, 1.5, 0.7), fading=0.2),
        windowed(station.network[past], _SPANS, prior=np.where(own_variable, 1, 0.5), fading=0.5),
        windowed(others, _SPANS, prior=np.array(0.5), fading=0.5),
        windowed(values, _VALUE_SPANS, prior=minor, fading=0.5),
        (by_hour.reshape(len(rows), -1), np.tile(minor, by_hour.shape[1])),
    ]
    priors = [np.broadcast_to(prior, (len(targets), table.shape[1])) for table, prior in groups]
    features = jnp.concatenate([table for table, _ in groups], 1)
    return features, np.concatenate(priors, 1, dtype=np.float32)


def _fit_station(
    static: tuple[Config, Layout],
    member: tuple[Array, Array, Array],
    shared: tuple[RidgeTables, FoldIndices],
) -> tuple[Tree, Array]:
    (config, layout), (number, nearby, emphasis), (tables, issues) = static, member, shared
    anomaly, width = jnp.asarray(tables.anomaly), len(layout.variables)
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
    layout: Layout, member: tuple[Array, Array, Array], shared: tuple[RidgeTables, Array]
) -> Float[Array, "fit sample lead target"]:
    (number, series, weights), (tables, rows) = member, shared
    station = _Station.of(tables, number, series)

    def of_fit(fit: tuple[Array, Array]) -> Array:
        features, _ = _features(layout, station, fit[0])
        return jnp.einsum("sf,tfl->slt", features, fit[1], precision="highest")

    return jax.lax.map(of_fit, (rows, weights.swapaxes(0, 1)))
