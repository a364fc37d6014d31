"""The model folder: `model.json`, Orbax `weights/` and `curves.csv`, with no pickle."""

import contextlib
import dataclasses
import hashlib
import json
import pathlib
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

import wx_jax
from wx_jax.adaptation.window import Adaptation
from wx_jax.data.base.layout import Layout, Sites
from wx_jax.data.base.rules import NwpSource, Rule
from wx_jax.data.panel.preparation import Preparation
from wx_jax.data.panel.scaling import Scale, Scaling
from wx_jax.distributions import calibration
from wx_jax.distributions.limits import Basis
from wx_jax.distributions.nights import Nights
from wx_jax.errors import InputError, newer_format
from wx_jax.io import atomic
from wx_jax.models import registry
from wx_jax.models.contract import Weights
from wx_jax.monitoring.summary import InputSummary
from wx_jax.runtime import hosts
from wx_jax.storage import array_store, curve_log, migrations
from wx_jax.storage.by_region import ByRegion
from wx_jax.storage.fitted import Fitted
from wx_jax.task import DefaultDelay, Task

# Version 1 has no `rules` or `sources` in its layout, so all of its variables are averaged.
# Versions 1 and 2 have nothing of `_daily_use`.
# What versions 4 and 5 added, older ones get from `migrations`.
# From version 5 on, a model may be of regions: see `regional_folder`.
FORMAT_VERSION = 5

_Model = TypeVar("_Model")
_MAX_READS = 10
_REPLACING_SECONDS = 0.1  # A mount point's entries are replaced one by one, within this time.


def write(
    folder: pathlib.Path,
    task: Task,
    fitted: Fitted,
    stated_units: dict[str, str],
    curves: pd.DataFrame,
) -> None:
    """Writes a model folder atomically.

    Args:
        folder: Where.
        task: What the model forecasts.
        fitted: The trained model.
        stated_units: The units and zones that hints gave in training, by column.
        curves: Its learning curves.
    """
    if not hosts.is_primary():
        return
    arrays = jax.tree.map(
        np.asarray,
        {
            **fitted.weights._asdict(),
            "untrained": fitted.untrained,
            "residuals": fitted.calibration.residuals,
            "limits": fitted.calibration.limits,
            **_daily_use(fitted),
        },
    )
    record = {
        **described(task, fitted, stated_units),
        "adaptation": fitted.adaptation._asdict(),
        "scaling": {
            source: {name: figure.tolist() for name, figure in scale._asdict().items()}
            for source, scale in fitted.scaling._asdict().items()
        },
        "calibration": {
            "levels": calibration.LEVELS.tolist(),
            "quantiles": fitted.calibration.quantiles.tolist(),
            "station_factor": fitted.calibration.station_factor.tolist(),
            "arc_ranks": fitted.calibration.arc_ranks.tolist(),
        },
    }
    record["sha256"] = checksum(record, arrays)
    with atomic.new_folder(folder, "model") as draft:
        array_store.write(draft / "weights", arrays)
        curve_log.write(curves, draft)
        (draft / "model.json").write_text(json.dumps(record, indent=1), encoding="utf-8")


def described(task: Task, model: Fitted | ByRegion, stated_units: dict[str, str]) -> dict[str, Any]:
    """Returns what every `model.json` begins with."""
    return {
        "format_version": FORMAT_VERSION,
        "wx_jax": wx_jax.__version__,
        "model": model.name,
        "task": dataclasses.asdict(task),
        "nwp_delay_is_default": isinstance(task.nwp_delay, DefaultDelay),
        "config": registry.settings_of(model.config),
        "seeds": model.seeds,
        "stated_units": stated_units,
        "layout": dataclasses.asdict(model.layout),
    }


