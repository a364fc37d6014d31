"""What the networks read. Each input is declared here, once.

A model stores each input's weights under its name, and builds only the inputs that it has weights
for. So a name never changes its meaning or its gain. To improve an input, add one with a new name,
and let the old one apply to no new fit.

With an NWP the networks read nothing that the ridge made. Out-of-fold fits carry the other folds'
errors with the sign reversed, and a network would learn those. Without an NWP the ridge's forecast
is worth that price, since it sums up the neighbours.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from wx_jax.data.base.layout import Layout
from wx_jax.models.blend import lags
from wx_jax.models.blend.network import History
from wx_jax.models.blend.samples import Draw, DrawnSamples
from wx_jax.models.regression.nwp_terms import EXTREME

_MIN_SPANS, _MAX_SPANS, _MAX_VALUE_FEATURES = 4, 48, 192
_ERROR_AT_NIGHT = 1e-3

Widths = Mapping[str, Mapping[str, int]]  # For `history` and `ahead`, each input's in turn.


def _with_nwp(layout: Layout) -> bool:
    return bool(layout.nwp_variables)


def _without_nwp(layout: Layout) -> bool:
    return not layout.nwp_variables


def _with_runs(layout: Layout) -> bool:
    return any(source.has_run_times for source in layout.sources)


def _with_two_days(layout: Layout) -> bool:
    return layout.history >= 2 * layout.day


class Feature(NamedTuple):
    build: Callable[[DrawnSamples], Array]
    gain: float = 1  # Brings it to about unit size, beside which the training noise is set.
    applies: Callable[[Layout], bool] = lambda layout: True  # Whether a new fit reads it.


def _earlier_values(samples: DrawnSamples) -> Array:
    values = samples.past.values
    spans = max(min(_MAX_SPANS, _MAX_VALUE_FEATURES // values.shape[2]), _MIN_SPANS)
    return lags.means(values - values[:, :1], spans)


def _clearness(samples: DrawnSamples) -> Array:
    sun = samples.at_valid_times(samples.sky.sun)
    return samples.nwp.clearness(sun[..., -1:]) if sun.size else sun


# Read once for each sample: `[sample, feature]`.
HISTORY = {
    "newest_values": Feature(lambda s: s.past.values[:, 0]),
    "earlier_values": Feature(_earlier_values, gain=2),
    "departures": Feature(lambda s: lags.means(s.past.departures, 6), gain=1.5),
    "regional_departures": Feature(lambda s: lags.means(s.past.regional_departures, 4), gain=1.5),
    "changes": Feature(lambda s: s.past.changes, gain=3),
    "issue_time_of_day": Feature(lambda s: s.cycles.daily[s.issues]),
    "issue_time_of_year": Feature(lambda s: s.cycles.yearly[s.issues], gain=2),
    "unguided_anomalies": Feature(
        lambda s: lags.means(s.past.unguided_anomalies, 4), gain=2, applies=_with_nwp
    ),
    "ridge_over_the_horizon": Feature(
        lambda s: lags.means(s.past.ridge_correction, 5), gain=0.75, applies=_without_nwp
    ),
}
# Read at each lead, as `[sample, lead, feature]`, and made of what came before the issue time.
LOOKING_BACK = {
    "remembered_departure": Feature(lambda s: s.at_leads(s.past.remembered), gain=2),
    "departure_yesterday": Feature(lambda s: s.at_leads(s.past.yesterday)),
    "newest_departure": Feature(lambda s: s.fading(s.past.newest), gain=2),
    "newest_regional_departure": Feature(
        lambda s: s.fading(s.past.regional_departures[:, :1, s.past.targets]), gain=2
    ),
    "staleness": Feature(lambda s: s.past.staleness(), gain=3),
    "departure_two_days_ago": Feature(lambda s: s.past.two_days_ago(), applies=_with_two_days),
    "change_yesterday": Feature(
        lambda s: s.past.change_yesterday(), gain=2, applies=_with_two_days
    ),
    "newest_unguided_anomaly": Feature(
        lambda s: s.fading(s.past.unguided_anomalies[:, :1]), gain=3, applies=_with_nwp
    ),
    "ridge": Feature(lambda s: s.at_leads(s.past.ridge_correction), applies=_without_nwp),
    "change_of_run": Feature(lambda s: s.nwp.change_of_run(), gain=2, applies=_with_runs),
}
# Read at each lead too. A forecast without observations reads these alone.
LOOKING_AHEAD = {
    "time_of_day": Feature(lambda s: s.cycles.daily[s.valid][..., :4], gain=1.5),
    "time_of_year": Feature(lambda s: s.cycles.yearly[s.valid][..., :2]),
    "time_of_week": Feature(lambda s: s.cycles.weekly[s.valid]),
    "nearness": Feature(lambda s: s.nearness, gain=2),
    "lead": Feature(lambda s: 2 * s.draw.leads[..., None] / s.layout.horizon - 1),
    "sun": Feature(lambda s: s.at_valid_times(s.sky.sun), gain=2),
    "envelope": Feature(lambda s: s.at_valid_times(s.sky.envelope)),
    "clearness": Feature(_clearness, gain=4, applies=_with_nwp),
    "nwp_in_time": Feature(lambda s: s.nwp.in_time(), applies=_with_nwp),
    "nwp_at_valid_time": Feature(lambda s: s.nwp.at_valid_time(), applies=_with_nwp),
    "age_of_run": Feature(lambda s: s.nwp.age_of_run(), applies=_with_runs),
}
AHEAD = LOOKING_BACK | LOOKING_AHEAD


class Names(NamedTuple):
    """The inputs that a model reads, in the order of its layers' rows."""

    history: tuple[str, ...]
    ahead: tuple[str, ...]


