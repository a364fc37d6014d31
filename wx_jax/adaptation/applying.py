"""Moves and stretches a forecast distribution, so that its bounds keep their mass."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from wx_jax.distributions.calibration import LEVELS, Field, LocationScale
from wx_jax.distributions.distribution import Distribution
from wx_jax.meteo.kinds import KINDS
from wx_jax.meteo.variables import STANDARD


class Moves(NamedTuple):
    """Each forecast is stretched by `width`, multiplied by `factor`, and moved by `shift`."""

    width: Field
    factor: Field
    shift: Field

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> "Moves":
        """Returns moves that change nothing."""
        return cls(*(np.full(shape, neutral, np.float32) for neutral in (1, 1, 0)))

    def of_means(self, means: np.ndarray) -> np.ndarray:
        """Returns `means[..., issue, lead, station, target]` corrected."""
        return means * self.factor + self.shift


def scaled_series(forecast: Distribution) -> Bool[np.ndarray, " series"]:
    """Marks the amounts, such as power and rain, where nothing stays nothing."""
    layout = forecast.layout
    is_amount = [KINDS[layout.rule(name).kind].often_zero for name in layout.targets]
    starts_at_zero = (forecast.calibration.limits[0] == 0).all(0)
    marks = is_amount | (starts_at_zero & ~np.isin(layout.targets, list(STANDARD)))
    return np.tile(marks, len(layout.stations))


def centred(forecast: Distribution, issues: Bool[np.ndarray, " #issue"]) -> Distribution:
    """Returns `forecast` with a mean that its quantiles agree with, at the marked `issues`.

    Calibration removes a point model's bias from its quantiles and not from its mean. One
    correction can serve both only once they agree.
    """
    old = forecast.location_scale
    if old.quantiles is not None:
        return forecast
    mean = np.where(issues[:, None, None, None], forecast.mean_of_quantiles(), old.mean)
    return dataclasses.replace(forecast, location_scale=old._replace(mean=mean))


def moved(forecast: Distribution, moves: Moves) -> Distribution:
    """Returns `forecast` after `moves`. What none of them moves stays exactly as it is."""
    mean, center, spread, quantiles = forecast.location_scale
    if quantiles is not None:
        width, factor, shift = (move[..., None] for move in moves)
        median = center.clip(*forecast.limits_by_issue())[..., None]
        is_amount = scaled_series(forecast).reshape(median.shape[2:])
        quantiles = np.where(width == 1, quantiles, stretched(quantiles, median, width, is_amount))
        quantiles = quantiles * factor + shift
    else:  # The median stays where it is.
        fitted = forecast.calibration
        median = fitted.quantiles[len(LEVELS) // 2, :, None] * fitted.station_factor
        center = center + ((1 - moves.width) * spread * median).astype(np.float32)
    spread = spread * moves.width * moves.factor
    corrected = LocationScale(moves.of_means(mean), moves.of_means(center), spread, quantiles)
    return dataclasses.replace(forecast, location_scale=corrected)


def stretched(
    quantiles: Float[np.ndarray, "*any level"],
    median: Float[np.ndarray, "*any 1"],
    width: Float[np.ndarray, "... 1"],
    is_amount: Bool[np.ndarray, "... 1"],
) -> Float[np.ndarray, "*any level"]:
    """Stretches about the median. An amount's lower quantiles near zero, and never cross it."""
    linear = median + width * (quantiles - median)
    if not is_amount.any():
        return linear
    is_between = (quantiles > 0) & (quantiles < median)
    share = np.divide(quantiles, median, out=np.ones_like(quantiles), where=is_between)
    lower = np.where(is_between, median * share**width, quantiles)
    return np.where(is_amount & (quantiles < median), lower, linear)
