"""What the whole networks do with their Flax scope: their first keys, parts and constants."""

import inspect
from collections.abc import Callable
from typing import Any

import flax.linen as nn
from flax.core.scope import LazyRng
from jax.typing import ArrayLike

from wx_jax.runtime import keys

CONSTANTS = "constants"  # The collection of what a trained model reads beside its weights.
Swap = Callable[[nn.Module], nn.Module]


def draw_by_hash(module: nn.Module) -> None:
    """Makes the first weights of `module` come from a hashed key, which the given one sets.

    Flax derives a key for each array of weights. With JAX's usual keys, a CPU takes half a second
    to compile each of those.
    """
    if module.scope is None or not module.is_initializing() or not module.has_rng("params"):
        return
    if not keys.is_hashed(module.scope.rngs["params"].rng):
        module.scope.rngs["params"] = LazyRng.create(keys.hashed(module.make_rng("params")))


def adopted(parent: nn.Module, part: nn.Module, name: str, swap: Swap | None) -> nn.Module:
    """Returns `part`, or what `swap` puts in its place, as the submodule `name` of `parent`."""
    return (swap(part) if swap else part).clone(parent=parent, name=name)


def called(module: nn.Module, *inputs: Any) -> Any:
    """Calls a module. Flax's `vmap` takes a class or a function like this, but no module."""
    return module(*inputs, **taken(module, train=False))


def taken(module: nn.Module, **offered: Any) -> dict[str, Any]:
    """Returns those of the `offered` keywords that a module's call takes."""
    for kind in type(module).__mro__:  # One with `**keywords` passes them to its base.
        call = vars(kind).get("__call__")
        parameters = inspect.signature(call).parameters if call else {}
        if call and all(one.kind is not one.VAR_KEYWORD for one in parameters.values()):
            return {name: value for name, value in offered.items() if name in parameters}
    return offered


def given_or_stored(module: nn.Module, name: str, given: ArrayLike | None) -> ArrayLike | None:
    """Returns the keyword `name` as it was `given`, or else as the module's constants have it."""
    return module.get_variable(CONSTANTS, name) if given is None else given
