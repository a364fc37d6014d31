"""Nested dicts of arrays as Orbax checkpoints, which hold no code."""

import pathlib
from typing import Any


def write(folder: pathlib.Path, arrays: dict[str, Any]) -> None:
    try:
        with _checkpointer() as checkpointer:
            checkpointer.save(folder.resolve(), arrays)
    except ValueError as error:  # How TensorStore reports a full disk.
        if "os_error_code" not in str(error):
            raise
        raise OSError(str(error).partition(" [")[0]) from error


def read(folder: pathlib.Path) -> dict[str, Any] | None:
    """None if it is missing or damaged."""
    try:
        with _checkpointer() as checkpointer:
            return checkpointer.restore(folder.resolve())
    except Exception:  # Orbax and TensorStore raise many types, a bare one among them.
        return None


def _checkpointer() -> Any:
    """One that waits for no other process of the job."""
    import jax
    import orbax.checkpoint as ocp  # Slow to import, and a backtest seldom needs it.

    own = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=own, active_processes={own})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)
