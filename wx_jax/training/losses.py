"""A batch's loss over the cells that have a truth."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

SumAndCount = tuple[Float[Array, ""], Float[Array, ""]]


def masked_sum(losses: Float[Array, "*cells"], loss_mask: Bool[Array, "*cells"]) -> SumAndCount:
    """Sums a loss as `Learner.loss` returns it.

    Args:
        losses: The loss of each cell.
        loss_mask: False where the truth is missing or the sample is padding.

    Returns:
        The sum over the marked cells, and how many they are.
    """
    return jnp.sum(jnp.where(loss_mask, losses, 0)), jnp.sum(loss_mask, dtype=jnp.float32)


def as_sum(mean: Float[Array, ""], loss_mask: Bool[Array, "*cells"]) -> SumAndCount:
    """Returns one of the `networks`' losses, a `mean` over `loss_mask`, as `masked_sum` does."""
    count = jnp.sum(loss_mask, dtype=jnp.float32)
    return mean * count, count
