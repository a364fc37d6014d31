"""Sweeps: many settings of one model, times seeds, ranked on rows that none of them trained on."""

import json
import logging
import os
import pathlib
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from wx_jax import durations
from wx_jax.arithmetic import ceil_div
from wx_jax.data import alignment, canonical
from wx_jax.data.canonical import NwpData, TableOrDataset
from wx_jax.data.panel import windows
from wx_jax.data.panel.aligned import Aligned
from wx_jax.errors import InputError, remembering, unknown, warn
from wx_jax.models import registry
from wx_jax.pipeline import fitting
from wx_jax.runtime import hosts, workers
from wx_jax.storage import curve_log, provenance, resume, sweep_folder
from wx_jax.task import Task
from wx_jax.training.curves import Curve
from wx_jax.training.placement import Placement
from wx_jax.verify import splits
from wx_jax.workflows import search_space

_log = logging.getLogger(__name__)
_POWERS = {"rmse": 2, "mae": 1}
_SEEDS_PER_CORE, _SEEDS_PER_ACCELERATOR = 4, 64  # A kill loses a stack, and a CPU gains little.

_Stack = tuple[int, ...]  # The numbers of trials that differ in stacked fields alone.
# A trial's error by seed and target, or why there is none.
_Outcome = Float[np.ndarray, "seed target"] | str


class _SweepSetup(NamedTuple):
    model: str
    settings: dict[str, Any]  # What all trials share.
    trials: list[search_space.Trial]
    seeds: tuple[int, ...]
    data: Aligned
    truth_data: Aligned
    folds: list[splits.Split]
    power: int

    @property
    def truth(self) -> Float[np.ndarray, "issue lead station target"]:
        return self.truth_data.scored_truth(np.concatenate([fold.test for fold in self.folds]))

    def static_settings(self, trial: int) -> dict[str, Any]:
        """The settings of a trial that need a program of their own."""
        stacked = registry.model(self.model).stacked
        return {field: value for field, value in self.trials[trial].items() if field not in stacked}

    def config(self, trial_settings: dict[str, Any]) -> Any:
        return registry.model(self.model).config(**self.settings | trial_settings)


@remembering()
def sweep(
    model: str,
    task: Task,
    obs: TableOrDataset,
    nwp: NwpData | None = None,
    *,
    vary: search_space.Space,
    trials: int | None = None,
    seeds: int | Sequence[int] = 1,
    settings: registry.Settings | None = None,
    metric: Literal["rmse", "mae"] = "rmse",
    folds: int = 1,
    validation_span: str | None = None,
    until: str | None = None,
    stack: int | None = None,
    out: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
    tensorboard: str | os.PathLike[str] | None = None,
) -> pd.DataFrame:
    """Tries settings of a model, and returns a row for each trial, the best first.

    `score` is the error on the validation blocks as a share of the truth's standard deviation,
    averaged over the targets and then the seeds. `score_std` is its deviation over the seeds.

    Example:
        wx.sweep("dpi", task, obs, nwp, vary={"learning_rate": [1e-3, 3e-3]}, seeds=4)

    Args:
        model: The model's name.
        task: What to forecast.
        obs: Observations, as a `(time, station)` dataset or a long table.
        nwp: NWP, if there is one. It may have a `member` and a `source`, or be a dict of sources.
        vary: For each config field a list of values, or a range: `0..0.5` or `log:1e-4..1e-2`.
        trials: How many settings to draw at random. By default, every combination is tried.
        seeds: How many seeds to train for each, or the seeds themselves.
        settings: Config fields to override in every trial.
        metric: The error to rank by.
        folds: How many validation blocks end the data. Each is forecast from what precedes it.
        validation_span: The length of each. By default they share the last third of the data.
        until: No observation from this time on is read, which keeps a test period clean.
        stack: The most trials × seeds in one program. By default, what suits the devices.
        out: A folder to write. With it, the same call resumes an interrupted sweep.
        scheduler: The address of a Dask scheduler, whose workers then share the trials.
        tensorboard: A folder to write the learning curves to as they come, for TensorBoard.
    """
    if metric not in _POWERS:
        raise unknown("metric", metric, _POWERS)
    seed_values = fitting.seed_values(seeds)
    shared = registry.typed([model], settings)[model]
    tried = search_space.trials(model, vary, trials, seed_values[0])
    both = sorted(set(shared) & set(tried[0]))
    if both:
        raise InputError(f"{both[0]} is both set and varied. Leave it out of --set or --vary.")
    configs = registry.configs([model], shared)
    seen = obs if until is None else _before(obs, until)
    nwp_read = nwp if registry.reads_nwp(model) else None
    data, truth_data = alignment.for_scoring(task, seen, nwp_read)[:2]
    issues = windows.issue_rows(data)
    protocol = splits.walk_forward(data, issues, folds, validation_span, None, "validation_span")
    blocks = list(splits.tested(data, issues, protocol).values())
    setup = _SweepSetup(
        model, shared, tried, seed_values, data, truth_data, blocks, _POWERS[metric]
    )
    if np.isnan(setup.truth).all():
        raise InputError("The validation blocks have no observations. Lengthen --validation_span.")

    asked = {
        "seeds": seed_values,
        "trials": tried,
        "metric": metric,
        "folds": provenance.folds(protocol),
    }
    run = provenance.describe(
        sweep_folder.FORMAT_VERSION, task, configs, provenance.digest(data), (obs, nwp), **asked
    )
    folder = None if out is None else pathlib.Path(out)
    with (
        resume.opened(folder, "sweep", run) as partial,
        curve_log.CurveLog(partial, tensorboard) as log,
    ):
        outcomes = _outcomes(setup, partial, stack, scheduler, log.add)
        by_seed = _by_seed(setup, outcomes, metric)
        table = _ranked(setup, outcomes, by_seed)
        if folder:
            tables = sweep_folder.Tables(table, by_seed, log.table())
            sweep_folder.write(folder, tables, model, task, run)
    return table


