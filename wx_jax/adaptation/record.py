"""A model's past forecasts beside what was then observed, in the order of their valid times."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions.distribution import Distribution

TAIL = 0.05  # The chance of each side of the interval that is watched.

Cases = Float[np.ndarray, "case series"]  # A series is one station's target.


class Record(NamedTuple):
    """Each case is one lead of one past forecast.

    Attributes:
        row: Of its valid time.
        time: That in seconds since 1970.
        lead: From 1.
        truth: NaN where nothing is to be learned.
        mean: The forecast's.
        median: Likewise.
        interval: The forecast's quantiles at `TAIL` from either end.
        can_miss: Marks the ends of the interval that lie on no bound.
    """

    row: Int[np.ndarray, " case"]
    time: Int[np.ndarray, " case"]
    lead: Int[np.ndarray, " case"]
    truth: Cases
    mean: Cases
    median: Cases
    interval: Float[np.ndarray, "case series 2"]
    can_miss: Bool[np.ndarray, "case series 2"]

    @property
    def width(self) -> Cases:
        """The interval's."""
        return self.interval[..., 1] - self.interval[..., 0]

    @property
    def misses(self) -> Bool[np.ndarray, "case series 2"]:
        """Marks the truths below the interval, and those above it."""
        return np.stack(
            [self.truth < self.interval[..., 0], self.truth > self.interval[..., 1]], -1
        )

    def between(self, after: int, last: int) -> "Record":
        """Returns the cases whose rows lie after one, and up to another."""
        first, stop = np.searchsorted(self.row, [after, last], side="right")
        return Record(*(column[first:stop] for column in self))


def of(forecast: Distribution, data: Aligned, issues: Int[np.ndarray, " issue"]) -> Record:
    """Pairs forecasts with the observations.

    Args:
        forecast: From `issues`.
        data: It has the observations, and the NWP that the forecasts were made from.
        issues: The issue rows.
    """
    layout = data.layout
    truth = data.scored_truth(issues)
    if data.runs:
        nwp = data.runs.at(issues, np.arange(1, layout.horizon + 1))
        truth = np.where(np.isnan(nwp).all(-1, keepdims=True), np.nan, truth)
    mean, levels = forecast.mean(), (TAIL, 1 - TAIL)
    by_target = []
    for target, name in enumerate(layout.targets):
        interval = np.stack([forecast.quantile(name, level) for level in levels], -1)
        low, high = forecast.ends(target)
        can_miss = np.stack([interval[..., 0] > low, interval[..., 1] < high], -1)
        known = np.where(low < high, truth[..., target], np.nan)  # A plant's nights are certain.
        by_target.append((known, mean[name], forecast.quantile(name, 0.5), interval, can_miss))

    rows = layout.future(issues).ravel()
    order = np.argsort(rows, kind="stable")
    columns = (np.stack(of_targets, 3) for of_targets in zip(*by_target, strict=True))
    cases = (column.reshape(len(rows), -1, *column.shape[4:])[order] for column in columns)
    return Record(rows[order], data.times[rows[order]], order % layout.horizon + 1, *cases)
