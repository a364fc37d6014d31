"""Every model of a backtest on every fold, at all stations or at those of one region."""

import dataclasses
import logging
from collections.abc import Collection
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool

from wx_jax.data import alignment, capacity
from wx_jax.data.base.obs_delay import Arrival, ObsDelay
from wx_jax.data.nwp.nwp_sources import Sources
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.stages.planning import Axes
from wx_jax.distributions.derived import DecisionPlan
from wx_jax.errors import warn
from wx_jax.models import registry
from wx_jax.pipeline import adapting, fitting, new_stations
from wx_jax.runtime import workers
from wx_jax.storage import checkpoints, curve_log
from wx_jax.storage.fitted import Fitted
from wx_jax.storage.resume import PartialRun
from wx_jax.storage.scored import FoldOutput, Scored
from wx_jax.task import Task
from wx_jax.verify import raw_ensemble, scoring, splits
from wx_jax.workflows import results

_log = logging.getLogger(__name__)


class Design(NamedTuple):
    """What is tested, and how. It holds no data, and is the same for all regions."""

    task: Task
    axes: Axes
    delay: ObsDelay
    protocol: splits.Protocol
    tested: dict[int, splits.Rows]  # Each fold's test issues, by its number.
    configs: dict[str, Any]
    seeds: tuple[int, ...]
    levels: tuple[float, ...]
    plan: DecisionPlan
    held_out: tuple[str, ...]  # If there are any, only these stations are scored.

    @property
    def test_issues(self) -> splits.Rows:
        return np.concatenate(list(self.tested.values()))


class _Job(NamedTuple):
    fold: int  # From 1.
    model: str

    @property
    def name(self) -> str:
        return f"fold{self.fold}-{self.model}"


class Setup(NamedTuple):
    """What every fold and model is run with."""

    design: Design
    training_data: Aligned
    data: Aligned  # What the forecasts read. It has other stations if some are held out.
    truth_data: Aligned
    is_scored: Bool[np.ndarray, " station"]  # The others are a margin, and have no truth.
    tested: dict[int, splits.Split]
    spans: dict[str, np.ndarray]
    plan: DecisionPlan
    raw_crps: dict[str, dict[str, np.ndarray]]  # Of the members, by baseline and target.
    masked: dict[str, dict[str, int]]

    @classmethod
    def of(
        cls,
        design: Design,
        aligned: alignment.Scoring,
        issues: splits.Rows,
        margin: Collection[str] = (),
    ) -> "Setup":
        """Raises InputError if a model cannot be fitted in some fold.

        Args:
            design: What is tested.
            aligned: The data, of all stations or of one region.
            issues: Its usable issue rows.
            margin: The stations that are trained on, and scored in other regions.
        """
        training_data, truth_data, masked, sources = aligned
        delayed = capacity.delayed(training_data.capacity, design.delay)
        data = dataclasses.replace(training_data, capacity=delayed)
        is_held = np.isin(data.layout.stations, design.held_out)
        if design.held_out:
            training_data = training_data.at_stations(np.flatnonzero(~is_held))
        tested = {
            number: splits.split(data, issues, design.protocol.folds[number - 1])._replace(
                test=test
            )
            for number, test in design.tested.items()
        }
        for number, split in tested.items():
            for name, config in design.configs.items():
                its_data = training_data.with_targets(registry.targets_of(name, data.layout))
                fitting.check(name, config, its_data, split, f" in fold {number}")

        test_issues = design.test_issues
        if design.protocol.hides_truth:
            rows = np.arange(len(data.times))
            data = data.without_obs(np.isin(rows, data.layout.future(test_issues)))
        raw_crps = _raw_crps(design.task, truth_data, sources, test_issues, design.configs)
        if design.held_out:
            held = np.flatnonzero(is_held)
            data, truth_data = data.at_stations(held), truth_data.at_stations(held)
            masked = masked[:, held]
            raw_crps = jax.tree.map(lambda scores: scores[..., held], raw_crps)
        is_scored = ~np.isin(data.layout.stations, list(margin))
        truth_data = truth_data.observed_only_at(is_scored)
        places = pd.Index(design.axes.layout.stations).get_indexer(data.layout.stations)
        return cls(
            design,
            training_data,
            data,
            truth_data,
            is_scored,
            tested,
            scoring.spans(truth_data, test_issues),
            design.plan.at_stations(places),
            raw_crps,
            results.masked_truth(truth_data, masked & is_scored[:, None], test_issues),
        )

    def of_model(self, name: str) -> "Setup":
        """Returns the setup for the targets that one model can forecast."""
        targets = registry.targets_of(name, self.data.layout)
        return self._replace(
            training_data=self.training_data.with_targets(targets),
            data=self.data.with_targets(targets),
            truth_data=self.truth_data.with_targets(targets),
            plan=self.plan.of_targets(targets),
        )


