"""Splits many stations into compact regions, each with a margin of its neighbours' stations."""

import math
import operator
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from wx_jax.arithmetic import ceil_div
from wx_jax.data.base import station_tables
from wx_jax.errors import InputError, listing, warn
from wx_jax.meteo import geography

_SIDES = 4  # A square of n stations has √n on each.
_MARGIN_DEPTH = 1.5  # In rows of stations.


class Region(NamedTuple):
    """The stations of one fit.

    Attributes:
        own: Those that it forecasts.
        margin: Other regions' stations, which it only learns from. The nearest come first.
    """

    own: tuple[str, ...]
    margin: tuple[str, ...] = ()

    @property
    def stations(self) -> tuple[str, ...]:
        """Both kinds, in the order of their ids."""
        return tuple(sorted((*self.own, *self.margin)))


def margin_size(size: int) -> int:
    """Returns how many stations surround a region of `size`. They at most double it."""
    return min(math.ceil(_SIDES * _MARGIN_DEPTH * math.sqrt(size)), size)


def split(places: pd.DataFrame, size: int) -> list[Region]:
    """Returns as few regions of at most `size` stations as can be.

    With their margins they are equally large, so that they share their compiled programs.

    Args:
        places: The `latitude` and `longitude` of each station or NaN, indexed by its id.
        size: The most stations that a region may have of its own.
    """
    if size < 1:
        raise InputError(f"stations_per_region={size} must be 1 or more.")
    size, places = operator.index(size), places.sort_index()
    if len(places) <= size:
        return [Region(tuple(places.index))]
    is_placed = places[["latitude", "longitude"]].notna().all(axis=1).to_numpy()
    regions: list[Region] = []
    if is_placed.any():
        placed = places[is_placed]
        points = station_tables.points(placed)
        regions += _regions(placed.index, points, np.arange(len(placed)), size)
    if not is_placed.all():
        warn(
            f"There are no coordinates for {listing(places.index[~is_placed], 4)}, so those "
            "stations are split into regions by their ids. --stations gives coordinates."
        )
        on_a_line = np.arange(len(places), dtype=float)[:, None]
        regions += _regions(places.index, on_a_line, np.flatnonzero(~is_placed), size)
    return regions


def _regions(
    ids: pd.Index,
    points: Float[np.ndarray, "station axis"],
    chosen: Int[np.ndarray, " chosen"],
    size: int,
) -> Iterator[Region]:
    """Divides the `chosen` stations. Their margins may be any of the stations."""
    count = ceil_div(len(chosen), size)
    largest = ceil_div(len(chosen), count)
    with_margin = min(largest + margin_size(largest), len(ids))
    for own in _bisected(points, chosen, count):
        margin = _surrounding(points, own, with_margin)
        yield Region(tuple(ids[np.sort(own)]), tuple(ids[margin]))


def _bisected(
    points: Float[np.ndarray, "station axis"], chosen: Int[np.ndarray, " chosen"], count: int
) -> Iterator[Int[np.ndarray, " _"]]:
    """Cuts across the longest extent, again and again, into `count` nearly equal parts."""
    if count == 1:
        yield chosen
        return
    centred = points[chosen] - points[chosen].mean(0)
    longest = np.linalg.eigh(centred.T @ centred).eigenvectors[:, -1]
    longest *= np.sign(longest[abs(longest).argmax()])  # Its sign is the library's choice.
    in_order = chosen[np.argsort(centred @ longest, kind="stable")]
    first_parts = count // 2
    cut = len(chosen) * first_parts // count
    yield from _bisected(points, in_order[:cut], first_parts)
    yield from _bisected(points, in_order[cut:], count - first_parts)


def _surrounding(
    points: Float[np.ndarray, "station axis"], own: Int[np.ndarray, " own"], with_margin: int
) -> Int[np.ndarray, " margin"]:
    """Each own station's nearest other first, then each one's second nearest, and so on.

    So the margin reaches further where the stations are sparse.
    """
    by_rank = pd.unique(geography.nearest_among(points[own], points, with_margin).T.ravel())
    return by_rank[~np.isin(by_rank, own)][: with_margin - len(own)]
