"""The sweep folder: its tables, `best.flags`, the report and `run.json`."""

import dataclasses
import json
import pathlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from wx_jax.io import atomic, writers
from wx_jax.report.page import document, sweep
from wx_jax.report.page.display import Display
from wx_jax.runtime import hosts
from wx_jax.storage import curve_log, resume
from wx_jax.task import DefaultDelay, Task

FORMAT_VERSION = 1


class Tables(NamedTuple):
    trials: pd.DataFrame  # The best first.
    by_seed: pd.DataFrame
    curves: pd.DataFrame


def write(
    folder: pathlib.Path, tables: Tables, model: str, task: Task, run: Mapping[str, Any]
) -> None:
    """Writes a sweep folder atomically.

    Args:
        folder: Where.
        tables: What the sweep found.
        model: The model's name.
        task: The task, whose flags go into `best.flags`.
        run: The run's description.
    """
    if not hosts.is_primary():
        return
    flags = [f"--model={model}", *_task_flags(task), f"--seeds={len(run['seeds'])}"]
    for field, value in json.loads(tables.trials["settings"].iloc[0]).items():
        written = value if isinstance(value, str) else json.dumps(value)
        flags.append(f"--set={model}.{field}={written}")
    with atomic.new_folder(folder, "sweep") as draft:
        writers.write_csv(tables.trials, draft / "trials.csv")
        writers.write_csv(tables.by_seed, draft / "by_seed.csv")
        curve_log.write(tables.curves, draft)
        page = sweep.gather(tables.trials, tables.curves)
        document.write(draft / "report.html", f"Sweep of {model}", Display(), sweep=page)
        (draft / "best.flags").write_text("\n".join([*flags, ""]), encoding="utf-8")
        resume.write_run(draft, run)


def _task_flags(task: Task) -> list[str]:
    flags = []
    for field in dataclasses.fields(task):
        value = getattr(task, field.name)
        is_stated_delay = field.name == "nwp_delay" and not isinstance(value, DefaultDelay)
        if is_stated_delay or value != getattr(Task(), field.name):
            if isinstance(value, dict):
                value = tuple(f"{name}:{method}" for name, method in value.items())
            text = ",".join(map(str, value)) if isinstance(value, tuple) else value
            flags.append(f"--{field.name}={text}")
    return flags
