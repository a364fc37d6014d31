"""The sparse Gaussian process of `wx_jax.networks`, on MRSTK's weights and with its shortcuts.

The weights are the `kernel`'s variance and rates, the `inducing` points, and each resolution's
`noise` variance. All but the points are kept as logarithms.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from wx_jax import networks
from wx_jax.networks.sparse_gp import Posterior, Projection
from wx_jax.training.trainees import Tree

_FIRST_VARIANCE = 0.1
_MIN_NOISE = 1e-3


class Points(NamedTuple):
    coordinates: Float[Array, "point 5"]
    resolution: Int[Array, " point"]
    value: Float[Array, " point"]
    known: Bool[Array, " point"]


def first_kernel(time_scale: float) -> dict[str, Array]:
    rates = jnp.array([1, time_scale**-2, 1, 1, 1, 1], float)
    return {"variance": jnp.log(jnp.array(_FIRST_VARIANCE, float)), "rates": jnp.log(rates)}


def covariance(
    params: Tree, first: Float[Array, "row 5"], second: Float[Array, "column 5"]
) -> Float[Array, "row column"]:
    return networks.mrstk_covariance(first, second, *_kernel(params), shortcuts=True)


def project(params: Tree, coordinates: Float[Array, "point 5"]) -> Projection:
    inducing = params["inducing"]
    both = covariance(params, inducing, inducing), covariance(params, coordinates, inducing)
    return networks.project(*both)


def noise(params: Tree, resolution: Int[Array, "*point"]) -> Float[Array, "*point"]:
    return (_MIN_NOISE + jnp.exp(params["noise"]))[resolution]


def optimum(params: Tree, projection: Projection, points: Points, scale: float = 1.0) -> Posterior:
    """The best q for these points, if each stands for `scale` like it."""
    variance = noise(params, points.resolution)
    return networks.best_posterior(
        projection, points.value, variance, mask=points.known, scale=scale
    )


def natural_step(posterior: Posterior, best: Posterior, rate: float) -> Posterior:
    """Appendix C. With a Gaussian likelihood, the natural gradient points at a batch's optimum."""
    return jax.tree.map(lambda now, aim: now + rate * (aim - now), posterior, best)


def elbo(
    params: Tree, posterior: Posterior, points: Points, scale: float = 1.0
) -> tuple[Float[Array, ""], Projection]:
    """Equation 8 from a batch, and the batch's projection. Its gradient is for `params` alone."""
    projection = project(params, points.coordinates)
    bound = networks.elbo(
        projection,
        networks.mrstk_variance(points.coordinates, *_kernel(params)),
        points.value,
        noise(params, points.resolution),
        posterior,
        mask=points.known,
        scale=scale,
        shortcuts=True,
    )
    return bound, projection


def predict(
    params: Tree, posterior: Posterior, coordinates: Float[Array, "point 5"], projection: Projection
) -> tuple[Float[Array, " point"], Float[Array, " point"]]:
    """Equation 9: the mean and variance of the process, without the noise."""
    variance = networks.mrstk_variance(coordinates, *_kernel(params))
    return networks.predictive(projection, variance, posterior, shortcuts=True)


def _kernel(params: Tree) -> tuple[Array, Array]:
    return jnp.exp(params["kernel"]["variance"]), jnp.exp(params["kernel"]["rates"])
