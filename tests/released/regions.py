"""Makes the archive of the current format's model and backtest by regions.

python -m tests.released.regions

An archive that is committed is never made again.
"""

import wx_jax as wx
from tests.released import stored


def issued(model, obs, nwp):
    """Its forecast and its scenarios, which pair the regions' past errors."""
    forecast = model.forecast(obs, nwp, issue_time=stored.ISSUE, quantiles=[0.1])
    drawn = model.scenarios(obs, nwp, issue_time=stored.ISSUE, count=4)
    return forecast.assign(scenarios=drawn["wind_speed"])


def make(folder):
    obs, nwp = (data[["wind_speed"]] for data in wx.simulate(6, "21d", nwp_every="24h"))
    obs.to_netcdf(folder / "obs.nc")
    nwp.to_netcdf(folder / "nwp.nc")
    task = wx.Task(history=4, horizon=2, issue_hours=(11, 23))
    model = wx.fit("emos", task, obs, nwp, stations_per_region=2, out=folder / "model")
    issued(model, obs, nwp).to_netcdf(folder / "forecast.nc")
    wx.backtest(["emos"], task, obs, nwp, folds=2, stations_per_region=2, out=folder / "backtest")
    (folder / "backtest/report.html").unlink()


if __name__ == "__main__":
    stored.archive("regions", make)
