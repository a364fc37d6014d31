"""Chronos-2, a pretrained model that is never trained on the site: the peer of unattended use."""

import numpy as np
import pandas as pd
import xarray as xr
from chronos import Chronos2Pipeline

_MODEL = "amazon/chronos-2"
_CONTEXT = pd.Timedelta(days=60)
_COVARIATES = ("wind_speed", "wind_u", "wind_v", "temperature")


def forecast(obs: xr.DataArray, nwp: xr.Dataset, like: xr.DataArray) -> xr.DataArray:
    """Returns the means of all stations, which are forecast as one group.

    Args:
        obs: The target, by time and station, on an hourly step.
        nwp: One series for all stations, without run times.
        like: Forecasts by issue time, lead and station, whose values are replaced.
    """
    pipeline = Chronos2Pipeline.from_pretrained(_MODEL, device_map="cpu")
    obs, horizon = obs.sel(station=like["station"]), like.sizes["lead"]

    def covariates(times: pd.DatetimeIndex) -> dict[str, np.ndarray]:
        return {name: nwp[name].reindex(time=times).values.ravel() for name in _COVARIATES}

    means = []
    for issue in like.indexes["issue_time"]:
        past = pd.date_range(issue - _CONTEXT, issue, freq="h")[1:]
        future = pd.date_range(issue, periods=horizon + 1, freq="h")[1:]
        given = {
            "target": obs.reindex(time=past).transpose("station", "time").values,
            "past_covariates": covariates(past),
            "future_covariates": covariates(future),
        }
        _, (mean,) = pipeline.predict_quantiles([given], prediction_length=horizon)
        means.append(mean.numpy().T)
    return like.copy(data=np.array(means))
