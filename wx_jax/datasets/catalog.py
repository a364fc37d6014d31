"""The public data sets by name."""

import os
import pathlib

from wx_jax import runtime
from wx_jax.datasets import airport
from wx_jax.datasets.benchmark import Benchmark
from wx_jax.errors import InputError, unknown

_DATASETS = {"airport": airport}


def load_dataset(
    name: str, data_dir: str | os.PathLike[str] | None = None, protocol: str | None = None
) -> Benchmark:
    """Loads a public data set with its task and folds.

    Example:
        b = wx.load_dataset("airport", "data")
        wx.backtest(["nwp"], b.task, b.obs, b.nwp, folds=b.protocol.last(3))

    Args:
        name: The data set.
        data_dir: The folder that holds a folder per set, or the set's own folder. By default
            `WX_JAX_DATA`, or else the user's cache folder.
        protocol: Which of the set's protocols. By default, its first.
    """
    if name not in _DATASETS:
        raise unknown("data set", name, _DATASETS)
    dataset = _DATASETS[name]
    if protocol is not None and protocol not in dataset.PROTOCOLS:
        raise unknown("protocol", protocol, dataset.PROTOCOLS)
    root = pathlib.Path(
        data_dir or os.environ.get("WX_JAX_DATA") or runtime.cache_folder() / "data"
    )
    folder = root if root.name == name and not (root / name).is_dir() else root / name
    if not folder.is_dir():
        raise InputError(
            f"{folder}: no such folder. Set --data_dir, or put there: {dataset.SOURCE}."
        )
    return dataset.load(folder, protocol or dataset.PROTOCOLS[0])
