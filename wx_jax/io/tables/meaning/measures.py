"""A sheet's columns of values, in standard units and as the columns of a long table."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from wx_jax.data import canonical
from wx_jax.errors import InputError, listing
from wx_jax.io import standard_columns
from wx_jax.io.context import NotDataError, ReadContext
from wx_jax.io.tables import values
from wx_jax.io.tables.meaning.columns import ValueColumn
from wx_jax.io.tables.sheet import Sheet, refuse
from wx_jax.meteo.variables import SPEED, STANDARD

# By variable, and by the station that the column is of, if it is of one.
Measured = dict[tuple[str, str], Float[np.ndarray, " row"]]


def read(sheet: Sheet, variables: list[ValueColumn], plain: bool, context: ReadContext) -> Measured:
    groups: dict[standard_columns.Meaning, dict[str, np.ndarray]] = {}
    texts = []
    for variable in variables:
        found = _numbers(sheet, variable, context)
        if found is None:
            texts.append(sheet.headers[variable.place])
        else:
            meaning = variable.meaning
            if variable.column.attribute:
                context.attributes.setdefault(meaning.name, {})[variable.column.attribute] = 1
            groups.setdefault(meaning._replace(station=""), {})[meaning.station] = found
    if texts:
        context.assume(
            f"{listing(texts)}: text, which is not used. If it names the stations, give "
            f"--columns='{texts[0]}=station'.",
            quietly=bool(sheet.dialect.name),
        )
    if not groups:
        raise NotDataError(
            f"it has no values that can be used in the columns {listing(sheet.headers, 8)}. Say "
            "what a column holds, as in --columns=COLUMN=wind_speed."
        )
    standard_columns.describe(list(groups), context)
    measured: Measured = {}
    for meaning, by_station in groups.items():
        # One variable's unit is judged from the values of all its stations together.
        first, *others = by_station.values()
        stacked = np.stack([first, *others]) if others else first[None]
        converted = standard_columns.standard_values(stacked, meaning, context, plain)
        for station, series in zip(by_station, converted, strict=True):
            measured[meaning.name, station] = series
    return measured


def added(frame: pd.DataFrame, measured: Measured) -> pd.DataFrame:
    """A frame of keys with its values. In a wide table, a column of no station is of them all."""
    stations = list(dict.fromkeys(station for _, station in measured if station))
    variables = dict.fromkeys(name for name, _ in measured)
    if not stations:
        columns = pd.DataFrame({n: measured[n, ""] for n in variables}, frame.index, copy=False)
        return pd.concat([frame, columns], axis=1)
    if "station" in frame:
        raise InputError("it has a station column, so its other columns cannot be stations too.")
    canonical.check_size({"row": len(frame), "station": len(stations)}, len(variables), "table")
    absent = np.full(len(frame), np.nan)
    long = {key: np.tile(frame[key], len(stations)) for key in frame.filter(canonical.KEYS)}
    long["station"] = pd.Categorical.from_codes(
        np.arange(len(stations)).repeat(len(frame)), stations
    )
    for name in variables:
        shared = measured.get((name, ""), absent)
        long[name] = np.concatenate([measured.get((name, s), shared) for s in stations])
    return pd.DataFrame(long, copy=False)


def _numbers(
    sheet: Sheet, variable: ValueColumn, context: ReadContext
) -> Float[np.ndarray, " row"] | None:
    at, meaning, spec = variable
    column = sheet.column(at)
    if meaning.name == context.hints.outages:
        return values.marks(column)
    if spec.part:
        column = column.astype(str).str.strip().str.extract(spec.part)[0].rename(column.name)
    found = values.numbers(column, meaning.kind, sheet.decimal, context, spec.codes)
    if meaning.name in STANDARD and not meaning.station:
        if found is None:
            refuse(column, column.notna(), f"a number. --columns='{column.name}=-' leaves it out")
        elif meaning.name == SPEED and np.isnan(found).all():
            context.assume(f"{column.name} is empty.", quietly=bool(sheet.dialect.name))
    return found
