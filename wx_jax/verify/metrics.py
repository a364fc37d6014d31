"""Scores, kept as sums of terms so that folds, leads and stations merge exactly."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Bool, Float

from wx_jax.meteo import wind
from wx_jax.meteo.variables import DIRECTION, U, V

Values = Float[np.ndarray, "*#shape"]
Terms = dict[str, Float[np.ndarray, "..."]]

INTERVALS = {50: (0.25, 0.75), 80: (0.1, 0.9), 90: (0.05, 0.95)}
# Twice the mean pinball loss at these levels is the CRPS of the quantiles as an ensemble.
CRPS_LEVELS = (np.arange(50) + 0.5) / 50
_NORMAL_TAILS = {1: 0.158655, 2: 0.02275}  # The chance of lying this many σ or more below the mean.
# Terms whose mean is a metric of the same name.
_AVERAGED = (
    "mae_median",
    "crps",
    "pinball",
    "own_coverage90",
    "own_width90",
    "own_coverage_1sigma",
    "own_coverage_2sigma",
)
_CERTAIN = 0.98


def terms(
    variable: str, forecast: Values, truth: Values, nwp: Values, span: Values | float = np.nan
) -> Terms:
    """What each point forecast adds to the sums.

    A calm forecast names no direction, and is charged the 90° by which a guess would miss.

    Args:
        variable: Its name. Direction is scored as an angle.
        forecast: The forecast's mean.
        truth: What was observed. Where it is NaN, every term is 0.
        nwp: The NWP's own forecast, which skill is measured against. NaN if there is none.
        span: The range of each station's truth, which normalises the RMSE.
    """
    truth = truth.astype(np.float64)
    if variable == DIRECTION:
        error = _degrees_missed(forecast, truth)
        nwp_error = _degrees_missed(nwp, truth)
        if np.isnan(nwp).all():  # There is no NWP, as opposed to a calm one.
            nwp_error = nwp_error * np.nan
        parts = {"absolute": error, "nwp_absolute": nwp_error}
    else:
        error = forecast - truth
        parts = {
            "error": error,
            "absolute": np.abs(error),
            "squared": error**2,
            "normalised": (error / np.where(span > 0, span, np.inf)) ** 2,
            "varying": np.broadcast_to(np.greater(span, 0), error.shape).astype(float),
            "nwp_squared": (nwp - truth) ** 2,
            "truth": truth,
            "truth_squared": truth**2,
            "relative": np.abs(error) / np.where(truth == 0, np.inf, np.abs(truth)),
            "nonzero": (truth != 0).astype(float),
        }
    return _observed(parts | {"count": np.ones_like(error)}, truth)


def _degrees_missed(direction: Values, truth: Values) -> np.ndarray:
    return np.nan_to_num(np.abs(wind.turn(direction, truth)), nan=90)


def quantile_terms(
    quantile: Callable[[float], Values],
    truth: Values,
    levels: Sequence[float],
    pit: np.ndarray | None = None,
) -> Terms:
    """What each forecast distribution adds. `pinball` is the mean loss at `levels`.

    With `pit`, a truth on a bound is inside an interval as often as its randomised PIT would be.
    An interval is not scored where there was nothing to forecast.
    """

    def pinball(level: float) -> np.ndarray:
        miss = (truth - quantile(level)).astype(np.float64)
        return np.maximum(level * miss, (level - 1) * miss)

    parts = {
        "mae_median": 2 * pinball(0.5),
        "crps": 2 * sum(map(pinball, CRPS_LEVELS)) / len(CRPS_LEVELS),
        "pinball": sum(map(pinball, levels)) / len(levels),
    }
    for percent, (low, high) in INTERVALS.items():
        parts |= _interval(percent, quantile(low), quantile(high), truth)
        if pit is not None:
            coverage = f"coverage{percent}"
            on_bound = pit[..., 0] < pit[..., 1]
            parts[coverage] = np.where(on_bound, pit_share(pit, low, high), parts[coverage])
            for term in interval_terms(percent):
                parts[term] = np.where(was_certain(pit), 0, parts[term])
    return _observed(parts, truth)


def interval_terms(percent: int) -> tuple[str, str, str]:
    """Returns the names of an interval's coverage and width, and of the count of its cases."""
    return f"coverage{percent}", f"width{percent}", f"count{percent}"


def was_certain(pit: Float[np.ndarray, "*cells 2"]) -> Bool[np.ndarray, "*cells"]:
    """Marks the truths on a bound that the forecast was sure of, such as no sun by night."""
    return pit[..., 1] - pit[..., 0] > _CERTAIN


