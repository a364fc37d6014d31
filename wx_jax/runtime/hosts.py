"""One job in several processes, joined by `jax.distributed`.

Trainees are independent, so each process trains its own on its own devices, and only results
travel. They go through the coordinator's store, where a process can wait for as long as another
trains. A collective would time out.
"""

import io
import itertools
import json
from typing import Any

import numpy as np

from wx_jax.arithmetic import ceil_div
from wx_jax.errors import InputError, listing

_SILENT_SECONDS = 20  # After this, the coordinator takes a process for lost and ends the others.
_LONGEST_WAIT_MS = 14 * 86_400_000
_rounds = itertools.count()


def join(coordinator: str, processes: int | None, process_id: int | None) -> None:
    import jax

    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdecimal():
        raise InputError(f"coordinator={coordinator} must be HOST:PORT, where process 0 runs.")
    if processes is None or process_id is None or not 0 <= process_id < processes:
        raise InputError("A coordinator needs processes, and a process_id from 0 to processes - 1.")
    jax.config.update("jax_cpu_collectives_implementation", None)
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=_SILENT_SECONDS,
        coordinator_bind_address=coordinator
        if host in ("127.0.0.1", "localhost", "[::1]")
        else None,
    )


def count() -> int:
    """Returns the number of processes in the job."""
    return _state().num_processes if _is_joined() else 1


def is_primary() -> bool:
    """Returns whether this is process 0, which alone writes."""
    return _own_number() == 0


def check_agreement(facts: dict[str, Any]) -> None:
    """Raises InputError in every process unless all were given the same `facts`."""
    everyone = [json.loads(sent) for sent in _exchange(json.dumps(facts).encode())]
    first = everyone[0]
    odd = [key for key in facts if any(other.get(key) != first.get(key) for other in everyone)]
    if odd:
        raise InputError(
            f"The processes differ in their {listing(odd)}. Give each the same command, files, "
            "version and number of devices."
        )


def broadcast(content: bytes) -> bytes:
    """Returns the primary process's `content`, in every process."""
    return _exchange(content if is_primary() else b"")[0]


def local_indices(total: int) -> np.ndarray:
    """Returns this process's indices among `total`. Copies of the last even out the shares."""
    size = ceil_div(total, count())
    return (_own_number() * size + np.arange(size)).clip(max=total - 1)


def all_gather(share: Any, total: int) -> Any:
    """Joins the processes' results.

    Args:
        share: A tree of arrays, whose first axis is this process's `local_indices(total)`.
        total: The length of the whole axis.

    Returns:
        The whole tree, in every process.
    """
    import jax

    if count() == 1:
        return share
    leaves, structure = jax.tree.flatten(share)
    packed = io.BytesIO()
    np.savez(packed, *leaves)
    shares = [np.load(io.BytesIO(sent)).values() for sent in _exchange(packed.getvalue())]
    whole = [np.concatenate(parts)[:total] for parts in zip(*shares, strict=True)]
    return jax.tree.unflatten(structure, whole)


def _is_joined() -> bool:
    import jax

    return jax.distributed.is_initialized()


def _own_number() -> int:
    return _state().process_id if _is_joined() else 0


def _state() -> Any:
    """Only a job of several processes comes here, so no other rests on JAX's insides."""
    from jax._src.distributed import global_state  # JAX has no public way to the store.

    return global_state


def _exchange(content: bytes) -> list[bytes]:
    if count() == 1:
        return [content]
    store = _state().client
    sender = _own_number()
    number = next(_rounds)
    store.key_value_set_bytes(f"wx_jax/{number}/{sender}", b"." + content)  # It may not be empty.
    everyone = [
        store.blocking_key_value_get_bytes(f"wx_jax/{number}/{process}", _LONGEST_WAIT_MS)[1:]
        for process in range(count())
    ]
    if number:  # All have begun this round, so all have read the last.
        store.key_value_delete(f"wx_jax/{number - 1}/{sender}")
    return everyone
