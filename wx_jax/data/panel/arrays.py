"""The arrays that models see."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.base.runs import Runs


class Panel(NamedTuple):
    """Scaled data without NaN. A row is one step; the rows of `nwp` go through `nwp_row`.

    Example:
        panel.nwp[layout.future(panel.nwp_row[issues])]
    """

    obs: Float[np.ndarray, "time station variable"]
    observed: Bool[np.ndarray, "time station variable"]
    nwp: Float[np.ndarray, "row station nwp_variable"]
    nwp_known: Bool[np.ndarray, "row station nwp_variable"]
    # The row that is valid at each time, in the NWP as published by that time. The `history - 1`
    # rows before it and the `horizon` rows after it are the same publication's, a step apart.
    nwp_row: Int[np.ndarray, " time"]
    time_of_day: Float[np.ndarray, " time"]  # From 0 to 1, in UTC.
    time_of_year: Float[np.ndarray, " time"]
    # For a model that asks for it: the sites' speed, u and v in m/s, with NaN for gaps.
    site_wind: Float[np.ndarray, "time_and_part site 3"] | None = None
    # For a model with `reads_runs`: the NWP in physical units. `nwp` then has no rows.
    runs: Runs | None = None
    time_of_week: Float[np.ndarray, " time"] | None = None  # From 0 to 1, from Thursday.


class Samples(NamedTuple):
    """Row numbers, padded so that every fold has one shape. The first `size` are real."""

    rows: Int[np.ndarray, " capacity"]
    size: Int[np.ndarray, ""]

    @classmethod
    def padded(cls, rows: Int[np.ndarray, " sample"], capacity: int) -> "Samples":
        filled = np.resize(rows, capacity).astype(np.int32)
        return cls(filled, np.asarray(len(rows), np.int32))

    @property
    def real(self) -> Int[np.ndarray, " sample"]:
        return self.rows[: self.size]
