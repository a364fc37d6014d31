"""Regression kriging, for stations that training never saw.

One MOS is fitted to all stations together. What it leaves at each station is summed up in a few
local coefficients, which are kriged to a new station over distance and elevation. All of it is
tried out of sample, with both the station and the time left out.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import threadpoolctl
from jaxtyping import Bool, Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.meteo import geography
from wx_jax.models.contract import Fit, Inputs, Issues, Model, Prediction, Problem, Weights
from wx_jax.models.regression import cycles, folds, mos, ridge
from wx_jax.models.regression.cycles import Cycles
from wx_jax.models.regression.folds import FOLDS

_MAX_CELLS, _MIN_ISSUES, _MAX_ISSUES = 400_000, 64, 1024  # Issues × leads × stations.
_MAX_PAIRS = 6000  # Issues × leads.
_GROUPS = 4  # Of stations, each left out of the MOS in turn.
_NEIGHBOURS = 20
_LOCAL_PENALTIES = np.array([1.0, 30, 10, 10])  # In horizons: the bias, the slope, the daily cycle.
# The covariances that are tried: a range in station spacings, one in metres of height, a nugget.
_KERNELS = np.array([*itertools.product((2, 8, 32), (200, 800, 1e5), (0.1, 0.3, 1, 3))])
_OUTLYING = 1.5  # Mean errors. One spell of odd weather must not pass for a station's bias.
_BINS = 12  # Of the forecast's range, for its curve and its spread.
_MIN_SPREAD = 0.05  # Of the mean error.
_RELIEF_METRES, _AMPLE_STATIONS = 300, 100
_MIN_SPACING_KM = 0.01

_Cells = Float[np.ndarray, "station issue lead target"]


@dataclasses.dataclass(frozen=True)
class Config:
    """It has no settings, and ignores those of the model that it stands in for."""


class _Places(NamedTuple):
    km: Float[np.ndarray, "place 3"]  # From the Earth's centre.
    elevation: Float[np.ndarray, " place"]  # NaN where it is unknown.

    @classmethod
    def of(cls, layout: Layout) -> "_Places":
        points = geography.on_sphere(np.array(layout.latitude), np.array(layout.longitude))
        elevation = np.array(layout.elevation or [None] * len(points), float)
        return cls(geography.EARTH_RADIUS_KM * points, elevation)


class _Neighbourhoods(NamedTuple):
    """The nearest trained stations of each place. In the distances, the place itself is first."""

    stations: Int[np.ndarray, "place other"]
    spacings: Float[np.ndarray, "place one_more one_more"]
    metres: Float[np.ndarray, "place one_more one_more"]
    relief: Float[np.ndarray, " place"]  # Its height above them, scaled.

    @classmethod
    def of(cls, places: _Places, trained: _Places, leave_out: bool) -> "_Neighbourhoods":
        count = min(_NEIGHBOURS, len(trained.km) - 1)
        others = geography.nearest(trained.km, count)
        spacing = np.median(np.linalg.norm(trained.km[others[:, 0]] - trained.km, axis=1))
        near = others if leave_out else geography.nearest_among(places.km, trained.km, count + 1)
        km = np.concatenate([places.km[:, None], trained.km[near]], 1)
        heights = np.concatenate([places.elevation[:, None], trained.elevation[near]], 1)
        known = ~np.isnan(heights[:, 1:])
        around = np.nansum(heights[:, 1:], 1) / np.maximum(known.sum(1), 1)
        heights = np.where(np.isnan(heights), around[:, None], heights)
        return cls(
            near,
            np.linalg.norm(km[:, None] - km[:, :, None], axis=-1) / max(spacing, _MIN_SPACING_KM),
            np.abs(heights[:, None] - heights[:, :, None]),
            (heights[:, 0] - around) * known.any(1) / _RELIEF_METRES,
        )

    def weights(self, kernel: Float[np.ndarray, " 3"]) -> Float[np.ndarray, "place other"]:
        """Those of simple kriging, with an exponential covariance."""
        spacings, metres, nugget = kernel
        covariance = np.exp(-self.spacings / spacings - self.metres / metres)
        among = covariance[:, 1:, 1:] + nugget * np.eye(self.stations.shape[1])
        return np.linalg.solve(among, covariance[:, 1:, :1])[..., 0]


@threadpoolctl.threadpool_limits.wrap(1, "blas")
def fit(config: object, problem: Problem) -> Fit:
    inputs = problem.inputs
    layout, panel, _ = inputs
    targets, count = layout.target_columns, len(layout.stations)
    most = min(_MAX_CELLS // count, _MAX_PAIRS) // layout.horizon
    issues = np.random.default_rng(0).permutation(problem.train.real)
    issues = np.sort(issues[: np.clip(most, _MIN_ISSUES, _MAX_ISSUES)])
    active = np.asarray(panel.observed[..., targets].any((1, 2)))
    issue_folds = folds.of_times(active, layout)[issues + (layout.horizon + 1) // 2]
    seasonal = cycles.is_seasonal(layout, int(active.sum()))
    calendar, future = cycles.of(panel, seasonal, weekly=False), layout.future(issues)
    truth = np.where(panel.observed[future][..., targets], panel.obs[future][..., targets], np.nan)
    truth = truth.transpose(2, 0, 1, 3)
    places = _Places.of(layout)
    near = _Neighbourhoods.of(places, places, leave_out=True)

    shared, regional = _fit_shared(inputs, calendar, near, issues, issue_folds, truth)
    curve = _by_level(regional, truth - regional)
    curve[1] *= layout.nwp_columns < 0  # Only a target such as power is far from linear.
    regional += _at_levels(curve, regional)
    terms = _local_terms(regional, calendar.daily[future])
    local, moments = _fit_local(layout, terms, truth - regional, issue_folds)
    kernels = _best_kernels(near, local[:, :FOLDS], moments)
    kriged = _kriged(near, kernels, local)[:, issue_folds]
    mean = regional + np.einsum("siltc,sitc->silt", terms, kriged, dtype=np.float32)
    spreads = _by_level(mean, np.abs(truth - mean))
    spreads[1] = np.maximum(spreads[1], _MIN_SPREAD * spreads[1].mean(0) + 1e-9)
    learned = {
        "seasonal": np.array(seasonal),
        "places": places._asdict(),
        "shared": shared,
        "curve": curve,
        "local": local[:, -1],
        "kernels": kernels,
        "spreads": spreads,
    }
    return Fit(Weights(learned, {}), None, (issues, _prediction(mean, spreads)))


def predict(config: object, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    (layout, panel, _), learned = inputs, weights.common
    calendar = cycles.of(panel, bool(learned["seasonal"]), weekly=False)
    near = _Neighbourhoods.of(_Places.of(layout), _Places(**learned["places"]), leave_out=False)
    designs = (_design(inputs, calendar, near, at, issues) for at in range(len(layout.stations)))
    regional = np.array([own.raw + own.features @ learned["shared"] for own in designs])
    regional += _at_levels(learned["curve"], regional)
    terms = _local_terms(regional, calendar.daily[layout.future(issues)])
    kriged = _kriged(near, learned["kernels"], learned["local"][:, None])[:, 0]
    mean = regional + np.einsum("siltc,stc->silt", terms, kriged, dtype=np.float32)
    return _prediction(mean, learned["spreads"])


def _design(
    inputs: Inputs, calendar: Cycles, near: _Neighbourhoods, station: int, issues: Issues
) -> mos.Design:
    """The MOS's design for the targets, with the station's relief as one more feature."""
    layout, targets = inputs.layout, inputs.layout.target_columns
    leads = np.arange(1, layout.horizon + 1, dtype=np.int32)
    own = mos.design(inputs, calendar, station, issues, leads)
    relief = np.full((*own.covered.shape, 1), near.relief[station], np.float32)
    trust = 10 * min(len(layout.stations) / _AMPLE_STATIONS, 1) ** 2
    return own.of(targets).with_features(relief, trust)


def _fit_shared(
    inputs: Inputs,
    calendar: Cycles,
    near: _Neighbourhoods,
    issues: Issues,
    issue_folds: Int[np.ndarray, " issue"],
    truth: _Cells,
) -> tuple[Float[np.ndarray, "feature target"], _Cells]:
    """The MOS of all stations, and its forecasts without each one's group and each issue's fold."""
    priors = _design(inputs, calendar, near, 0, issues[:1]).prior
    (target_count, size), stations = priors.shape, range(len(truth))
    # X'X with X'y as its last column.
    moments = np.zeros((target_count, _GROUPS, FOLDS, size, size + 1))
    for station in stations:
        own = _design(inputs, calendar, near, station, issues)
        errors = np.where(own.covered[..., None], truth[station] - own.raw, np.nan)
        for target, fold in np.ndindex(target_count, FOLDS):
            known = ~np.isnan(errors[..., target]) & (issue_folds == fold)[:, None]
            rows = np.column_stack([own.features[known], errors[known, target]])
            moments[target, station % _GROUPS, fold] += rows[:, :-1].T @ rows
    fitted = [_cross_fit(own, prior) for own, prior in zip(moments, priors, strict=True)]
    whole, left_out = (np.stack(part, -1, dtype=np.float32) for part in zip(*fitted, strict=True))
    regional = np.empty_like(truth)
    for station in stations:
        own = _design(inputs, calendar, near, station, issues)
        forecast = own.raw + own.features @ left_out[station % _GROUPS, issue_folds]
        regional[station] = np.where(own.covered[..., None], forecast, np.nan)
    return whole, regional


def _cross_fit(
    moments: Float[np.ndarray, "group fold feature column"], prior: Float[np.ndarray, " feature"]
) -> tuple[Float[np.ndarray, " feature"], Float[np.ndarray, "group fold feature"]]:
    """A ridge on everything, and one without each group and fold, at the penalty best for those."""
    whole = moments.sum((0, 1))
    rest = whole - moments.sum(0) - moments.sum(1)[:, None] + moments
    fits = np.concatenate([rest.reshape(-1, *whole.shape), whole[None]])
    weights = ridge.solve(fits[..., :-1], fits[..., -1:], whole.diagonal(), prior)
    held = moments.reshape(-1, *whole.shape)
    losses = ridge.held_out_loss(weights[:, :-1], held[..., :-1], held[..., -1:])
    best = np.asarray(weights)[losses.argmin(), ..., 0]
    return best[-1], best[:-1].reshape(*moments.shape[:2], -1)


def _local_terms(
    regional: _Cells, daily: Float[np.ndarray, "issue lead 6"]
) -> Float[np.ndarray, "station issue lead target 4"]:
    cosine, sine = daily[..., :1], daily[..., 1:2]
    return np.stack(np.broadcast_arrays(np.float32(1), regional, cosine, sine), -1)


def _fit_local(
    layout: Layout,
    terms: Float[np.ndarray, "station issue lead target 4"],
    errors: _Cells,
    issue_folds: Int[np.ndarray, " issue"],
) -> tuple[Float[np.ndarray, "station fit target 4"], Float[np.ndarray, "station fold target 4 5"]]:
    """Each station's coefficients without each fold and then with all, and each fold's moments."""
    known: Bool[np.ndarray, "..."] = ~np.isnan(errors)
    typical = np.nansum(np.abs(errors), (0, 1, 2)) / np.maximum(known.sum((0, 1, 2)), 1)
    errors = errors.clip(-_OUTLYING * typical, _OUTLYING * typical, dtype=np.float32)
    rows = np.where(known[..., None], np.concatenate([terms, errors[..., None]], -1), 0)
    by_fold = []
    for fold in range(FOLDS):
        own = np.moveaxis(rows[:, issue_folds == fold], 3, 1)
        own = own.reshape(*own.shape[:2], -1, own.shape[-1])
        by_fold.append(own[..., :-1].mT @ own)
    whole = np.sum(by_fold, 0)
    moments = np.stack([*(whole - fold for fold in by_fold), whole], 1)
    penalized = moments[..., :-1] + layout.horizon * np.diag(_LOCAL_PENALTIES)
    return np.linalg.solve(penalized, moments[..., -1:])[..., 0], np.stack(by_fold, 1)


def _best_kernels(
    near: _Neighbourhoods,
    local: Float[np.ndarray, "station fold target 4"],
    moments: Float[np.ndarray, "station fold target 4 5"],
) -> Float[np.ndarray, "target 4 4"]:
    """For each coefficient: the kernel, and the share of it that lasts into other times.

    They are those with which the other stations' other folds best explain each station's fold.
    """
    size, cross = np.einsum("...cc->...c", moments[..., :-1]), moments[..., -1]
    gains, shares = [], []
    for kernel in _KERNELS:
        kriged = np.einsum("so,softc->sftc", near.weights(kernel), local[near.stations])
        agreement, square = (kriged * cross).sum((0, 1)), (kriged**2 * size).sum((0, 1))
        shares.append(share := (agreement / (square + 1e-12)).clip(0, 1))
        gains.append(share * (2 * agreement - share * square))
    best = np.argmax(gains, 0)
    return np.dstack([_KERNELS[best], np.take_along_axis(np.array(shares), best[None], 0)[0]])


def _kriged(
    near: _Neighbourhoods,
    kernels: Float[np.ndarray, "target 4 4"],
    local: Float[np.ndarray, "station fit target 4"],
) -> Float[np.ndarray, "place fit target 4"]:
    weights = np.array(
        [[kernel[3] * near.weights(kernel[:3]) for kernel in own] for own in kernels]
    )
    return np.einsum("tcpo,poftc->pftc", weights, local[near.stations], dtype=float).astype("f4")


def _by_level(forecast: _Cells, values: _Cells) -> Float[np.ndarray, "2 bin target"]:
    """The mean forecast and the mean of `values`, in equally full bins of the forecast."""
    found = np.zeros((2, _BINS, forecast.shape[-1]), np.float32)
    for target in range(forecast.shape[-1]):
        pairs = np.stack([forecast[..., target].ravel(), values[..., target].ravel()])
        pairs = pairs[:, ~np.isnan(pairs[1])]
        if pairs.shape[1] >= _BINS:
            bins = np.array_split(pairs[:, pairs[0].argsort()], _BINS, 1)
            found[..., target] = np.transpose([one.mean(1) for one in bins])
    return found


def _at_levels(table: Float[np.ndarray, "2 bin target"], forecast: _Cells) -> _Cells:
    columns = [np.interp(forecast[..., at], *table[..., at]) for at in range(table.shape[-1])]
    return np.stack(columns, -1, dtype=np.float32)


def _prediction(mean: _Cells, spreads: Float[np.ndarray, "2 bin target"]) -> Prediction:
    mean, spread = (np.moveaxis(own, 0, 2)[None] for own in (mean, _at_levels(spreads, mean)))
    return Prediction(mean, spread=spread)


MODEL = Model(Config, fit, predict, scaling="pooled", learns=False, reads_runs=True, pools=True)
