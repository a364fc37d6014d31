"""One NWP source: its name in messages, its delay, and how far it is read."""

import re
from collections.abc import Mapping

import numpy as np
import xarray as xr
from jaxtyping import Bool, Int

from wx_jax.data.base import runs
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.rules import NwpSource
from wx_jax.durations import DAY, HOUR
from wx_jax.meteo import column_names, wind
from wx_jax.meteo.variables import DIRECTION, PUBLICATION_DELAY
from wx_jax.task import Task, delay_of

Sources = Mapping[str, xr.Dataset]  # Canonical NWP by the source's name.

_DIRECTION_WORD = re.compile(r"(?i)direction|bearing|azimuth|w?dir|wd")


def called(source: str) -> str:
    """Returns a source's name for a message."""
    return f"the NWP source {source}" if source else "the NWP"


def delay(task: Task, source: str, nwp: xr.Dataset) -> int:
    """Returns a source's delay in seconds: the task's, or else the longest that its data has."""
    hours = nwp[PUBLICATION_DELAY].max().item() if PUBLICATION_DELAY in nwp else np.nan
    recorded = round(hours * HOUR) if hours >= 0 else None
    return delay_of(task, source, recorded)


def next_run(newest: int, recent: Int[np.ndarray, " run"]) -> int:
    """Returns when the run after `newest` is due, by the longest wait between `recent` ones."""
    return int(newest + max(np.diff(recent), default=DAY))


def runs_with_values(nwp: xr.Dataset) -> Bool[np.ndarray, " run"]:
    """Marks the runs of one source that are not all empty."""
    found = np.zeros(nwp.sizes["run_time"], bool)
    for array in nwp.drop_vars(PUBLICATION_DELAY, errors="ignore").values():
        found |= array.notnull().any(array.dims[1:]).values
    return found


def last_lead(source: NwpSource, nwp: xr.Dataset, layout: Layout) -> Int[np.ndarray, " 1"]:
    """Returns the `SourceRuns.last_lead` of `nwp`, which is given for a model's `source`."""
    if layout.before_format_4 or (source.has_run_times and "run_time" in nwp.dims):
        return runs.ANY_LEAD
    return np.array([layout.horizon], np.int32)


def with_direction_vectors(nwp: xr.Dataset) -> xr.Dataset:
    """Each further direction, such as that at hub height, as the u and v of a unit wind."""
    vectors: dict[str, tuple[object, np.ndarray]] = {}
    for name in nwp:
        if name != DIRECTION and column_names.is_direction(name):
            angles = nwp[name].values
            u, v = wind.components(np.ones_like(angles), angles)
            stem = _DIRECTION_WORD.sub("unit", str(name))
            vectors[f"{stem} east"] = (nwp[name].dims, u)
            vectors[f"{stem} north"] = (nwp[name].dims, v)
    return nwp.assign(
        {name: array for name, array in vectors.items() if not column_names.is_direction(name)}
    )
