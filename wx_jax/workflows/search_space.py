"""A sweep's trials: a grid over lists of values, or random draws from lists and ranges."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from wx_jax.errors import InputError
from wx_jax.models import registry

Space = Mapping[str, Sequence[Any] | np.ndarray | str]
Trial = dict[str, Any]

_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:[eE][-+]?\d+)?"
_RANGE = re.compile(rf"(log:)?({_NUMBER})\.\.({_NUMBER})")
_MAX_TRIALS, _DRAWS_PER_TRIAL = 100_000, 10


class _Range(NamedTuple):
    low: float
    high: float
    log: bool
    whole: bool

    def draw(self, rng: np.random.Generator) -> float:
        """To three digits, or more in a narrow range, so that the winner reads well."""
        low, high = self.low, self.high + self.whole
        share = rng.random()
        value = low * (high / low) ** share if self.log else low + share * (high - low)
        digits = 3 + max(round(math.log10(max(abs(low), abs(high)) / (high - low))), 0)
        rounded = min(max(float(f"{value:.{digits}g}"), low), high)
        return math.floor(value) if self.whole else rounded


def is_range(text: str) -> bool:
    """Returns whether a value of `--vary` is written as a range."""
    return ".." in text


def trials(model: str, space: Space, count: int | None, seed: int) -> list[Trial]:
    """Without `count`, the grid. No trial comes twice, so a small space may give under `count`."""
    if not space:
        raise InputError(
            "A sweep needs something to vary, such as --vary=learning_rate=0.001,0.01."
        )
    if count is not None and not 1 <= count <= _MAX_TRIALS:
        raise InputError(f"trials={count} must be from 1 to {_MAX_TRIALS:,}.")
    axes = {key.removeprefix(f"{model}."): _axis(model, key, given) for key, given in space.items()}
    rng, ranges = np.random.default_rng(seed), [f for f in axes if isinstance(axes[f], _Range)]
    if count is None and ranges:
        raise InputError(f"{ranges[0]} is a range, so say how many --trials to draw.")
    size = 0 if ranges else math.prod(map(len, axes.values()))  # Of the grid, if there is one.
    if not ranges and size <= _MAX_TRIALS:
        grid = list(itertools.product(*axes.values()))
        rows = [grid[at] for at in np.sort(rng.permutation(size)[:count])]
    elif count is None:
        raise InputError(
            f"The grid has {size:,} trials, which is too many. Draw some with --trials."
        )
    else:
        rows = [
            tuple(_drawn(axis, rng) for axis in axes.values())
            for _ in range(_DRAWS_PER_TRIAL * count)
        ]
    return [dict(zip(axes, row, strict=True)) for row in [*dict.fromkeys(rows)][:count]]


def _drawn(axis: _Range | list[Any], rng: np.random.Generator) -> Any:
    return axis.draw(rng) if isinstance(axis, _Range) else axis[rng.integers(len(axis))]


def _axis(model: str, key: str, given: Any) -> _Range | list[Any]:
    field = key.removeprefix(f"{model}.")

    def typed(value: Any) -> Any:
        return registry.typed([model], {key: value})[model][field]

    if not isinstance(given, str):
        if not isinstance(given, Sequence | np.ndarray) or not len(given):
            raise InputError(f"{key} needs a list of values to try.")
        return list(dict.fromkeys(map(typed, given)))
    found = _RANGE.fullmatch(given)
    if not found:
        raise InputError(f"{key}={given} is no range. Write LOW..HIGH or log:LOW..HIGH.")
    low, high = (
        typed(float(end) if set(end) & set(".eE") else int(end)) for end in found.groups()[1:]
    )
    if isinstance(low, tuple):
        raise InputError(
            f"{key} is a list, so it has no range. Give its values, such as [32],[64]."
        )
    if low >= high or (found[1] and low <= 0):
        raise InputError(f"{key}={given} must rise{', from above 0' if found[1] else ''}.")
    return _Range(low, high, bool(found[1]), isinstance(low, int))
