"""Nested dicts of arrays as Orbax checkpoints, which hold no code."""

import contextlib
import errno
import logging
import os
import pathlib
import tempfile
from collections.abc import Iterator
from typing import Any

import numpy as np

_OVERHEAD_BYTES = 2**16
_EMPTY = "shape_of_an_empty_array"


def write(folder: pathlib.Path, arrays: dict[str, Any]) -> None:
    import jax

    if hasattr(os, "posix_fallocate"):  # TensorStore meets a full disk with a page of tracebacks.
        with tempfile.TemporaryFile(dir=folder.parent) as room:
            size = _OVERHEAD_BYTES + sum(leaf.nbytes for leaf in jax.tree.leaves(arrays))
            try:
                os.posix_fallocate(room.fileno(), 0, size)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                    raise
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
    try:
        with _checkpointer() as checkpointer:
            return _with_empty_arrays(checkpointer.restore(folder.resolve()))
    except Exception:  # Orbax and TensorStore raise many types, a bare one among them.
        return None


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
    import orbax.checkpoint as ocp  # Slow to import, and a backtest seldom needs it.

    own, log = jax.process_index(), logging.getLogger("absl")
    alone = ocp.options.MultiprocessingOptions(primary_host=own, active_processes={own})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    disabled, log.disabled = log.disabled, True
    try:
        with ocp.Checkpointer(handler, multiprocessing_options=alone) as checkpointer:
            yield checkpointer
    finally:
        log.disabled = disabled
