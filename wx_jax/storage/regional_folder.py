"""The folder of a model that was trained by regions.

Its `model.json` lists them. Each has an ordinary model folder under `regions/`.
"""

import dataclasses
import json
import pathlib
from typing import Any

import pandas as pd

from wx_jax.data.base.regions import Region
from wx_jax.errors import InputError
from wx_jax.io import atomic
from wx_jax.models import registry
from wx_jax.storage import curve_log, model_folder
from wx_jax.storage.by_region import ByRegion
from wx_jax.storage.fitted import Fitted
from wx_jax.task import Task

REGIONS = "regions"  # The key in `model.json`, and the folder.


def write(
    folder: pathlib.Path,
    task: Task,
    model: ByRegion,
    stated_units: dict[str, str],
    curves: pd.DataFrame,
) -> None:
    """As `model_folder.write`. It holds one region at a time."""
    record = model_folder.described(task, model, stated_units)
    record |= {"stations_per_region": model.stations_per_region, REGIONS: []}
    with atomic.new_folder(folder, "model") as draft:
        for number, region in model.regions.items():
            its_folder = draft / REGIONS / str(number)
            model_folder.write(
                its_folder, task, model.load(number), stated_units, curve_log.empty()
            )
            sha256 = model_folder.record_of(its_folder)["sha256"]
            record[REGIONS].append(region._asdict() | {"sha256": sha256})
        record["sha256"] = model_folder.checksum(record, arrays={})
        curve_log.write(curves, draft)
        (draft / "model.json").write_text(json.dumps(record, indent=1), encoding="utf-8")


def read(folder: pathlib.Path, record: dict[str, Any]) -> tuple[Task, ByRegion, dict[str, str]]:
    """As `model_folder.read`. A region's weights are read whenever they are needed."""
    with model_folder.checked(folder, record, arrays={}):
        name, listed = record["model"], dict(enumerate(record[REGIONS], 1))
        model = ByRegion(
            name=name,
            config=registry.configs([name], record["config"])[name],
            layout=model_folder.layout_of(record),
            seeds=tuple(record["seeds"]),
            stations_per_region=record["stations_per_region"],
            regions={
                n: Region(tuple(one["own"]), tuple(one["margin"])) for n, one in listed.items()
            },
            load=_Stored(folder.resolve(), {n: one["sha256"] for n, one in listed.items()}),
        )
        return model_folder.task_of(record), model, dict(record["stated_units"])


@dataclasses.dataclass(frozen=True)
class _Stored:
    folder: pathlib.Path
    sha256: dict[int, str]  # So that no forecast mixes the regions of two trainings.

    def __call__(self, number: int) -> Fitted:
        its_folder = self.folder / REGIONS / str(number)
        record = model_folder.record_of(its_folder) if its_folder.is_dir() else {}
        if record.get("sha256") != self.sha256[number]:
            raise InputError(
                f"{self.folder} no longer has region {number} as it was trained. If it was trained "
                "again meanwhile, load it again. Otherwise restore it."
            )
        _, fitted, _ = model_folder.read(its_folder, record)
        return fitted
