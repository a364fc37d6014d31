"""Gaps in series, filled from the past."""

import numpy as np
from jaxtyping import Float, Int, Shaped


def last_known(known: Shaped[np.ndarray, "time *series"]) -> Int[np.ndarray, "time *series"]:
    """For each row, the latest row up to it where `known` holds, or -1."""
    rows = np.arange(len(known), dtype=np.int32).reshape(-1, *[1] * (known.ndim - 1))
    return np.maximum.accumulate(np.where(known, rows, -1), axis=0)


def fill_forward(
    values: Float[np.ndarray, "time *series"], limit: int
) -> Float[np.ndarray, "time *series"]:
    """Returns `values` with each carried into the gap after it, for at most `limit` steps."""
    last = last_known(~np.isnan(values))
    filled = np.take_along_axis(values, last.clip(0), 0)
    oldest_allowed = np.arange(len(values), dtype=np.int32) - limit
    filled[(oldest_allowed > last.T).T] = np.nan
    return filled
