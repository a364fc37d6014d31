"""Backtests: every model trained on the past of each fold, and scored on what followed."""

import dataclasses
import logging
import os
import pathlib
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from wx_jax import durations
from wx_jax.data import alignment, capacity
from wx_jax.data.base.obs_delay import Arrival, ObsDelay
from wx_jax.data.canonical import NwpData, TableOrDataset
from wx_jax.data.live.issue_times import Time
from wx_jax.data.nwp.nwp_sources import Sources
from wx_jax.data.panel import windows
from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions.derived import DecisionPlan
from wx_jax.distributions.distribution import DEFAULT_LEVELS, checked_levels
from wx_jax.errors import InputError, remembering, warn
from wx_jax.models import baselines, registry
from wx_jax.pipeline import adapting, fitting, new_stations
from wx_jax.report.page.display import Display
from wx_jax.runtime import workers
from wx_jax.storage import backtest_folder, checkpoints, curve_log, provenance, resume
from wx_jax.storage.backtest_folder import FoldOutput
from wx_jax.storage.fitted import Fitted
from wx_jax.storage.resume import PartialRun
from wx_jax.task import Task
from wx_jax.verify import raw_ensemble, scoring, splits
from wx_jax.workflows import results
from wx_jax.workflows.decisions import Decisions
from wx_jax.workflows.decisions import plan as plan_decisions
from wx_jax.workflows.results import Backtest

_log = logging.getLogger(__name__)


class _Job(NamedTuple):
    fold: int  # From 1.
    model: str

    @property
    def name(self) -> str:
        return f"fold{self.fold}-{self.model}"


@remembering()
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
    live_obs: bool = True,
    obs_delay: str | None = None,
    hold_out_stations: float | None = None,
    report_units: Sequence[str] = (),
    report_timezone: str | None = None,
    baseline: str | None = None,
    tensorboard: str | os.PathLike[str] | None = None,
    test_start: Time | None = None,
) -> Backtest:
    """Trains and scores models on successive folds.

    In the first fold each model is checked for leaks, and one that reads later data is refused.

    Example:
        wx.backtest(["nwp", "blend"], task, obs, nwp, folds=2, test_span="7d").scores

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
        live_obs: False tests forecasts from the NWP alone. Training still reads observations.
        obs_delay: The observations reach each forecast this much later, such as `3h`. Later than
            the history, they serve only to adapt forecasts from the NWP alone.
        hold_out_stations: This share of the stations is left out of training, and only they are
            scored, as new stations.
        report_units: Units for the report to show, such as `("kt", "degF")`.
        report_timezone: The zone of the report's times, such as `Europe/Paris`.
        baseline: The model that the others are tested against, in place of the best baseline. It
            runs too, whether or not it is among `models`.
        tensorboard: A folder to write the learning curves to as they come, for TensorBoard.
        test_start: The time or the date at which the first block begins. Without a `test_span`,
            the blocks share all the data from then on.
    """
    seeds = fitting.seed_values(seeds)
    levels = checked_levels(quantiles)
    display = Display(report_units, report_timezone)
    data, truth_data, masked, sources = alignment.for_scoring(task, obs, nwp)
    training_data = data
    if isinstance(folds, splits.Protocol):
        live_obs = live_obs and folds.live_obs
        hold_out_stations = hold_out_stations or folds.hold_out_stations
    delay = ObsDelay.of(obs_delay, live_obs, data.layout)
    if not delay.arrives and not data.runs:
        raise InputError(
            "With no observations in the history, a forecast needs an NWP. Give --nwp, or an "
            "--obs_delay that is shorter than the --history."
        )
    data = dataclasses.replace(data, capacity=capacity.delayed(data.capacity, delay))
    scored = np.arange(len(data.layout.stations))
    if hold_out_stations:
        trained_on, scored = new_stations.held_out(data.layout, hold_out_stations)
        training_data = training_data.at_stations(trained_on)
    asked = _asked_for(models, baseline)
    names = _model_names(asked, training_data, delay.arrives, bool(hold_out_stations))
    configs = registry.configs(names, settings)
    plan = plan_decisions(decisions, data.layout)
    if plan.totals:
        raise InputError("A backtest scores stations, and no total. Leave total out.")
    unscored = plan.without_events()
    if unscored:
        raise InputError(
            f"A backtest scores probabilities, and none is asked of {unscored}. Give "
            "--crosswind_limit or --exceed for it, or leave it out."
        )
    issues = windows.issue_rows(data)
    if not isinstance(folds, splits.Protocol):
        start = None if test_start is None else durations.instant(test_start, "test_start")
        folds = splits.walk_forward(data, issues, folds, test_span, train_span, test_start=start)
    elif test_span or train_span or test_start is not None:
        raise InputError(
            "A data set's protocol fixes its spans. Leave out test_start, test_span and "
            "train_span, or give folds as a number."
        )
    tested = splits.tested(data, issues, folds)
    for number, split in tested.items():
        for name, config in configs.items():
            its_data = training_data.with_targets(registry.targets_of(name, data.layout))
            fitting.check(name, config, its_data, split, f" in fold {number}")

    may_adapt = delay.arrival is not Arrival.NEVER and not hold_out_stations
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
        live_obs=delay.arrives and not hold_out_stations,
        obs_delay=obs_delay,
        adapted=[name for name in configs if may_adapt and adapting.seconds_of(task, name)],
        held_out_stations=[data.layout.stations[at] for at in scored if hold_out_stations],
    )
    test_issues = _test_issues(tested)
    if folds.hides_truth:
        data = data.without_obs(
            np.isin(np.arange(len(data.times)), data.layout.future(test_issues))
        )
    raw_crps = _raw_crps(task, truth_data, sources, test_issues, configs)
    del sources  # An ensemble takes far more memory than its statistics.
    if hold_out_stations:
        data, truth_data = data.at_stations(scored), truth_data.at_stations(scored)
        masked, plan = masked[:, scored], plan.at_stations(scored)
        raw_crps = jax.tree.map(lambda scores: scores[..., scored], raw_crps)
    run["masked_truth"] = results.masked_truth(truth_data, masked, test_issues)
    spans = scoring.spans(truth_data, test_issues)
    setup = _BacktestSetup(
        task,
        training_data,
        data,
        truth_data,
        delay,
        folds,
        tested,
        configs,
        seeds,
        levels,
        spans,
        plan,
        raw_crps,
    )
    folder = None if out is None else pathlib.Path(out)
    with (
        resume.opened(folder, "backtest", run) as partial,
        curve_log.CurveLog(partial, tensorboard) as log,
    ):
        outputs = _run_jobs(setup, partial, scheduler, log.add)
        finished = _assemble(setup, outputs, run | {"baseline": baseline})
        finished = dataclasses.replace(finished, curves=log.table())
        if folder:
            backtest_folder.write(folder, vars(finished), display)
    return finished


