"""Sizes that grow with the data, rounded up to a power of two.

A program is compiled for its arrays' shapes. With these, retraining on a little more data finds
its programs in the cache, except when one of its sizes passes a power of two.
"""

import numpy as np
from jaxtyping import Shaped

from wx_jax.arithmetic import next_power_of_two
from wx_jax.data.base.buffers import aligned_empty
from wx_jax.data.base.runs import Runs, SourceRuns
from wx_jax.data.panel.arrays import Panel

# Anything larger keeps its size. Its fit takes minutes, so the memory matters more than compiling.
_MAX_BYTES = 2**25


def capacity(count: int, total_bytes: int = 0) -> int:
    """Returns the size for `count` rows, which take `total_bytes` together."""
    return next_power_of_two(count) if count and total_bytes <= _MAX_BYTES else count


def padded(table: Shaped[np.ndarray, "..."], axis: int = 0) -> Shaped[np.ndarray, "..."]:
    """Returns `table` with copies of its last row along `axis`, up to its capacity."""
    return _extended(table, capacity(table.shape[axis], table.nbytes), axis)


def padded_panel(panel: Panel) -> Panel:
    """Returns a panel for the devices. No sample's window reaches into its padding."""
    fields = panel._asdict()
    tables = {name: padded(field) for name, field in fields.items() if hasattr(field, "shape")}
    return panel._replace(**tables, runs=padded_runs(panel.runs))


def padded_runs(runs: Runs | None) -> Runs | None:
    """Returns runs that give the same NWP at every issue time of the original's."""
    if runs is None:
        return None
    return runs._replace(sources=tuple(map(_padded_source, runs.sources)))


def _padded_source(source: SourceRuns) -> SourceRuns:
    published = padded(source.published)
    margins = len(source.begun) - len(source.published)
    source = source._replace(
        published=published, begun=_extended(source.begun, len(published) + margins)
    )
    runs, steps = source.run_row.shape
    if runs > 1:
        size = capacity(runs, source.values.nbytes)
        by_run = ("values", "first_row", "run_row")
        return source._replace(**{name: _extended(getattr(source, name), size) for name in by_run})
    size = capacity(steps, source.values.nbytes)  # One long run, which grows by its steps.
    values = _extended(source.values, size, axis=1)
    run_row = _extended(source.run_row, size, axis=1)
    if size > steps:
        values[:, steps:] = run_row[:, steps:] = np.nan
    return source._replace(values=values, run_row=run_row)


def _extended(table: np.ndarray, size: int, axis: int = 0) -> np.ndarray:
    if size == table.shape[axis]:
        return table
    extended = aligned_empty((*table.shape[:axis], size, *table.shape[axis + 1 :]), table.dtype)
    return np.take(table, np.arange(size), axis, out=extended, mode="clip")
