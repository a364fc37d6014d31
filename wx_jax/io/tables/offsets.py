"""A zone's offset from UTC, as a table writes it: `+01:00`, `UTC-5` or `CET`."""

import re

import numpy as np

from wx_jax.durations import HOUR, zone

# With their hours ahead of UTC. CST, IST and BST each name several zones.
_ABBREVIATIONS = (
    "wet 0 west 1 cet 1 mez 1 cest 2 mesz 2 eet 2 eest 3 awst 8 jst 9 acst 9.5 aest 10 aedt 11 "
    "nzst 12 nzdt 13 edt -4 est -5 mdt -6 mst -7 pdt -7 pst -8 hst -10"
)
WITH_SUMMER_TIME = {
    "WET/WEST": "Europe/Lisbon",
    "CET/CEST": "Europe/Berlin",
    "EET/EEST": "Europe/Helsinki",
}
_HOURS = dict(re.findall(r"([a-z]+) (\S+)", _ABBREVIATIONS))


def offset_of(name: str) -> float:
    """Seconds ahead of UTC, of an offset or an abbreviation in lower case. NaN if it is neither."""
    if name in _HOURS:
        return HOUR * float(_HOURS[name])
    if not re.match(r"utc|gmt|z$|[-+]", name):
        return np.nan
    fixed = zone(name.removesuffix(" utc"))
    shift = fixed.utcoffset(None) if fixed else None
    return np.nan if shift is None else shift.total_seconds()


def written(seconds: int) -> str:
    """Returns seconds ahead of UTC as a zone, such as `UTC+05:30`."""
    hours, minutes = divmod(abs(seconds) // 60, 60)
    return f"UTC{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}"
