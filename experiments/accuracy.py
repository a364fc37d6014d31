"""Scores models on the public data sets.

    python -m experiments.accuracy --data_dir=DIR --out=experiments/results/accuracy.csv

With --rows=validation no test row of any fold is read. Settings are chosen on those scores.
"""

import json
import pathlib
import time
import warnings

import pandas as pd
from absl import app, flags, logging

import wx_jax as wx
from experiments import results_file, rows

_DATA_DIR = flags.DEFINE_string("data_dir", None, "The folder that holds the data sets.")
_DATASETS = flags.DEFINE_list("datasets", None, "Which data sets. Default: all.")
_MODELS = flags.DEFINE_list("models", None, "Which models. Default: blend and the baselines.")
_ROWS = flags.DEFINE_enum("rows", "test", rows.CHOICES, "Which rows are scored.")
_SETTINGS = flags.DEFINE_string("settings", "{}", "Config fields to override, as JSON.")
_SEEDS = flags.DEFINE_integer("seeds", 1, "How many seeds.")
_LIVE_OBS = flags.DEFINE_boolean("live_obs", True, "False forecasts from the NWP alone.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write, whose other rows are kept.")

_ENSEMBLE_SETS, _WITH_EMOS = ("frankfurt", "uwme"), ["baselines", "emos", "blend"]
_RAIN = "precipitation"
_MIN_GROUP = 100  # Cases. A season that the test hardly touches says nothing.
_METRICS = ["rmse", "amae", "mae_median", "crps", "coverage90", "own_coverage90", "skill"]
_METRICS += ["raw_crps", "brier_skill", "base_rate", "pinball"]
_PERCENTILES = [level / 100 for level in range(1, 100)]


def _scores(name: str) -> pd.DataFrame:
    data = rows.load(name, _DATA_DIR.value, _ROWS.value)
    options = {
        "folds": data.protocol,
        "seeds": _SEEDS.value,
        "live_obs": _LIVE_OBS.value,
        "settings": json.loads(_SETTINGS.value),
    }
    if _RAIN in data.task.targets:
        options["decisions"] = wx.Decisions({_RAIN: 0})
    if name == "gefcom2014-solar":  # Its contest's pinball loss.
        options["quantiles"] = _PERCENTILES
    models = _MODELS.value or (_WITH_EMOS if name in _ENSEMBLE_SETS else None)
    result = wx.backtest(models, data.task, data.obs, data.nwp, **options)
    table = result.scores.pivot_table("value", ["model", "variable"], "metric", sort=False).reindex(
        columns=_METRICS
    )
    groups = result.diagnostics.query("diagnostic == 'coverage90' and cases >= @_MIN_GROUP")
    by_group = groups.groupby(["model", "variable"])["observed"]
    table["least_group_coverage90"], table["most_group_coverage90"] = by_group.min(), by_group.max()
    if _RAIN in data.task.targets:
        event = f"p_{_RAIN}_above_0"
        chance = result.forecasts[event].where(result.truth[_RAIN].notnull())
        for model in chance["model"].values:
            table.loc[(model, event), "mean_chance"] = chance.sel(model=model).mean().item()
    if len(data.task.targets) > 1 and "wind_direction" not in data.task.targets:
        for model, average in table.groupby("model", sort=False).mean().iterrows():
            table.loc[(model, "average"), :] = average
    return table.reset_index().assign(dataset=name)[["dataset", "model", "variable", *table]]


def main(_: list[str]) -> None:
    wx.configure()
    logging.set_verbosity(logging.WARNING)
    warnings.simplefilter("ignore", wx.DataWarning)
    tables = []
    for name in _DATASETS.value or rows.VALIDATION_BLOCKS:
        began = time.perf_counter()
        tables.append(_scores(name).round(5))
        shown = tables[-1].dropna(axis=1, how="all").to_string(index=False, na_rep="")
        print(f"{shown}\n({time.perf_counter() - began:.0f} s)\n", flush=True)
    if _OUT.value:
        results_file.update(pd.concat(tables), pathlib.Path(_OUT.value), "dataset", "model")


if __name__ == "__main__":
    app.run(main)
