"""Where stations lie in a grid: the four cells around each, and their weights."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool, Float, Int

from wx_jax.data.base import station_tables
from wx_jax.data.canonical import LARGEST
from wx_jax.errors import InputError, listing
from wx_jax.meteo.geography import on_sphere

_ON_A_NODE = 2e-4  # Degrees. Coordinates in float32 are off by less.
_ON_THE_EDGE = 0.01  # Cells.
_NEWTON_STEPS = 4


class Stencil(NamedTuple):
    row: Int[np.ndarray, "station 4"]
    column: Int[np.ndarray, "station 4"]
    weight: Float[np.ndarray, "station 4"]
    angle: Float[np.ndarray, " station"]  # From east to the rows' direction, anticlockwise.

    def apply(
        self, corners: Float[np.ndarray, "*any station 4"], circular: bool
    ) -> Float[np.ndarray, "*any station"]:
        """The weighted mean of the corners that have a value: some may lie under a land mask."""
        known = abs(corners) < LARGEST
        weight = self.weight * known
        corners = np.where(known, corners, 0)
        total = np.where(weight.sum(-1) > 1e-6, weight.sum(-1), np.nan)
        if circular:
            mean = (weight * np.exp(1j * np.deg2rad(corners))).sum(-1)
            return np.rad2deg(np.angle(mean)) % 360 + 0 * total  # NaN where the total is.
        return (weight * corners).sum(-1) / total


def regular(
    latitude: Float[np.ndarray, " row"],
    longitude: Float[np.ndarray, " column"],
    places: pd.DataFrame,
) -> Stencil:
    """Bilinear, with latitudes in either order and longitudes in either convention."""
    rows, down, off = _between(latitude, places["latitude"].to_numpy(), circular=False)
    columns, across, beside = _between(longitude, places["longitude"].to_numpy(), circular=True)
    _refuse_outside(places, off | beside, latitude, longitude)
    return _bilinear(rows, columns, down, across, np.zeros(len(places)))


def projected(
    latitude: Float[np.ndarray, "row column"],
    longitude: Float[np.ndarray, "row column"],
    places: pd.DataFrame,
) -> Stencil:
    """Bilinear in the grid's own cells. Newton's method finds the place, for any projection."""
    if min(latitude.shape) < 2:
        raise InputError("its grid must be at least two cells wide.")
    nodes, stations = on_sphere(latitude, longitude), station_tables.points(places)
    tree = scipy.spatial.KDTree(nodes.reshape(-1, 3), balanced_tree=False)
    place = np.stack(np.unravel_index(tree.query(stations)[1], latitude.shape), 1).astype(float)
    north_of, east_of = np.deg2rad(places[["latitude", "longitude"]].to_numpy().T)
    east = np.stack([-np.sin(east_of), np.cos(east_of), 0 * north_of], 1)
    axes = np.stack([east, np.cross(stations, east)], 1)  # East and north at each station.
    last = np.array(latitude.shape) - 1
    for _ in range(_NEWTON_STEPS):
        first = np.floor(place).clip(0, last - 1).astype(int)
        row, column = first.T
        down, across = (place - first).T[..., None]
        # The cell's corners, as offsets east and north of the station.
        a, b, c, d = (
            np.einsum("skx,sx->sk", axes, nodes[row + j, column + i]) for j, i in np.ndindex(2, 2)
        )
        twist = a - b - c + d
        by_row = c - a + across * twist
        by_column = b - a + down * twist
        miss = a + across * (b - a) + down * by_row
        jacobian = np.stack([by_row, by_column], -1)
        place = place - (np.linalg.pinv(jacobian) @ miss[..., None])[..., 0]
    outside = ~((place > -_ON_THE_EDGE) & (place < last + _ON_THE_EDGE)).all(1)
    opposite = (stations * nodes[row, column]).sum(1) < 0.9
    _refuse_outside(places, outside | opposite, latitude, longitude)
    down, across = (place - first).clip(0, 1).T
    angle = np.arctan2(by_column[:, 1], by_column[:, 0])
    return _bilinear(row[:, None] + [0, 1], column[:, None] + [0, 1], down, across, angle)


def scattered(
    latitude: Float[np.ndarray, " column"],
    longitude: Float[np.ndarray, " column"],
    places: pd.DataFrame,
) -> Stencil:
    """By inverse squared distance, for a grid that is only a list of points."""
    if len(latitude) < 5:
        raise InputError("its points have no station ids, and are too few to be a grid.")
    tree = scipy.spatial.KDTree(on_sphere(latitude, longitude), balanced_tree=False)
    distance, nearest = tree.query(station_tables.points(places), 4)
    spacing = tree.query(tree.data[nearest[:, 0]], 3)[0][:, -1]
    _refuse_outside(places, distance[:, 0] > spacing, latitude, longitude)
    weight = 1 / np.maximum(distance, 1e-9) ** 2
    return Stencil(0 * nearest, nearest, weight / weight.sum(1)[:, None], np.zeros(len(places)))


def located(places: pd.DataFrame | None) -> pd.DataFrame:
    """The stations to interpolate to."""
    if places is None:
        raise InputError("it is a grid, so it needs the stations' coordinates. Give --stations.")
    unplaced = places[["latitude", "longitude"]].isna().any(axis=1)
    if unplaced.any():
        raise InputError(f"it is a grid, and {listing(places.index[unplaced])} has no coordinates.")
    return places


def _between(
    axis: Float[np.ndarray, " node"], at: Float[np.ndarray, " station"], circular: bool
) -> tuple[
    Int[np.ndarray, "station 2"], Float[np.ndarray, " station"], Bool[np.ndarray, " station"]
]:
    """The nodes on either side, the share of the way to the second, and what lies off the axis."""
    nodes, order = np.unique(axis.astype(float) % 360 if circular else axis, return_index=True)
    gaps = np.diff(nodes, append=nodes[0] + 360)
    # On the circle a limited grid ends at its one wide gap. A global one has none.
    end = int(gaps.argmax()) if circular else len(gaps) - 1
    closed = circular and len(gaps) > 2 and gaps[end] < 1.5 * np.delete(gaps, end).max()
    offset = (at - nodes[0] + _ON_A_NODE) % 360
    cell = np.searchsorted(nodes - nodes[0], offset, "right") - 1
    past = offset - (nodes[cell] - nodes[0]) - _ON_A_NODE
    past = np.where(past < _ON_A_NODE, 0, past)
    sides = order[np.stack([cell, np.where(past > 0, cell + 1, cell) % len(nodes)], 1)]
    off_the_axis = (cell == end) & (past > 0) & (not closed)
    return sides, past / gaps[cell], off_the_axis


def _bilinear(
    rows: Int[np.ndarray, "station 2"],
    columns: Int[np.ndarray, "station 2"],
    down: Float[np.ndarray, " station"],
    across: Float[np.ndarray, " station"],
    angle: Float[np.ndarray, " station"],
) -> Stencil:
    row_weight = np.stack([1 - down, down], 1)
    column_weight = np.stack([1 - across, across], 1)
    weight = row_weight.repeat(2, 1) * np.tile(column_weight, 2)
    return Stencil(rows.repeat(2, 1), np.tile(columns, 2), weight, angle)


def _refuse_outside(
    places: pd.DataFrame,
    outside: Bool[np.ndarray, " station"],
    latitude: np.ndarray,
    longitude: np.ndarray,
) -> None:
    if outside.any():
        east = (longitude + 180) % 360 - 180
        east = min(east, longitude % 360, key=np.ptp)
        where = places[outside]
        named = (f"{s} ({y:g}, {x:g})" for s, y, x in where[["latitude", "longitude"]].itertuples())
        raise InputError(
            f"the station {listing(named)} lies outside the grid, which has latitudes from "
            f"{latitude.min():g} to {latitude.max():g} and longitudes from {east.min():g} to "
            f"{east.max():g}. Correct it in --stations, or leave it out."
        )
