"""Step 3: a small network, shared by all stations, that gives a mean and a whole distribution."""

import functools
from typing import NamedTuple

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

from wx_jax.data.base.layout import Layout
from wx_jax.distributions import knots
from wx_jax.models.blend.config import Config
from wx_jax.models.blend.features import Features
from wx_jax.models.blend.samples import Draw
from wx_jax.models.blend.tables import Units

# The layers that start at zero, so that the first forecast is `start` with a normal error.
STARTING_AT_ZERO = ("output", "direct", "volatility")

_EMBEDDING = 8
_PROJECTION = 4  # What each station makes of the other stations' NWP.
_CONTEXT_GAIN, _STATION_GAIN = 0.2, 3.0
_MAX_LOG_STEP = 5.0
# `Trainer.init` draws the weights. Flax's own draws would only be traced, at every forecast.
_UNSET = nn.initializers.zeros
_Dense = functools.partial(nn.Dense, kernel_init=_UNSET)


class Outputs(NamedTuple):
    """In the panel's scale. The short axes come first, which lets a CPU vectorise the loss."""

    mean: Float[Array, "target sample lead"]
    quantiles: Float[Array, "knot target sample lead"]


class BlendNetwork(nn.Module):
    """The history is read once. Then one stack of layers, the same for all leads, reads each."""

    config: Config
    layout: Layout

    @nn.compact
    def __call__(self, draw: Draw, inputs: Features, units: Units) -> Outputs:
        config, layout, leads = self.config, self.layout, draw.leads
        stations, targets = len(layout.stations), len(layout.targets)
        width, *deeper = config.hidden
        site = nn.Embed(stations, _EMBEDDING, embedding_init=_UNSET, name="station")(draw.station)
        region = _Dense(config.region_size, name="region")(inputs.region)
        context = jnp.concatenate([inputs.history, site, region], 1)
        context = nn.relu(_Dense(config.context_size, name="history")(context))
        context = nn.relu(_Dense(config.context_size, name="context")(context))
        gain = jnp.asarray(units.history_gain)[leads][..., None]
        shift = gain * _Dense(width, name="shift")(_CONTEXT_GAIN * context)[:, None]
        shift += _Dense(width, name="site")(_STATION_GAIN * site)[:, None]

        ahead = inputs.ahead
        if size := inputs.elsewhere.shape[-1]:
            own = nn.Embed(stations, size * _PROJECTION, embedding_init=_UNSET, name="elsewhere")
            projection = own(draw.station).reshape(-1, 1, size, _PROJECTION)
            ahead = jnp.concatenate([ahead, (inputs.elsewhere[..., None] * projection).sum(2)], -1)
        hidden = _Dense(width, name="ahead")(ahead.reshape(leads.size, -1))
        hidden = nn.relu(hidden.reshape(*leads.shape, width) + shift).reshape(-1, width)
        for number, size in enumerate(deeper):
            hidden = nn.relu(_Dense(size, name=f"hidden{number}")(hidden))
        outputs = _Dense((3 + len(knots.WIDTHS)) * targets, name="output")(hidden)
        outputs = outputs.T.reshape(-1, targets, *leads.shape)
        mean, median, log_spread, log_steps = outputs[0], outputs[1], outputs[2], outputs[3:]
        # A path of its own, so that the spread is learned even where the mean soon overfits.
        log_spread += _Dense(targets, name="volatility")(inputs.log_volatility).T[..., None]
        log_steps = _MAX_LOG_STEP * jnp.tanh((log_spread + log_steps) / _MAX_LOG_STEP)
        from_median = jnp.tensordot(_signed_widths(), jnp.exp(log_steps), 1, precision="highest")

        direct = _Dense(layout.horizon * targets, name="direct")(context)
        direct = direct.reshape(len(leads), -1, targets)
        direct = jnp.take_along_axis(direct, leads[..., None], 1, mode="promise_in_bounds")
        unit = jnp.asarray(units.error)[leads]
        start, unit = targets_first(inputs.start + unit * gain * direct), targets_first(unit)
        return Outputs(start + unit * mean, start + unit * (median + from_median))


def targets_first(
    values: Shaped[Array, "sample lead target"],
) -> Shaped[Array, "target sample lead"]:
    """Returns values in the order of `Outputs`."""
    return jnp.moveaxis(values, -1, 0)


def _signed_widths() -> Float[np.ndarray, "knot step"]:
    """Sums the steps outward from the median. They are positive, so quantiles never cross."""
    knot, step = np.indices((len(knots.SCORES), len(knots.WIDTHS)))
    return knots.WIDTHS * ((step < knot).astype(np.float32) - (step < knots.MEDIAN))