def _before(obs: TableOrDataset, until: str) -> TableOrDataset:
    last = np.datetime64(durations.instant(until, "until") - 1, "s")
    earlier = canonical.observations(obs).sel(time=slice(last))
    if not earlier.sizes["time"]:
        raise InputError(f"There are no observations before until={until}.")
    return earlier


def _outcomes(
    setup: _SweepSetup,
    partial: resume.PartialRun,
    stack: int | None,
    scheduler: str | None,
    listener: curve_log.Listener,
) -> dict[int, _Outcome]:
    """A failure is not kept, so a resumed sweep tries it again."""
    hosts.check_agreement({"stack": stack})
    outcomes: dict[int, _Outcome] = {}
    for trial, trial_settings in enumerate(setup.trials):
        try:
            saved = partial.read(f"trial{trial}.json")
            if saved:
                outcomes[trial] = np.array(json.loads(saved))
            else:
                fitting.check(setup.model, setup.config(trial_settings), setup.data, setup.folds[0])
        except InputError as error:
            outcomes[trial] = str(error)
        except ValueError:  # A damaged file.
            continue
    earlier = sum(not isinstance(outcome, str) for outcome in outcomes.values())
    if earlier:
        _log.info("%d of %d trials finished earlier", earlier, len(setup.trials))
    left = [trial for trial in range(len(setup.trials)) if trial not in outcomes]
    stacks = _stacks(setup, left, stack)
    finishing = workers.run(_try_stack, setup, stacks, scheduler, registry.registrar(), listener)
    for trials, found in finishing:
        for place, trial in enumerate(trials):
            outcome = str(found) if isinstance(found, OSError) else found[place]
            outcomes[trial] = outcome
            if not isinstance(outcome, str) and np.isfinite(outcome).any():
                partial.write(f"trial{trial}.json", json.dumps(outcome.tolist()).encode())
        _log.info("%d of %d trials finished", len(outcomes), len(setup.trials))
    return outcomes


