"""What the devices can do, and the memory that was used."""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wx_jax.training.placement import Placement

_PRODUCTS, _TRIES = 16, 5


def peak_gflops() -> float:
    """Returns the best measured rate of square float32 products, on all devices at once."""
    placement, best = Placement.default(), 0.0
    for size in (256, 512, 1024) if placement.width else (2048, 4096, 8192):
        count = max(_PRODUCTS * 1024**3 // (4 * size**3), 4)
        squares = placement.shard(
            np.full((len(placement.devices), size, size), 1 / size, np.float32)
        )
        program = placement.program(_powers, count)
        for _ in range(_TRIES):
            began = time.perf_counter()
            jax.block_until_ready(program(squares, None))
            flops = 2 * size**3 * count * len(placement.devices)
            best = max(best, flops / (time.perf_counter() - began) / 1e9)
    return best


def peak_memory_gb() -> float:
    """Returns the fullest accelerator's peak memory, or else the process's, or else NaN."""
    by_device = [device.memory_stats() for device in jax.local_devices()]
    peaks = [stats["peak_bytes_in_use"] for stats in by_device if stats]
    if peaks:
        return max(peaks) / 1e9
    if sys.platform == "win32":
        return float("nan")
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _powers(count: int, square: Float[Array, "size size"], _: None) -> Float[Array, "size size"]:
    return jax.lax.fori_loop(0, count, lambda _, power: jnp.matmul(power, square), square)
