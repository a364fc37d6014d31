"""Local times to UTC, across both clock changes."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from wx_jax.durations import DAY
from wx_jax.io.context import ReadContext
from wx_jax.io.tables.sheet import refuse


def utc(
    local: Float[np.ndarray, " row"],
    zone: datetime.tzinfo,
    column: pd.Series,
    series: pd.DataFrame,
    context: ReadContext,
) -> Float[np.ndarray, " row"]:
    """`column` is where the times came from, and `series` has the keys of each row's series."""
    fixed = zone.utcoffset(None)
    if fixed is not None:
        return local - fixed.total_seconds()
    codes, different = pd.factorize(local)
    times = pd.DatetimeIndex(different.astype("datetime64[s]"))

    def localised(summer: bool) -> np.ndarray:
        found = times.tz_localize(zone, ambiguous=np.full(len(times), summer), nonexistent="NaT")
        return np.where(found.isna(), np.nan, found.as_unit("s").asi8)[codes]

    earlier, later = np.sort([localised(True), localised(False)], 0)
    refuse(
        column,
        np.isnan(earlier),
        f"a time that exists in {zone}, and the clocks skipped this one. If the file keeps one "
        f"offset all year, give that, as in {context.timezone_flag}=+01:00",
    )
    twice = earlier != later
    if twice.any():
        rows = series[twice].assign(local=local[twice], night=local[twice] // (30 * DAY))
        descending = np.sum(np.diff(local) < 0) > np.sum(np.diff(local) > 0)
        rows = rows.reset_index(drop=True)
        if descending:
            rows = rows[::-1]
        second = _second_pass(rows, [*series, "night"], context).sort_index().to_numpy()
        earlier[twice] = np.where(second, later[twice], earlier[twice])
    return earlier


def _second_pass(rows: pd.DataFrame, keys: list[object], context: ReadContext) -> pd.Series:
    """In the hour that comes twice, a series' rows are told apart by their order in the file."""

    def by_night(values: pd.Series) -> Any:
        return values.groupby([rows[key] for key in keys], observed=True, dropna=False)

    step = by_night(rows["local"]).diff()
    turns = by_night(step <= 0)  # Where the clock goes back.
    shuffled = by_night(step < 0).transform("sum") > 1
    times = rows.groupby([*keys, "local"], observed=True, dropna=False)["local"]
    paired = times.transform("size") == 2
    if (shuffled | (~paired & (turns.transform("sum") != 1))).any():
        context.assume(
            "When summer time ends, the order of the rows does not show which of them are from the "
            "first pass of the clocks' repeated hour. The first row of each time is taken as "
            "summer time. Export in UTC to be sure."
        )
    return (times.cumcount() > 0).where(paired | shuffled, turns.cumsum() > 0)
