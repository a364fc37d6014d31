"""An ensemble as a few statistics, whose number does not grow with its members."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr
from jaxtyping import Float

from wx_jax.data.base import steps
from wx_jax.data.base.runs import SPREAD, ZERO_SHARE
from wx_jax.errors import InputError
from wx_jax.meteo import column_names

CONTROL, HIGH_RESOLUTION = "control", "high_resolution"
QUANTILES = {"q10": 0.1, "q50": 0.5, "q90": 0.9}
DETERMINISTIC = "deterministic"  # The label of a file without members, beside files that have some.

_LABELS = {
    CONTROL: r"(m|mem|member|c|gec)?_?0+|control|ctr?l|ctr|cf",
    HIGH_RESOLUTION: r"hres|high[ _-]?res(olution)?|det(erministic)?|oper(ational)?",
}
_SPREAD_WORD = re.compile(r"\b(spread|sprd|spr|sd|std|stdd?ev|std dev|sigma|standard deviation)\b")
_MEAN_WORD = re.compile(r"\b(mean|avg|ens|ensemble)\b")
_TRACE = 0.05  # Less than this counts as zero: in mm, it is what a gauge does not record.
_MIN_SHARED_TIMES = 0.5


def statistics_of(labels: Sequence[object], in_full: bool, often_zero: bool) -> tuple[str, ...]:
    """Returns what models get of a variable beside its mean, given the members' labels."""
    if len(labels) < 2:
        return ()
    if not in_full:
        return (SPREAD,)
    statistics = [SPREAD, *QUANTILES]
    if often_zero:
        statistics.append(ZERO_SHARE)
    special_members = [role for role in _LABELS if find(role, labels) is not None]
    return (*statistics, *special_members)


def members_with_values(array: xr.DataArray) -> list[object]:
    """Returns the labels of the members that have a variable, or none if there are no members."""
    if "member" not in array.dims:
        return []
    has_values = array.notnull().any([dim for dim in array.dims if dim != "member"])
    return array["member"].values[has_values.values].tolist()


def stated_spreads(nwp: xr.Dataset) -> dict[str, str]:
    """Of an ensemble without its members, returns each spread's name and that of its mean."""
    if "member" in nwp.dims:
        return {}
    words = {str(name): _MEAN_WORD.sub("", column_names.words(str(name))) for name in nwp}
    means = {tuple(text.split()): name for name, text in words.items()}
    spreads: dict[str, str] = {}
    for name, text in words.items():
        stem, is_spread = _SPREAD_WORD.subn("", text)
        if not is_spread:
            continue
        if tuple(stem.split()) in means:
            spreads[means[tuple(stem.split())]] = name
            continue
        standard = column_names.parse(stem.strip())  # A reader gave the mean its standard name.
        if standard.fit <= column_names.Match.PLAIN and standard.kind in nwp:
            spreads.setdefault(standard.kind, name)
    return {spread: mean for mean, spread in spreads.items()}


def find(role: str, labels: Sequence[object]) -> int | None:
    """Returns the place of the control or the high-resolution run among the members, if any."""
    for place, label in enumerate(labels):
        if re.fullmatch(_LABELS[role], str(label).lower()):
            return place
    return None


def mean(values: Float[np.ndarray, "time member *series"]) -> Float[np.ndarray, "time *series"]:
    """Returns the mean of the members that have a value."""
    if values.shape[1] == 1:
        return values[:, 0]
    count = np.count_nonzero(~np.isnan(values), axis=1)
    return np.nansum(values, 1) / np.where(count > 0, count, np.nan).astype(values.dtype)


def statistic(
    name: str, values: Float[np.ndarray, "time member station"], labels: Sequence[object]
) -> Float[np.ndarray, "time station"]:
    """Returns one statistic over the members that have a value, or NaN if too few have."""
    count = np.count_nonzero(~np.isnan(values), axis=1)
    if name in _LABELS:
        place = find(name, labels)
        return np.full(count.shape, np.nan) if place is None else values[:, place]
    if name == ZERO_SHARE:
        return np.count_nonzero(values < _TRACE, axis=1) / np.where(count > 0, count, np.nan)
    if name == SPREAD:
        squares = np.nansum((values - mean(values)[:, None]) ** 2, 1)
        return np.sqrt(squares / np.where(count > 1, count - 1, np.nan))
    ordered = np.sort(values, 1)  # NaN comes last.
    rank = QUANTILES[name] * np.maximum(count - 1, 0)
    low = np.take_along_axis(ordered, np.floor(rank).astype(int)[:, None], 1)[:, 0]
    high = np.take_along_axis(ordered, np.ceil(rank).astype(int)[:, None], 1)[:, 0]
    return low + rank % 1 * (high - low)


def check_times(nwp: xr.Dataset, what: str) -> None:
    """Raises InputError if members are valid at different times, so that none can be compared.

    A member may be absent from some runs, stop early or have a longer step than the others.
    """
    if "member" not in nwp.dims:
        return
    axis = steps.time_axis(nwp)
    others = [dim for dim in nwp.dims if dim not in ("member", axis)]
    by_variable = [array.notnull().any(others).transpose("member", axis) for array in nwp.values()]
    present = np.any(by_variable, 0).astype(int)
    shared = present @ present.T
    fewer = np.minimum.outer(shared.diagonal(), shared.diagonal())
    apart = np.argwhere(shared < _MIN_SHARED_TIMES * fewer)
    if len(apart):
        first, second = nwp["member"].values[apart[0]]
        raise InputError(
            f"The members of {what} disagree about their times: {first} and {second} share only "
            f"{shared[tuple(apart[0])]} of their {axis}s. Check their zones and run times, or give "
            "different models as sources: --nwp=a=PATH,b=PATH."
        )