def load_backtest(folder: str | os.PathLike[str]) -> Backtest:
    """Reads a backtest folder.

    Example:
        wx.load_backtest("run").scores
    """
    return Backtest(**backtest_folder.read(pathlib.Path(folder)))


class _BacktestSetup(NamedTuple):
    """What every fold and model is run with."""

    task: Task
    training_data: Aligned
    data: Aligned  # What the forecasts read. It has other stations if some are held out.
    truth_data: Aligned
    delay: ObsDelay
    protocol: splits.Protocol
    tested: dict[int, splits.Split]
    configs: dict[str, Any]
    seeds: tuple[int, ...]
    levels: tuple[float, ...]
    spans: dict[str, np.ndarray]
    plan: DecisionPlan
    raw_crps: dict[str, dict[str, np.ndarray]]  # Of the members, by baseline and target.

    def of_model(self, name: str) -> "_BacktestSetup":
        """Returns the setup for the targets that one model can forecast."""
        targets = registry.targets_of(name, self.data.layout)
        return self._replace(
            training_data=self.training_data.with_targets(targets),
            data=self.data.with_targets(targets),
            truth_data=self.truth_data.with_targets(targets),
            plan=self.plan.of_targets(targets),
        )


def _run_jobs(
    setup: _BacktestSetup, partial: PartialRun, scheduler: str | None, listener: curve_log.Listener
) -> dict[_Job, FoldOutput]:
    """Every model on every fold, but for those that an interrupted run has finished."""
    jobs = [_Job(fold, model) for fold in setup.tested for model in setup.configs]
    saved = {job: backtest_folder.unpacked(partial.read(f"{job.name}.npz")) for job in jobs}
    outputs = {job: output for job, output in saved.items() if output}

    def log_if_finished(fold: int, when: str) -> None:
        if all(_Job(fold, model) in outputs for model in setup.configs):
            folds = setup.protocol.folds
            _log.info("Fold %d of %d finished%s: %s", fold, len(folds), when, folds[fold - 1].test)

    def with_checkpoints(setup: _BacktestSetup, job: _Job, tell: curve_log.Listener) -> FoldOutput:
        with checkpoints.saving(partial, job.name):
            return _run_job(setup, job, tell)

    for fold in setup.tested:
        log_if_finished(fold, " earlier")
    remaining = [job for job in jobs if job not in outputs]
    run_job = _run_job if scheduler else with_checkpoints
    finishing = workers.run(run_job, setup, remaining, scheduler, registry.registrar(), listener)
    for job, output in finishing:
        if isinstance(output, workers.LostError):
            raise OSError(f"{job.model} in fold {job.fold}: {output}")
        if partial.folder:
            partial.write(f"{job.name}.npz", backtest_folder.packed(output))
        checkpoints.discard(partial, job.name)
        outputs[job] = output
        log_if_finished(job.fold, "")
    return outputs


