"""Forecasts at stations that training never saw, and backtests that hold stations out."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Int

from wx_jax.data.base import resolution, station_tables
from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.panel.scaling import Scale, Scaling
from wx_jax.data.stages import planning
from wx_jax.distributions.limits import Basis
from wx_jax.errors import InputError, listing
from wx_jax.meteo import geography
from wx_jax.models import registry
from wx_jax.pipeline import fitting
from wx_jax.storage.fitted import Fitted
from wx_jax.verify.splits import Split

_MIN_STATIONS = 2  # One is left out to calibrate on, and one remains.


def check(name: str, layout: Layout) -> None:
    """Raises InputError unless a model that is trained on `layout` can serve new stations."""
    registry.ModelId(name, at_new_stations=True).model()
    if not layout.nwp_variables:
        raise InputError("New stations are forecast from their NWP, so train with --nwp.")
    if resolution.sites_by_cluster(layout):
        raise InputError("A model of --clusters cannot forecast at new stations.")
    if len(layout.stations) < _MIN_STATIONS:
        raise InputError(f"To forecast at new stations, train on {_MIN_STATIONS} stations or more.")
    resolution.require_coordinates(layout, "Training for new stations")


def fit(
    name: str, config: Any, data: Aligned, split: Split, seeds: tuple[int, ...]
) -> Fitted | None:
    """As `fitting.fit`, for the model's `at_new_stations`.

    Args:
        name: The model's name in the registry.
        config: Its config.
        data: All of the data, at the stations to train on.
        split: The issues to train and to validate on.
        seeds: The seeds to train.

    Returns:
        The trained model, or None where `check` fails.
    """
    try:
        check(name, data.layout)
    except InputError:
        return None
    return fitting.fit(name, config, data, split, seeds, at_new_stations=True)


def layout_of(trained: Layout, listed: list[pd.DataFrame]) -> Layout | None:
    """Returns the layout of the stations that `trained` lacks, if there are any.

    Each table is as `station_tables.of` gives it.
    """
    if not listed:
        return None
    places = station_tables.united(listed)
    places = places[~places.index.isin(trained.stations)]
    if places.empty:
        return None
    unplaced = places.index[places[["latitude", "longitude"]].isna().any(axis=1)]
    if len(unplaced):
        raise InputError(
            f"The new station {listing(unplaced)} has no coordinates. Give --stations, a table of "
            "station,latitude,longitude[,elevation]."
        )
    return planning.placed(dataclasses.replace(trained, origin=None), places)


def moved(fitted: Fitted, layout: Layout) -> Fitted:
    """Returns a model's `at_new_stations` at the stations of `layout`.

    Each takes the scale, the summary, the nights and the past errors of its nearest. The limits are
    the widest, until a capacity is stated.
    """
    nearest = geography.nearest_among(layout.sites.points, fitted.layout.sites.points, 1)[:, 0]
    calibration = fitted.calibration
    basis = fitted.limit_basis
    nowhere = np.zeros((len(nearest), len(layout.targets)), bool)
    widest = np.stack([calibration.limits[0].min(0), calibration.limits[1].max(0)])
    scales = [Scale(*(figure[nearest] for figure in scale)) for scale in fitted.scaling]
    return dataclasses.replace(
        fitted,
        layout=layout,
        inputs=fitted.inputs and fitted.inputs.borrowed(nearest),
        limit_basis=basis and Basis.without_capacity(basis.span[nearest], is_clipped=nowhere),
        nights=fitted.nights and fitted.nights.borrowed(nearest, fitted.layout, layout),
        preparation=fitted.preparation and fitted.preparation.borrowed(nearest),
        scaling=Scaling(*scales),
        untrained=nowhere,
        calibration=calibration._replace(
            station_factor=calibration.station_factor[nearest],
            residuals=calibration.residuals[:, :, nearest],
            limits=np.repeat(widest[:, None], len(nearest), 1),
        ),
    )


def held_out(
    layout: Layout, share: float
) -> tuple[Int[np.ndarray, " trained"], Int[np.ndarray, " held"]]:
    """Returns the stations to train on, and the rest: evenly spaced by id, from the first."""
    count = len(layout.stations)
    if not 0 < share < 1:
        raise InputError(f"hold_out_stations={share} must be a share between 0 and 1, such as 0.2.")
    if resolution.sites_by_cluster(layout):
        raise InputError("--hold_out_stations does not go with --clusters.")
    # The rounding keeps a product such as 0.28 × 25 from passing a whole number.
    held_so_far = np.ceil((share * np.arange(count + 1)).round(6))
    held = np.flatnonzero(np.diff(held_so_far))
    return np.setdiff1d(np.arange(count), held), held
