"""Members: the independent fits that train side by side."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

# One member's place on each axis, and under "seed_value" the seed itself.
Member = Mapping[str, Int[Array, ""]]
Tree = Any


@dataclasses.dataclass(frozen=True)
class Members:
    """Every combination of a seed with a place on each further axis, such as the station."""

    seeds: tuple[int, ...]
    axes: Mapping[str, int] = dataclasses.field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.seeds), *self.axes.values())

    def __len__(self) -> int:
        return math.prod(self.shape)

    def stack(self) -> dict[str, Int[np.ndarray, " member"]]:
        places = np.indices(self.shape, np.int32).reshape(len(self.shape), -1)
        values = np.array(self.seeds, np.int32)[places[0]]
        return dict(zip(("seed", *self.axes), places, strict=True), seed_value=values)

    def flatten(self, tree: Tree) -> Tree:
        """Merges each leaf's member axes into one."""
        return jax.tree.map(lambda x: x.reshape(len(self), *x.shape[len(self.shape) :]), tree)

    def unflatten(self, tree: Tree) -> Tree:
        return jax.tree.map(lambda x: x.reshape(*self.shape, *x.shape[1:]), tree)


def member_key(member: Member) -> PRNGKeyArray:
    """A key from the seed's value and the further axes, whatever else is in the stack."""
    key = jax.random.key(member["seed_value"])
    for axis in sorted(set(member) - {"seed", "seed_value"}):
        key = jax.random.fold_in(key, member[axis])
    return key
