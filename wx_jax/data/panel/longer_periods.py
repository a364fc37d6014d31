"""Values on a step, each made that of a longer period which ends at its time."""

import dataclasses

import numpy as np

from wx_jax.data.base.runs import stored_columns
from wx_jax.data.panel.aligned import Aligned


def trailing(values: np.ndarray, steps: int, aggregate: str, axis: int) -> np.ndarray:
    """Returns the aggregate of the last `steps` along an axis. A sum needs all of them."""
    padding = [(steps - 1, 0) if other == axis else (0, 0) for other in range(values.ndim)]
    padded = np.pad(values, padding, constant_values=np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(padded, steps, axis)
    reductions = {"sum": np.add, "max": np.fmax, "min": np.fmin}
    if aggregate in reductions:
        return reductions[aggregate].reduce(windows, -1)
    return np.ma.masked_invalid(windows).mean(-1).filled(np.nan).astype(values.dtype)


def of(data: Aligned, steps: int) -> Aligned:
    """Returns `data` with the observations and the NWP of periods of so many `steps`."""
    if steps == 1:
        return data

    def by_column(table: np.ndarray, aggregates: list[str], axis: int) -> np.ndarray:
        columns = zip(np.moveaxis(table, -1, 0), aggregates, strict=True)
        return np.stack([trailing(one, steps, aggregate, axis) for one, aggregate in columns], -1)

    layout, runs = data.layout, data.runs
    obs = by_column(data.obs, [layout.rule(name).aggregate for name in layout.variables], 0)
    if runs:
        sources = []
        for source, stored in zip(layout.sources, runs.sources, strict=True):
            by_name = {rule.column: rule.aggregate for rule in source.rules}
            aggregates = [by_name[name] for name, _ in stored_columns(source)]
            sources.append(stored._replace(values=by_column(stored.values, aggregates, 1)))
        runs = runs._replace(sources=tuple(sources))
    return dataclasses.replace(data, obs=obs, runs=runs)
