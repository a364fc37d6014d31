"""Backtests: every model trained on the past of each fold, and scored on what followed."""

import dataclasses
import logging
import os
import pathlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from wx_jax import backtest_folder, fitting
from wx_jax.data import alignment, forecasts, windows
from wx_jax.data.alignment import DAY, Aligned
from wx_jax.data.canonical import Data
from wx_jax.errors import InputError, warn
from wx_jax.models import registry
from wx_jax.task import Task
from wx_jax.verify import scoring, splits

_log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True)
class Backtest:
    """What `backtest` returns.

    Attributes:
        scores: `model, variable, metric, value, seed_mean, seed_std`. `value` scores the mean of
            the seeds' forecasts, and `seed_mean` averages the single seeds' scores.
        forecasts: The mean of the seeds, `(model, issue_time, lead, station)`.
        truth: What they were scored against, `(issue_time, lead, station)`.
        run: The settings, folds, versions, devices and input checksums.
    """

    scores: pd.DataFrame
    forecasts: xr.Dataset
    truth: xr.Dataset
    run: dict[str, Any]


def backtest(
    models: Sequence[str] | None,
    task: Task,
    obs: Data,
    nwp: Data | None = None,
    *,
    folds: int | splits.Protocol = 3,
    test_span: str | None = None,
    train_span: str | None = None,
    seeds: int | Sequence[int] = 1,
    settings: registry.Settings | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Backtest:
    """Trains and scores models on successive folds.

    Example:
        wx.backtest(["nwp", "mhstn"], task, obs, nwp, folds=12, test_span="30d").scores

    Args:
        models: Their names. None is the default model and every baseline that applies.
        task: What to forecast.
        obs: Observations, as a `(time, station)` dataset or a long table.
        nwp: NWP, if there is one.
        folds: How many test blocks end the data, or a data set's own `protocol`.
        test_span: The length of each block. By default they share the last third of the data.
        train_span: Train on this much before each block (rolling), not on all of it (expanding).
        seeds: How many seeds to train, or the seeds themselves.
        settings: Config fields to override, such as `{"mhstn.output": "temporal"}`.
        out: A folder to write. With it, the same call resumes an interrupted run.
    """
    seeds = fitting.seed_values(seeds)
    data = alignment.for_training(task, obs, nwp)
    names = [models] if isinstance(models, str) else models or _default_models(data)
    configs = registry.configs(list(dict.fromkeys(names)), settings)
    issues = windows.issue_rows(data, task.issue_hours)
    if not isinstance(folds, splits.Protocol):
        folds = splits.walk_forward(data, issues, folds, test_span, train_span)
    elif test_span or train_span:
        raise InputError(
            "A data set's protocol fixes its spans. Give folds as a number to set them."
        )
    tested = _tested_splits(data, issues, folds)
    for number, split in tested.items():
        for name, config in configs.items():
            fitting.check(name, config, data, split, f" in fold {number}")

    run = backtest_folder.describe(task, configs, seeds, folds, data, (obs, nwp))
    store = backtest_folder.Progress(None if out is None else pathlib.Path(out), run)
    results: dict[str, list[scoring.FoldResult]] = {name: [] for name in configs}
    for number, split in tested.items():
        done = {name: store.read(number, name) for name in configs}
        resumed = " (finished earlier)" if all(done.values()) else ""
        _log.info(
            "Fold %d of %d: %s%s", number, len(folds.folds), folds.folds[number - 1].test, resumed
        )
        for name, config in configs.items():
            if (result := done[name]) is None:
                fitted = fitting.fit(name, config, data, split, seeds)
                by_seed = fitting.predict(fitted, data, split.test)
                result = scoring.score_fold(data, split.test, by_seed, fitted.seeds, seeds)
                store.write(number, name, result)
            results[name].append(result)

    finished = _assemble(data, tested, results, folds, run)
    store.finish(finished.scores, finished.forecasts, finished.truth)
    return finished


def _default_models(data: Aligned) -> list[str]:
    applies = {
        "persistence": True,
        "yesterday": DAY % data.layout.step == 0,
        "climatology": True,
        "nwp": (data.layout.nwp_columns >= 0).all(),
        registry.DEFAULT: True,
    }
    return [name for name in applies if applies[name]]


def _tested_splits(
    data: Aligned, issues: splits.Rows, protocol: splits.Protocol
) -> dict[int, splits.Split]:
    """The splits that have something to test on, by the fold's number from 1."""
    tested = {}
    for number, fold in enumerate(protocol.folds, 1):
        if len((split := splits.split(data, issues, fold)).test):
            tested[number] = split
        else:
            warn(f"Fold {number} ({fold.test}) has no issue time with data, and is left out.")
    if not tested:
        raise InputError("No fold has an issue time to test on. Lengthen --test_span.")
    return tested


def _assemble(
    data: Aligned,
    tested: dict[int, splits.Split],
    results: dict[str, list[scoring.FoldResult]],
    protocol: splits.Protocol,
    run: dict[str, Any],
) -> Backtest:
    layout = data.layout
    issues = np.concatenate([split.test for split in tested.values()])
    fold = np.repeat(list(tested), [len(split.test) for split in tested.values()]).astype(np.int32)

    def labelled(arrays: dict[str, np.ndarray]) -> xr.Dataset:
        dataset = forecasts.labelled(layout, data.times[issues], arrays)
        return dataset.assign_coords(fold=("issue_time", fold, {"long_name": "fold"}))

    each = [
        labelled(forecasts.outputs(layout, np.concatenate([result.mean for result in folds])))
        for folds in results.values()
    ]
    models = pd.Index(list(results), name="model", dtype=object)
    return Backtest(
        scores=scoring.table(layout, results, protocol.average_over),
        forecasts=xr.concat(
            each, models, data_vars="all", coords="minimal", compat="override", join="exact"
        ),
        truth=labelled(scoring.truth(data, issues)),
        run=run,
    )
