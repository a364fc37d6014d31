"""A public data set with its task and protocol."""

import dataclasses

import xarray as xr

from wx_jax.task import Task
from wx_jax.verify.splits import Protocol


@dataclasses.dataclass(frozen=True)
class Benchmark:
    """What `load_dataset` returns. Give `protocol` to `backtest` as its `folds`."""

    task: Task
    obs: xr.Dataset
    nwp: xr.Dataset | None
    protocol: Protocol