def _stacks(setup: _SweepSetup, trials: list[int], max_trainees: int | None) -> list[_Stack]:
    """Trials of one shape, in stacks of nearly one size."""
    if max_trainees is None:
        layout, placement = setup.data.layout, Placement.default()
        each = _SEEDS_PER_CORE if placement.width else _SEEDS_PER_ACCELERATOR
        # Beside the state that the engine bounds, a seed holds some four forecasts of its issues.
        # At 16 bytes a cell, those may take 16 times `stack_bytes`.
        cells = (
            setup.folds[0].capacity * layout.horizon * len(layout.stations) * len(layout.targets)
        )
        max_trainees = min(each * jax.device_count(), placement.stack_bytes // cells)
    size = max(max_trainees // len(setup.seeds), 1)
    by_shape: dict[str, list[int]] = {}
    for trial in trials:
        by_shape.setdefault(repr(setup.static_settings(trial)), []).append(trial)
    return [
        tuple(part.tolist())
        for alike in by_shape.values()
        for part in np.array_split(alike, ceil_div(len(alike), size))
    ]


def _try_stack(setup: _SweepSetup, trials: _Stack, tell: curve_log.Listener) -> list[_Outcome]:
    """A stack that fails, for want of memory or through one trial, is tried again in halves."""
    try:
        return list(_errors(setup, trials, tell))
    except Exception as error:
        if hosts.count() > 1 and not isinstance(error, InputError):
            raise  # The other processes may not have failed, and would fall out of step.
        failure = str(error) if isinstance(error, InputError) else repr(error)
    if len(trials) == 1:
        return [failure]
    half = len(trials) // 2
    return _try_stack(setup, trials[:half], tell) + _try_stack(setup, trials[half:], tell)


def _errors(
    setup: _SweepSetup, trials: _Stack, tell: curve_log.Listener
) -> Float[np.ndarray, "trial seed target"]:
    static_settings = setup.static_settings(trials[0])
    seeds = setup.seeds * len(trials)
    varied = {
        field: tuple(setup.trials[trial][field] for trial in trials for _ in setup.seeds)
        for field in setup.trials[0]
        if field not in static_settings
    }
    config = setup.config(static_settings)
    sums = np.zeros((len(seeds), len(setup.data.layout.targets)))

    def trial_of(curve: Curve) -> int:
        return next(n for n in trials if curve.varied.items() <= setup.trials[n].items())

    for number, fold in enumerate(setup.folds, 1):
        truth = setup.truth_data.scored_truth(fold.test)
        with curve_log.recorded(tell, setup.model, number, trial_of):
            forecasts = fitting.stacked_forecasts(
                setup.model, config, setup.data, fold, seeds, varied
            )
        for total, forecast in zip(sums, forecasts, strict=True):
            misses = np.where(np.isnan(truth), 0, np.abs(forecast - truth, dtype=float))
            total += (misses**setup.power).sum((0, 1, 2))
    means = sums / np.maximum((~np.isnan(setup.truth)).sum((0, 1, 2)), 1)
    return means.reshape(len(trials), len(setup.seeds), -1) ** (1 / setup.power)


def _by_seed(setup: _SweepSetup, outcomes: dict[int, _Outcome], metric: str) -> pd.DataFrame:
    """The score and each target's error, of every trial's seeds that did not diverge."""
    targets = setup.data.layout.targets
    truth = np.ma.masked_invalid(setup.truth.reshape(-1, len(targets)))
    scale = np.ma.masked_equal(truth.std(0), 0).filled(np.nan)
    rows = []
    for trial, found in sorted(outcomes.items()):
        for seed, errors in () if isinstance(found, str) else zip(setup.seeds, found, strict=True):
            if np.isfinite(errors).all():
                score = np.nanmean(errors / scale) if np.isfinite(scale).any() else errors.mean()
                rows.append((trial, seed, score, *errors))
    names = (f"{target}_{metric}" for target in targets)
    return pd.DataFrame(rows, columns=["trial", "seed", "score", *names])


def _ranked(
    setup: _SweepSetup, outcomes: dict[int, _Outcome], by_seed: pd.DataFrame
) -> pd.DataFrame:
    """A trial that lost a seed ranks below those that lost none."""
    rows: list[dict[str, Any]] = []
    for trial, trial_settings in enumerate(setup.trials):
        row = {"trial": trial} | {
            field: json.dumps(value) if isinstance(value, tuple) else value
            for field, value in trial_settings.items()
        }
        found = outcomes[trial]
        failure = found if isinstance(found, str) else ""
        errors = by_seed[by_seed["trial"] == trial].drop(columns=["trial", "seed"])
        if len(errors):
            row |= {"score": errors["score"].mean(), "score_std": errors["score"].std(ddof=0)}
            row |= errors.drop(columns="score").mean().to_dict()
        else:
            failure = failure or "It diverged with every seed."
        settings = json.dumps(setup.settings | trial_settings)
        rows.append(row | {"seeds": len(errors), "failure": failure, "settings": settings})
    rows.sort(key=lambda row: (-row["seeds"], row.get("score", 0)))
    if not rows[0]["seeds"]:
        raise InputError(f"Every trial failed. The first: {rows[0]['failure']}")
    for row in rows:
        if row["failure"]:
            warn(f"Trial {row['trial']}, {row['settings']}, failed: {row['failure']}")
    return pd.DataFrame(rows)