class Features(NamedTuple):
    """The arguments of `BlendNetwork`, and what its outputs are measured from and in."""

    ahead: Float[Array, "sample lead lead_feature"]
    elsewhere: Float[Array, "sample lead nwp_feature"] | None
    history: History | None
    start: Float[Array, "sample lead target"]
    unit: Float[Array, "sample lead target"]
    counts: Bool[Array, "sample lead target"]  # It is no hole of the NWP, and no solar night.


def chosen(layout: Layout, with_obs: bool) -> Names:
    """Returns the inputs of a new fit's networks that have observations, or of the others."""

    def applying(declared: dict[str, Feature]) -> tuple[str, ...]:
        return tuple(name for name, feature in declared.items() if feature.applies(layout))

    if with_obs:
        return Names(applying(HISTORY), applying(AHEAD))
    return Names((), applying(LOOKING_AHEAD))


@functools.partial(jax.jit, static_argnums=(0, 1), inline=True)  # Traced once for all of its uses.
def of(layout: Layout, names: Names, tables: Any, draw: Draw) -> Features:
    """Returns what the networks read of some samples, from `FeatureTables` on the device."""
    return with_widths(layout, names, tables, draw)[0]


def with_widths(layout: Layout, names: Names, tables: Any, draw: Draw) -> tuple[Features, Widths]:
    """As `of`, and returns each input's width too."""
    samples, around = DrawnSamples(layout, tables, draw), tables.around
    of_history = {name: HISTORY[name].gain * HISTORY[name].build(samples) for name in names.history}
    of_leads = {name: AHEAD[name].gain * AHEAD[name].build(samples) for name in names.ahead}
    widths = {
        layer: {name: values.shape[-1] for name, values in inputs.items()}
        for layer, inputs in zip(Names._fields, (of_history, of_leads), strict=True)
    }
    unit = tables.error[draw.leads]
    start, counts = jnp.zeros_like(unit), jnp.ones(unit.shape, bool)
    history = elsewhere = None
    if around.runs:
        start, counts = samples.nwp.raw(), counts & samples.nwp.covered()[..., None]
    if around.nearest.size:
        elsewhere = samples.nwp.elsewhere()
    if not tables.observed:
        start += samples.baseline()
    else:
        past = samples.past
        start += samples.at_leads(past.remembered)
        gain = tables.observed.gain[draw.leads]
        history = History(_joined(of_history), past.region(), past.log_volatility(), gain)
    if around.sky.error_size.size:
        # Dark hours would teach a network that they are certain, in every season.
        counts &= ~samples.at_valid_times(around.sky.is_dark)
        error_size = samples.at_valid_times(around.sky.error_size)
        start = jnp.where(error_size == 0, samples.zero(), start)
        unit *= jnp.maximum(error_size, _ERROR_AT_NIGHT)
    return Features(_joined(of_leads), elsewhere, history, start, unit, counts), widths


def _joined(inputs: dict[str, Array]) -> Array:
    return jnp.concatenate([*inputs.values()], -1).clip(-EXTREME, EXTREME)
