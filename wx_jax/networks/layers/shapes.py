"""Checks the arrays that users pass, and says which axes were expected."""

from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from wx_jax.errors import InputError

# Some of an array's variables: how many of the first, or their places.
Columns = int | Sequence[int]


class Shapes:
    """The sizes of named axes. The first array that has an axis sets it for those after."""

    def __init__(self, **sizes: int | None) -> None:
        self._sizes = {axis: size for axis, size in sizes.items() if size is not None}

    def __getitem__(self, axis: str) -> int:
        return self._sizes[axis]

    def expect(self, **sizes: int) -> None:
        """Sets the sizes of further axes."""
        self._sizes |= sizes

    def check(self, name: str, values: ArrayLike, axes: str) -> Array:
        """Returns an argument as a JAX array, or raises InputError.

        Args:
            name: The argument's name.
            values: What was passed.
            axes: Their names, between spaces.
        """
        array, names = jnp.asarray(values), axes.split()
        found = dict(self._sizes)
        pairs = zip(names, array.shape, strict=False)
        if array.ndim != len(names) or any(found.setdefault(axis, n) != n for axis, n in pairs):
            expected = (f"{n}={self._sizes[n]}" if n in self._sizes else n for n in names)
            raise InputError(
                f"{name} must have the axes [{', '.join(expected)}], but its shape is "
                f"{array.shape}."
            )
        if "batch" in names and found["batch"] == 0:
            raise InputError(f"{name} has no samples: its shape is {array.shape}.")
        self._sizes = found
        return array


def columns(field: str, given: Columns, argument: str, array: Array) -> list[int]:
    """Returns the places of some variables. JAX itself would take one past the end as the last.

    Args:
        field: The module's field that chooses them.
        given: Its value.
        argument: The name of the array that has them.
        array: Its last axis is the variable.
    """
    places = list(range(given) if isinstance(given, int | np.integer) else given)
    if not places or min(places) < 0 or max(places) >= array.shape[-1]:
        raise InputError(
            f"{field}={given} must choose from the variables on the last axis of {argument}, whose "
            f"shape is {array.shape}."
        )
    return places


def of_weights(module: nn.Module, path: str, axes: str) -> dict[str, int]:
    """Returns the sizes of one array of weights by axis, or none if the module lacks it so far.

    Args:
        module: A module that is being applied.
        path: Where the array is in its `params`, such as `temporal/lstm/kernel`.
        axes: Their names, between spaces.
    """
    weights = module.variables.get("params", {})
    for name in path.split("/"):
        if name not in weights:
            return {}
        weights = weights[name]
    shape, names = jax.tree.leaves(weights)[0].shape, axes.split()
    if len(shape) != len(names):
        raise InputError(
            f"variables must have {path} with the axes [{', '.join(names)}], but its shape is "
            f"{shape}. If the first axis is the seeds, apply the module under jax.vmap."
        )
    return dict(zip(names, shape, strict=True))