def steadily(read: Callable[[pathlib.Path], _Model], folder: pathlib.Path) -> _Model:
    """Returns `read(folder)`. If `train` replaces it meanwhile, that is the old or the new."""
    for _ in range(_MAX_READS - 1):
        before = _identity(folder)
        try:
            return read(folder)
        except InputError:
            time.sleep(_REPLACING_SECONDS)
            if _identity(folder) == before:
                raise
    return read(folder)


def _identity(folder: pathlib.Path) -> list[tuple[int, int]]:
    """It differs once the folder, or an entry of it, has been replaced."""
    found = []
    for path in (folder, folder / "model.json", folder / "weights"):
        with contextlib.suppress(OSError):
            status = path.stat()
            found.append((status.st_ino, status.st_ctime_ns))
    return found


def record_of(folder: pathlib.Path) -> dict[str, Any]:
    """Returns a folder's `model.json`, or raises InputError."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such model folder. wx-jax train --out={folder} makes one.")
    try:
        record = json.loads((folder / "model.json").read_text(encoding="utf-8"))
        newer = record["format_version"] > FORMAT_VERSION
    except FileNotFoundError:
        raise _damaged(folder, "it has no model.json") from None
    except OSError as error:
        raise InputError(f"{folder / 'model.json'} cannot be read: {error.strerror}.") from None
    except (ValueError, KeyError, TypeError):
        raise _damaged(folder, "model.json is cut short or garbled") from None
    if newer:
        raise newer_format(folder, record["format_version"], FORMAT_VERSION)
    return record


def read(folder: pathlib.Path, record: dict[str, Any]) -> tuple[Task, Fitted, dict[str, str]]:
    """Returns the task, the model and the stated units in `folder`, given its `record_of`."""
    arrays = array_store.read(folder / "weights")
    if arrays is None:
        raise _damaged(folder, "the weights are missing or unreadable")
    with checked(folder, record, arrays):
        fitted = _fitted(record, arrays)
        if record["format_version"] < 4:
            fitted = migrations.to_format_4(fitted)
        if record["format_version"] < 5:
            fitted = migrations.to_format_5(fitted)
        return task_of(record), fitted, dict(record["stated_units"])


@contextlib.contextmanager
def checked(folder: pathlib.Path, record: dict[str, Any], arrays: dict[str, Any]) -> Iterator[None]:
    """Raises InputError if a folder's contents are not as written, or the block cannot use them."""
    contents = {key: value for key, value in record.items() if key != "sha256"}
    if record.get("sha256") != checksum(contents, arrays):
        raise _damaged(folder, "its contents do not match their checksum")
    try:
        yield
    except InputError as error:
        raise InputError(f"{folder}: {error}") from None
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise _damaged(folder, f"model.json does not describe a model ({error!r})") from None


def task_of(record: dict[str, Any]) -> Task:
    """A model that does not say whether its delay is the default took any `6h` for that."""
    task = Task(**record["task"])
    if record.get("nwp_delay_is_default", task.nwp_delay == "6h"):
        return dataclasses.replace(task, nwp_delay=None)
    return task


def layout_of(record: dict[str, Any]) -> Layout:
    layout = _with_tuples(record["layout"])
    layout["origin"] = layout["origin"] and Sites(**_with_tuples(layout["origin"]))
    layout["rules"] = _rules(layout.get("rules", ()))
    layout["sources"] = tuple(
        NwpSource(**source | {"rules": _rules(source["rules"])})
        for source in layout.get("sources", ())
    )
    return Layout(**layout)


def _fitted(record: dict[str, Any], arrays: dict[str, Any]) -> Fitted:
    name = record["model"]
    scales = {
        source: Scale(**{key: np.array(figure, np.float32) for key, figure in scale.items()})
        for source, scale in record["scaling"].items()
    }
    fitted = Fitted(
        model_id=registry.ModelId(name),
        config=registry.configs([name], record["config"])[name],
        layout=layout_of(record),
        scaling=Scaling(**scales),
        weights=Weights(arrays["common"], arrays["by_seed"]),
        seeds=tuple(record["seeds"]),
        untrained=arrays["untrained"],
        calibration=calibration.Calibration(
            station_factor=np.array(record["calibration"]["station_factor"], np.float32),
            quantiles=np.array(record["calibration"]["quantiles"], np.float32),
            residuals=arrays["residuals"],
            arc_ranks=np.array(record["calibration"]["arc_ranks"], np.float32),
            limits=arrays["limits"],
            issue_times=arrays.get("issue_times"),
        ),
    )
    adaptation = Adaptation(**record.get("adaptation", {}))
    return dataclasses.replace(_with_daily_use(fitted, arrays), adaptation=adaptation)


