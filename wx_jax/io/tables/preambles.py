"""The few parts of producers' files that are no plain table."""

import re

import pandas as pd

from wx_jax.durations import DAY
from wx_jax.errors import InputError, warn

# The control and mandatory sections of an ISD record, as far as they are read.
_ISD_RECORD = re.compile(
    rb"(?m)^\d{4}(\w{11})(\d{12}).([-+]\d\d)(\d{3})([-+]\d{3})(\d{3}).{19}"
    rb"(\d{3})(.)(.)(\d{4})(.).{17}([-+]\d{4})(.)([-+]\d{4})(.)(\d{5})(.).*"
)


def isd_records(content: bytes) -> bytes:
    """ISD's fixed-width records, in the columns of its CSV files."""
    layout = rb"\1;\2;\3.\4;\5.\6;\7,\8,\9,\10,\11;\12,\13;\14,\15;\16,\17"
    return _ISD_RECORD.sub(layout, content).replace(b";+99.999;+999.999;", b";;;")


def logger(title: list[list[str]]) -> pd.DataFrame:
    """A TOA5 file names its station in the second field. The default is the logger's model."""
    _, name, model = (*title[0], "", "")[:3] if title else ("", "", "")
    is_named = name not in ("", model)
    return pd.DataFrame({"station": name} if is_named else {}, index=[0])


def request(title: list[list[str]]) -> pd.DataFrame:
    """The Mesonet's optional comments say which zone was asked for."""
    found = re.search(r"Time Zone\s*->\s*(\S+)", " ".join(cell for row in title for cell in row))
    return pd.DataFrame({"zone": found[1]} if found else {}, index=[0])


def longest_block(content: bytes) -> bytes:
    """Open-Meteo writes current, hourly and daily values as tables one below the other."""
    head, *blocks = re.split(rb"(?m)^(?=(?:location_id.)?\w*time\b)", content)
    if len(blocks) < 2:
        return content
    warn("An Open-Meteo file has tables on several steps. Only the longest is read.")
    longest = max(blocks, key=lambda block: block.count(b"\n"))
    # The others become empty lines, so that errors give the file's own line numbers.
    kept = (block if block is longest else b"\n" * block.count(b"\n") for block in blocks)
    return head + b"".join(kept)


def locations(title: list[list[str]]) -> pd.DataFrame:
    """Open-Meteo's first table. Its one offset holds for all times, across a clock change too."""
    names = {"location_id": "station", "utc_offset_seconds": "utc_offset"}
    try:
        header, *rows = (row for row in title if any(row))
        table = pd.DataFrame([dict(zip(header, row, strict=False)) for row in rows])
        table = table.rename(columns=names).replace(",", ".", regex=True)
        numbers = table[["latitude", "longitude", "elevation", "utc_offset"]].astype(float)
        if not numbers["utc_offset"].abs().le(DAY).all():
            raise ValueError
    except (ValueError, KeyError):
        raise InputError("line 2: Open-Meteo's table of locations is damaged.") from None
    return numbers.join(table.filter(["station"]))
