"""Whatever part of its inputs a model is given, it forecasts within its bounds or says why not."""

import functools

import numpy as np
import pytest
from hypothesis import Phase, event, example, given, settings
from hypothesis import strategies as st

import wx_jax as wx
from tests import cases
from tests.cases import ISSUE, SMALL, TASK

CAPACITY = 60
NOW = np.datetime64(ISSUE)
WHOLE = dict.fromkeys(("runs", "leads", "variables", "stations", "times"), 1.0)


def mostly(*others):
    return st.sampled_from([1.0, 1.0, 1.0, *others])


SHARES = st.fixed_dictionaries(
    {
        "runs": mostly(0.7, 0.3, 0.1),
        "leads": mostly(0.7, 0.3),
        "variables": mostly(1.0, 0.7),
        "stations": mostly(0.7, 0.3),
        "times": mostly(0.7, 0.1),
    }
)


@functools.cache
def plant():
    """Power and wind, from an ensemble and a second source."""
    obs, nwp = cases.simulated()
    obs = obs.assign(power=(obs["wind_speed"] ** 2).drop_attrs().clip(max=CAPACITY))
    members = nwp[["wind_speed"]].expand_dims(member=[1, 2, 3])
    sources = {"single": nwp, "ensemble": members * members["member"] / 2}
    task = wx.Task(["power", "wind_speed"], 6, 4, TASK.issue_hours, capacity=CAPACITY)
    return wx.fit("blend", task, obs, sources, settings=SMALL["blend"]), obs, sources


def subset(data, shares, blanks, random):
    """What is left out is dropped, or with `blanks` is there and empty."""
    if "time" in data.dims:
        data = data.sel(time=slice(NOW - np.timedelta64(2, "D"), None))
    else:
        data = data.sel(run_time=slice(NOW - np.timedelta64(3, "D"), NOW))
    axes = {"run_time": "runs", "lead": "leads", "station": "stations", "time": "times"}
    part = data[[name for name in data if random.random() < shares["variables"]]]
    for axis in (axis for axis in (*axes, "member") if axis in part.dims):
        kept = random.random(data.sizes[axis]) < shares[axes.get(axis, "stations")]
        part = part.isel({axis: kept})
    return part.reindex_like(data) if blanks else part


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "blend",
        "nwp",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("plant", "mhstn", "dpi", "emos")),
    ],
)
@settings(phases=[Phase.explicit, Phase.generate])  # Shrinking a failure takes minutes.
@given(
    of_obs=st.none() | SHARES,
    of_nwp=SHARES,
    blanks=st.booleans(),
    issue_time=st.sampled_from([ISSUE, None]),
    seed=st.integers(0, 999),
)
@example(of_obs=WHOLE, of_nwp=WHOLE, blanks=False, issue_time=ISSUE, seed=0)
def test_a_forecast_within_its_bounds_or_an_input_error(
    name, of_obs, of_nwp, blanks, issue_time, seed
):
    random = np.random.default_rng(seed)
    model, obs, nwp = plant() if name == "plant" else (cases.trained(name), *cases.simulated())
    obs = of_obs and subset(obs.sel(time=slice(NOW)), of_obs, blanks, random)
    sources = nwp if isinstance(nwp, dict) else {"": nwp}
    sources = {key: subset(one, of_nwp, blanks, random) for key, one in sources.items()}
    try:
        forecast = model.forecast(obs, sources, issue_time=issue_time)
    except wx.InputError as error:
        event(f"refused: {str(error)[:30]}")
        assert (of_obs or WHOLE, of_nwp) != (WHOLE, WHOLE)
        return
    event("forecast")
    for variable, values in forecast.items():
        assert np.isfinite(values).all(), variable
        highest = {"power": CAPACITY, "wind_direction": 360}.get(
            variable.removesuffix("_quantiles"), 115
        )
        lowest = -115 if variable.startswith(("wind_u", "wind_v")) else 0
        assert lowest <= values.min() <= values.max() <= highest, variable
        if "quantile" in values.dims and "direction" not in variable:
            assert (values.diff("quantile") >= 0).all(), variable
