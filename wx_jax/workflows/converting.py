"""Writes observations or NWP in the canonical form, at once or some stations at a time."""

import logging
import pathlib
import tempfile

import numpy as np
import xarray as xr

from wx_jax.data import capacity, regular
from wx_jax.errors import held_back, warn
from wx_jax.io import readers, writers
from wx_jax.regions import jobs
from wx_jax.regions.supply import Loaded, Supply
from wx_jax.task import Task

_log = logging.getLogger(__name__)


def at_once(loaded: Loaded, task: Task, out: pathlib.Path) -> xr.Dataset:
    """Writes the NWP, or else the observations, after quality control and on the task's step."""
    data = _converted(loaded, task)
    writers.write_data(data, out)
    return data


def in_parts(supply: Supply, task: Task, count: int, out: pathlib.Path) -> xr.Dataset:
    """As `at_once`, but it holds only a part of the stations at a time.

    Args:
        supply: The data.
        task: Has the quality control and the step.
        count: How many parts there are to be.
        out: The file to write. The parts wait beside it until all of their times are known.

    Returns:
        The labels and the variables that were written, with no values.
    """
    listed = supply.served if supply.observed is None else supply.observed
    assert listed is not None
    ids = listed.index
    if len(ids) < 2 or supply.serves_any_station:
        return at_once(supply.at(ids), task, out)
    groups = np.array_split(ids.to_numpy(object), min(count, len(ids) // 2))
    out.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".parts-", dir=out.parent) as folder:
        files = [pathlib.Path(folder, f"{number}.nc") for number in range(len(groups))]
        outlines, warnings = [], jobs.Warnings(ids)
        for group, file in zip(groups, files, strict=True):
            with held_back() as messages:
                outlines.append(at_once(supply.at(group), task, file).isel(station=[]))
            warnings.add(messages)
            jobs.forget()
            _log.info("%d of %d parts read", len(outlines), len(groups))
        warnings.finish()
        like = xr.merge(outlines, join="outer", compat="override")
        writers.write_data_in_parts((_like(xr.load_dataset(file), like) for file in files), out)
    nothing = dict.fromkeys(like.data_vars, np.nan)
    return xr.Dataset(
        nothing, like.coords.to_dataset().reindex(station=ids.to_numpy(object)).coords
    )


def _converted(loaded: Loaded, task: Task) -> xr.Dataset:
    given = loaded.observations if loaded.nwp is None else loaded.nwp
    for read in given.values() if isinstance(given, dict) else [given]:
        for fact in read.encoding["assumed"]:
            if fact.startswith(readers.NO_WIND) and not capacity.is_of_a_plant(read):
                warn(fact)
    if loaded.nwp is None:
        return regular.observations(loaded.observations, task)
    return regular.nwp(loaded.nwp, task)


def _like(part: xr.Dataset, like: xr.Dataset) -> xr.Dataset:
    """One part, with the times and the variables of all."""
    whole = like.reindex(station=part["station"].values.astype(object))
    part = part.reindex({dim: like[dim].values for dim in like.dims if dim != "station"})
    for name, variable in whole.variables.items():
        if name in part.variables and name not in whole.dims:
            variable.values = part[name].transpose(*variable.dims).values
    return whole
