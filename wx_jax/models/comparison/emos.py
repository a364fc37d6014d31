"""Ensemble model output statistics (Gneiting et al., 2005), fitted on the CRPS.

A normal distribution whose location is linear in the NWP's forecasts of the target, and whose scale
grows with the ensemble's spread. It is censored at a bound that the target is often on, and else
truncated at a lower bound. Each lead has its coefficients, and each station its own
departures from them.
"""

import dataclasses
import functools
import re
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float
from scipy import special

from wx_jax.data.base.runs import SPREAD, ZERO_SHARE, AnyArray, stand_in_columns
from wx_jax.distributions import knots
from wx_jax.errors import InputError
from wx_jax.models import censoring
from wx_jax.models.contract import (
    Fit,
    Inputs,
    Issues,
    Model,
    Prediction,
    Problem,
    Weights,
    calibration_issues,
)

_QUANTILE = re.compile(r"q\d+")  # Of an ensemble's statistics.
_LEARNING_RATE = 0.05
_MIN_SCALE, _SMALL_ERROR = 1e-3, 1e-2
_MEAN_LOG_NORMAL = -0.635  # Of the size of a standard normal draw.
_DEEPEST_CUT = 3.0  # In scales: how far a truncated normal's location may lie below its bound.
_MEAN_LEVELS = (np.arange(64) + 0.5) / 64  # The mean is that of these quantiles.

_Cells = Float[Array, "issue lead station"]


@dataclasses.dataclass(frozen=True)
class Config:
    """EMOS's settings.

    Attributes:
        steps: Of Adam, each on all the cases.
        pooling: The penalty on a station's departures, in cases. A large one makes all alike.
    """

    steps: int = 300
    pooling: float = 5.0

    def __post_init__(self) -> None:
        if self.steps < 1 or self.pooling < 0:
            raise InputError("steps must be 1 or more, and pooling 0 or more.")


class _Predictors(NamedTuple):
    """In the target's scale. The first of each is 1, and the second of the location the mean."""

    location: Float[np.ndarray, "issue lead station predictor"]
    scale: Float[np.ndarray, "issue lead station scale_predictor"]
    covered: Bool[np.ndarray, "issue lead station"]


def censored_crps(truth: Array, low: Array, high: Array) -> Array:
    """Returns the CRPS of a standard normal whose tails past `low` and `high` lie on them."""
    inside, below, above = jnp.clip(truth, low, high), norm.cdf(low), norm.cdf(-high)
    on_bounds = (
        high * above**2 - low * below**2 - 2 * (norm.pdf(high) * above + norm.pdf(low) * below)
    )
    overlap = (norm.cdf(high * np.sqrt(2)) - norm.cdf(low * np.sqrt(2))) / np.sqrt(np.pi)
    between = inside * (2 * norm.cdf(inside) - 1) + 2 * norm.pdf(inside) - overlap
    return jnp.abs(truth - inside) + on_bounds + between


def truncated_crps(truth: Array, low: Array) -> Array:
    """Returns the CRPS of a standard normal that is known to lie above `low`."""
    inside, kept = jnp.maximum(truth, low), norm.cdf(-low)
    overlap = norm.cdf(-low * np.sqrt(2)) / (np.sqrt(np.pi) * kept**2)
    return (
        inside
        - truth
        + inside
        + 2 * (norm.pdf(inside) - inside * norm.cdf(-inside)) / kept
        - overlap
    )


def fit(config: Config, problem: Problem) -> Fit:
    layout, panel, _ = problem.inputs
    issues, limits = calibration_issues(problem.train.real, layout), censoring.limits(problem)
    censored, by_target = np.logical_or(*censoring.often_met(problem)), {}
    for target, column in enumerate(layout.target_columns):
        predictors = _predictors(problem.inputs, issues, target)
        truth, observed = (
            table[layout.future(issues), :, column] for table in (panel.obs, panel.observed)
        )
        cases = truth, observed & predictors.covered, limits[..., target]
        by_target[str(target)] = _fit_target(config, bool(censored[target]), predictors, *cases)
    weights = Weights(
        {"coefficients": jax.device_get(by_target), "censored": censored, "limits": limits}, {}
    )
    return Fit(weights)


