"""Wind and weather forecasts at stations, from their observations and an NWP."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wx_jax.cli.script import Script
    from wx_jax.datasets.catalog import load_dataset
    from wx_jax.datasets.simulator import simulate
    from wx_jax.errors import DataWarning, InputError
    from wx_jax.io.readers import read_nwp, read_observations
    from wx_jax.runtime.environment import configure
    from wx_jax.task import Task
    from wx_jax.workflows.backtest import Backtest, backtest, load_backtest
    from wx_jax.workflows.batching import Batches, batches
    from wx_jax.workflows.decisions import Decisions
    from wx_jax.workflows.download import download
    from wx_jax.workflows.forecaster import Forecaster, load
    from wx_jax.workflows.profile import profile
    from wx_jax.workflows.sweep import sweep
    from wx_jax.workflows.training import fit
    from wx_jax.workflows.verification import verify_forecasts

__version__ = "0.2.0"
__all__ = [
    "Backtest",
    "Batches",
    "DataWarning",
    "Decisions",
    "Forecaster",
    "InputError",
    "Script",
    "Task",
    "backtest",
    "batches",
    "configure",
    "download",
    "fit",
    "load",
    "load_backtest",
    "load_dataset",
    "profile",
    "read_nwp",
    "read_observations",
    "simulate",
    "sweep",
    "verify_forecasts",
]

# Each name is imported on first use, so that `wx-jax --help` answers at once.
_MODULES = {
    "cli.script": ("Script",),
    "workflows.profile": ("profile",),
    "workflows.backtest": ("Backtest", "backtest", "load_backtest"),
    "workflows.batching": ("Batches", "batches"),
    "datasets.simulator": ("simulate",),
    "datasets.catalog": ("load_dataset",),
    "workflows.decisions": ("Decisions",),
    "workflows.download": ("download",),
    "errors": ("DataWarning", "InputError"),
    "workflows.forecaster": ("Forecaster", "load"),
    "workflows.training": ("fit",),
    "io.readers": ("read_nwp", "read_observations"),
    "runtime.environment": ("configure",),
    "workflows.sweep": ("sweep",),
    "workflows.verification": ("verify_forecasts",),
    "task": ("Task",),
}


def __getattr__(name: str) -> Any:
    if name in ("networks", "extend"):
        return importlib.import_module(f"wx_jax.{name}")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"wx_jax.{module}"), name)
    raise AttributeError(f"module 'wx_jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
