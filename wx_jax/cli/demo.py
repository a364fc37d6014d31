"""The whole job on real data: backtest, train, forecast and plot."""

import pathlib

import numpy as np

import wx_jax as wx
from wx_jax.data.live import forecast_data
from wx_jax.data.quality import suspects
from wx_jax.datasets import new_york
from wx_jax.durations import instant
from wx_jax.io import atomic, writers
from wx_jax.models import registry
from wx_jax.report import plots, text
from wx_jax.report.page import backtest, document
from wx_jax.report.page import forecast as forecast_page
from wx_jax.report.page.display import Display
from wx_jax.task import Task
from wx_jax.workflows.forecaster import trained_model

_TASK = Task(history="24h", horizon="24h", issue_hours=(5, 11, 17, 23))
_ISSUE_TIME = "2013-12-29T23:00"  # A day before the data ends, so the plot shows what happened.


def run(out: pathlib.Path) -> str:
    """Fills `out`, and returns what to tell the user."""
    obs = new_york.load()
    with atomic.new_folder(out, "demo") as folder:
        writers.write_data(obs, folder / "obs.csv")
        result = wx.backtest(None, _TASK, obs, folds=2, test_span="45d", out=folder / "backtest")
        # Blanked and not cut off, so the programs that the backtest compiled fit these shapes too.
        past = obs.where(obs["time"] <= np.datetime64(_ISSUE_TIME))
        model = wx.fit(registry.DEFAULT, _TASK, past)
        model.save(folder / "model")
        forecast = model.forecast(obs, issue_time=_ISSUE_TIME)
        layout, issued = trained_model(model).layout, instant(_ISSUE_TIME, "")
        request = forecast_data.Request(obs, None, [issued])
        data, (row,), _ = forecast_data.for_forecast(_TASK, layout, request)
        known = forecast_page.known_at(data, row)
        writers.write_forecast(forecast, folder / "forecast.csv")
        title = (
            f"New York airports: {registry.DEFAULT} forecast issued {_ISSUE_TIME} UTC, with no NWP"
        )
        document.write(
            folder / "report.html",
            "Wind at New York's airports",
            Display(),
            forecast=forecast_page.gather(forecast, known, layout, registry.DEFAULT, Display(), {}),
            backtest=backtest.gather(vars(result), Display()),
        )
        checked, _ = suspects.screen(obs, "hindsight")
        plots.wind_forecast(forecast, checked, title, folder / "forecast.png")
    return (
        "Wind 1 to 24 hours ahead at EWR, JFK and LGA, tested on the last 90 days of 2013.\n"
        f"Speeds are in m/s and directions in degrees.\n\n"
        f"{text.backtest(result.scores, result.comparison, result.run)}\n\n"
        f"Wrote {out}. Open its report.html. Beside it are forecast.png, forecast.csv, model/, "
        "backtest/ and obs.csv."
    )
