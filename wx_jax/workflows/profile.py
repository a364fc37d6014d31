"""The profile of one model: a cold fit, a steady one, a forecast and a trace."""

import json
import os
import pathlib
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import pandas as pd

from wx_jax.data import alignment
from wx_jax.data.canonical import NwpData, TableOrDataset
from wx_jax.data.panel import windows
from wx_jax.errors import DataWarning, InputError
from wx_jax.io import atomic, writers
from wx_jax.models import registry
from wx_jax.pipeline import fitting, predicting
from wx_jax.profiling import hardware, trace
from wx_jax.profiling.timer import Timer
from wx_jax.storage import provenance, resume
from wx_jax.storage.fitted import Fitted
from wx_jax.task import Task
from wx_jax.training import callbacks
from wx_jax.verify import splits

FORMAT_VERSION = 1


class Profile(NamedTuple):
    figures: dict[str, Any]
    parts: pd.DataFrame  # Of the steady fit.
    operations: pd.DataFrame  # Of the trace.


def profile(
    model: str,
    task: Task,
    obs: TableOrDataset,
    nwp: NwpData | None = None,
    *,
    out: str | os.PathLike[str],
    seeds: int | Sequence[int] = 1,
    settings: registry.Settings | None = None,
    epochs: int = 10,
) -> Profile:
    """Times a model's compiling and training, counts its arithmetic, and writes a trace.

    It returns the `figures`, `parts` and `operations` that it writes.

    Example:
        wx.profile("persistence", task, obs, out="profile").parts

    Args:
        model: The model's name.
        task: What to forecast.
        obs: Observations, as a `(time, station)` dataset or a long table.
        nwp: NWP, if there is one.
        out: The folder to write.
        seeds: How many seeds to train, or the seeds themselves.
        settings: Config fields to override.
        epochs: Every stage of training stops after this many.
    """
    if epochs < 1:
        raise InputError(f"epochs={epochs} must be 1 or more.")
    folder = pathlib.Path(out)
    atomic.check_folder(folder, "profile")
    config, values = registry.configs([model], settings)[model], fitting.seed_values(seeds)
    data = alignment.for_training(task, obs, nwp if registry.reads_nwp(model) else None)
    split = splits.hold_out(data, windows.issue_rows(data))
    fitting.check(model, config, data, split)

    def fit() -> Fitted:
        return fitting.fit(model, config, data, split, values)

    def forecast() -> None:
        predicting.predict(fitted, data, split.validation[-1:])

    cold, steady, issued = Timer(epochs), Timer(epochs, samples_host=True), Timer()
    cold.measure(fit)
    fitted = steady.measure(fit)
    forecast()
    issued.measure(forecast)
    memory, peak, parts = hardware.peak_memory_gb(), hardware.peak_gflops(), steady.table()
    parts["gflop_per_second"] = parts["product_gflop"] / parts["seconds"]
    parts["share_of_peak"] = parts["gflop_per_second"] / peak
    totals, training = parts.sum(numeric_only=True), parts["seconds"][parts["members"] > 0].sum()
    figures = {
        "first_fit_seconds": cold.seconds,
        "compile_seconds": cold.compile_seconds,
        "compilations": cold.compilations,
        "steady_fit_seconds": steady.seconds,
        "recompilations": steady.compilations + issued.compilations,
        "forecast_seconds": issued.seconds,
        "members_per_second": totals["members"] / training if training else 0,
        "samples_per_second": totals["samples"] / training if training else 0,
        "product_gflop": totals["product_gflop"],
        "other_gflop": totals["other_gflop"],
        "gflop_per_second": totals["product_gflop"] / steady.seconds,
        "peak_gflop_per_second": peak,
        "peak_memory_gb": memory,
    }
    asked = {"seeds": values, "epochs": epochs}
    described = provenance.describe(
        FORMAT_VERSION, task, {model: config}, provenance.digest(data), (obs, nwp), **asked
    )
    first_calls = trace.FirstCalls()
    with callbacks.installed(first_calls), warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # Such as that one epoch gained nothing.
        fit()
    with atomic.new_folder(folder, "profile") as draft:
        operations = trace.write(first_calls, draft / "trace")
        writers.write_csv(operations, draft / "operations.csv")
        writers.write_csv(parts, draft / "parts.csv")
        (draft / "profile.json").write_text(json.dumps(figures, indent=1), encoding="utf-8")
        resume.write_run(draft, described)
    return Profile(figures, parts, operations)
