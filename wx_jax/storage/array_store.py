"""Nested dicts of arrays as Orbax checkpoints, which hold no code."""

import contextlib
import importlib
import logging
import os
import pathlib
import shutil
import tempfile
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from wx_jax.errors import InputError
from wx_jax.io import atomic

_EMPTY = "shape_of_an_empty_array"


def write(folder: pathlib.Path, arrays: dict[str, Any]) -> None:
    import jax

    atomic.check_room(folder.parent, sum(leaf.nbytes for leaf in jax.tree.leaves(arrays)))
    try:
        with _checkpointer() as checkpointer:
            checkpointer.save(folder.resolve(), jax.tree.map(_described_if_empty, arrays))
        for marker in folder.glob("commit_success.txt"):
            marker.write_bytes(b"")  # It would tell whoever gets the folder where it was made.
    except ValueError as error:  # How TensorStore reports a full disk.
        if "os_error_code" not in str(error):
            raise
        raise OSError(str(error).partition(" [")[0]) from error


def read(folder: pathlib.Path) -> dict[str, Any] | None:
    """None if it is missing or damaged."""
    _orbax()  # If this fails, the installation is at fault and not the folder.
    try:
        with _private_copy(folder) as copy, _checkpointer() as checkpointer:
            return _with_empty_arrays(checkpointer.restore(copy))
    except Exception:  # Orbax and TensorStore raise many types, a bare one among them.
        return None


@contextlib.contextmanager
def _private_copy(folder: pathlib.Path) -> Iterator[pathlib.Path]:
    """Orbax prints pages of tracebacks if a folder is replaced while it reads.

    With no room for a copy, it is the folder itself.
    """
    before = folder.stat()
    with contextlib.ExitStack() as stack:
        try:
            room = pathlib.Path(stack.enter_context(tempfile.TemporaryDirectory()))
            copy = shutil.copytree(folder, room / folder.name, copy_function=shutil.copyfile)
        except OSError:
            copy = folder
        if not os.path.samestat(before, folder.stat()):
            raise FileNotFoundError(f"{folder} was replaced.")
        yield copy.resolve()


def _described_if_empty(leaf: np.ndarray) -> Any:
    """Orbax refuses an array without values, such as the neighbours of a single station."""
    return leaf if leaf.size else {_EMPTY: np.array(leaf.shape), "like": np.zeros(1, leaf.dtype)}


def _with_empty_arrays(tree: Any) -> Any:
    if not isinstance(tree, dict):
        return tree
    if _EMPTY in tree:
        return tree["like"][:0].reshape(tree[_EMPTY])
    return {key: _with_empty_arrays(part) for key, part in tree.items()}


@contextlib.contextmanager
def _checkpointer() -> Iterator[Any]:
    """One that waits for no other process of the job, and does not log what it raises."""
    import jax

    ocp = _orbax()
    process = jax.process_index()
    log = logging.getLogger("absl")
    alone = ocp.options.MultiprocessingOptions(primary_host=process, active_processes={process})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    disabled, log.disabled = log.disabled, True
    try:
        with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
            yield checkpointer
    finally:
        log.disabled = disabled


def _orbax() -> types.ModuleType:
    """It is slow to import, and a backtest seldom needs it."""
    try:
        return importlib.import_module("orbax.checkpoint")
    except (ImportError, AttributeError) as error:  # The latter if it does not suit this JAX.
        raise InputError(
            f"Orbax, which stores models, cannot be imported ({error}). "
            "Try: pip install --upgrade jax orbax-checkpoint"
        ) from error
