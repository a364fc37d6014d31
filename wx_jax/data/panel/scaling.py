"""Scales that are fitted on training rows, per station and variable."""

import math
import warnings
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.arrays import Panel

ScaleKind = Literal["zscore", "minmax", "shared", "pooled", "none"]

_MIN_RELATIVE_SPREAD = 1e-6  # Of the mean. A series that varies less is constant, but for rounding.


class Scale(NamedTuple):
    center: Float[np.ndarray, "station variable"]
    spread: Float[np.ndarray, "station variable"]
    mean: Float[np.ndarray, "station variable"]  # Stands in where nothing recent is known.

    @property
    def unseen(self) -> Bool[np.ndarray, " variable"]:
        """The variables that were missing or zero throughout, and so have no true scale."""
        return ((self.mean == 0) & (self.center == 0) & (self.spread == 1)).all(0)

    def of(self, column: int) -> "Scale":
        """Returns the scale of one variable."""
        return Scale(*(figure[:, column, None] for figure in self))

    def apply(
        self, values: Float[np.ndarray, "*rows station variable"]
    ) -> Float[np.ndarray, "*rows station variable"]:
        """Returns physical values scaled, with the training mean in their gaps."""
        scaled = np.where(np.isnan(values), self.mean, values)
        scaled -= self.center
        scaled /= self.spread
        return scaled


class Scaling(NamedTuple):
    obs: Scale
    nwp: Scale


def fit_scale(values: Float[np.ndarray, "time station variable"], kind: ScaleKind) -> Scale:
    """`zscore` and `minmax` scale each station. `pooled` is one z-score, `shared` one range.

    An empty station takes the mean figures of all, and a constant one their mean spread.
    """
    if kind == "pooled":
        pooled = fit_scale(values.reshape(math.prod(values.shape[:2]), 1, -1), "zscore")
        return Scale(*(np.repeat(figure, values.shape[1], 0) for figure in pooled))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # NumPy's word on empty stations.
        mean = np.asarray(np.nanmean(values, 0, dtype=np.float64))
        center, spread = np.zeros_like(mean), np.ones_like(mean)
        if kind == "zscore":
            center, spread = mean, np.nanstd(values, 0, dtype=np.float64)
        elif kind != "none":
            axes = (0, 1) if kind == "shared" else 0
            center = center + np.nanmin(values, axes)
            spread = np.nanmax(values, axes) - center
        spread = np.where(spread > _MIN_RELATIVE_SPREAD * np.abs(mean), spread, np.nan)
        return Scale(_pooled(center, 0), _pooled(spread, 1), _pooled(mean, 0))


def _pooled(
    figure: Float[np.ndarray, "station variable"], default: int
) -> Float[np.ndarray, "station variable"]:
    of_all_stations = np.nan_to_num(np.nanmean(figure, 0), nan=default)
    return np.where(np.isnan(figure), of_all_stations, figure).astype(np.float32)


def with_nwp_in_obs_scale(panel: Panel, scaling: Scaling, layout: Layout) -> Panel:
    """Puts the NWP of each observed variable in the observations' scale, so that the two compare.

    Args:
        panel: As `Aligned.panel` gives it.
        scaling: The scales that it has.
        layout: Names the variables.
    """
    own, (center, spread, _) = scaling.nwp, nwp_as_observed(scaling, layout)
    return panel._replace(nwp=(panel.nwp * own.spread + own.center - center) / spread)


def nwp_as_observed(scaling: Scaling, layout: Layout) -> Scale:
    """Returns the scale that `with_nwp_in_obs_scale` gives the NWP."""
    obs, nwp = scaling
    same = layout.same
    is_shared = (same & ~obs.unseen[:, None]).any(0)
    return nwp._replace(
        center=np.where(is_shared, obs.center @ same, nwp.center),
        spread=np.where(is_shared, obs.spread @ same, nwp.spread),
    )