def scored(
    setup: Setup, partial: PartialRun, scheduler: str | None, listener: curve_log.Listener
) -> Scored:
    """Runs every model on every fold.

    Args:
        setup: What to run.
        partial: Keeps each as it finishes, and has those that an interrupted run finished.
        scheduler: A Dask scheduler's address, or None to run them here.
        listener: Gets the learning curves.
    """
    outputs = _run_jobs(setup, partial, scheduler, listener)
    data, issues, is_scored = setup.truth_data, setup.design.test_issues, setup.is_scored
    if scoring.lost_to_holes(data, issues):
        warn(
            "The NWP has holes at some stations. Those stations and times are left out of every "
            "model's scores."
        )
    models, folds = setup.design.configs, setup.tested
    return Scored(
        tuple(np.array(data.layout.stations, object)[is_scored]),
        {model: [outputs[_Job(fold, model)].result for fold in folds] for model in models},
        {name: truth[..., is_scored] for name, truth in scoring.truth(data, issues).items()},
        {model: outputs[_Job(max(folds), model)].learned for model in models},
        setup.masked,
    )


def _run_jobs(
    setup: Setup, partial: PartialRun, scheduler: str | None, listener: curve_log.Listener
) -> dict[_Job, FoldOutput]:
    """Every model on every fold, but for those that an interrupted run has finished."""
    jobs = [_Job(fold, model) for fold in setup.tested for model in setup.design.configs]
    saved = {job: FoldOutput.unpacked(partial.read(f"{job.name}.npz")) for job in jobs}
    outputs = {job: output for job, output in saved.items() if output}

    def log_if_finished(fold: int, when: str) -> None:
        if all(_Job(fold, model) in outputs for model in setup.design.configs):
            folds = setup.design.protocol.folds
            _log.info("Fold %d of %d finished%s: %s", fold, len(folds), when, folds[fold - 1].test)

    def with_checkpoints(setup: Setup, job: _Job, tell: curve_log.Listener) -> FoldOutput:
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
            partial.write(f"{job.name}.npz", output.packed())
        checkpoints.discard(partial, job.name)
        outputs[job] = output
        log_if_finished(job.fold, "")
    return outputs


def _fit(setup: Setup, job: _Job) -> Fitted:
    design = setup.design
    training = design.configs[job.model], setup.training_data, setup.tested[job.fold], design.seeds
    if design.held_out:
        fitted = fitting.fit(job.model, *training, at_new_stations=True)
        return new_stations.moved(fitted, setup.data.layout)
    fitted = fitting.fit(job.model, *training, for_nwp_alone=not design.delay.arrives)
    visible = setup.tested[job.fold].visible
    return adapting.as_asked(fitted, design.task, setup.training_data, visible)


def _run_job(setup: Setup, job: _Job, tell: curve_log.Listener) -> FoldOutput:
    setup, split = setup.of_model(job.model), setup.tested[job.fold]
    with curve_log.recorded(tell, job.model, job.fold):
        fitted = _fit(setup, job)
    delay = ObsDelay(Arrival.NEVER) if fitted.model_id.at_new_stations else setup.design.delay
    if job.fold == min(setup.tested):
        adapting.check_for_leaks(fitted, setup.data, split.test, delay)
    predicted = adapting.predict(fitted, setup.data, split.test, delay)
    seed_means = dict(zip(fitted.seeds, predicted.by_seed, strict=False))
    result = scoring.score_fold(
        setup.truth_data,
        split.test,
        predicted.distribution,
        setup.design.levels,
        [seed_means.get(seed) for seed in setup.design.seeds] if fitted.seeds else [],
        setup.spans,
        fitted.gaussian,
        setup.plan,
    )
    first = sum(len(other.test) for fold, other in setup.tested.items() if fold < job.fold)
    in_fold = slice(first, first + len(split.test))
    for target, scores in setup.raw_crps.get(job.model, {}).items():
        scoring.add_raw_crps(result, target, scores[in_fold], setup.truth_data, split.test)
    learned = fitted.learned() if job.fold == max(setup.tested) else xr.Dataset()
    return FoldOutput(result.at_stations(setup.is_scored), learned)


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
