"""Puts the regions' past errors in one order, so that a scenario is one issue time in all of them.

A sum over regions then varies as the sum of their errors really did.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Int

from wx_jax.distributions.calibration import Calibration
from wx_jax.storage.fitted import Fitted

IssueTimes = dict[str, Int[np.ndarray, " sample"]]  # Of each of a model's calibrations.


def issue_times(fitted: Fitted) -> IssueTimes:
    """Returns those of the errors that a model's scenarios draw."""
    return {kind: _times(one) for kind, one in _calibrations(fitted).items()}


def commonest(by_region: Sequence[IssueTimes]) -> IssueTimes:
    """Returns the times that most regions share, as many as the longest list has."""
    found = {}
    for kind in {kind for times in by_region for kind in times}:
        each = [times[kind] for times in by_region if kind in times]
        counts = pd.Series(np.concatenate(each)).value_counts(sort=False)
        ranked = counts.sort_values(ascending=False, kind="stable").index.to_numpy()
        found[kind] = ranked[: max(map(len, each))]
    return found


def in_order(fitted: Fitted, wanted: IssueTimes) -> Fitted:
    """Returns a region's model with its errors in the order of `wanted`."""
    ordered = {kind: _in_order(one, wanted[kind]) for kind, one in _calibrations(fitted).items()}
    part = fitted.at_new_stations
    return dataclasses.replace(
        fitted,
        calibration=ordered["with_obs"],
        without_obs=ordered.get("without_obs"),
        at_new_stations=part and dataclasses.replace(part, calibration=ordered["at_new_stations"]),
    )


def _calibrations(fitted: Fitted) -> dict[str, Calibration]:
    part = fitted.at_new_stations
    found = {
        "with_obs": fitted.calibration,
        "without_obs": fitted.without_obs,
        "at_new_stations": part.calibration if part else None,
    }
    return {kind: one for kind, one in found.items() if one}


def _times(calibration: Calibration) -> Int[np.ndarray, " sample"]:
    assert calibration.issue_times is not None  # Only models of older formats lack them.
    return calibration.issue_times


def _in_order(calibration: Calibration, wanted: Int[np.ndarray, " wanted"]) -> Calibration:
    """Orders the errors by `wanted`. A near time stands in, and each is used before any repeats."""
    from scipy import optimize

    times = _times(calibration)
    offered = np.resize(np.arange(len(times)), len(wanted))
    # The square root makes an exact match count for more than two near ones.
    cost = np.sqrt(abs(wanted[:, None] - times[offered]))
    order = offered[optimize.linear_sum_assignment(cost)[1]]
    return calibration._replace(residuals=calibration.residuals[order], issue_times=times[order])
