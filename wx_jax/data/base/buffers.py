"""The memory of large arrays: their limit, their alignment, and handing it back."""

import ctypes
import math
import sys

import numpy as np

MAX_VALUES = 1_000_000_000  # In one array. Data that would need more is refused.
ALIGNMENT = 64  # Bytes.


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
    if sys.platform == "linux":
        trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        if trim:
            trim(0)
