"""Times of day, and the offsets that follow them."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from wx_jax.durations import HOUR
from wx_jax.io.tables.offsets import offset_of
from wx_jax.meteo.column_names import narrow

PATTERN = (
    r"(?P<hour>\d\d??)(?:[:.h]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d(?:[.,]\d+)?))?)?(?:h| uhr)?"
    r"\s*(?P<half>[ap](?:\.?m\.?)?(?![a-z]))?"
    r"\s*(?P<zone>[a-z]{1,4}|(?:utc|gmt)?[-+][\d:]+(?: utc)?)?"
)


class Stamps(NamedTuple):
    """Seconds since 1970, or within a day. NaN stands for what is no time."""

    seconds: Float[np.ndarray, " row"]
    zoned: Bool[np.ndarray, " row"]  # The text gave its offset, so this is UTC.
    iso: bool = False

    def take(self, codes: np.ndarray) -> "Stamps":
        """The rows of `pd.factorize`'s codes, where -1 is an empty cell."""
        seconds, zoned = np.append(self.seconds, np.nan), np.append(self.zoned, False)
        return Stamps(seconds[codes], zoned[codes], self.iso)


def read(column: pd.Series) -> Stamps:
    """Times of day, such as 7, 24, 0730, 7:30 pm or 07:30+01:00."""
    if column.dtype.kind == "m":
        return Stamps(column.dt.total_seconds().to_numpy(), np.zeros(len(column), bool))
    codes, different = pd.factorize(column)
    texts = cleaned(pd.Index(different, dtype=object))
    decimal = _decimal(texts)
    if decimal is not None:
        return Stamps(decimal, np.zeros(len(decimal), bool)).take(codes)
    if texts.str.fullmatch(r"\d+").all() and texts.str.len().max() > 2:
        texts = texts.str.zfill(4 if texts.str.len().max() <= 4 else 6)  # 30 is 00:30.
    parts = texts.str.extract(f"^{PATTERN}$")
    seconds, zoned, _ = of_parts(parts)
    return Stamps(np.where(parts["hour"].isna(), np.nan, seconds), zoned).take(codes)


def is_clock(column: pd.Series) -> bool:
    """Whether a column holds times of day without their dates."""
    first = cleaned(pd.Index(column.dropna().iloc[:5], dtype=object))
    return column.dtype.kind == "m" or first.str.fullmatch(rf"{PATTERN}|0[.,]\d+").mean() > 0.5


def cleaned(texts: pd.Index) -> pd.Series:
    plain = [" ".join(narrow(str(text)).lower().split())[:60] for text in texts]
    return pd.Series(plain, dtype=object).str.replace(r"^(\d+)\.0+$", r"\1", regex=True)


def of_parts(parts: pd.DataFrame) -> Stamps:
    """From the groups of `PATTERN`: seconds past midnight, less any offset. 24:00 ends the day."""
    hour, minute, second = (
        parts[key].fillna("0").str.replace(",", ".").astype(float).to_numpy()
        for key in ("hour", "minute", "second")
    )
    half = parts["half"].fillna(" ").str[0].to_numpy()
    valid = (minute < 60) & (second < 61) & ((half == " ") | (hour <= 12))
    hour = np.where(half == " ", hour, hour % 12 + 12 * (half == "p"))
    seconds = np.rint(HOUR * hour + 60 * minute + second)
    offsets = {name: offset_of(name) for name in parts["zone"].dropna().unique()}
    offset = np.array([offsets.get(name, 0) for name in parts["zone"]], float)
    seconds = np.where(valid & (hour <= 24), seconds - offset, np.nan)
    return Stamps(seconds, parts["zone"].notna().to_numpy())


def _decimal(texts: pd.Series) -> Float[np.ndarray, " text"] | None:
    """Seconds from hours such as 7.5 or from fractions of a day. None for clock times like 7.30."""
    if texts.empty or not texts.str.fullmatch(r"\d\d?([.,]\d+)?").all():
        return None
    numbers = texts.str.replace(",", ".").astype(float).to_numpy()
    long = texts.str.len().max() > len("07.30")
    if long and numbers.max() <= 1:
        return np.rint(numbers * 1440) * 60
    hours = (long or (numbers % 0.25 == 0).all()) and (numbers % 1).any() and numbers.max() <= 24
    return np.rint(numbers * 60) * 60 if hours else None