def _daily_use(fitted: Fitted) -> dict[str, Any]:
    """The arrays for forecasts without observations or at new stations, and for the checks."""
    found = {
        "issue_times": fitted.calibration.issue_times,
        "widening": fitted.widening,
        "without_obs": fitted.without_obs and _present(fitted.without_obs._asdict()),
        "squared_errors": fitted.squared_errors or None,
        "inputs": fitted.inputs and _present(fitted.inputs._asdict()),
        "limit_basis": fitted.limit_basis and fitted.limit_basis._asdict(),
        "nights": fitted.nights and fitted.nights._asdict(),
        "preparation": fitted.preparation and fitted.preparation._asdict(),
    }
    part = fitted.at_new_stations
    if part:
        scales = {source: scale._asdict() for source, scale in part.scaling._asdict().items()}
        found["at_new_stations"] = {
            "scaling": scales,
            "calibration": _present(part.calibration._asdict()),
            **part.weights._asdict(),
        }
    return _present(found)


def _present(arrays: dict[str, Any]) -> dict[str, Any]:
    return {name: array for name, array in arrays.items() if array is not None}


def _with_daily_use(fitted: Fitted, arrays: dict[str, Any]) -> Fitted:
    without_obs, inputs = arrays.get("without_obs"), arrays.get("inputs")
    basis, nights = arrays.get("limit_basis"), arrays.get("nights")
    preparation = arrays.get("preparation")
    fitted = dataclasses.replace(
        fitted,
        limit_basis=Basis(**basis) if basis else None,
        nights=Nights(**nights) if nights else None,
        preparation=Preparation(**preparation) if preparation else None,
    )
    part = arrays.get("at_new_stations")
    if part:
        scales = {source: Scale(**scale) for source, scale in part["scaling"].items()}
        part = dataclasses.replace(
            fitted,
            model_id=registry.ModelId(fitted.name, at_new_stations=True),
            scaling=Scaling(**scales),
            weights=Weights(part["common"], part["by_seed"]),
            seeds=fitted.seeds if part["by_seed"] else (),
            calibration=calibration.Calibration(**part["calibration"]),
        )
    return dataclasses.replace(
        fitted,
        widening=arrays.get("widening"),
        without_obs=calibration.Calibration(**without_obs) if without_obs else None,
        squared_errors=arrays.get("squared_errors", {}),
        at_new_stations=part,
        inputs=InputSummary(**inputs) if inputs else None,
    )


def _rules(records: Iterable[dict[str, Any]]) -> tuple[Rule, ...]:
    return tuple(Rule(**_with_tuples(record)) for record in records)


def _with_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(v) if isinstance(v, list) else v for name, v in fields.items()}


def checksum(record: dict[str, Any], arrays: dict[str, Any]) -> str:
    """Returns the SHA-256 of a `model.json` without its own, and of the weights."""
    digest = hashlib.sha256(json.dumps(record, sort_keys=True).encode())
    for path, array in jax.tree.leaves_with_path(arrays):
        digest.update(f"{'/'.join(str(part.key) for part in path)}{np.shape(array)}".encode())
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()


def _damaged(folder: pathlib.Path, cause: str) -> InputError:
    where = "" if atomic.is_replaceable(folder, "model") else " into another folder"
    return InputError(
        f"{folder} is damaged or is no model folder: {cause}. Restore it, or train again{where}."
    )
