import numpy as np
import pytest
import xarray as xr

import wx_jax as wx
from wx_jax.data import canonical


@pytest.fixture(scope="module")
def year():
    return wx.simulate(stations=30, span="200d", gaps=0.1)


def test_it_is_seeded_and_labelled():
    first, again, other = (wx.simulate(2, "3d", "10min", seed=seed) for seed in (1, 1, 2))
    for a, b, c in zip(first, again, other, strict=True):
        xr.testing.assert_identical(a, b)
        assert not a.equals(c)
        assert "Simulated" in a.attrs["source"]
        assert all(station.startswith("simulated") for station in a.indexes["station"])


def test_weather_reaches_the_east_later(year):
    pressure = year[0]["pressure"].sortby("longitude").to_pandas()
    west, east = pressure.iloc[:, 0], pressure.iloc[:, -1]
    assert 3 <= max(range(-24, 25), key=lambda lag: west.shift(lag).corr(east)) <= 10


def test_daily_cycle_and_gaps(year):
    temperature = year[0]["temperature"]
    assert temperature.groupby("time.hour").mean(...).idxmax() in (13, 14, 15, 16)
    assert float(temperature.isnull().mean()) == pytest.approx(0.1, abs=0.01)


def test_the_nwp_is_biased_and_worse_further_out(year):
    obs, nwp = map(canonical.to_frame, year)
    pairs = nwp.merge(obs, on=["time", "station"], suffixes=("", "_obs"))
    error = (pairs["pressure"] - pairs["pressure_obs"]).groupby(pairs["time"] - pairs["run_time"])
    assert error.mean().mean() == pytest.approx(1, abs=0.3)
    assert np.diff(error.std().to_numpy()[::24]).min() > 0.3
