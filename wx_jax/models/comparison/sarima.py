"""Seasonal ARIMA from statsmodels, for each station and target, with a season of one day."""

import dataclasses
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from wx_jax.data.base.layout import Layout
from wx_jax.errors import InputError, missing_extra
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

try:
    from statsmodels.tsa.statespace import kalman_filter, sarimax
except ImportError:
    raise missing_extra("sarima", "classical") from None

_LONGEST_SEASON = 48
_MIN_STEPS = 50
_VALUES_PER_PARAMETER = 4  # With fewer, or with no variation, a series counts as white noise.
_MIN_DEVIATION = 1e-6
_MAX_ITERATIONS = 30
_STATES_ONLY = kalman_filter.MEMORY_CONSERVE & ~kalman_filter.MEMORY_NO_PREDICTED_MEAN


@dataclasses.dataclass(frozen=True)
class Config:
    """The orders are fixed, and not searched.

    Attributes:
        order: p, d and q.
        seasonal_order: P, D and Q. They are left out unless a day has 2 to 48 steps.
        steps: How many of the last training steps it is fitted on.
    """

    order: tuple[int, ...] = (2, 0, 0)
    seasonal_order: tuple[int, ...] = (1, 0, 1)
    steps: int = 720

    def __post_init__(self) -> None:
        orders = self.order, self.seasonal_order
        if any(len(one) != 3 or min(one) < 0 for one in orders) or self.steps < _MIN_STEPS:
            raise InputError(
                f"Each order is three counts such as [2,0,0], and steps is {_MIN_STEPS} or more."
            )


def check(config: Config, layout: Layout) -> None:
    try:
        _model(config, layout, np.zeros(config.steps))
    except ValueError as error:
        raise InputError(f"sarima cannot take these orders: {error}") from None


def fit(config: Config, problem: Problem) -> Fit:
    """On the steps before the validation block, which it is calibrated on."""
    layout, held = problem.inputs.layout, problem.validation.real
    series = _series(problem.inputs, int(held.min()) + 1 - config.steps, int(held.min()) + 1)

    def params(values: Float[np.ndarray, " step"]) -> Float[np.ndarray, " param"]:
        model = _model(config, layout, values)
        white_noise = np.append(np.zeros(model.k_params - 1), 1)
        too_few = np.isfinite(values).sum() < _VALUES_PER_PARAMETER * model.k_params
        if too_few or not np.nanstd(values) > _MIN_DEVIATION:
            return white_noise
        try:
            return model.fit(disp=False, maxiter=_MAX_ITERATIONS, return_params=True)
        except np.linalg.LinAlgError:
            return white_noise

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Its words on starting values and on convergence.
        weights = Weights({"params": np.array([params(values) for values in series])}, {})
    issues = calibration_issues(held, layout)
    return Fit(weights, None, (issues, predict(config, weights, problem.inputs, issues)))


def predict(config: Config, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    """One pass of the Kalman filter gives the state after every issue time."""
    layout, leads = inputs.layout, []
    first = int(issues.min()) - layout.reach
    series = _series(inputs, first, int(issues.max()) + 1)
    for values, params in zip(series, weights.common["params"], strict=True):
        run = _model(config, layout, values).filter(
            params, return_ssm=True, conserve_memory=_STATES_ONLY
        )
        state = run.predicted_state[:, issues - first + 1]
        for _ in range(layout.horizon):
            leads.append(run.design[0, :, 0] @ state)
            state = run.transition[..., 0] @ state
    shape = 1, len(layout.stations), len(layout.targets), layout.horizon, len(issues)
    return Prediction(np.reshape(leads, shape).transpose(0, 4, 3, 1, 2).astype(np.float32))


def _series(inputs: Inputs, first: int, end: int) -> Float[np.ndarray, "series step"]:
    """With NaN for gaps and for rows before the data, which the filter steps over."""
    rows, columns = np.arange(first, end), inputs.layout.target_columns
    values, seen = (
        table[rows.clip(0)][..., columns].reshape(len(rows), -1) for table in inputs.panel[:2]
    )
    return np.where(seen.T & (rows >= 0), values.T, np.nan).astype(float)


def _model(config: Config, layout: Layout, values: Float[np.ndarray, " step"]) -> Any:
    seasonal = 2 <= layout.day <= _LONGEST_SEASON and any(config.seasonal_order)
    season = (*config.seasonal_order, layout.day) if seasonal else (0, 0, 0, 0)
    return sarimax.SARIMAX(values, order=config.order, seasonal_order=season)


MODEL = Model(Config, fit, predict, nwp="unused", learns=False, check=check)
