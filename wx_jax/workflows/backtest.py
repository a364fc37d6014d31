"""Backtests: every model trained on the past of each fold, and scored on what followed."""

import dataclasses
import logging
import os
import pathlib
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool

from wx_jax.data import alignment, forecasts, windows
from wx_jax.data.aligned import Aligned
from wx_jax.data.canonical import NwpData, TableOrDataset
from wx_jax.durations import DAY
from wx_jax.errors import InputError, warn
from wx_jax.models import baselines, registry
from wx_jax.runtime import workers
from wx_jax.storage import backtest_folder, checkpoints, provenance, resume
from wx_jax.storage.backtest_folder import FoldOutput
from wx_jax.storage.resume import PartialRun
from wx_jax.task import Task
from wx_jax.verify import diagnostics, scoring, significance, splits, tables
from wx_jax.verify.derived import DecisionPlan
from wx_jax.verify.distribution import DEFAULT_LEVELS, checked_levels
from wx_jax.workflows import pipeline
from wx_jax.workflows.decisions import Decisions
from wx_jax.workflows.decisions import plan as plan_decisions

_log = logging.getLogger(__name__)


class _Job(NamedTuple):
    fold: int  # From 1.
    model: str

    @property
    def name(self) -> str:
        return f"fold{self.fold}-{self.model}"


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
        diagnostics: `model, variable, diagnostic, group, cases, expected, observed`: the PIT
            histogram, the 90% interval's coverage by group, and each probability's reliability.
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
    diagnostics: pd.DataFrame = dataclasses.field(
        default_factory=lambda: pd.DataFrame(columns=diagnostics.COLUMNS)
    )


