"""A model's weights as the variables of a Flax module."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from wx_jax.networks.layers.scopes import CONSTANTS


def variables(params: Any, constants: Mapping[str, Any]) -> dict[str, Any]:
    """Returns `params` of all seeds as variables, with a copy of the `constants` for each seed."""
    seeds = len(jax.tree.leaves(params)[0])
    found = {"params": jax.tree.map(jnp.asarray, params)}
    if constants:
        found[CONSTANTS] = {
            name: jnp.broadcast_to(values, (seeds, *values.shape))
            for name, values in constants.items()
        }
    return found
