"""Cross-fitting: time is cut into blocks, which are dealt in turn to four folds.

Every part of a model is fitted four times, each time without one fold. So each row has a forecast
from fits that never saw it, in every season that the data has, and no row is lost to training.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.durations import DAY

FOLDS = 4
ALL = FOLDS  # The place, after the folds, of the fit on all of them.

_BLOCK_SECONDS = 7 * DAY  # Longer than a spell of weather, or its two halves would be alike.
_BLOCK_HORIZONS = 7


class FoldIndices(NamedTuple):
    """Each fold's rows, padded. The first `size` of each are real."""

    rows: Int[np.ndarray, "fold capacity"]
    size: Int[np.ndarray, " fold"]

    @classmethod
    def of_one(cls, rows: Int[np.ndarray, " row"]) -> "FoldIndices":
        """A single fold, as a forecast has."""
        return cls(rows[None], np.array([len(rows)], np.int32))

    @property
    def real(self) -> Bool[np.ndarray, "fold capacity"]:
        return np.arange(self.rows.shape[1]) < self.size[:, None]


def of_times(active: Bool[np.ndarray, " time"], layout: Layout) -> Int[np.ndarray, " time"]:
    """Each time's fold. Blocks hold equally many active times, so a long outage empties none."""
    count = active.sum()
    wanted = max(_BLOCK_SECONDS // layout.step, _BLOCK_HORIZONS * layout.horizon)
    rounds = max(count // (FOLDS * wanted), min(count // (FOLDS * 3 * layout.horizon), 2), 1)
    return np.maximum(np.cumsum(active) - 1, 0) * (FOLDS * rounds) // count % FOLDS


def of_issues(
    folds: Int[np.ndarray, " time"], usable: Bool[np.ndarray, " time"], layout: Layout
) -> Int[np.ndarray, " time"]:
    """The fold that holds all of an issue's targets, or -1.

    Where the data is so short that this would empty a fold, the middle of the horizon decides.
    """
    first, middle, last = (
        np.minimum(np.arange(len(folds)) + lead, len(folds) - 1)
        for lead in (1, (layout.horizon + 1) // 2, layout.horizon)
    )
    block = np.cumsum(np.diff(folds, prepend=0) != 0)
    whole = usable & (block[first] == block[last])
    plenty = np.bincount(folds[middle][whole], minlength=FOLDS).min() > usable.sum() / (4 * FOLDS)
    return np.where(whole if plenty else usable, folds[middle], -1)


def assign_folds(
    rows: Int[np.ndarray, " row"],
    folds: Int[np.ndarray, " row"],
    capacity: int,
    preference: Float[np.ndarray, " row"] | None = None,
) -> FoldIndices:
    """Sorts rows by fold, in a fixed random order: any first few are a sample of them all.

    `preference` is the log of each row's weight in that sample.
    """
    draws = np.random.default_rng(0).gumbel(size=len(rows)) + (
        0 if preference is None else preference
    )
    order = np.argsort(-draws)
    chosen = [rows[order][folds[order] == fold][:capacity] for fold in range(FOLDS)]
    padded = [np.resize(c if len(c) else rows[folds >= 0], capacity) for c in chosen]
    return FoldIndices(np.array(padded, np.int32), np.array(list(map(len, chosen)), np.int32))
