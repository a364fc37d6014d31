"""The regressions of the forecast without observations: a MOS over all leads, and a baseline.

Nothing in this forecast reads a time up to the issue time, or any run but the newest.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import threadpoolctl
from jaxtyping import Float

from wx_jax.data.base.runs import after_the_issue_time
from wx_jax.models.blend import stack
from wx_jax.models.blend.plan import FitPlan
from wx_jax.models.blend.samples import baseline_terms
from wx_jax.models.blend.tables import Cells, FeatureTables, Groundwork, Surroundings, typical_error
from wx_jax.models.contract import Inputs, Issues
from wx_jax.models.regression import mos, ridge
from wx_jax.models.regression.folds import ALL, FOLDS, FoldIndices
from wx_jax.runtime import threads

# In a record of under a year, the coming weather is most like the last. Its first day weighs
# exp(-this) of its last.
_FORGETTING = 2
_CONSTANT_PRIOR, _ENVELOPE_PRIOR = 10, 5

_Weights = Float[np.ndarray, "station fit feature target"]


def fit(
    inputs: Inputs, around: Surroundings, work: FitPlan, truth: Cells
) -> tuple[dict[str, Any], Groundwork]:
    """Returns the weights, and the groundwork for the held-out issues, whose `truth` is given."""
    inputs, around = _looking_ahead(inputs, around)
    design = functools.partial(_design, inputs, around, issues=work.usual)
    baseline = functools.partial(_baseline_design, inputs, around, issues=work.usual)
    is_short = not around.cycles.yearly.any()
    mos_weights, baselines = (
        _cross_fitted(inputs, work, make, is_short) for make in (design, baseline)
    )
    held, held_folds = work.held
    expected, raw = _forecast(inputs, around, mos_weights, held, held_folds)
    error = typical_error(truth - expected, around.sky, inputs.layout.future(held))
    tables = FeatureTables(around, work.pool, error, baseline=baselines)
    weights = {"mos": mos_weights[:, ALL:], "baseline": baselines[:, ALL:], "error": error}
    return weights, _groundwork(inputs, tables, expected, raw)


@threadpoolctl.threadpool_limits.wrap(1, "blas")
def read(
    weights: dict[str, Any], inputs: Inputs, around: Surroundings, issues: Issues
) -> Groundwork:
    """Returns the groundwork for `issues`, from the weights that `fit` gave."""
    inputs, around = _looking_ahead(inputs, around)
    expected, raw = _forecast(inputs, around, weights["mos"], issues, np.zeros_like(issues))
    pool = FoldIndices.of_one(issues)
    tables = FeatureTables(around, pool, weights["error"], baseline=weights["baseline"])
    return _groundwork(inputs, tables, expected, raw)


def _looking_ahead(inputs: Inputs, around: Surroundings) -> tuple[Inputs, Surroundings]:
    runs = around.runs and after_the_issue_time(around.runs)
    return inputs._replace(panel=inputs.panel._replace(runs=runs)), around._replace(runs=runs)


def _design(inputs: Inputs, around: Surroundings, station: int, issues: Issues) -> mos.Design:
    layout = inputs.layout
    leads = np.arange(1, layout.horizon + 1, dtype=np.int32)
    design = mos.design(inputs, around.cycles, station, issues, leads).of(layout.target_columns)
    return design.with_features(around.sky.envelope[station][layout.future(issues)], prior=1)


def _baseline_design(
    inputs: Inputs, around: Surroundings, station: int, issues: Issues
) -> mos.Design:
    """What the networks start from: a solar target's envelope, or the NWP's bias by the hour."""
    layout, valid = inputs.layout, inputs.layout.future(issues)
    daily, envelope = around.cycles.daily[valid], around.sky.envelope[station][valid]
    is_solar = np.resize(envelope.any((0, 1)), len(layout.targets))
    by_the_hour = (layout.nwp_columns >= 0) & ~is_solar
    priors = (
        np.full((len(layout.targets), 1), _CONSTANT_PRIOR),
        np.outer(by_the_hour, np.ones(daily.shape[-1])),
        _ENVELOPE_PRIOR * np.eye(len(layout.targets), envelope.shape[-1]),
    )
    raw, covered = mos.raw_nwp(inputs, station, issues, np.arange(1, layout.horizon + 1))
    terms = baseline_terms(daily, envelope)
    return mos.Design(terms, np.hstack(priors), raw[..., layout.target_columns], covered)


def _cross_fitted(
    inputs: Inputs, work: FitPlan, design_of: Callable[[int], mos.Design], is_short: bool
) -> _Weights:
    layout, panel, _ = inputs
    valid = layout.future(work.usual)
    in_fold = [work.time_folds[valid][..., None] == fold for fold in range(FOLDS)]
    age = (valid.max() - valid[..., None]) / (np.ptp(valid) + 1)
    root_weight = np.exp(-_FORGETTING * is_short * age / 2, dtype=np.float32)

    def fit_station(station: int) -> mos.Paths:
        design = design_of(station)
        errors = panel.obs[valid, station][..., layout.target_columns] - design.raw
        known = panel.observed[valid, station][..., layout.target_columns]
        known &= design.covered[..., None]
        weighted = design._replace(features=design.features * root_weight)
        return mos.paths(weighted, errors * root_weight, [known & marks for marks in in_fold])

    by_station = []
    for group in ridge.station_groups(len(layout.stations)):
        by_station += mos.at_best_penalty(threads.for_each(fit_station, group.tolist()))
    return np.array(by_station)


def _forecast(
    inputs: Inputs,
    around: Surroundings,
    weights: _Weights,
    issues: Issues,
    fits: Issues,
) -> tuple[Cells, ...]:
    """As `mos.ahead`."""

    def of_station(station: int) -> tuple[np.ndarray, ...]:
        return _design(inputs, around, station, issues).forecast(weights[station, fits])

    return tuple(np.stack(threads.for_each(of_station, range(len(weights))), 1))


def _groundwork(inputs: Inputs, tables: FeatureTables, expected: Cells, raw: Cells) -> Groundwork:
    nwp = mos.raw_where_given(inputs.layout, expected, raw)
    return Groundwork(tables, stack.without_obs(expected, nwp), expected)