def _fit(setup: _BacktestSetup, job: _Job) -> Fitted:
    training = setup.configs[job.model], setup.training_data, setup.tested[job.fold], setup.seeds
    if setup.data.layout != setup.training_data.layout:
        fitted = fitting.fit(job.model, *training, at_new_stations=True)
        return new_stations.moved(fitted, setup.data.layout)
    fitted = fitting.fit(job.model, *training, for_nwp_alone=not setup.delay.arrives)
    visible = setup.tested[job.fold].visible
    return adapting.as_asked(fitted, setup.task, setup.training_data, visible)


def _run_job(setup: _BacktestSetup, job: _Job, tell: curve_log.Listener) -> FoldOutput:
    setup, split = setup.of_model(job.model), setup.tested[job.fold]
    with curve_log.recorded(tell, job.model, job.fold):
        fitted = _fit(setup, job)
    delay = ObsDelay(Arrival.NEVER) if fitted.model_id.at_new_stations else setup.delay
    if job.fold == min(setup.tested):
        adapting.check_for_leaks(fitted, setup.data, split.test, delay)
    predicted = adapting.predict(fitted, setup.data, split.test, delay)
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
    task: Task, data: Aligned, sources: Sources, issues: splits.Rows, models: Collection[str]
) -> dict[str, dict[str, np.ndarray]]:
    if not any(name.startswith("nwp") for name in models):
        return {}
    by_source = raw_ensemble.scores(task, data, sources, issues)
    by_model = {registry.NWP_PREFIX + source: scores for source, scores in by_source.items()}
    if len(data.layout.sources) == 1 and by_source:
        by_model["nwp"] = by_source[data.layout.sources[0].name]
    return by_model


def _test_issues(tested: dict[int, splits.Split]) -> splits.Rows:
    return np.concatenate([split.test for split in tested.values()])


def _asked_for(models: Sequence[str] | None, baseline: str | None) -> list[str]:
    given = [models] if isinstance(models, str) else list(models or ["baselines", registry.DEFAULT])
    if baseline is None:
        return given
    registry.model(baseline)  # Refuses a name that is no model's.
    return [*given, baseline]


def _model_names(
    given: Sequence[str], data: Aligned, live_obs: bool, at_new_stations: bool
) -> list[str]:
    """Each model once, with `baselines` spelled out and each of several sources after `nwp`."""
    applying = ["nwp"] * bool(baselines.targets_in_nwp(data.layout))
    applying = applying if at_new_stations else baselines.applying(data.layout, live_obs)
    names: list[str] = []
    for name in given:
        names += applying if name == "baselines" else [name]
        if names[-1:] == ["nwp"] and len(data.layout.sources) > 1:
            sources = (source.name for source in data.layout.sources)
            able = (source for source in sources if baselines.targets_in_nwp(data.layout, source))
            names += [registry.NWP_PREFIX + source for source in able]
    if not names:
        raise InputError("No baseline applies at new stations unless the NWP has the targets.")
    for name in names:
        if at_new_stations:
            new_stations.check(name, data.layout)
        elif not live_obs and name not in applying and registry.model(name).nwp == "unused":
            raise InputError(f"{name} reads no NWP, so it needs live observations. Leave it out.")
    return list(dict.fromkeys(names))


def _assemble(
    setup: _BacktestSetup, outputs: dict[_Job, FoldOutput], run: dict[str, Any]
) -> Backtest:
    data, tested, issues = setup.truth_data, setup.tested, _test_issues(setup.tested)
    if scoring.lost_to_holes(data, issues):
        warn(
            "The NWP has holes at some stations. Those stations and times are left out of every "
            "model's scores."
        )
    return results.assemble(
        {model: [outputs[_Job(fold, model)].result for fold in tested] for model in setup.configs},
        data,
        {fold: split.test for fold, split in tested.items()},
        scoring.truth(data, issues),
        {model: outputs[_Job(max(tested), model)].learned for model in setup.configs},
        run,
        seeded=[model for model in setup.configs if registry.model(model).learns],
    )
