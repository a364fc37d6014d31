"""What a variant has in place of a paper's network, loss or optimiser, and how it is called."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import optax
from jaxtyping import Array, PRNGKeyArray

from wx_jax.errors import InputError, listing
from wx_jax.networks.layers import scopes
from wx_jax.runtime import keys
from wx_jax.training.losses import SumAndCount, as_sum
from wx_jax.training.trainees import Tree

Loss = Callable[..., Array]
Network = nn.Module | type[nn.Module]


@dataclasses.dataclass(frozen=True, eq=False)
class Parts:
    """None keeps the paper's."""

    network: Network | None = None
    replaced: type[nn.Module] | None = None  # The module that `network` stands in for.
    loss: Loss | None = None
    direction: optax.GradientTransformation | None = None  # As `Learner.optimizer` gives it.

    def swapped(self, module: nn.Module) -> nn.Module:
        """Returns the variant's network for one of the paper's modules, or that module itself.

        A subclass gets all of the module's fields. Another class gets the sizes of the output, and
        those that it has no default for.
        """
        if self.network is None or type(module) is not self.replaced:
            return module
        if isinstance(self.network, nn.Module):
            return self.network
        shared = _fields(self.network) & _fields(module)
        if not issubclass(self.network, type(module)):
            fields = dataclasses.fields(self.network)
            required = {one.name for one in fields if one.default is dataclasses.MISSING}
            shared &= required | {"horizon", "targets"}
        return self.network(**{name: getattr(module, name) for name in shared}, parent=None)

    @property
    def swap(self) -> Callable[[nn.Module], nn.Module] | None:
        """For the field of that name in `MHSTN` and `DLSTF`."""
        return None if self.network is None else self.swapped

    def summed_loss(self, papers: Loss, *arrays: Array) -> SumAndCount:
        """Returns the variant's loss or else the paper's, of `arrays` that end with the mask."""
        if self.loss is None:
            return as_sum(papers(*arrays), arrays[-1])
        *outputs, truth, mask = arrays
        for output in outputs:
            if output.shape != truth.shape:
                raise InputError(
                    f"A variant's network gave values of the shape {output.shape}, where the truth "
                    f"has {truth.shape}."
                )
        # A mean over nothing is NaN. Such a batch is scored whole, and then counts for nothing.
        mean = self.loss(*outputs, truth, mask | ~mask.any())
        if jnp.shape(mean):
            raise InputError(
                "A variant's loss must give one number, the mean over its mask, but its result has "
                f"the shape {jnp.shape(mean)}."
            )
        return as_sum(mean, mask)


PAPER = Parts()


class ModuleInputs(NamedTuple):
    """What a module is called with. A user's gets only the keywords that it takes."""

    positional: tuple[Array, ...]
    keywords: Mapping[str, Any] = {}

    def first_params(self, module: nn.Module, key: PRNGKeyArray) -> Tree:
        """Returns the module's first weights."""
        name, keywords = type(module).__name__, self.taken(module)
        try:
            inspect.signature(module.__call__).bind(*self.positional, **keywords)
        except TypeError as error:
            raise InputError(
                f"The module that {name} replaces takes {len(self.positional)} arrays, but {name} "
                f"cannot be called with those: {error}."
            ) from None
        variables = module.init(keys.hashed(key), *self.positional, **keywords)
        if set(variables) != {"params"}:
            raise InputError(
                f"{name} must have params and no other variables, but it has "
                f"{listing(variables)}. LayerNorm keeps none, unlike BatchNorm."
            )
        return variables["params"]

    def applied(self, module: nn.Module, params: Tree, key: PRNGKeyArray | None = None) -> Any:
        """Returns the module's output. With a key it is training, and has a `dropout` stream."""
        rngs = {} if key is None else {"dropout": keys.hashed(key)}
        keywords = self.taken(module, train=key is not None)
        return module.apply({"params": params}, *self.positional, **keywords, rngs=rngs)

    def taken(self, module: nn.Module, train: bool = False) -> dict[str, Any]:
        """Returns the keywords that the module takes, of these and `train`."""
        return scopes.taken(module, **{"train": train, **self.keywords})


def _fields(module: Any) -> set[str]:
    return {field.name for field in dataclasses.fields(module)} - {"parent", "name"}
