"""Makes the archive of the current format: a tiny model of each kind, a backtest and a sweep.

python -m tests.released.stored

An archive that is committed is never made again. A new format version adds its own.
"""

import pathlib
import tempfile
import warnings
import zipfile

import wx_jax as wx
from tests.cases import SMALL
from wx_jax.models import registry
from wx_jax.storage import model_folder

ISSUE = "2020-01-20T11:00"
_TINY = {"blend": {"context_size": 4, "hidden": [4], "region_size": 2, "neighbours": 2}}


def make(folder):
    obs, nwp = (
        data[["wind_speed", "wind_direction"]] for data in wx.simulate(2, "21d", nwp_every="24h")
    )
    obs.to_netcdf(folder / "obs.nc")
    nwp.to_netcdf(folder / "nwp.nc")
    task = wx.Task(history=4, horizon=2, issue_hours=(11, 23))
    for name in registry.NAMES:
        if registry.model(name).storable:
            settings = SMALL.get(name, {}) | _TINY.get(name, {})
            model = wx.fit(name, task, obs, nwp, settings=settings, out=folder / "models" / name)
            forecast = model.forecast(obs, nwp, issue_time=ISSUE, quantiles=[0.1])
            forecast.to_netcdf(folder / f"{name}_forecast.nc")
    wx.backtest(
        ["nwp", "stdr"], task, obs, nwp, folds=2, settings=SMALL["stdr"], out=folder / "backtest"
    )
    wx.sweep("ar", task, obs, vary={"lags": [1, 2]}, out=folder / "sweep")
    for report in folder.glob("*/report.html"):
        report.unlink()  # 5 MB of Plotly, which nothing reads back.


def archive(stem, fill, version=model_folder.FORMAT_VERSION):
    """Writes the current format's archive of what `fill` puts into a folder."""
    wx.configure()
    warnings.simplefilter("ignore", wx.DataWarning)
    path = pathlib.Path(__file__).with_name(f"{stem}_{version}.zip")
    with tempfile.TemporaryDirectory() as name:
        fill(folder := pathlib.Path(name))
        with zipfile.ZipFile(path, "x", zipfile.ZIP_DEFLATED) as zipped:
            for file in sorted(filter(pathlib.Path.is_file, folder.rglob("*"))):
                zipped.write(file, file.relative_to(folder))


if __name__ == "__main__":
    archive("format", make)
