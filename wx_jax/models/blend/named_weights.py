"""The networks' weights: a tree by layer and input when stored, and one vector while they compute.

The tree is that of `BlendNetwork`'s params, but the kernels of `history` and `ahead` are cut into
each input's rows. The vector spares the optimiser a compiled kernel for each layer, which
saves 13% of the memory of a first `train` on a month of data (`experiments.tricks`).
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from flax import traverse_util
from jaxtyping import Float

from wx_jax.errors import InputError, listing
from wx_jax.models.blend import features
from wx_jax.models.blend.features import Names

Vectors = Float[np.ndarray, "seed fold weight"]
# Each array's path and shape, in the vector's order.
Shapes = tuple[tuple[tuple[str, ...], tuple[int, ...]], ...]
_LEARNED = "learned"  # The last rows of those two layers, which read the network's own embeddings.


class Sizes(NamedTuple):
    """What a vector holds."""

    shapes: Mapping[tuple[str, ...], tuple[int, ...]]  # By layer and array.
    inputs: features.Widths

    @property
    def in_turn(self) -> Shapes:
        return tuple(sorted(self.shapes.items()))


def as_tree(vectors: Vectors, sizes: Sizes) -> dict[str, Any]:
    """Returns the tree, whose arrays all begin with the seed and the fold."""
    shapes = dict(sizes.in_turn)
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    if ends[-1] != vectors.shape[-1]:
        raise ValueError("the networks' weights do not fit their inputs")
    pieces = zip(shapes.items(), np.split(vectors, ends[:-1], -1), strict=True)
    arrays = {path: piece.reshape(*vectors.shape[:2], *shape) for (path, shape), piece in pieces}
    tree = traverse_util.unflatten_dict(arrays)
    for layer, widths in sizes.inputs.items():
        if layer not in tree:
            continue
        rows = np.split(tree[layer]["kernel"], np.cumsum([*widths.values()]), -2)
        by_input = zip([*widths, _LEARNED], rows, strict=True)
        tree[layer]["kernel"] = {name: part for name, part in by_input if part.size}
    return tree


def names_of(tree: Mapping[str, Any]) -> Names:
    """Returns the inputs that a tree has weights for."""
    history = tree["history"]["kernel"] if "history" in tree else {}
    return Names(
        tuple(name for name in features.HISTORY if name in history),
        tuple(name for name in features.AHEAD if name in tree["ahead"]["kernel"]),
    )


def as_vectors(tree: Mapping[str, Any]) -> tuple[Vectors, Shapes]:
    """Returns a tree's vectors and what they hold, for networks that read its `names_of`."""
    whole = dict(tree)
    for layer, names in names_of(tree)._asdict().items():
        if layer not in tree:
            continue
        by_input = tree[layer]["kernel"]
        unknown = set(by_input) - {*names, _LEARNED}
        if unknown:
            raise InputError(
                f"This blend reads {listing(sorted(unknown))}, which came with a later release. "
                "Upgrade wx_jax."
            )
        rows = [by_input[name] for name in (*names, _LEARNED) if name in by_input]
        whole[layer] = tree[layer] | {"kernel": np.concatenate(rows, -2)}
    arrays = dict(sorted(traverse_util.flatten_dict(whole).items()))
    vectors = np.concatenate([array.reshape(*array.shape[:2], -1) for array in arrays.values()], -1)
    return vectors, tuple((path, array.shape[2:]) for path, array in arrays.items())
