"""A forecast's part of the page."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from wx_jax.arithmetic import ceil_div
from wx_jax.data import forecasts
from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions.derived import Event
from wx_jax.meteo import geography
from wx_jax.meteo.variables import DIRECTION, U, V
from wx_jax.report import labels
from wx_jax.report.page import document
from wx_jax.report.page.display import Display
from wx_jax.report.page.document import packed

_FUTURE_PER_PAST = 3
_MIN_LEADS = 12  # A page that has no room for so many at every station shows fewer stations.


def known_at(data: Aligned, row: int) -> xr.Dataset:
    """Returns what the page shows beside the forecast from `row`: the recent past, and the NWP."""
    layout = data.layout
    past = np.arange(max(row - layout.horizon // _FUTURE_PER_PAST, 0), row + 1)
    leads = np.flatnonzero(data.kept(np.array([row])))
    return xr.Dataset(
        {
            "observed": (("time", "station", "target"), data.obs[past][..., layout.target_columns]),
            "nwp": (("lead", "station", "target"), data.nwp_forecast(np.array([row]))[0, leads]),
        },
        {
            "time": data.times[past],
            "lead": (layout.step * (leads + 1)).astype("m8[s]"),
            "station": np.array(layout.stations, object),
        },
        {"issued": int(data.timetable.issued[row])},
    )


def gather(
    forecast: xr.Dataset,
    known: xr.Dataset,
    layout: Layout,
    model: str,
    display: Display,
    events: Mapping[str, Event],
) -> dict[str, Any]:
    """Collects the data of the report's forecast section.

    Args:
        forecast: What `Forecaster.forecast` gives.
        known: What `known_at` gives of the issue to show, at all of its stations.
        layout: Names the targets.
        model: The model's name.
        display: The units to show.
        events: What each probability is of.

    Returns:
        The section, for `document.write`.
    """
    issued = known.attrs["issued"]
    standard = forecast.sel(issue_time=np.datetime64(issued, "s"), lead=known["lead"].values)
    names = [str(name) for name in standard if "quantile" not in standard[name].dims]
    names = [name for name in names if not (name in (U, V) and DIRECTION in names)]
    bands = bands_of(standard["quantile"].values.tolist())
    sizes = standard.sizes
    each = len(names) * (known.sizes["time"] + (2 + 2 * len(bands)) * sizes["lead"])
    longest_stride = max(sizes["lead"] // _MIN_LEADS, 1)
    stride = min(ceil_div(each * sizes["station"], document.MAX_VALUES), longest_stride)
    chosen = document.evenly(sizes["station"], stride * document.MAX_VALUES // each)
    forecast = display.converted(standard.isel(station=chosen, lead=slice(None, None, stride)))
    stations = forecast["station"].values.tolist()
    past = np.arange(known.sizes["time"])[::-stride][::-1]
    known = known.isel(time=past, lead=slice(None, None, stride))
    places_in_known = known.indexes["station"].get_indexer(stations)  # The total's is -1.

    def shown(table: xr.DataArray, within_bounds: bool) -> dict[str, np.ndarray]:
        named = {
            name: np.column_stack([values, values.sum(1)])[:, places_in_known]
            for name, values in forecasts.outputs(layout, table.values, within_bounds).items()
        }
        arrays = {
            name: (("time", "station"), values, standard[name].attrs)
            for name, values in named.items()
        }
        converted = display.converted(xr.Dataset(arrays))
        return {str(name): array.values for name, array in converted.items()}

    observed = shown(known["observed"], within_bounds=False)
    guidance = shown(known["nwp"], within_bounds=True)

    def limit(name: str, event: Event) -> dict[str, Any]:
        value = xr.DataArray(event.threshold, attrs=standard[event.variable].attrs)
        converted = display.converted(xr.Dataset({name: value}))[name].item()
        return {"value": converted, "label": labels.threshold(name, document.units(standard))}

    def variable(name: str) -> dict[str, Any]:
        found = {"mean": forecast[name].values, "observed": observed.get(name)}
        found["nwp"] = guidance.get(name)
        quantiles = forecast.get(f"{name}_quantiles")
        if quantiles is not None:
            for band, levels in enumerate(bands):
                low, high = (quantiles.sel(quantile=level).values for level in levels)
                found |= {f"low{band}": low, f"high{band}": high}
        return {
            "name": name,
            "title": labels.title(name, document.units(standard)),
            "unit": labels.unit(name, forecast[name].attrs),
            "limits": [limit(*one) for one in events.items() if one[1].variable == name],
            "probability": quantiles is None,
            "series": {
                kind: packed(values.T)
                for kind, values in found.items()
                if values is not None and not np.isnan(values).all()
            },
        }

    return {
        "model": model,
        "issued": issued,
        "past": known["time"].values.tolist(),
        "times": document.seconds(forecast["time"].values),
        "stride": stride,
        "bands": [round(100 * (high - low), 1) for low, high in bands],
        "stations": stations,
        "allStations": sizes["station"],
        "places": places(forecast),
        "variables": [variable(name) for name in names],
    }


def bands_of(levels: list[float]) -> list[tuple[float, float]]:
    """The widest interval that the levels give, and the central half if that is another."""
    widest = [(levels[0], levels[-1])] if len(levels) > 1 else []
    half = [(0.25, 0.75)] if {0.25, 0.75} <= set(levels) else []
    return list(dict.fromkeys(widest + half))


def places(dataset: xr.Dataset) -> dict[str, list[float]] | None:
    if not {"latitude", "longitude"} <= set(dataset.coords):
        return None
    dataset = dataset.isel(station=dataset["latitude"].notnull().values)  # A total has no place.
    east = geography.unwrapped(dataset["longitude"].values)
    return {"north": dataset["latitude"].values.round(4).tolist(), "east": east.round(4).tolist()}
