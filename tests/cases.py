"""The small task and settings that tests share, so that they share compiled programs too."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import wx_jax as wx
from wx_jax.data import alignment
from wx_jax.data.panel import windows
from wx_jax.models import registry

TASK = wx.Task(history=6, horizon=4, issue_hours=(5, 11, 17, 23))
ISSUE = "2020-02-25T11:00"
_GRAPH = {"channels": 4, "skip_channels": 8, "end_channels": 8, "max_epochs": 2}
SMALL = {
    "blend": {"max_epochs": 2, "epoch_steps": 30},
    "dpi": {"hidden": [8], "max_epochs": 3, "learning_rate": 0.02},
    "dlstf": {"stacks": [[6]], "max_epochs": 3, "learning_rate": 0.01},
    "histgnn": _GRAPH | {"layers": 1, "kernels": [2]},
    "mtgnn": _GRAPH | {"layers": 1, "kernels": [2]},
    "wavenet": _GRAPH | {"layers": 2},
    "agcrn": {"layers": 1, "channels": 4, "max_epochs": 2},
    "stdr": {"max_epochs": 3, "look_back": 4},
    "mrstk": {"max_epochs": 3, "look_back": 4, "inducing": 12, "kriging_steps": 10},
    "mlp": {"max_epochs": 3},
    "lstm": {"hidden": [4], "max_epochs": 3},
    "convlstm": {"filters": 2, "kernel_size": 2, "max_epochs": 3},
    "gcnlstm": {"filters": 2, "lstm_size": 2, "max_epochs": 3},
    "emos": {"steps": 30},
    "gbrt": {"trees": 20},
    "sarima": {"seasonal_order": [0, 0, 0], "steps": 200},
    "mhstn": {"lstm_size": 4, "filters": 4, "max_epochs": 12, "learning_rate": 0.02},
}
# Only `make test-all` puts these through the tests that every model must pass.
RIVALS = {"mtgnn", "wavenet", "agcrn", "lstm", "convlstm", "gcnlstm", "ar", "gbrt", "svr"}


def slow_unless(quick, names):
    """Parameters of a test, of which `make test` runs only the `quick` ones."""
    return [n if n in quick else pytest.param(n, marks=pytest.mark.slow) for n in names]


NO_RIVALS = [name for name in registry.NAMES if name not in RIVALS]
STORABLE = slow_unless(NO_RIVALS, [name for name in registry.NAMES if name not in ("gbrt", "svr")])


def hourly(start="2020-01-01", step="h", **series):
    """One station, A, with the given values."""
    times = pd.date_range(start, periods=len(next(iter(series.values()))), freq=step)
    arrays = {n: (("time", "station"), np.array(v, float)[:, None]) for n, v in series.items()}
    return xr.Dataset(arrays, {"time": times, "station": ["A"]})


load_dataset = functools.cache(wx.load_dataset)


@functools.cache
def simulated():
    return wx.simulate(stations=3, span="60d", seed=1)


@functools.cache
def issue_count(with_nwp):
    obs, nwp = simulated()
    data = alignment.for_training(TASK, obs, nwp if with_nwp else None)
    return len(windows.issue_rows(data))


def train(name, obs, nwp, seeds=2, **settings):
    """A small model of the usual shapes."""
    return wx.fit(name, TASK, obs, nwp, seeds=seeds, settings=SMALL.get(name, {}) | settings)


@functools.cache
def trained(name):
    """A small model of all the `simulated` data, which all tests share."""
    return train(name, *simulated())


def natively(by_products, native, *arrays):
    """In place of `convolution.by_platform`, it gives a CPU an accelerator's convolutions."""
    return native(*arrays)


def said(model, obs, nwp, issue_time=ISSUE, **options):
    """The forecast, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", wx.DataWarning)
        forecast = model.forecast(obs, nwp, issue_time=issue_time, **options)
    return forecast, "\n".join(str(one.message) for one in caught)


def without_run_times(nwp):
    """Leads 12 to 23 of each of the `simulated` runs, end to end."""
    table = nwp.isel(lead=slice(12, 24)).to_dataframe().reset_index()
    table["time"] = table.pop("run_time") + table.pop("lead")
    return table.set_index(["time", "station"]).to_xarray()
