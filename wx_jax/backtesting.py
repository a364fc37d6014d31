"""Backtests: every model trained on the past of each fold, and scored on what followed."""

import dataclasses
import logging
import os
import pathlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool

from wx_jax import backtest_folder, checkpoints, fitting, provenance, workers
from wx_jax.backtest_folder import Piece
from wx_jax.data import alignment, forecasts, windows
from wx_jax.data.alignment import Aligned
from wx_jax.data.canonical import Data
from wx_jax.decisions import Decisions
from wx_jax.decisions import plan as plan_decisions
from wx_jax.durations import DAY
from wx_jax.errors import InputError, warn
from wx_jax.io import unfinished
from wx_jax.io.unfinished import Unfinished
from wx_jax.models import registry
from wx_jax.task import Task
from wx_jax.verify import scoring, significance, splits, tables
from wx_jax.verify.derived import Plan
from wx_jax.verify.distribution import DEFAULT_LEVELS, checked_levels

_log = logging.getLogger(__name__)
_Job = tuple[int, str]  # A fold's number and a model.


@dataclasses.dataclass(frozen=True)
class Backtest:
    """What `backtest` and `load_backtest` return.

    Example:
        wx.load_backtest("run").by_lead.query("metric == 'rmse'")

    Attributes:
        scores: `model, variable, metric, value, seed_mean, seed_std`. `value` scores the mean of
            the seeds' forecasts, and `seed_mean` averages the single seeds' scores.
        by_lead: `model, variable, metric, lead, value`, pooled over the rest.
        by_station: `model, variable, metric, station, value`, pooled over the rest.
        by_fold: `model, variable, metric, fold, value`, pooled over the rest.
        comparison: `model, variable, metric, baseline, difference, low, high, p_value`: the score
            minus the best baseline's, with a 95% interval and a t-test. Below zero is better.
        forecasts: Means and quantiles, `(model, issue_time, lead, station[, quantile])`.
        truth: What they were scored against, `(issue_time, lead, station)`.
        learned: By model, what `Forecaster.explain` gives of its last fold.
        run: The settings, folds, versions, devices and input checksums, and in `masked_truth` what
            quality control took from the truth.
    """

    scores: pd.DataFrame
    by_lead: pd.DataFrame
    by_station: pd.DataFrame
    by_fold: pd.DataFrame
    comparison: pd.DataFrame
    forecasts: xr.Dataset
    truth: xr.Dataset
    learned: dict[str, xr.Dataset]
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
    quantiles: Sequence[float] = DEFAULT_LEVELS,
    decisions: Decisions | None = None,
    out: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
) -> Backtest:
    """Trains and scores models on successive folds.

    Example:
        wx.backtest(["nwp", "mhstn"], task, obs, nwp, folds=12, test_span="30d").scores

    Args:
        models: Their names. `baselines` is all that apply, and None is those and the default.
        task: What to forecast.
        obs: Observations, as a `(time, station)` dataset or a long table.
        nwp: NWP, if there is one.
        folds: How many test blocks end the data, or a data set's own `protocol`.
        test_span: The length of each block. By default they share the last third of the data.
        train_span: Train on this much before each block (rolling), not on all of it (expanding).
        seeds: How many seeds to train, or the seeds themselves.
        settings: Config fields to override, such as `{"mhstn.output": "temporal"}`.
        quantiles: The levels that are kept, and that the pinball loss is taken at.
        decisions: Thresholds and crosswind limits, whose probabilities get a Brier score.
        out: A folder to write. With it, the same call resumes an interrupted run.
        scheduler: The address of a Dask scheduler, whose workers then share the folds.
    """
    seeds, levels = fitting.seed_values(seeds), checked_levels(quantiles)
    data = alignment.for_training(task, obs, nwp)
    given = [models] if isinstance(models, str) else models or ["baselines", registry.DEFAULT]
    names = [n for name in given for n in (_baselines(data) if name == "baselines" else [name])]
    configs = registry.configs(list(dict.fromkeys(names)), settings)
    plan = plan_decisions(decisions, data.layout)
    if unscored := plan.without_events():
        raise InputError(
            f"A backtest scores probabilities, and none is asked of {unscored}. Give a "
            "crosswind_limit or exceed for it, or leave it out."
        )
    issues = windows.issue_rows(data, task.issue_hours)
    if not isinstance(folds, splits.Protocol):
        folds = splits.walk_forward(data, issues, folds, test_span, train_span)
    elif test_span or train_span:
        raise InputError(
            "A data set's protocol fixes its spans. Give folds as a number to set them."
        )
    tested = splits.tested(data, issues, folds)
    for number, split in tested.items():
        for name, config in configs.items():
            fitting.check(name, config, data, split, f" in fold {number}")

    asked = {"seeds": seeds, "quantiles": levels, "decisions": dataclasses.asdict(plan)}
    asked |= {"folds": provenance.folds(folds), "average_over": folds.average_over}
    run = provenance.describe(
        backtest_folder.FORMAT_VERSION, task, configs, data, (obs, nwp), **asked
    )
    judged, masked = alignment.in_hindsight(task, data, obs)
    run["masked_truth"] = _masked_truth(judged, masked, tested)
    spans = scoring.spans(judged, np.concatenate([split.test for split in tested.values()]))
    folder = None if out is None else pathlib.Path(out)
    with unfinished.opened(folder, "backtest", run) as kept:
        work = _Work(data, judged, folds, tested, configs, seeds, levels, spans, plan)
        pieces = _pieces(work, kept, scheduler)
        results = {name: [pieces[number, name].result for number in tested] for name in configs}
        learned = {name: found for name in configs if (found := pieces[max(tested), name].learned)}
        finished = _assemble(judged, tested, results, folds, levels, learned, run)
        if folder:
            backtest_folder.write(folder, vars(finished))
    return finished


