"""Scores of a point forecast, kept as sums so that folds and stations merge exactly."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from wx_jax.data import wind
from wx_jax.data.variables import DIRECTION, U, V

Values = Float[np.ndarray, "*#shape"]
Terms = dict[str, Float[np.ndarray, "..."]]


def error(variable: str, forecast: Values, truth: Values) -> Float[np.ndarray, "..."]:
    """Forecast minus truth. Direction turns the short way, and its sign is clockwise."""
    return wind.turn(forecast, truth) if variable == DIRECTION else forecast - truth


def terms(variable: str, forecast: Values, truth: Values, nwp: Values) -> Terms:
    """What each pair adds to the sums: nothing where the truth is missing.

    A calm forecast names no direction, and is charged the 90° by which a guess would miss.
    """
    truth = truth.astype(np.float64)
    own, rival = error(variable, forecast, truth), error(variable, nwp, truth)
    if variable == DIRECTION:
        if not np.isnan(nwp).all():
            rival = np.nan_to_num(rival, nan=90)
        parts = {"absolute": np.abs(np.nan_to_num(own, nan=90)), "nwp_absolute": np.abs(rival)}
    else:
        parts = {
            "error": own,
            "absolute": np.abs(own),
            "squared": own**2,
            "nwp_squared": rival**2,
            "truth": truth,
            "truth_squared": truth**2,
            "relative": np.abs(own) / np.where(truth == 0, np.inf, np.abs(truth)),
            "nonzero": (truth != 0).astype(float),
        }
    parts["count"] = np.ones_like(own)
    return {
        name: np.where(np.isnan(truth), np.zeros_like(own), part) for name, part in parts.items()
    }


def scores(variable: str, sums: Mapping[str, np.ndarray], axes: tuple[int, ...] = ()) -> Terms:
    """The metrics of summed terms, averaged over `axes`. NaN stands for one that is undefined."""

    def mean(metric: np.ndarray) -> np.ndarray:
        defined = np.isfinite(metric)
        return np.asarray(np.where(defined, metric, 0).sum(axes) / defined.sum(axes))

    with np.errstate(divide="ignore", invalid="ignore"):
        per = {name: total / sums["count"] for name, total in sums.items()}
        if variable == DIRECTION:
            amae = mean(per["absolute"])
            found = {
                "amae": amae,
                "namae": amae / 180,
                "skill": 1 - amae / mean(per["nwp_absolute"]),
            }
        else:
            rmse = mean(np.sqrt(per["squared"]))
            variance = per["truth_squared"] - per["truth"] ** 2
            varies = variance > 1e-12 * per["truth_squared"]
            found = {
                "rmse": rmse,
                "mae": mean(per["absolute"]),
                "bias": mean(per["error"]),
                "rrse": mean(np.sqrt(per["squared"] / np.where(varies, variance, np.nan))),
                "mape": mean(100 * sums["relative"] / sums["nonzero"]),
                "skill": 1 - rmse / mean(np.sqrt(per["nwp_squared"])),
            }
    if variable in (U, V):  # They cross zero all the time, where a percentage means nothing.
        del found["mape"]
    return {name: np.where(np.isfinite(value), value, np.nan) for name, value in found.items()}
