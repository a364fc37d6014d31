"""NumPy's work for many stations, shared among the cores."""

import concurrent.futures
from collections.abc import Callable, Iterable
from typing import TypeVar

from wx_jax.runtime import environment

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def for_each(function: Callable[[_Item], _Result], items: Iterable[_Item]) -> list[_Result]:
    """Returns `function` of each item, computed on all cores."""
    with concurrent.futures.ThreadPoolExecutor(environment.cores()) as pool:
        return list(pool.map(function, items))
