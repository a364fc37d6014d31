import polars
import pyarrow
import pytest
import xarray as xr

import wx_jax as wx
from wx_jax.data import canonical
from wx_jax.io import writers


@pytest.mark.parametrize("converted", [polars.from_pandas, pyarrow.Table.from_pandas])
def test_polars_and_arrow_tables_do_what_pandas_do(converted, simulated):
    obs, nwp = (canonical.to_frame(data[["temperature"]]) for data in simulated)
    obs["time"] = obs["time"].dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")
    task = wx.Task(["temperature"], 2, 3)
    expected = wx.fit("nwp", task, obs, nwp).forecast(obs, nwp)
    others = converted(obs), converted(nwp)
    xr.testing.assert_identical(wx.fit("nwp", task, *others).forecast(*others), expected)
    result = wx.backtest(["nwp"], task, *others, folds=1)
    archive = converted(writers.forecast_table(result.forecasts.sel(model="nwp", drop=True)))
    assert wx.verify_forecasts(archive, others[0]).truth["temperature"].count()