def pit_share(
    pit: Float[np.ndarray, "*cells 2"], low: float, high: float
) -> Float[np.ndarray, "*cells"]:
    """Returns the chance that each randomised PIT lies from `low` up to `high`."""
    first, last = pit[..., 0], pit[..., 1]
    overlap = np.maximum(np.minimum(last, high) - np.maximum(first, low), 0)
    width = last - first
    point_is_inside = (low <= first) & (first < high)
    return np.where(width > 0, overlap / np.where(width > 0, width, 1), point_is_inside)


def event_terms(probability: Values, happened: Values) -> Terms:
    parts = {"count": 1.0, "brier": (probability - happened) ** 2, "happened": happened}
    return _observed(parts, happened)


def own_terms(quantile: Callable[[float], Values], truth: Values) -> Terms:
    """A model's own 90%, 1σ and 2σ intervals, before calibration."""
    low, high = map(quantile, INTERVALS[90])
    parts = _interval(90, low, high, truth)
    for sigmas, tail in _NORMAL_TAILS.items():
        inside = (quantile(tail) <= truth) & (truth <= quantile(1 - tail))
        parts[f"coverage_{sigmas}sigma"] = inside.astype(float)
    return _observed({f"own_{term}": part for term, part in parts.items()}, truth)


def arc_terms(mean: Values, arc: Callable[[Sequence[float]], np.ndarray], truth: Values) -> Terms:
    """Direction's intervals, as turns from its mean. A calm forecast's arc is the whole circle."""
    levels = [level for pair in INTERVALS.values() for level in pair]
    ends = np.moveaxis(arc(levels), -1, 0)
    turn = np.nan_to_num(wind.turn(truth, mean))
    parts: Terms = {}
    for percent, low, high in zip(INTERVALS, ends[::2], ends[1::2], strict=True):
        parts |= _interval(
            percent, np.nan_to_num(low, nan=-180), np.nan_to_num(high, nan=180), turn
        )
    return _observed(parts, truth)


def scores(variable: str, sums: Mapping[str, np.ndarray], axes: tuple[int, ...] = ()) -> Terms:
    """The metrics of summed terms, averaged over `axes`. NaN stands for one that is undefined."""
    with np.errstate(divide="ignore", invalid="ignore"):

        def per(term: str) -> np.ndarray:
            return np.asarray(sums.get(term, np.nan) / sums["count"])

        def mean(metric: np.ndarray | np.floating) -> np.ndarray:
            return defined_mean(metric, axes)

        if "brier" in sums:
            brier = mean(per("brier"))
            rate = per("happened")
            skill = 1 - brier / mean(rate * (1 - rate))
            found = {"brier": brier, "brier_skill": skill, "base_rate": mean(rate)}
        elif variable == DIRECTION:
            amae = mean(per("absolute"))
            found = {
                "amae": amae,
                "namae": amae / 180,
                "skill": 1 - amae / mean(per("nwp_absolute")),
            }
        else:
            rmse = mean(np.sqrt(per("squared")))
            variance = per("truth_squared") - per("truth") ** 2
            varies = variance > 1e-12 * per("truth_squared")
            found = {
                "rmse": rmse,
                "mae": mean(per("absolute")),
                "bias": mean(per("error")),
                "rrse": mean(np.sqrt(per("squared") / np.where(varies, variance, np.nan))),
                "nrmse": mean(100 * np.sqrt(per("normalised") / per("varying"))),
                "mape": mean(100 * per("relative") / per("nonzero")),
                "skill": 1 - rmse / mean(np.sqrt(per("nwp_squared"))),
            }
        found |= {term: mean(per(term)) for term in _AVERAGED if term in sums}
        for percent in INTERVALS:
            *terms, count = interval_terms(percent)
            cases = sums.get(count, sums["count"])
            found |= {term: mean(sums[term] / cases) for term in terms if term in sums}
        if "raw_crps" in sums:
            found["raw_crps"] = mean(sums["raw_crps"] / sums["raw_count"])
    if variable in (U, V):  # They cross zero all the time, where a percentage means nothing.
        del found["mape"]
    return {name: np.where(np.isfinite(value), value, np.nan) for name, value in found.items()}


def defined_mean(metric: np.ndarray | np.floating, axes: tuple[int, ...]) -> np.ndarray:
    defined = np.isfinite(metric)
    with np.errstate(invalid="ignore"):
        return np.asarray(np.where(defined, metric, 0).sum(axes) / defined.sum(axes))


def _interval(percent: int, low: Values, high: Values, truth: Values) -> Terms:
    inside = (low <= truth) & (truth <= high)
    parts = inside.astype(float), (high - low).astype(float), np.ones(inside.shape)
    return dict(zip(interval_terms(percent), parts, strict=True))


def _observed(parts: Mapping[str, np.ndarray | float], truth: Values) -> Terms:
    """A pair with no truth adds nothing."""
    return {name: np.where(np.isnan(truth), 0.0, part) for name, part in parts.items()}