def load_backtest(folder: str | os.PathLike[str]) -> Backtest:
    """Reads a backtest folder.

    Example:
        wx.load_backtest("run").scores
    """
    return Backtest(**backtest_folder.read(pathlib.Path(folder)))


class _Work(NamedTuple):
    """What every fold and model is run with."""

    data: Aligned
    judged: Aligned
    protocol: splits.Protocol
    tested: dict[int, splits.Split]
    configs: dict[str, Any]
    seeds: tuple[int, ...]
    levels: tuple[float, ...]
    spans: dict[str, np.ndarray]
    plan: Plan


def _pieces(work: _Work, kept: Unfinished, scheduler: str | None) -> dict[_Job, Piece]:
    jobs = {(n, name): f"fold{n}-{name}" for n in work.tested for name in work.configs}
    read = {job: backtest_folder.unpacked(kept.read(f"{file}.npz")) for job, file in jobs.items()}
    pieces = {job: piece for job, piece in read.items() if piece}

    def report(number: int, when: str) -> None:
        if all((number, name) in pieces for name in work.configs):
            folds = work.protocol.folds
            _log.info(
                "Fold %d of %d finished%s: %s", number, len(folds), when, folds[number - 1].test
            )

    def with_checkpoints(work: _Work, job: _Job) -> Piece:
        with checkpoints.kept(kept, jobs[job]):
            return _piece(work, job)

    for number in work.tested:
        report(number, " earlier")
    left = [job for job in jobs if job not in pieces]
    for job, piece in workers.run(_piece if scheduler else with_checkpoints, work, left, scheduler):
        if isinstance(piece, workers.LostError):
            raise OSError(f"{job[1]} in fold {job[0]}: {piece}")
        if kept.folder:
            kept.write(f"{jobs[job]}.npz", backtest_folder.packed(piece))
        checkpoints.discard(kept, jobs[job])
        pieces[job] = piece
        report(job[0], "")
    return pieces


def _piece(work: _Work, job: _Job) -> Piece:
    (number, name), split = job, work.tested[job[0]]
    fitted = fitting.fit(name, work.configs[name], work.data, split, work.seeds)
    forecast, by_seed = fitting.predict(fitted, work.data, split.test)
    finite = dict(zip(fitted.seeds, by_seed, strict=False))
    singles = [finite.get(seed) for seed in work.seeds if finite]
    result = scoring.score_fold(
        work.judged,
        split.test,
        forecast,
        work.levels,
        singles,
        work.spans,
        fitted.gaussian,
        work.plan,
    )
    return Piece(result, fitted.learned() if number == max(work.tested) else xr.Dataset())


def _masked_truth(
    judged: Aligned,
    masked: Bool[np.ndarray, "time station variable"],
    tested: dict[int, splits.Split],
) -> dict[str, dict[str, int]]:
    """Of each target's observed values in the test blocks, how many quality control masked."""
    layout = judged.layout
    rows = np.unique(layout.future(np.concatenate([split.test for split in tested.values()])))
    lost, kept = (cells[rows].sum((0, 1)) for cells in (masked, ~np.isnan(judged.obs)))
    return {
        name: {"masked": int(lost[column]), "observed": int(lost[column] + kept[column])}
        for name, column in zip(layout.targets, layout.target_columns, strict=True)
    }


def _baselines(data: Aligned) -> list[str]:
    applies = {
        "persistence": True,
        "yesterday": DAY % data.layout.step == 0,
        "climatology": True,
        "nwp": (data.layout.nwp_columns >= 0).all(),
    }
    return [name for name in applies if applies[name]]


def _assemble(
    data: Aligned,
    tested: dict[int, splits.Split],
    results: dict[str, list[scoring.FoldResult]],
    protocol: splits.Protocol,
    levels: tuple[float, ...],
    learned: dict[str, xr.Dataset],
    run: dict[str, Any],
) -> Backtest:
    layout = data.layout
    issues = np.concatenate([split.test for split in tested.values()])
    fold = np.repeat(list(tested), [len(split.test) for split in tested.values()]).astype(np.int32)

    if np.isnan(data.comparable_truth(issues)).sum() > np.isnan(data.truth(issues)).sum():
        warn("The NWP has holes at some stations. No model is scored there.")

    def labelled(arrays: dict[str, np.ndarray]) -> xr.Dataset:
        dataset = forecasts.labelled(layout, data.times[issues], arrays)
        return dataset.assign_coords(fold=("issue_time", fold, {"long_name": "fold"}))

    def forecast(folds: list[scoring.FoldResult]) -> xr.Dataset:
        mean, quantiles = jax.tree.map(
            lambda *parts: np.concatenate(parts), *(f[:2] for f in folds)
        )
        return forecasts.with_quantiles(
            labelled({n: mean[n] for n in folds[0].mean}), levels, quantiles
        )

    models = pd.Index(list(results), name="model", dtype=object)
    scores = tables.overall(results, protocol.average_over)
    block = significance.block_length(data.times[issues], layout.horizon * layout.step)
    return Backtest(
        scores=scores,
        by_lead=tables.by_lead(results, layout),
        by_station=tables.by_station(results, layout),
        by_fold=tables.by_fold(results, list(tested)),
        comparison=tables.comparison(
            results, scores, registry.BASELINES, protocol.average_over, block
        ),
        forecasts=xr.concat(
            map(forecast, results.values()),
            models,
            data_vars="all",
            coords="minimal",
            compat="override",
            join="exact",
        ),
        truth=labelled(scoring.truth(data, issues)),
        learned=learned,
        run=run,
    )
