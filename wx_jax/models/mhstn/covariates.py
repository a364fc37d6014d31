"""Covariate selection (section 4.4): importances from ridge fits, averaged over the stations.

As in the paper's Table 7, the fits are on centred variables in their own units, with direction
in radians. So an importance depends on its variable's unit.
"""

import numpy as np
from jaxtyping import Bool, Float

from wx_jax.data import wind
from wx_jax.data.panel import Layout
from wx_jax.data.scaling import Scale
from wx_jax.data.variables import DIRECTION, U, V
from wx_jax.models.contract import Problem, Table, Weights
from wx_jax.models.mhstn.network import Config

_RIDGE = 1.0


def select(config: Config, problem: Problem) -> dict[str, np.ndarray]:
    """The importances, and the 0/1 masks of the inputs that each target is fed."""
    layout, panel, scaling = problem.inputs
    issues = problem.train.real
    obs = _physical(panel.obs, scaling.obs, layout.variables)
    truth = np.where(panel.observed, obs[..., : len(layout.variables)], np.nan)
    truth = truth[..., layout.target_columns]

    rows = np.arange(issues[0] - layout.history + 1, issues[-1] + 1)
    by_lead = [_importance(obs[rows], truth[rows + lead]) for lead in range(1, layout.horizon + 1)]
    importance = np.mean(by_lead, axis=0)
    own = layout.target_columns[:, None] == np.arange(len(layout.variables))
    passes = _passes(importance, layout.variables, config.threshold)
    fed = own | (passes & (config.covariates == "selected")) | (config.covariates == "all")
    chosen = {"importance": importance, "mask": fed}

    if layout.nwp_variables:
        rows, firsts = np.unique(layout.future(panel.nwp_row[issues]), return_index=True)
        nwp = _physical(panel.nwp[rows], scaling.nwp, layout.nwp_variables)
        importance = _importance(nwp, truth[layout.future(issues).ravel()[firsts]])
        own = layout.nwp_columns[:, None] == np.arange(len(layout.nwp_variables))
        passes = _passes(importance, layout.nwp_variables, config.threshold)
        # A target that the NWP does not forecast, such as power, has only covariates to go by.
        selects = ~own.any(1, keepdims=True) | (
            config.select_nwp and config.covariates == "selected"
        )
        fed = own | (passes & selects) | (config.covariates == "all")
        chosen |= {"nwp_importance": importance, "nwp_mask": fed}
    return {name: values.astype(np.float32) for name, values in chosen.items()}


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
    truth: Float[np.ndarray, "time station target"],
) -> Float[np.ndarray, "target candidate"]:
    """The size of each ridge weight, stretched to run from 0 to 1."""
    importances = []
    inputs = inputs.swapaxes(0, 1).astype(np.float64)
    for target in truth.T:
        known = ~np.isnan(target)[..., None]
        mean = (inputs * known).sum(1, keepdims=True) / np.maximum(known.sum(1, keepdims=True), 1)
        x = (inputs - mean) * known
        gram = x.mT @ x + _RIDGE * np.eye(x.shape[-1])
        size = np.abs(np.linalg.solve(gram, x.mT @ np.nan_to_num(target)[..., None]))[..., 0]
        low, span = size.min(-1, keepdims=True), np.ptp(size, axis=-1, keepdims=True)
        stretched = np.divide(size - low, span, out=np.ones_like(size), where=span > 0)
        alive = known.any(axis=(1, 2))
        importances.append(stretched[alive].sum(0) / max(alive.sum(), 1))
    return np.array(importances)


def _passes(
    importance: Float[np.ndarray, "target candidate"], names: tuple[str, ...], threshold: float
) -> Bool[np.ndarray, "target variable"]:
    """The most important always passes. Direction is fed as u and v."""
    passes = (importance > threshold) | (importance == importance.max(1, keepdims=True))
    as_vector = passes[:, len(names) :].any(1, keepdims=True) & np.isin(names, (U, V))
    return passes[:, : len(names)] | as_vector
