"""The papers' losses. Each is a mean over the cells that have a truth."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from wx_jax.errors import InputError

Loss = Float[Array, ""]


def mhstn_loss(forecast: ArrayLike, truth: ArrayLike, mask: ArrayLike | None = None) -> Loss:
    """The mean squared error, which is MHSTN's equation 4.

    Example:
        networks.mhstn_loss(forecast, batch.truth, batch.truth_mask)

    Args:
        forecast: Of any shape.
        truth: Of the same shape.
        mask: False where there is no truth. By default there is one everywhere.
    """
    errors, mask = _errors("forecast", forecast, truth, mask)
    return _mean(errors**2, mask)


def histgnn_loss(forecast: ArrayLike, truth: ArrayLike, mask: ArrayLike | None = None) -> Loss:
    """The mean absolute error, which is HiSTGNN's equation 15, and DL-STF's loss too.

    The arguments are those of `mhstn_loss`.

    Example:
        networks.histgnn_loss(forecast, batch.truth, batch.truth_mask)
    """
    errors, mask = _errors("forecast", forecast, truth, mask)
    return _mean(jnp.abs(errors), mask)


dlstf_loss = histgnn_loss


def dpi_loss(
    mean: ArrayLike, variance: ArrayLike, truth: ArrayLike, mask: ArrayLike | None = None
) -> Loss:
    """DPI's equation 4: the negative log-likelihood of a normal distribution, less its constant.

    Example:
        networks.dpi_loss(forecast, jnp.ones_like(forecast), batch.truth, batch.truth_mask)

    Args:
        mean: Of any shape.
        variance: Of the same shape, and above zero.
        truth: Of the same shape.
        mask: False where there is no truth.
    """
    errors, mask = _errors("mean", mean, truth, mask)
    variance = _shaped_as("mean", errors, "variance", variance)
    return _mean(jnp.log(variance) / 2 + errors**2 / (2 * variance), mask)


def stdr_loss(
    forecast: ArrayLike, truth: ArrayLike, mask: ArrayLike | None = None, delta: ArrayLike = 0.8
) -> Loss:
    """STDR's mean squared error, in which an overestimate counts a share `delta` more.

    The other arguments are those of `mhstn_loss`.

    Example:
        networks.stdr_loss(forecast, batch.truth, batch.truth_mask, delta=0.8)
    """
    errors, mask = _errors("forecast", forecast, truth, mask)
    return _mean(errors**2 * (1 + delta * (errors >= 0)), mask)


def _errors(
    name: str, forecast: ArrayLike, truth: ArrayLike, mask: ArrayLike | None
) -> tuple[Array, Array]:
    """A masked truth may be NaN. It is replaced first, or the gradient would be NaN too."""
    forecast = jnp.asarray(forecast)
    truth = _shaped_as(name, forecast, "truth", truth)
    if mask is None:
        return forecast - truth, jnp.ones(forecast.shape, bool)
    mask = _shaped_as(name, forecast, "mask", mask).astype(bool)
    return forecast - jnp.where(mask, truth, 0), mask


def _shaped_as(first_name: str, first: Array, name: str, values: ArrayLike) -> Array:
    """Broadcasting would compare every station with every target without a word."""
    array = jnp.asarray(values)
    if array.shape != first.shape:
        raise InputError(
            f"{name} must have the axes of {first_name}, {first.shape}, but its shape is "
            f"{array.shape}."
        )
    return array


def _mean(losses: Array, mask: Array) -> Loss:
    dtype = jnp.promote_types(losses.dtype, jnp.float32)
    return jnp.where(mask, losses, 0).sum(dtype=dtype) / jnp.maximum(mask.sum(dtype=dtype), 1)
