"""A small network, shared by all stations, that gives a mean and a whole distribution."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from wx_jax.distributions import knots

# The layers that start at zero, so that the first forecast is a standard normal distribution.
STARTING_AT_ZERO = ("output", "direct", "volatility")

_EMBEDDING = 8
_PROJECTION = 4  # What each station makes of the other stations' NWP.
_CONTEXT_GAIN, _STATION_GAIN = 0.2, 3.0
_MAX_LOG_STEP = 5.0

# For each sample's own small matrices. A CPU is slower to multiply and then sum over a middle axis.
_product = functools.partial(jnp.matmul, precision="highest")


class History(NamedTuple):
    """What a network reads of the observations."""

    station: Float[Array, "sample feature"]  # The station's own.
    region: Float[Array, "sample region_feature"]  # A few stations' across the whole region.
    log_volatility: Float[Array, "sample volatility_feature"]  # It sets the spread alone.
    gain: Float[Array, "sample lead"]  # From 0 to 1: how far each lead listens to it.


class Outputs(NamedTuple):
    """The short axes come first, which lets a CPU vectorise the loss."""

    mean: Float[Array, "target sample lead"]
    quantiles: Float[Array, "knot target sample lead"]  # At `knots.LEVELS`.


class BlendNetwork(nn.Module):
    """Any history is read once. Then one stack of layers, the same for all leads, reads each.

    Example:
        network = BlendNetwork(stations=9, horizon=24)
        variables = network.init(key, station, leads, ahead)

    Attributes:
        stations: How many there are to embed.
        horizon: How many leads there are.
        targets: How many variables it forecasts.
        hidden: The widths of the layers that make each lead's forecast.
        context_size: The width of the layers that read the history.
        region_size: The width of the summary of the region's history.
        kernel_init: For the layers that do not start at zero.
    """

    stations: int
    horizon: int
    targets: int = 1
    hidden: Sequence[int] = (96, 48)
    context_size: int = 96
    region_size: int = 16
    kernel_init: nn.initializers.Initializer = nn.initializers.lecun_uniform()

    @nn.compact
    def __call__(
        self,
        station: Int[Array, " sample"],
        leads: Int[Array, "sample lead"],
        ahead: Float[Array, "sample lead lead_feature"],
        elsewhere: Float[Array, "sample lead nwp_feature"] | None = None,
        history: History | None = None,
    ) -> Outputs:
        """Forecasts some leads of each sample, in units of a typical error.

        Args:
            station: Each sample's number.
            leads: Its leads, from 0.
            ahead: What is known of each lead, such as its NWP and its time of day.
            elsewhere: The other stations' NWP, which each station reads in its own way.
            history: The observations, or None for a network that has none.
        """
        dense = functools.partial(nn.Dense, kernel_init=self.kernel_init)
        from_zero = functools.partial(nn.Dense, kernel_init=nn.initializers.zeros)
        by_station = functools.partial(
            nn.Embed, self.stations, embedding_init=nn.initializers.zeros
        )
        width, *deeper = self.hidden
        site = by_station(_EMBEDDING, name="station")(station)
        shift = dense(width, name="site")(_STATION_GAIN * site)[:, None]
        if history is not None:
            region = dense(self.region_size, name="region")(history.region)
            context = jnp.concatenate([history.station, site, region], 1)
            context = nn.relu(dense(self.context_size, name="history")(context))
            context = nn.relu(dense(self.context_size, name="context")(context))
            from_context = dense(width, name="shift")(_CONTEXT_GAIN * context)
            gains = jnp.stack([jnp.ones_like(history.gain), history.gain], -1)
            shift = _product(gains, jnp.concatenate([shift, from_context[:, None]], 1))
        if elsewhere is not None:
            size = elsewhere.shape[-1]
            projection = by_station(size * _PROJECTION, name="elsewhere")(station)
            projected = _product(elsewhere, projection.reshape(-1, size, _PROJECTION))
            ahead = jnp.concatenate([ahead, projected], -1)

        hidden = dense(width, name="ahead")(ahead.reshape(leads.size, -1))
        hidden = nn.relu(hidden.reshape(*leads.shape, width) + shift).reshape(-1, width)
        for number, size in enumerate(deeper):
            hidden = nn.relu(dense(size, name=f"hidden{number}")(hidden))
        outputs = from_zero((3 + len(knots.WIDTHS)) * self.targets, name="output")(hidden)
        outputs = outputs.T.reshape(-1, self.targets, *leads.shape)
        mean, median, log_spread, log_steps = outputs[0], outputs[1], outputs[2], outputs[3:]

        if history is not None:
            # A path of its own, so that the spread is learned even where the mean soon overfits.
            volatility = from_zero(self.targets, name="volatility")(history.log_volatility)
            log_spread += volatility.T[..., None]
            direct = from_zero(self.horizon * self.targets, name="direct")(context)
            direct = direct.reshape(len(leads), -1, self.targets)
            direct = jnp.take_along_axis(direct, leads[..., None], 1, mode="promise_in_bounds")
            direct = history.gain * targets_first(direct)
            mean, median = mean + direct, median + direct
        log_steps = _MAX_LOG_STEP * jnp.tanh((log_spread + log_steps) / _MAX_LOG_STEP)
        from_median = jnp.tensordot(_signed_widths(), jnp.exp(log_steps), 1, precision="highest")
        return Outputs(mean, median + from_median)


def targets_first(
    values: Shaped[Array, "sample lead target"],
) -> Shaped[Array, "target sample lead"]:
    """Returns values in the order of `Outputs`."""
    return jnp.moveaxis(values, -1, 0)


def _signed_widths() -> Float[np.ndarray, "knot step"]:
    """Sums the steps outward from the median. They are positive, so quantiles never cross."""
    knot, step = np.indices((len(knots.SCORES), len(knots.WIDTHS)))
    return knots.WIDTHS * ((step < knot).astype(np.float32) - (step < knots.MEDIAN))
