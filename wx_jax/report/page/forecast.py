"""A forecast's part of the page."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from wx_jax.arithmetic import ceil_div
from wx_jax.data import forecasts
from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions.derived import Event
from wx_jax.meteo import geography
from wx_jax.meteo.variables import DIRECTION, U, V
from wx_jax.report import labels
from wx_jax.report.page import document
from wx_jax.report.page.display import Display
from wx_jax.report.page.document import packed

_FUTURE_PER_PAST = 3


def gather(
    forecast: xr.Dataset,
    known: list[Aligned],
    row: int,
    model: str,
    display: Display,
    events: Mapping[str, Event],
) -> dict[str, Any]:
    """Collects the data of the report's forecast section.

    Args:
        forecast: What `Forecaster.forecast` gives.
        known: What was known at the issue time, of each part of the stations.
        row: The issue time's row in those.
        model: The model's name.
        display: The units to show.
        events: What each probability is of.

    Returns:
        The section, for `document.write`.
    """
    data = known[0]
    issued = int(data.timetable.issued[row])
    leads = np.flatnonzero(data.kept(np.array([row])))
    lead_times = (data.layout.step * (leads + 1)).astype("m8[s]")
    standard = forecast.sel(issue_time=np.datetime64(issued, "s"), lead=lead_times)
    layout, forecast = data.layout, display.converted(standard)
    stations = forecast["station"].values.tolist()
    names = [str(name) for name in forecast if "quantile" not in forecast[name].dims]
    names = [name for name in names if not (name in (U, V) and DIRECTION in names)]
    past = np.arange(max(row - layout.horizon // _FUTURE_PER_PAST, 0), row + 1)
    bands = bands_of(forecast["quantile"].values.tolist())
    size = len(stations) * len(names) * (len(past) + (2 + 2 * len(bands)) * layout.horizon)
    stride = ceil_div(size, document.MAX_VALUES)
    past, forecast = past[::-stride][::-1], forecast.isel(lead=slice(None, None, stride))

    def shown(parts: list[np.ndarray], within_bounds: bool) -> dict[str, np.ndarray]:
        named = forecasts.outputs(layout, np.concatenate(parts, 1), within_bounds)
        if len(stations) > sum(part.shape[1] for part in parts):  # The last is the total.
            named = {
                name: np.column_stack([values, values.sum(1)]) for name, values in named.items()
            }
        arrays = {
            name: (("time", "station"), values, standard[name].attrs)
            for name, values in named.items()
        }
        converted = display.converted(xr.Dataset(arrays))
        return {str(name): array.values for name, array in converted.items()}

    observed = shown([part.obs[past][..., layout.target_columns] for part in known], False)
    guidance = shown(
        [part.nwp_forecast(np.array([row]))[0, leads[::stride]] for part in known], True
    )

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
        "past": data.times[past].tolist(),
        "times": document.seconds(forecast["time"].values),
        "stride": stride,
        "bands": [round(100 * (high - low), 1) for low, high in bands],
        "stations": stations,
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
