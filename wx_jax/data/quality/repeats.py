"""A time that comes more than once has the mean of its different values, whatever their order."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from wx_jax.errors import InputError, counted, warn
from wx_jax.meteo import column_names, wind
from wx_jax.meteo.variables import STANDARD

# In a frame's `attrs`: its producer is known to send several reports of one time.
EXPECTED = "repeats_expected"


def placed(
    cells: Int[np.ndarray, " row"], columns: dict[str, Float[np.ndarray, " row"]], size: int
) -> tuple[dict[str, Float[np.ndarray, " cell"]], int]:
    """Each column's values in their cells, and the number of cells in which some disagree."""
    arrays = {}
    disputed = np.zeros(size, bool)
    taken = np.zeros(size, bool)
    taken[cells] = True
    repeated = np.count_nonzero(taken) < len(cells)
    for name, column in columns.items():
        known = np.isfinite(column) if repeated else slice(None)
        at, values = cells[known], column[known]
        arrays[name] = array = np.full(size, np.nan, np.float32)
        array[at] = values
        if not repeated:
            continue
        clashes = at[array[at] != values]
        if len(clashes):
            disputed[clashes] = True
            rows = np.isin(at, clashes)
            if name in STANDARD:  # An impossible value counts only where there is no other.
                low, high = STANDARD[name].possible
                possible = (values >= low) & (values <= high)
                rows &= possible | ~np.isin(at, at[rows & possible])
            means = _means(at[rows], values[rows], column_names.is_direction(name))
            array[means.index] = means
    return arrays, int(np.count_nonzero(disputed))


def report(conflicts: int, times: int, rows: int, expected: bool, what: str) -> None:
    """Warns of conflicts, and refuses a table that is mostly such: it lacks a key."""
    if conflicts > times // 2 and rows > times + 1 and not expected:
        raise InputError(
            f"{conflicts} of {times} times in the {what} are repeated with different values. "
            "Name the column that tells them apart: --columns=COLUMN=station (or =hour, "
            "=run_time or =lead)."
        )
    places = counted(conflicts, "place")
    warn(f"Repeated times in the {what} disagree at {places}. Each takes their mean.")


def _means(
    cells: Int[np.ndarray, " row"], values: Float[np.ndarray, " row"], angle: bool
) -> pd.Series:
    table = pd.DataFrame({"cell": cells, "value": values.astype(float)}).drop_duplicates()
    table = table.sort_values(["cell", "value"]).set_index("cell")
    if not angle:
        return table["value"].groupby("cell").mean()
    angles = table["value"].to_numpy()
    table["u"], table["v"] = wind.components(np.ones_like(angles), angles)
    means = table.groupby("cell").mean()
    return pd.Series(wind.direction(means["u"].to_numpy(), means["v"].to_numpy()), means.index)
