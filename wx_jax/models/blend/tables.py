"""The tables that the networks' samples are drawn from."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from wx_jax.data.base.runs import Runs
from wx_jax.data.panel import buckets
from wx_jax.data.panel.scaling import Scaling
from wx_jax.models import sunlight
from wx_jax.models.contract import Inputs, Problem
from wx_jax.models.regression import cycles, neighbours
from wx_jax.models.regression.cycles import Cycles
from wx_jax.models.regression.folds import FoldIndices
from wx_jax.models.regression.mos import Anomalies
from wx_jax.models.sunlight import Sky

Cells = Float[np.ndarray, "station issue lead target"]

_NWP_NEIGHBOURS = 8
_DEVIATION_PER_MAE = 1.25  # Of a normal distribution.
_MIN_ERROR = 1e-3


class Surroundings(NamedTuple):
    """What needs no observation: the calendar, the sun and the NWP."""

    cycles: Cycles
    sky: Sky
    runs: Runs | None
    scaling: Scaling
    nearest: Int[np.ndarray, "station other"]  # Whose NWP each station reads.

    @classmethod
    def of(cls, inputs: Inputs, learned: dict[str, Any]) -> "Surroundings":
        """`learned` is what `learn_surroundings` gave."""
        layout, panel, scaling = inputs
        calendar = cycles.of(panel, bool(learned["seasonal"]), bool(learned["weekly"]))
        sites = sunlight.Sites(**learned["sites"]) if "sites" in learned else None
        sky = sunlight.sky(sites, layout, panel)
        return cls(calendar, sky, panel.runs, scaling, learned["nearest"])

    def padded(self) -> "Surroundings":
        return self._replace(
            cycles=Cycles(*map(buckets.padded, self.cycles)),
            sky=Sky(*map(_padded_in_time, self.sky)),
            runs=buckets.padded_runs(self.runs),
        )


class Observed(NamedTuple):
    """What is made of the observations."""

    anomalies: Anomalies
    regional_mean: Float[np.ndarray, "2 time variable"]  # Of the anomaly and the correction.
    anchors: Float[np.ndarray, "2 time series"]  # The same of the targets at a few stations.
    ridge: Float[np.ndarray, "station fold place lead target"] | None  # Its anomalies.
    memory: Float[np.ndarray, "3 lead target"]  # The weights of `samples.remembered`.
    gain: Float[np.ndarray, " lead"]  # From 0 to 1: how far the history is listened to.

    def padded(self) -> "Observed":
        return self._replace(
            anomalies=Anomalies(*map(_padded_in_time, self.anomalies)),
            regional_mean=_padded_in_time(self.regional_mean),
            anchors=_padded_in_time(self.anchors),
            ridge=None if self.ridge is None else buckets.padded(self.ridge, axis=2),
        )


class FeatureTables(NamedTuple):
    """What `DrawnSamples` reads."""

    around: Surroundings
    pool: FoldIndices
    error: Float[np.ndarray, "lead target"]  # The unit of the networks' outputs.
    # A forecast has one of these two. The second has the weights of `samples.baseline_terms`.
    observed: Observed | None = None
    baseline: Float[np.ndarray, "station fit term target"] | None = None

    def padded(self) -> "FeatureTables":
        """Returns the tables with their times and places rounded up to buckets."""
        return self._replace(
            around=self.around.padded(),
            observed=self.observed and self.observed.padded(),
            pool=self.pool._replace(rows=buckets.padded(self.pool.rows, axis=1)),
        )


class Groundwork(NamedTuple):
    """What the regressions give the later steps, for a forecast with observations or without."""

    tables: FeatureTables
    others: Float[np.ndarray, "station issue lead target 3"]  # As in `stack.Parts`.
    expected: Cells  # The MOS.


def learn_surroundings(
    problem: Problem, steps: int, time_folds: Int[np.ndarray, " time"]
) -> dict[str, Any]:
    """Returns which cycles count, whose NWP each station reads, and where the stations are.

    Args:
        problem: What is fitted.
        steps: How many of its times have a truth.
        time_folds: Each time's fold.
    """
    layout, panel, _ = problem.inputs
    learned = {
        "seasonal": np.array(cycles.is_seasonal(layout, steps)),
        "weekly": np.array(cycles.is_weekly(layout, panel, time_folds)),
        "nearest": _nearest(problem),
    }
    sites = sunlight.learn(problem.inputs)
    return learned | ({"sites": sites._asdict()} if sites else {})


def typical_error(
    errors: Cells, sky: Sky, valid: Int[np.ndarray, "issue lead"]
) -> Float[np.ndarray, "lead target"]:
    """Returns the deviation of some forecasts' errors, per unit of the sky's `error_size`."""
    sizes = (sky.error_size[:, valid] if sky.error_size.size else 1) * ~np.isnan(errors)
    mean = np.nansum(np.abs(errors), (0, 1)) / np.maximum(sizes.sum((0, 1)), _MIN_ERROR)
    if sky.error_size.size:
        pooled = np.nansum(np.abs(errors), (0, 1, 2)) / np.maximum(sizes.sum((0, 1, 2)), _MIN_ERROR)
        mean = np.where(sky.envelope.any((0, 1)), pooled, mean)
    deviation = np.where(mean > 0, np.maximum(_DEVIATION_PER_MAE * mean, _MIN_ERROR), 1)
    return deviation.astype(np.float32)


def _nearest(problem: Problem) -> Int[np.ndarray, "station other"]:
    """The stations whose NWP each one reads. There are none if all share one NWP."""
    layout, panel, _ = problem.inputs
    count = len(layout.stations)
    if not panel.runs or all(source.values.shape[2] == 1 for source in panel.runs.sources):
        return np.zeros((count, 0), np.int32)
    return neighbours.nearest(problem, min(_NWP_NEIGHBOURS, count - 1)).astype(np.int32)


_padded_in_time = functools.partial(buckets.padded, axis=1)
