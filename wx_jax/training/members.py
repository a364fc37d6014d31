"""Members: the independent fits that train side by side."""

import copy
import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray, Shaped

# One member's place on each axis, under "seed_value" the seed itself, and under "set:FIELD" a
# setting of its own.
Member = Mapping[str, Shaped[Array, ""]]
Tree = Any
Varied = Mapping[str, tuple[float, ...]]  # Config fields, with a value for each seed.
_Configured = TypeVar("_Configured")
_SET = "set:"


@dataclasses.dataclass(frozen=True)
class Members:
    """Every combination of a seed with a place on each further axis, such as the station.

    Example:
        Members(seeds=(0, 1), axes={"station": 9})
    """

    seeds: tuple[int, ...]
    axes: Mapping[str, int] = dataclasses.field(default_factory=dict)
    varied: Varied = dataclasses.field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.seeds), *self.axes.values())

    def __len__(self) -> int:
        return math.prod(self.shape)

    def stack(self) -> dict[str, Shaped[np.ndarray, " member"]]:
        places = np.indices(self.shape, np.int32).reshape(len(self.shape), -1)
        values = np.array(self.seeds, np.int32)[places[0]]
        own = {_SET + f: np.array(by, np.float32)[places[0]] for f, by in self.varied.items()}
        return dict(zip(("seed", *self.axes), places, strict=True), seed_value=values) | own

    def flatten(self, tree: Tree) -> Tree:
        """Merges each leaf's member axes into one."""
        return jax.tree.map(lambda x: x.reshape(len(self), *x.shape[len(self.shape) :]), tree)

    def unflatten(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda x: x.reshape(*self.shape, *x.shape[1:]), tree)


def member_key(member: Member) -> PRNGKeyArray:
    """A key from the seed's value and the further axes, whatever else is in the stack."""
    key = jax.random.key(member["seed_value"])
    for axis in sorted(set(member) - {"seed", "seed_value"}):
        if not axis.startswith(_SET):
            key = jax.random.fold_in(key, member[axis])
    return key


def as_set(holder: _Configured, member: Member) -> _Configured:
    """A config, or whatever has one as `config`, with the member's own settings traced in it."""
    own = {name.removeprefix(_SET): member[name] for name in member if name.startswith(_SET)}
    if not own:
        return holder
    holder = copy.copy(holder)  # `dataclasses.replace` would run the checks, which need numbers.
    if config := getattr(holder, "config", None):
        own = {"config": as_set(config, member)}
    vars(holder).update(own)
    return holder
