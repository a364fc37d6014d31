"""Forecast arrays back to labelled xarray."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int

from wx_jax.data.base import resolution, timetable
from wx_jax.data.base.layout import Layout
from wx_jax.meteo import variables, wind
from wx_jax.meteo.variables import DIRECTION, U, V

TOTAL = "total"  # The station that stands for the sum of all.
_BLOCK_BYTES = 2**26


def bounded(name: str, values: Float[np.ndarray, "*any"]) -> Float[np.ndarray, "*any"]:
    """Returns `values` held within the physical bounds of the variable `name`."""
    return values.clip(*variables.bounds(name))


def outputs(
    layout: Layout, values: Float[np.ndarray, "*lead station target"], within_bounds: bool = True
) -> dict[str, Float[np.ndarray, "*lead station"]]:
    """Splits an array of targets by name.

    Args:
        layout: Names the targets.
        values: In physical units.
        within_bounds: Whether to hold each within its physical bounds.

    Returns:
        Each target's values, and the direction of u and v if the layout forecasts it.
    """
    named = dict(zip(layout.targets, np.moveaxis(values, -1, 0), strict=True))
    if within_bounds:
        named = {name: bounded(name, array) for name, array in named.items()}
    if layout.with_direction:
        named[DIRECTION] = wind.direction(named[U], named[V])
    return named


def labelled(
    layout: Layout,
    issue_times: Int[np.ndarray, " issue"],
    arrays: Mapping[str, Float[np.ndarray, "issue lead station"]],
) -> xr.Dataset:
    """Labels forecast arrays.

    Args:
        layout: Gives the stations and the leads.
        issue_times: Seconds since 1970. The leads count from the last step at or before each.
        arrays: The values of each variable.

    Returns:
        A CF dataset of `(issue_time, lead, station)`, with the valid time as `time`.
    """
    issued = issue_times.astype("datetime64[s]")
    leads = (layout.step * np.arange(1, layout.horizon + 1)).astype("timedelta64[s]")
    steps = timetable.step_before(layout, issue_times).astype("datetime64[s]")
    dataset = xr.Dataset(
        coords={
            "issue_time": ("issue_time", issued, {"standard_name": "forecast_reference_time"}),
            "lead": ("lead", leads, {"standard_name": "forecast_period"}),
            "station": ("station", np.array(layout.stations, object), {"long_name": "station"}),
            "time": (("issue_time", "lead"), steps[:, None] + leads, {"standard_name": "time"}),
        },
        attrs={"Conventions": "CF-1.11"},
    )
    dataset = located(dataset, layout)
    for name, array in arrays.items():
        rule = layout.rule(name)
        unit = rule.shown_unit
        attributes = variables.attributes(name) | ({"units": unit} if unit else {})
        dataset[name] = (("issue_time", "lead", "station"), array, attributes)
    return dataset


def joined(datasets: Sequence[xr.Dataset], axis: str = "station") -> xr.Dataset:
    """Returns some datasets as one, along `axis`. It has the coordinates that all of them have."""
    if len(datasets) == 1:
        return datasets[0]
    common = set.intersection(*(set(dataset.coords) for dataset in datasets))
    alike = [dataset.drop_vars(set(dataset.coords) - common) for dataset in datasets]
    return xr.concat(alike, axis, data_vars="all", coords="minimal", compat="override")


def in_blocks(dataset: xr.Dataset) -> Iterator[xr.Dataset]:
    """Loads a dataset that may be too large for memory, some stations at a time."""
    count = dataset.sizes["station"]
    size = max(count * _BLOCK_BYTES // dataset.nbytes, 1)
    for first in range(0, count, size):
        yield dataset.isel(station=slice(first, first + size)).compute()


def within(forecast: xr.Dataset, kept: Bool[np.ndarray, "issue lead"]) -> xr.Dataset:
    """Returns `forecast` without the leads that no issue keeps, and NaN where only others do."""
    if kept.all():
        return forecast
    marks = xr.DataArray(kept, dims=("issue_time", "lead"))
    return forecast.where(marks).isel(lead=kept.any(0))


def located(dataset: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Returns `dataset` with the layout's coordinates, and the stations of its clusters."""
    sites = resolution.sites_by_cluster(layout)
    if sites:
        listed = np.array([", ".join(sites[name]) for name in layout.stations], object)
        dataset = dataset.assign_coords(members=("station", listed, {"long_name": "stations"}))
    coordinates = {}
    for name, degrees in (("latitude", layout.latitude), ("longitude", layout.longitude)):
        if degrees:
            coordinates[name] = ("station", list(degrees), variables.attributes(name))
    return dataset.assign_coords(coordinates)


def with_derived(
    forecast: xr.Dataset, arrays: Mapping[str, Float[np.ndarray, "issue lead station"]]
) -> xr.Dataset:
    """Returns `forecast` with `arrays` added: runway winds, power and probabilities."""
    units = {"headwind": "m s-1", "crosswind": "m s-1", "p": "1"}
    for name, array in arrays.items():
        unit = units.get(name.partition("_")[0])
        attributes = {"long_name": name} | ({"units": unit} if unit else {})
        forecast = forecast.assign({name: (("issue_time", "lead", "station"), array, attributes)})
    return forecast


def with_totals(
    forecast: xr.Dataset, quantiles: Mapping[str, Float[np.ndarray, "issue lead level"]]
) -> xr.Dataset:
    """Returns `forecast` with the station `TOTAL`, which has the variables of `quantiles`."""
    if not quantiles:
        return forecast
    whole = forecast.reindex(station=np.append(forecast["station"].values, TOTAL))
    for name, values in quantiles.items():
        whole[name].values[..., -1] = forecast[name].values.sum(-1)
        whole[f"{name}_quantiles"].values[..., -1, :] = values
    return whole


def with_quantiles(
    forecast: xr.Dataset,
    levels: tuple[float, ...],
    quantiles: Mapping[str, Float[np.ndarray, "issue lead station level"]],
) -> xr.Dataset:
    """Returns `forecast` with `<variable>_quantiles` beside each variable.

    Args:
        forecast: A labelled forecast, which has each variable of `quantiles`.
        levels: The quantiles' levels, from 0 to 1. They become the coordinate `quantile`.
        quantiles: Each variable's values at those levels, in physical units.
    """
    forecast = forecast.assign_coords(
        quantile=("quantile", list(levels), {"long_name": "quantile level", "units": "1"})
    )
    for name, values in quantiles.items():
        described = forecast[name].attrs | {"long_name": f"quantiles of {name}"}
        forecast[f"{name}_quantiles"] = ((*forecast[name].dims, "quantile"), values, described)
    return forecast