def predict(config: Config, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    common, means, quantiles = weights.common, [], []
    for target, censored in enumerate(common["censored"].tolist()):
        low, high = common["limits"][..., target, None]
        predictors = _predictors(inputs, issues, target)
        both = _location_scale(common["coefficients"][str(target)], censored, predictors, low[:, 0])
        location, scale = np.asarray(both)[..., None]
        cut = 0 if censored else special.ndtr((low - location) / scale)
        for_mean, at_knots = (
            location + scale * special.ndtri(cut + (1 - cut) * levels)
            for levels in (_MEAN_LEVELS, knots.LEVELS)
        )
        means.append(for_mean.clip(low, high).mean(-1))
        quantiles.append(at_knots)
    mean = np.stack(means, -1, dtype=np.float32)
    return Prediction(mean[None], quantiles=np.stack(quantiles, -2, dtype=np.float32)[None])


def _predictors(inputs: Inputs, issues: Issues, target: int) -> _Predictors:
    """Each source, the control and the high-resolution run enter as departures from the mean."""
    layout, panel, scaling = inputs
    assert panel.runs is not None
    names, name = layout.nwp_variables, layout.targets[target]
    nwp = panel.runs.at(issues, np.arange(1, layout.horizon + 1))
    nwp = np.broadcast_to(nwp, (*nwp.shape[:2], *scaling.nwp.mean.shape))
    center, spread, _ = (figure[:, layout.target_columns[target]] for figure in scaling.obs)
    column = layout.nwp_columns[target]
    mean, ones = nwp[..., column], np.ones(nwp.shape[:3], np.float32)
    location, scale = [ones, (mean - center) / spread], [ones, (mean - center) / spread]
    is_forecast = stand_in_columns(layout.sources, names) == column
    for at, other in enumerate(names):
        statistic = other.rpartition(":")[2]
        if at == column or not re.match(f"{re.escape(name)}[@:]", other):
            continue
        if statistic == SPREAD:
            scale.append(np.sqrt(nwp[..., at] / spread))
        elif statistic == ZERO_SHARE:
            location.append(nwp[..., at])
        elif is_forecast[at] and not _QUANTILE.fullmatch(statistic):
            location.append((nwp[..., at] - mean) / spread)
    tables = [np.nan_to_num(np.stack(own, -1)) for own in (location, scale)]
    return _Predictors(tables[0], tables[1], covered=~np.isnan(mean))


@functools.partial(jax.jit, static_argnums=1)
def _location_scale(
    coefficients: dict[str, Array], censored: bool, predictors: _Predictors, low: Array
) -> tuple[_Cells, _Cells]:
    def linear(name: str, values: AnyArray) -> _Cells:
        return ((coefficients[name] + coefficients[f"station_{name}"]) * values).sum(-1)

    location = predictors.location[..., 1] + linear("location", predictors.location)
    scale = jax.nn.softplus(linear("scale", predictors.scale)) + _MIN_SCALE
    return location if censored else jnp.maximum(location, low - _DEEPEST_CUT * scale), scale


@functools.partial(jax.jit, static_argnums=(0, 1))
def _fit_target(
    config: Config,
    censored: bool,
    predictors: _Predictors,
    truth: _Cells,
    counts: Bool[Array, "issue lead station"],
    limits: Float[Array, "2 station"],
) -> dict[str, Array]:
    def loss(coefficients: dict[str, Array]) -> Array:
        location, scale = _location_scale(coefficients, censored, predictors, limits[0])
        value, low, high = ((end - location) / scale for end in (truth, *limits))
        crps = scale * (censored_crps(value, low, high) if censored else truncated_crps(value, low))
        departures = sum(
            jnp.sum(own**2) for name, own in coefficients.items() if name.startswith("station")
        )
        return jnp.where(counts, crps, 0).sum() + config.pooling * departures

    optimizer = optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, config.steps))

    def step(_: Array, state: tuple) -> tuple:
        coefficients, moments = state
        updates, moments = optimizer.update(jax.grad(loss)(coefficients), moments)
        return optax.apply_updates(coefficients, updates), moments

    start = {}
    for name, values in (("location", predictors.location), ("scale", predictors.scale)):
        leads, stations, count = values.shape[1:]
        start[name] = jnp.zeros((leads, 1, count))
        start[f"station_{name}"] = jnp.zeros((leads, stations, count))
    start["scale"] += _first_guess_of_scale(predictors, truth, counts)
    return jax.lax.fori_loop(0, config.steps, step, (start, optimizer.init(start)))[0]


def _first_guess_of_scale(
    predictors: _Predictors, truth: _Cells, counts: Bool[Array, "issue lead station"]
) -> Float[Array, " scale_predictor"]:
    """From the logarithm of the errors' size. From zero, Adam would stop short of a wide range."""
    size = jnp.log(jnp.abs(truth - predictors.location[..., 1]) + _SMALL_ERROR) - _MEAN_LOG_NORMAL
    given = predictors.scale * counts[..., None]
    gram = jnp.einsum("ilsp,ilsq->pq", given, given) + jnp.eye(given.shape[-1])
    return jnp.linalg.solve(gram, jnp.einsum("ilsp,ils->p", given, size))


MODEL = Model(Config, fit, predict, nwp="targets", learns=False, reads_runs=True)
