"""The contents of `run.json`: what a run was asked, on which data, and with what."""

import contextlib
import dataclasses
import hashlib
import importlib.metadata
import json
import pathlib
import platform
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

import wx_jax
from wx_jax.data.panel.aligned import Aligned
from wx_jax.io import readers
from wx_jax.models import registry
from wx_jax.task import Task
from wx_jax.verify.splits import Protocol, Span

_LIBRARIES = ("jax", "jaxlib", "flax", "optax", "numpy", "pandas", "xarray")
_ROWS_AT_ONCE = 256


def describe(
    format_version: int,
    task: Task,
    configs: Mapping[str, Any],
    data_sha256: str,
    sources: Iterable[object],
    **asked: object,
) -> dict[str, Any]:
    """Describes a run.

    Args:
        format_version: That of the folder which the run writes.
        task: What it forecasts.
        configs: Each model's config.
        data_sha256: A checksum of its data, such as `digest` gives.
        sources: The datasets as they were read, which name their files.
        **asked: Its further settings.

    Returns:
        The contents of `run.json`.
    """
    read = (dataset.encoding for dataset in datasets(sources))
    files = [pathlib.Path(path) for encoding in read for path in encoding.get("files", ())]
    run = {
        "format_version": format_version,
        "task": dataclasses.asdict(task),
        "models": {name: registry.settings_of(config) for name, config in configs.items()},
        **asked,
        "code_sha256": _code_digest(configs),
        "data_sha256": data_sha256,
        "input_sha256": {str(path): readers.checksum(path) for path in files if path.exists()},
        "versions": {"wx_jax": wx_jax.__version__, "python": platform.python_version()}
        | {name: importlib.metadata.version(name) for name in _LIBRARIES},
        "devices": [f"{device.device_kind}:{device.id}" for device in jax.local_devices()],
    }
    return json.loads(json.dumps(run, default=lambda array: array.tolist()))


def datasets(inputs: Iterable[object]) -> list[xr.Dataset]:
    """Returns the xarray datasets among a run's inputs, and among the sources of its NWP."""
    given = (one.values() if isinstance(one, dict) else [one] for one in inputs)
    return [one for group in given for one in group if isinstance(one, xr.Dataset)]


def stated_units(obs: object, nwp: object) -> dict[str, str]:
    """Returns the units, zones and stamps that hints gave, if the data was read from files."""
    given = [("observations", obs), *(("NWP", data) for data in datasets([nwp]))]
    return {
        f"{header} of the {source}": unit
        for source, data in given
        if isinstance(data, xr.Dataset)
        for header, unit in data.encoding.get("stated", {}).items()
    }


def folds(protocol: Protocol) -> list[dict[str, str]]:
    """Returns each fold's spans as text, for `run.json`."""
    return [
        {k: str(span) for k, span in fold._asdict().items() if isinstance(span, Span)}
        for fold in protocol.folds
    ]


def _code_digest(names: Iterable[str]) -> str:
    """Of the version, and of the files that define the user's own models."""
    sha256 = hashlib.sha256(wx_jax.__version__.encode())
    for file in (file for name in names for file in registry.source_files(name)):
        with contextlib.suppress(OSError):  # Such as a notebook's cell.
            sha256.update(pathlib.Path(file).read_bytes())
    return sha256.hexdigest()


def digest(data: Aligned) -> str:
    """Returns a checksum of aligned data."""
    sha256 = hashlib.sha256(repr(data.layout).encode())
    for array in (data.times, data.obs, *jax.tree.leaves((data.runs, data.capacity))):
        for first in range(0, len(array), _ROWS_AT_ONCE):
            rows = array[first : first + _ROWS_AT_ONCE]
            sha256.update(np.where(rows == rows, rows, np.inf).tobytes())  # NaN has many forms.
    return sha256.hexdigest()
