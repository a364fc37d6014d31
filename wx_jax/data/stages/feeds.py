"""The observations and the NWP as they enter alignment, and as its first stages hand them on."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from wx_jax.data import aliases, canonical
from wx_jax.data.base import steps
from wx_jax.data.base.layout import Layout
from wx_jax.data.nwp.nwp_sources import Sources
from wx_jax.errors import unknown
from wx_jax.meteo.variables import TIMES_MOVED
from wx_jax.task import Task


class Feeds(NamedTuple):
    """Canonical datasets, on their own times.

    Attributes:
        obs: The observations, less the reports during outages. It is empty if there are none.
        sources: The NWP.
        with_capacities: The datasets that may state a capacity, which holds in an outage too.
    """

    obs: xr.Dataset
    sources: Sources
    with_capacities: tuple[xr.Dataset, ...]

    @classmethod
    def for_training(
        cls, task: Task, obs: canonical.TableOrDataset, nwp: canonical.NwpData | None
    ) -> "Feeds":
        """Takes in what a user gives to train on.

        Args:
            task: Names the targets and the column of outages.
            obs: Observations, as a dataset or a long table.
            nwp: NWP, or None.
        """
        obs = aliases.with_variables(canonical.observations(obs), task.targets)
        sources = {} if nwp is None else canonical.nwp_sources(nwp)
        if task.outages and task.outages not in obs:
            raise unknown("column in --outages", task.outages, map(str, obs))
        return cls(without_outages(obs, task.outages), sources, (obs, *sources.values()))


def without_outages(obs: xr.Dataset, column: str | None) -> xr.Dataset:
    """Returns `obs` without the variable `column`, and without the reports where it is not 0."""
    if not column or column not in obs:
        return obs
    is_operating = obs[column].fillna(0) == 0
    return obs.drop_vars(column).where(is_operating)


def as_trained(data: xr.Dataset, layout: Layout) -> xr.Dataset:
    """Returns `data` with the names and times that a model of this `layout` expects.

    A model of format 1 took every time as its period's end, whatever the file said.
    """
    of_nwp = [rule.name for source in layout.nwp_sources for rule in source.rules]
    data = aliases.with_variables(data, [*layout.variables, *of_nwp])
    data = aliases.with_stations(data, layout.sites.ids)
    moved = np.timedelta64(int(data.attrs.get(TIMES_MOVED, 0)), "s")
    if layout.rules or not moved:
        return data
    axis = steps.time_axis(data)
    return data.assign_coords({axis: data[axis] - moved})
