"""blend trained once on about 120 days and then left for 425, beside other ways to run it.

    python -m experiments.unattended --data_dir=DIR --out=experiments/results/unattended.csv

--chronos needs the extra `peers`, and downloads that model.
"""

import dataclasses
import pathlib
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from absl import app, flags, logging

import wx_jax as wx
from experiments import results_file
from wx_jax.datasets.benchmark import Benchmark

_DATA_DIR = flags.DEFINE_string("data_dir", None, "The folder that holds the data sets.")
_DATASETS = flags.DEFINE_list("datasets", ["airport", "gefcom2012"], "Which data sets.")
_CHRONOS = flags.DEFINE_boolean("chronos", False, "Score Chronos-2 too, on the airport's speed.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write, whose other rows are kept.")

_TASKS: dict[str, dict[str, Any]] = {
    "airport": {"targets": ("wind_speed", "temperature"), "issue_hours": (23,)},
    "gefcom2012": {"issue_hours": (0,)},
}
_LAST_DAY = {"gefcom2012": "2010-12-31"}  # After it, most observations are withheld.
_ONCE = "trained once"
_WAYS = {  # The folds, their span, and `adapt`.
    f"{_ONCE}, adapt=0": (1, "425d", "0"),
    _ONCE: (1, "425d", None),
    "trained every 85 days": (5, "85d", None),
}
_MONTH = 30  # Daily issues.
_SAMPLED = {"issue_time": slice(None, None, 4)}  # For what takes seconds an issue.


def _load(name: str) -> Benchmark:
    data = wx.load_dataset(name, _DATA_DIR.value)
    obs = data.obs.sel(time=slice(_LAST_DAY.get(name)))
    return dataclasses.replace(data, obs=obs, task=dataclasses.replace(data.task, **_TASKS[name]))


def _rmse(mean: xr.DataArray, truth: xr.DataArray) -> float:
    return float(np.sqrt(((mean - truth) ** 2).mean()))


def _scores(result: wx.Backtest, variable: str) -> dict[str, float]:
    """Pooled over all forecasts. The coverage is also given for each 30 days in turn."""
    forecasts, truth = result.forecasts.sel(model="blend"), result.truth[variable]
    low, high = (forecasts[f"{variable}_quantiles"].sel(quantile=level) for level in (0.05, 0.95))
    held = ((low <= truth) & (truth <= high)).where(truth.notnull())
    by_month = held.coarsen(issue_time=_MONTH, boundary="trim").mean().mean(("lead", "station"))
    scores = result.scores.set_index(["variable", "metric"])["value"]
    return {
        "rmse": _rmse(forecasts[variable], truth),
        "crps": scores[variable, "crps"],
        "held90": float(held.mean()),
        "least_held90": float(by_month.min()),
        "most_held90": float(by_month.max()),
        "sampled_rmse": _rmse(forecasts[variable].isel(_SAMPLED), truth),
    }


def _news(data: Benchmark, issues: pd.DatetimeIndex) -> float:
    """The share of live forecasts that warn of a change."""
    model = wx.fit("blend", data.task, data.obs.sel(time=slice(issues[0])), data.nwp)
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "Something has changed")
        for issue in issues:
            model.forecast(data.obs, data.nwp, issue_time=issue)
    return sum("Something has changed" in str(one.message) for one in caught) / len(issues)


def _table(name: str) -> pd.DataFrame:
    data = _load(name)
    rows: dict[tuple[str, str], dict[str, float]] = {}
    for way, (folds, span, adapt) in _WAYS.items():
        task = dataclasses.replace(data.task, adapt=adapt)
        result = wx.backtest(["blend"], task, data.obs, data.nwp, folds=folds, test_span=span)
        rows |= {(way, target): _scores(result, target) for target in task.targets}
    sampled = result.truth.isel(_SAMPLED)
    rows[_ONCE, task.targets[0]]["news"] = _news(data, sampled.indexes["issue_time"])
    if _CHRONOS.value and name == "airport":
        from experiments.peers import chronos_2

        assert data.nwp is not None
        truth = sampled["wind_speed"]
        mean = chronos_2.forecast(data.obs["wind_speed"], data.nwp, truth)
        rows["Chronos-2", "wind_speed"] = {"sampled_rmse": _rmse(mean, truth)}
    table = pd.DataFrame(rows).T.rename_axis(["way", "variable"]).reset_index()
    return table.assign(dataset=name)[["dataset", *table]].round(5)


def main(_: list[str]) -> None:
    wx.configure()
    logging.set_verbosity(logging.WARNING)
    warnings.simplefilter("ignore", wx.DataWarning)
    for name in _DATASETS.value:
        table = _table(name)
        print(table.to_string(index=False, na_rep=""), flush=True)
        if _OUT.value:
            results_file.update(table, pathlib.Path(_OUT.value), "dataset", "way")


if __name__ == "__main__":
    app.run(main)
