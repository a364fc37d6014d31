"""A ridge per station that forecasts every lead's anomaly from the recent ones."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wx_jax.data.base.buffers import aligned_empty
from wx_jax.data.base.layout import Layout
from wx_jax.models.blend import lags
from wx_jax.models.blend.config import Config
from wx_jax.models.regression import neighbours, ridge
from wx_jax.models.regression.folds import ALL, FoldIndices
from wx_jax.models.regression.mos import Anomalies
from wx_jax.runtime import threads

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
    regional_mean: Float[np.ndarray, "time variable"]  # The mean anomaly of all stations.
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
    count, targets = len(layout.stations), len(layout.targets)
    forecasts = aligned_empty(
        (count, *forecast_rows.shape, layout.horizon, targets), np.dtype("f4")
    )

    def chosen(number: int) -> Int[np.ndarray, " chosen"]:
        return _chosen_series(config, layout, tables, issues, number, nearby[number])

    series = np.array(threads.for_each(chosen, range(count)), np.int32)
    priors = _features(layout, _Station.of(tables, 0, series[0]), issues.rows[0, :1])[1]

    def moments(number: int) -> tuple[np.ndarray, np.ndarray]:
        station = _Station.of(tables, number, series[number])
        return _moments(layout, station, emphasis[number], issues)

    def fit_group(group: list[int]) -> np.ndarray:
        grams, crosses = map(np.array, zip(*threads.for_each(moments, group), strict=True))
        by_station = dict(zip(group, ridge.fit_group(grams, crosses, priors), strict=True))

        def forecast(number: int) -> None:
            station = _Station.of(tables, number, series[number])
            for fold, rows in enumerate(forecast_rows):
                weights = by_station[number][:, fold]
                forecasts[number, fold] = _forecast(layout, station, weights, rows)

        threads.for_each(forecast, group)
        return np.array([weights[:, ALL] for weights in by_station.values()])

    groups = ridge.station_groups(count, layout.horizon * targets)
    weights = np.concatenate([fit_group(group.tolist()) for group in groups])
    return RidgeWeights(series, weights), forecasts


def predict(
    layout: Layout, weights: RidgeWeights, tables: RidgeTables, rows: Int[np.ndarray, " issue"]
) -> Float[np.ndarray, "station issue lead target"]:
    def forecast(number: int) -> np.ndarray:
        station = _Station.of(tables, number, weights.series[number])
        return _forecast(layout, station, weights.weights[number], rows)

    return np.array(threads.for_each(forecast, range(len(layout.stations))))


class _Station(NamedTuple):
    """One station's own tables, and its chosen neighbours' anomalies."""

    anomaly: Float[np.ndarray, "time variable"]
    expected: Float[np.ndarray, "time variable"]
    others: Float[np.ndarray, "time chosen"]
    regional_mean: Float[np.ndarray, "time variable"]
    daily: Float[np.ndarray, "time 6"]

    @classmethod
    def of(cls, tables: RidgeTables, station: int, series: np.ndarray) -> "_Station":
        width = tables.anomaly.shape[2]
        others = tables.anomaly[series // width, :, series % width].T
        others = np.ascontiguousarray(others).clip(-_EXTREME_INPUT, _EXTREME_INPUT)
        return cls(tables.anomaly[station], tables.expected[station], others, *tables[2:])


def _features(
    layout: Layout, station: _Station, rows: Int[np.ndarray, " sample"]
) -> tuple[Float[np.ndarray, "sample feature"], Float[np.ndarray, "target feature"]]:
    """The features, and their prior for each target: its own newest anomalies matter most."""
    past, targets = layout.past(rows)[:, ::-1], layout.target_columns
    own_variable = targets[:, None] == np.arange(len(layout.variables))
    own_target = own_variable[:, targets]
    anomaly = station.anomaly.take(past, 0)
    latest = anomaly[:, 0, targets]
    values = (anomaly + station.expected.take(past, 0))[..., targets]
    by_hour = station.daily[rows][:, :4, None] * latest[:, None]

    def windowed(
        window: np.ndarray, spans: int, prior: np.ndarray, fading: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means over the window's spans, whose prior falls as this power of their age."""
        by_span = (1 + lags.ages(window.shape[1], spans)) ** -fading
        by_series = np.broadcast_to(prior, (len(targets), window.shape[2]))[..., None]
        return lags.means(window, spans), (by_span * by_series).reshape(len(targets), -1)

    own_spans = min(_MAX_SPANS, _MAX_OWN_FEATURES // len(targets))
    clipped = np.clip(anomaly, -_EXTREME_INPUT, _EXTREME_INPUT)
    others = station.others.take(past[:, :_NEIGHBOUR_STEPS], 0)
    regional_mean = station.regional_mean.take(past, 0)
    minor = np.where(own_target, 0.5, 0.2)
    groups = [
        (np.ones((len(rows), 1), np.float32), np.array(0.3)),
        (latest, 8 * own_target),
        windowed(anomaly[..., targets], own_spans, prior=np.where(own_target, 1, 0.3), fading=0.3),
        windowed(clipped, _SPANS, prior=np.where(own_variable, 1.5, 0.7), fading=0.2),
        windowed(regional_mean, _SPANS, prior=np.where(own_variable, 1, 0.5), fading=0.5),
        windowed(others, _SPANS, prior=np.array(0.5), fading=0.5),
        windowed(values, _VALUE_SPANS, prior=minor, fading=0.5),
        (_flat(by_hour), np.tile(minor, by_hour.shape[1])),
    ]
    priors = [np.broadcast_to(prior, (len(targets), table.shape[1])) for table, prior in groups]
    features = np.concatenate([table for table, _ in groups], 1)
    return features, np.concatenate(priors, 1, dtype=np.float32)


def _chosen_series(
    config: Config,
    layout: Layout,
    tables: RidgeTables,
    issues: FoldIndices,
    number: int,
    nearby: Int[np.ndarray, " candidate"],
) -> Int[np.ndarray, " chosen"]:
    places = np.arange(_SELECTION_SAMPLES) % np.maximum(issues.size, 1)[:, None]
    sample = np.take_along_axis(issues.rows, places, 1).ravel()
    leads = np.array([1, (layout.horizon + 3) // 4, (layout.horizon + 1) // 2])
    own, width = tables.anomaly[number], len(layout.variables)
    ahead = _outputs(layout, own)[sample[:, None] + leads].reshape(len(sample), -1)
    others = tables.anomaly[nearby, sample[:, None]].reshape(len(sample), -1)
    chosen = neighbours.most_informative(own[sample], ahead, others, config.neighbours)
    return (nearby[:, None] * width + np.arange(width)).ravel()[chosen]


def _outputs(
    layout: Layout, anomaly: Float[np.ndarray, "time variable"]
) -> Float[np.ndarray, "time target"]:
    return anomaly[:, layout.target_columns].clip(-_EXTREME_OUTPUT, _EXTREME_OUTPUT)


def _moments(
    layout: Layout, station: _Station, emphasis: Float[np.ndarray, " time"], issues: FoldIndices
) -> tuple[
    Float[np.ndarray, "fold feature feature"], Float[np.ndarray, "target fold feature lead"]
]:
    outputs = _outputs(layout, station.anomaly)

    def design(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        future = _flat(outputs.take(layout.future(rows), 0).mT)
        return _features(layout, station, rows)[0], future, emphasis[rows]

    gram, cross = ridge.moments(design, issues)
    return gram, np.moveaxis(cross.reshape(*cross.shape[:2], -1, layout.horizon), 2, 0)


def _forecast(
    layout: Layout,
    station: _Station,
    weights: Float[np.ndarray, "target feature lead"],
    rows: Int[np.ndarray, " sample"],
) -> Float[np.ndarray, "sample lead target"]:
    return np.moveaxis(_features(layout, station, rows)[0] @ weights, 0, -1)


def _flat(table: np.ndarray) -> Float[np.ndarray, "sample feature"]:
    return table.reshape(len(table), math.prod(table.shape[1:]))