def backtest(
    models: Sequence[str] | None,
    task: Task,
    obs: TableOrDataset,
    nwp: NwpData | None = None,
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

    In the first fold each model is checked for leaks, and one that reads later data is refused.

    Example:
        wx.backtest(["nwp", "mhstn"], task, obs, nwp, folds=12, test_span="30d").scores

    Args:
        models: Their names. `baselines` is all that apply, and None is those and the default.
        task: What to forecast.
        obs: Observations, as a `(time, station)` dataset or a long table.
        nwp: NWP, if there is one. It may have a `member` and a `source`, or be a dict of sources.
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
    seeds = pipeline.seed_values(seeds)
    levels = checked_levels(quantiles)
    data = alignment.for_training(task, obs, nwp)
    configs = registry.configs(_model_names(models, data), settings)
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
            pipeline.check(name, config, data, split, f" in fold {number}")

    run = provenance.describe(
        backtest_folder.FORMAT_VERSION,
        task,
        configs,
        data,
        (obs, nwp),
        seeds=seeds,
        quantiles=levels,
        decisions=dataclasses.asdict(plan),
        folds=provenance.folds(folds),
        average_over=folds.average_over,
    )
    truth_data, masked = alignment.for_scoring(task, data, obs)
    test_issues = _test_issues(tested)
    run["masked_truth"] = _masked_truth(truth_data, masked, test_issues)
    spans = scoring.spans(truth_data, test_issues)
    raw_crps = _raw_crps(task, truth_data, nwp, test_issues, configs)
    setup = _BacktestSetup(
        data, truth_data, folds, tested, configs, seeds, levels, spans, plan, raw_crps
    )
    folder = None if out is None else pathlib.Path(out)
    with resume.opened(folder, "backtest", run) as partial:
        finished = _assemble(setup, _run_jobs(setup, partial, scheduler), run)
        if folder:
            backtest_folder.write(folder, vars(finished))
    return finished


def load_backtest(folder: str | os.PathLike[str]) -> Backtest:
    """Reads a backtest folder.

    Example:
        wx.load_backtest("run").scores
    """
    return Backtest(**backtest_folder.read(pathlib.Path(folder)))


class _BacktestSetup(NamedTuple):
    """What every fold and model is run with."""

    data: Aligned
    truth_data: Aligned
    protocol: splits.Protocol
    tested: dict[int, splits.Split]
    configs: dict[str, Any]
    seeds: tuple[int, ...]
    levels: tuple[float, ...]
    spans: dict[str, np.ndarray]
    plan: DecisionPlan
    raw_crps: dict[str, dict[str, np.ndarray]]  # Of the members, by baseline and target.


def _run_jobs(
    setup: _BacktestSetup, partial: PartialRun, scheduler: str | None
) -> dict[_Job, FoldOutput]:
    """Every model on every fold, but for those that an interrupted run has finished."""
    jobs = [_Job(fold, model) for fold in setup.tested for model in setup.configs]
    saved = {job: backtest_folder.unpacked(partial.read(f"{job.name}.npz")) for job in jobs}
    outputs = {job: output for job, output in saved.items() if output}

    def log_if_finished(fold: int, when: str) -> None:
        if all(_Job(fold, model) in outputs for model in setup.configs):
            folds = setup.protocol.folds
            _log.info("Fold %d of %d finished%s: %s", fold, len(folds), when, folds[fold - 1].test)

    def with_checkpoints(setup: _BacktestSetup, job: _Job) -> FoldOutput:
        with checkpoints.saving(partial, job.name):
            return _run_job(setup, job)

    for fold in setup.tested:
        log_if_finished(fold, " earlier")
    remaining = [job for job in jobs if job not in outputs]
    run_job = _run_job if scheduler else with_checkpoints
    for job, output in workers.run(run_job, setup, remaining, scheduler, registry.registrar()):
        if isinstance(output, workers.LostError):
            raise OSError(f"{job.model} in fold {job.fold}: {output}")
        if partial.folder:
            partial.write(f"{job.name}.npz", backtest_folder.packed(output))
        checkpoints.discard(partial, job.name)
        outputs[job] = output
        log_if_finished(job.fold, "")
    return outputs


def _run_job(setup: _BacktestSetup, job: _Job) -> FoldOutput:
    split = setup.tested[job.fold]
    fitted = pipeline.fit(job.model, setup.configs[job.model], setup.data, split, setup.seeds)
    if job.fold == min(setup.tested):
        pipeline.check_for_leaks(fitted, setup.data, split.test)
    predicted = pipeline.predict(fitted, setup.data, split.test)
    seed_means = dict(zip(fitted.seeds, predicted.by_seed, strict=False))
    result = scoring.score_fold(
        setup.truth_data,
        split.test,
        predicted.distribution,
        setup.levels,
        [seed_means.get(seed) for seed in setup.seeds] if fitted.seeds else [],
        setup.spans,
        fitted.gaussian,
        setup.plan,
    )
    first = sum(len(other.test) for fold, other in setup.tested.items() if fold < job.fold)
    in_fold = slice(first, first + len(split.test))
    for target, scores in setup.raw_crps.get(job.model, {}).items():
        scoring.add_raw_crps(result, target, scores[in_fold], setup.truth_data, split.test)
    return FoldOutput(result, fitted.learned() if job.fold == max(setup.tested) else xr.Dataset())


def _raw_crps(
    task: Task, data: Aligned, nwp: NwpData | None, issues: splits.Rows, models: Collection[str]
) -> dict[str, dict[str, np.ndarray]]:
    if nwp is None or not any(name.startswith("nwp") for name in models):
        return {}
    by_source = alignment.raw_ensemble_crps(task, data, nwp, issues)
    by_model = {registry.NWP_PREFIX + source: scores for source, scores in by_source.items()}
    if len(data.layout.sources) == 1 and by_source:
        by_model["nwp"] = by_source[data.layout.sources[0].name]
    return by_model


def _test_issues(tested: dict[int, splits.Split]) -> splits.Rows:
    return np.concatenate([split.test for split in tested.values()])


def _masked_truth(
    truth_data: Aligned, masked: Bool[np.ndarray, "time station variable"], issues: splits.Rows
) -> dict[str, dict[str, int]]:
    """Of each target's observed values in the test blocks, how many quality control masked."""
    layout = truth_data.layout
    rows = np.unique(layout.future(issues))
    lost = masked[rows].sum((0, 1))
    kept = np.count_nonzero(~np.isnan(truth_data.obs[rows]), (0, 1))
    return {
        name: {"masked": int(lost[column]), "observed": int(lost[column] + kept[column])}
        for name, column in zip(layout.targets, layout.target_columns, strict=True)
    }


def _model_names(models: Sequence[str] | None, data: Aligned) -> list[str]:
    """Each model once, with `baselines` spelled out and each of several sources after `nwp`."""
    given = [models] if isinstance(models, str) else models or ["baselines", registry.DEFAULT]
    names = []
    for name in given:
        names += _baselines(data) if name == "baselines" else [name]
        if names[-1] == "nwp" and len(data.layout.sources) > 1:
            sources = baselines.sources_with_all_targets(data.layout)
            names += [registry.NWP_PREFIX + source for source in sources]
    return list(dict.fromkeys(names))


def _baselines(data: Aligned) -> list[str]:
    applies = {
        "persistence": True,
        "yesterday": DAY % data.layout.step == 0,
        "climatology": True,
        "nwp": (data.layout.nwp_columns >= 0).all(),
    }
    return [name for name in applies if applies[name]]


def _assemble(
    setup: _BacktestSetup, outputs: dict[_Job, FoldOutput], run: dict[str, Any]
) -> Backtest:
    data, tested, average_over = setup.truth_data, setup.tested, setup.protocol.average_over
    layout, issues = data.layout, _test_issues(tested)
    results = {
        model: [outputs[_Job(fold, model)].result for fold in tested] for model in setup.configs
    }
    learned = {model: outputs[_Job(max(tested), model)].learned for model in setup.configs}
    issues_per_fold = [len(split.test) for split in tested.values()]
    fold_of_issue = np.repeat(list(tested), issues_per_fold).astype(np.int32)

    if np.isnan(data.comparable_truth(issues)).sum() > np.isnan(data.truth(issues)).sum():
        warn("The NWP has holes at some stations. No model is scored there.")

    def labelled(arrays: dict[str, np.ndarray]) -> xr.Dataset:
        dataset = forecasts.labelled(layout, data.times[issues], arrays)
        return dataset.assign_coords(fold=("issue_time", fold_of_issue, {"long_name": "fold"}))

    def joined(folds: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return {name: np.concatenate([fold[name] for fold in folds]) for name in folds[0]}

    def forecast(folds: list[scoring.FoldResult]) -> xr.Dataset:
        means = labelled(joined([fold.mean for fold in folds]))
        quantiles = joined([fold.quantiles for fold in folds])
        return forecasts.with_quantiles(means, setup.levels, dict(sorted(quantiles.items())))

    scores = tables.overall(results, average_over)
    block = significance.block_length(data.times[issues], layout.horizon * layout.step)
    return Backtest(
        scores=scores,
        by_lead=tables.by_lead(results, layout),
        by_station=tables.by_station(results, layout),
        by_fold=tables.by_fold(results, list(tested)),
        comparison=tables.comparison(
            results, scores, list(filter(registry.is_baseline, results)), average_over, block
        ),
        forecasts=xr.concat(
            map(forecast, results.values()),
            pd.Index(list(results), name="model", dtype=object),
            data_vars="all",
            coords="minimal",
            compat="override",
            join="exact",
        ),
        truth=labelled(scoring.truth(data, issues)),
        learned={model: dataset for model, dataset in learned.items() if dataset},
        run=run,
        diagnostics=diagnostics.table(results, layout, data.times[issues]),
    )
