"""Covariate selection (section 4.4): importances from ridge fits, averaged over the stations.

As in the paper's Table 7, the fits are on centred variables in their own units, with direction
in radians. So an importance depends on its variable's unit.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.scaling import Scale
from wx_jax.meteo import wind
from wx_jax.meteo.variables import DIRECTION, U, V
from wx_jax.models.contract import Problem, Table, Weights
from wx_jax.models.mhstn.config import Config

_RIDGE = 1.0
_INTERCEPT_RIDGE = 1e-9  # Only keeps the system solvable.
_TIE = 1e-9  # Weights that differ by less are equally important.


def select(config: Config, problem: Problem) -> dict[str, np.ndarray]:
    """The importances, and the 0/1 masks of the inputs that each target is fed."""
    layout, panel, scaling = problem.inputs
    issues = problem.train.real
    obs = _physical(panel.obs, scaling.obs, layout.variables)
    truth = np.where(panel.observed, obs[..., : len(layout.variables)], np.nan)
    truth = truth[..., layout.target_columns]

    rows = np.arange(issues[0] - layout.history + 1, issues[-1] + 1)
    importance = _importance(obs[rows], truth, layout.future(rows))
    own = layout.target_columns[:, None] == np.arange(len(layout.variables))
    passes = _passes(importance, layout.variables, config.threshold)
    fed = own | (passes & (config.covariates == "selected")) | (config.covariates == "all")
    selection = {"importance": importance, "mask": fed}

    if layout.nwp_variables:
        rows, firsts = np.unique(layout.future(panel.nwp_row[issues]), return_index=True)
        nwp = _physical(panel.nwp[rows], scaling.nwp, layout.nwp_variables)
        importance = _importance(nwp, truth, layout.future(issues).ravel()[firsts, None])
        own = layout.nwp_columns[:, None] == np.arange(len(layout.nwp_variables))
        passes = _passes(importance, layout.nwp_variables, config.threshold)
        # A target that the NWP does not forecast, such as power, has only covariates to go by.
        selects = ~own.any(1, keepdims=True) | (
            config.select_nwp and config.covariates == "selected"
        )
        fed = own | (passes & selects) | (config.covariates == "all")
        selection |= {"nwp_importance": importance, "nwp_mask": fed}
    return {name: values.astype(np.float32) for name, values in selection.items()}


def explain(weights: Weights, layout: Layout) -> dict[str, Table]:
    sources = {"": ("covariate", layout.variables), "nwp_": ("nwp_covariate", layout.nwp_variables)}
    return {
        f"{prefix}importance": Table(
            weights.common[f"{prefix}importance"],
            {"target": layout.targets, axis: _candidates(names)},
        )
        for prefix, (axis, names) in sources.items()
        if names
    }


def _candidates(names: tuple[str, ...]) -> tuple[str, ...]:
    return (*names, DIRECTION) if U in names and V in names else names


def _physical(
    values: Float[np.ndarray, "time station variable"], scale: Scale, names: tuple[str, ...]
) -> Float[np.ndarray, "time station candidate"]:
    values = values * scale.spread + scale.center
    if DIRECTION not in _candidates(names):
        return values
    degrees = wind.direction(values[..., names.index(U)], values[..., names.index(V)])
    return np.concatenate([values, np.deg2rad(np.nan_to_num(degrees, nan=180))[..., None]], -1)


def _importance(
    inputs: Float[np.ndarray, "time station candidate"],
    truth: Float[np.ndarray, "row station target"],
    rows: Int[np.ndarray, "time lead"],
) -> Float[np.ndarray, "target candidate"]:
    """The size of each ridge weight, stretched to run from 0 to 1, over stations and leads."""
    count, leads, targets = inputs.shape[2], rows.shape[1], truth.shape[2]
    total, alive = np.zeros((leads * targets, count)), np.zeros((leads * targets, 1))
    penalty = np.diag([*[_RIDGE] * count, _INTERCEPT_RIDGE])
    for x, y in zip(inputs.swapaxes(0, 1), truth.swapaxes(0, 1), strict=True):
        x = np.column_stack([x - x.mean(0, np.float64), np.ones(len(x))])
        y = y[rows].reshape(len(x), -1).T
        known = ~np.isnan(y)
        outer_products = (x[:, :, None] * x[:, None]).reshape(len(x), -1)
        gram = (known @ outer_products).reshape(-1, *penalty.shape)
        weights = np.linalg.solve(gram + penalty, (np.where(known, y, 0) @ x)[..., None])
        size, seen = np.abs(weights[:, :count, 0]), known.any(1, keepdims=True)
        low, span = size.min(-1, keepdims=True), np.ptp(size, axis=-1, keepdims=True)
        total += seen * np.divide(size - low, span, out=np.ones_like(size), where=span > _TIE)
        alive += seen
    return (total / np.maximum(alive, 1)).reshape(leads, targets, count).mean(0)


def _passes(
    importance: Float[np.ndarray, "target candidate"], names: tuple[str, ...], threshold: float
) -> Bool[np.ndarray, "target variable"]:
    """The most important always passes. Direction is fed as u and v."""
    passes = (importance > threshold) | (importance == importance.max(1, keepdims=True))
    as_vector = passes[:, len(names) :].any(1, keepdims=True) & np.isin(names, (U, V))
    return passes[:, : len(names)] | as_vector
