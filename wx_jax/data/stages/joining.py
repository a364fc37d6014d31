"""Stage 4, join: the observations, the NWP's sources and the capacities as one `Aligned`."""

from wx_jax.data import capacity
from wx_jax.data.base import runs
from wx_jax.data.base.runs import Runs
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.stages.feeds import Feeds
from wx_jax.data.stages.planning import Axes
from wx_jax.data.stages.stepping import OnStep
from wx_jax.task import Task


def join(arrays: OnStep, feeds: Feeds, task: Task, axes: Axes) -> Aligned:
    """Joins what the other stages gave.

    Args:
        arrays: The values on the step.
        feeds: They may state capacities.
        task: Its capacity goes before theirs.
        axes: The stations, variables and times.
    """
    layout, times, timetable = axes
    nwp = None
    if arrays.sources:
        nwp = Runs(arrays.sources, runs.column_map(layout.nwp_sources, layout.nwp_variables))
    capacities = capacity.stated(task.capacity, feeds.with_capacities, layout, times)
    return Aligned(layout, times, arrays.obs, nwp, arrays.site_wind, timetable, capacities)
