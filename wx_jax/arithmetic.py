"""Rounding of sizes, for Python, NumPy and JAX integers alike."""

from typing import TypeVar

FLOAT32_BYTES = 4

_Integer = TypeVar("_Integer")


def ceil_div(total: _Integer, size: int) -> _Integer:
    """Returns how many parts of `size` it takes to hold `total`: `ceil_div(7, 2)` is 4."""
    return (total + size - 1) // size  # type: ignore[operator, return-value]


def next_power_of_two(size: int) -> int:
    """Returns the smallest power of two that is `size` or more."""
    return 1 << (size - 1).bit_length()
