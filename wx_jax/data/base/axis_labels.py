"""The labels of the canonical axes: ids as text, and times as UTC seconds."""

import numpy as np
import pandas as pd

from wx_jax.errors import InputError

NWP_ONLY = ("source", "member")  # In observations, these are variables like any other.
_MAX_MINUTES_PER_ROW = 10  # Times that are sparser than this are hashed, to save memory.


def of(key: str, values: pd.Index | pd.Series, what: str) -> pd.Index:
    """Returns the labels of the axis `key`. `what` names the data in a message."""
    labels = pd.Index(values, name=key, copy=False)
    if labels.hasnans:
        raise InputError(f"A row of the {what} has no {key}.")
    if labels.dtype == "datetime64[s]" and key.endswith("time"):
        return labels
    if key in ("station", *NWP_ONLY):
        names = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in labels]
        texts = pd.Index([name.strip() for name in names], name=key, dtype=object)
        return _member_labels(texts) if key == "member" else texts
    try:
        if pd.api.types.is_numeric_dtype(labels):
            raise ValueError("it holds bare numbers")
        if key == "lead":
            return pd.TimedeltaIndex(labels).as_unit("s")
        times = pd.to_datetime(labels, utc=True, format="ISO8601")
        return times.tz_localize(None).round("s").as_unit("s")
    except (ValueError, TypeError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The {key} of the {what} is not a time: {reason}") from None


def _member_labels(texts: pd.Index) -> pd.Index:
    """Numbers if all are, and else text, in which 01 and 1.0 are both 1."""
    texts = texts.str.replace(r"^0*(\d+)(\.0)?$", r"\1", regex=True)
    return texts.astype(int) if texts.str.isdecimal().all() else texts.astype(object)


def coded(key: str, column: pd.Series, what: str) -> tuple[np.ndarray, pd.Index]:
    """Returns each row's place among the sorted labels, and those. Each is converted once."""
    codes, different = _factorized(column)
    labels = of(key, different, what)
    if labels.is_monotonic_increasing and labels.is_unique:
        return codes, labels
    places, labels = pd.factorize(labels, sort=True)
    return places[codes], labels


def of_rows(codes: np.ndarray, labels: pd.Index) -> pd.Index:
    """Returns each row's label, from what `coded` gave."""
    return labels[codes]


def _factorized(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """As `pd.factorize`, but without hashing millions of rows where that can be helped."""
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.hasnans:
        used = np.zeros(len(column.cat.categories), bool)
        codes = column.cat.codes.to_numpy()
        used[codes] = True
        if used.all():
            return codes, column.cat.categories
    elif column.dtype == "datetime64[s]" and not column.hasnans:
        seconds = column.to_numpy().view(np.int64)
        minutes = seconds // 60
        first = minutes.min()
        span = minutes.max() - first + 1
        are_whole_minutes = 60 * int(minutes.sum()) == seconds.sum()
        if are_whole_minutes and span < _MAX_MINUTES_PER_ROW * len(minutes):
            minutes -= first
            used = np.zeros(span, bool)
            used[minutes] = True
            times = pd.Index(
                (60 * (np.flatnonzero(used) + first)).view("datetime64[s]"), copy=False
            )
            if used.all():
                return minutes, times
            return np.cumsum(used, dtype=np.int32)[minutes] - 1, times
    return pd.factorize(column, use_na_sentinel=False)


def station_ids(labels: np.ndarray | pd.api.extensions.ExtensionArray) -> pd.Index:
    """Returns a file's or a dataset's labels of stations as the canonical ids."""
    return of_rows(*coded("station", pd.Series(labels), "data"))
