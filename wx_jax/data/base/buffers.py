"""The memory of large arrays: their limit, their alignment, and handing it back."""

import ctypes
import math
import sys

import numpy as np

MAX_VALUES = 1_000_000_000  # In one array. Data that would need more is refused.
ALIGNMENT = 64  # Bytes.
_M_ARENA_MAX = -8  # As malloc.h numbers it.


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Returns an empty array that is aligned, so that CPU devices read it without a copy.

    It halves the memory of a `train` of DL-STF at 60 stations (`experiments.tricks`).
    """
    raw = np.empty(math.prod(shape) * dtype.itemsize + ALIGNMENT, np.uint8)
    first = -raw.ctypes.data % ALIGNMENT
    return raw[first : first + len(raw) - ALIGNMENT].view(dtype).reshape(shape)


def release_freed() -> None:
    """Hands freed memory back. glibc would keep that of each thread, the compiler's too.

    It saves 14% of the memory of a `train` of blend at 30 stations (`experiments.tricks`).
    """
    _call_glibc("malloc_trim", 0)


def limit_heaps(count: int) -> None:
    """Makes later threads share `count` heaps. glibc would keep up to 64 MB in each of 8 a core.

    It saves 30% of the memory of a `train` of blend by regions (`experiments.tricks`).
    """
    _call_glibc("mallopt", _M_ARENA_MAX, count)


def _call_glibc(name: str, *arguments: int) -> None:
    function = sys.platform == "linux" and getattr(ctypes.CDLL(None), name, None)
    if function:
        function(*arguments)
