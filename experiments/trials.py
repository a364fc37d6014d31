"""What the papers' scripts share: single fits, run one per core and kept, so that a run resumes."""

import concurrent.futures
import dataclasses
import hashlib
import importlib.metadata
import json
import multiprocessing
import os
import pathlib
import threading
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from absl import flags
from jaxtyping import Float, Int

import wx_jax as wx
from experiments import results_file, rows
from wx_jax.data import alignment
from wx_jax.data.panel import windows
from wx_jax.io import atomic
from wx_jax.models import registry
from wx_jax.pipeline import fitting, predicting
from wx_jax.runtime import environment
from wx_jax.verify import splits

DATA_DIR = flags.DEFINE_string("data_dir", None, "The folder that holds the data sets.")
QUICK = flags.DEFINE_boolean("quick", False, "One seed and a few steps, to see that it runs.")
ROWS = flags.DEFINE_enum("rows", "test", rows.CHOICES, "Which rows are scored.")
_SEEDS = flags.DEFINE_integer("seeds", None, "How many seeds. Default: the table's own.")
_WORK = flags.DEFINE_string("work", "out/trials", "Finished fits. Empty it after a code change.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")

_FEW_STEPS = {"max_epochs": 1, "epoch_steps": 2, "kriging_steps": 2}


@dataclasses.dataclass(frozen=True)
class Trial:
    """A model on a data set, or on `name:protocol`. `task` and `stations` change the set's own."""

    model: str
    dataset: str
    seeds: int
    settings: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    last_folds: int = 1
    task: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    stations: tuple[str, ...] = ()


class Outcome(NamedTuple):
    """All folds' scored issues, one after another."""

    forecast: Float[np.ndarray, "seed issue lead station target"]
    spread: Float[np.ndarray, "seed issue lead station target"]  # A Gaussian model's deviation.
    truth: Float[np.ndarray, "issue lead station target"]
    nwp: Float[np.ndarray, "issue lead station target"]
    fold: Int[np.ndarray, " issue"]
    targets: tuple[str, ...]
    seconds: float  # Of one fit on one core, on average.


class _Job(NamedTuple):
    model: str
    dataset: str
    settings: Mapping[str, Any]
    task: Mapping[str, Any]
    stations: tuple[str, ...]
    rows: str
    fold: int  # Counted back from the last, which is -1.
    seed: int

    @property
    def file(self) -> str:
        digest = hashlib.sha256(json.dumps([self, wx.__version__]).encode()).hexdigest()
        return f"{self.model}-{self.dataset.replace(':', '-')}-{digest[:16]}.npz"


def run(trials: Sequence[Trial]) -> list[Outcome]:
    """Fits what the work folder lacks, in the order given."""
    work, jobs = pathlib.Path(_WORK.value), [_jobs(trial) for trial in trials]
    every = {job.file: job for trial in jobs for fold in trial for job in fold}
    context = multiprocessing.get_context("spawn")
    pool = concurrent.futures.ProcessPoolExecutor(
        environment.cores(), context, _take_core, (context.Value("i", 0),)
    )
    try:
        left = [job for file, job in every.items() if not (work / file).exists()]
        for future in [pool.submit(_fit, job, DATA_DIR.value, work) for job in left]:
            future.result()
    finally:
        pool.shutdown(cancel_futures=True)
    return [_outcome(trial, work) for trial in jobs]


def publish(table: pd.DataFrame, *key: str) -> None:
    """Prints the table, and writes it with its versions. With a `key`, other rows are kept."""
    print(table.round(4).to_string(index=False, na_rep=""))
    if _OUT.value:
        versions = (f"{name} {importlib.metadata.version(name)}" for name in ("wx_jax", "jax"))
        table = table.round(4).assign(rows=ROWS.value, versions=", ".join(versions))
        results_file.update(table, pathlib.Path(_OUT.value), *key)


def _jobs(trial: Trial) -> list[list[_Job]]:
    """By fold and seed."""
    settings = registry.settings_of(registry.configs([trial.model], trial.settings)[trial.model])
    seeds, folds = _SEEDS.value or trial.seeds, trial.last_folds
    if QUICK.value:
        seeds, folds = 1, 1
        settings |= {name: value for name, value in _FEW_STEPS.items() if name in settings}
    if ROWS.value == "validation":
        folds = min(folds, len(rows.VALIDATION_BLOCKS[trial.dataset.partition(":")[0]]))
    given = trial.model, trial.dataset, settings, trial.task, trial.stations, ROWS.value
    return [[_Job(*given, fold, seed) for seed in range(seeds)] for fold in range(-folds, 0)]


def _take_core(taken: Any) -> None:
    def leave_with_the_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    threading.Thread(target=leave_with_the_parent, daemon=True).start()
    if hasattr(os, "sched_setaffinity"):
        with taken.get_lock():
            os.sched_setaffinity(0, {sorted(os.sched_getaffinity(0))[taken.value]})
            taken.value += 1
    wx.configure(cpu_devices=1)
    warnings.simplefilter("ignore", wx.DataWarning)


def _fit(job: _Job, data_dir: str | None, work: pathlib.Path) -> None:
    if (work / job.file).exists():  # Another run has made it meanwhile.
        return
    given = rows.load(job.dataset, data_dir, job.rows)
    task = dataclasses.replace(given.task, **job.task)
    obs = given.obs.sel(station=list(job.stations)) if job.stations else given.obs
    data = alignment.for_training(task, obs, given.nwp)
    fold = given.protocol.folds[job.fold]
    split = splits.split(data, windows.issue_rows(data), fold)
    config, began = registry.configs([job.model], job.settings)[job.model], time.perf_counter()
    fitted = fitting.fit(job.model, config, data, split, (job.seed,))
    seconds = time.perf_counter() - began
    forecast = predicting.predict(fitted, data, split.test).distribution.location_scale
    with atomic.new_file(work / job.file) as draft:
        np.savez(
            draft,
            allow_pickle=False,
            forecast=forecast.mean,
            spread=forecast.spread,
            truth=data.comparable_truth(split.test),
            nwp=data.nwp_forecast(split.test),
            targets=data.layout.targets,
            seconds=seconds,
        )


def _outcome(jobs: list[list[_Job]], work: pathlib.Path) -> Outcome:
    fits = [[dict(np.load(work / job.file)) for job in fold] for fold in jobs]
    return Outcome(
        forecast=np.concatenate([[fit["forecast"] for fit in fold] for fold in fits], 1),
        spread=np.concatenate([[fit["spread"] for fit in fold] for fold in fits], 1),
        truth=np.concatenate([fold[0]["truth"] for fold in fits]),
        nwp=np.concatenate([fold[0]["nwp"] for fold in fits]),
        fold=np.repeat(np.arange(len(fits)), [len(fold[0]["truth"]) for fold in fits]),
        targets=tuple(fits[0][0]["targets"].tolist()),
        seconds=float(np.mean([fit["seconds"] for fold in fits for fit in fold])),
    )
