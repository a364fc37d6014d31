"""What the networks read.

With an NWP they read nothing that the ridge made. Out-of-fold fits carry the other folds' errors
with the sign reversed, and a network would learn those. Without an NWP the ridge's forecast is
worth that price, since it sums up the neighbours.

The factors bring each group to about unit size, beside which the training noise is set.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.data.base.runs import AnyArray, Runs
from wx_jax.data.panel import buckets
from wx_jax.data.panel.scaling import Scale, Scaling
from wx_jax.durations import DAY
from wx_jax.models.blend import lags
from wx_jax.models.regression import mos, nwp_terms
from wx_jax.models.regression.cycles import Cycles
from wx_jax.models.regression.folds import FoldIndices
from wx_jax.models.regression.mos import NEVER, Anomalies
from wx_jax.models.regression.nwp_terms import EXTREME

_ANCHORS, _EXTREME_ANCHOR = 24, 4
_LATELY = 3  # Steps.
_NEARNESS = np.array([0.1, 0.4], np.float32)  # Of the horizon: how fast the present fades.
_MAX_SPANS, _MAX_VALUE_FEATURES = 48, 192
_SHRINKAGE = 1e-3
_DEVIATION_PER_MAE = 1.25  # Of a normal distribution.
_AMPLY_EXPLAINED = 0.3  # Of the MOS's error variance.
_MIN_ERROR = 1e-3
_QUIET = 0.2  # In typical errors. It keeps the logarithm of no change finite.
_NETWORK_FILTERS = (0, 2, 3, 5)  # The value, two curvatures and a tendency.


class Units(NamedTuple):
    """What the networks' outputs are measured from, and in."""

    memory: Float[np.ndarray, "3 lead target"]  # The weights of `remembered`.
    error: Float[np.ndarray, "lead target"]  # The ridge's typical error.
    history_gain: Float[np.ndarray, " lead"]  # From 0 to 1: how far the history is listened to.


class FeatureTables(NamedTuple):
    """A departure is a value less the raw NWP, or without one less the mean."""

    anomalies: Anomalies
    regional_mean: Float[
        np.ndarray, "2 time variable"
    ]  # All stations' mean anomaly and correction.
    anchors: Float[np.ndarray, "2 time series"]  # The same of the targets at a few stations.
    cycles: Cycles
    runs: Runs | None
    scaling: Scaling
    nearest: Int[np.ndarray, "station other"]  # Whose NWP each station reads.
    pool: FoldIndices
    ridge: Float[np.ndarray, "station fold place lead target"] | None  # Its anomalies.
    units: Units

    def padded(self) -> "FeatureTables":
        """Returns the tables with their times and places rounded up to buckets."""
        by_time = functools.partial(buckets.padded, axis=1)
        return self._replace(
            anomalies=Anomalies(*map(by_time, self.anomalies)),
            regional_mean=by_time(self.regional_mean),
            anchors=by_time(self.anchors),
            cycles=Cycles(*map(buckets.padded, self.cycles)),
            runs=buckets.padded_runs(self.runs),
            pool=self.pool._replace(rows=buckets.padded(self.pool.rows, axis=1)),
            ridge=None if self.ridge is None else buckets.padded(self.ridge, axis=2),
        )


class Draw(NamedTuple):
    """Samples: each a station and a place in a fold's pool of issues, at some leads."""

    station: Int[Array, " sample"]
    fold: Int[Array, " sample"]
    place: Int[Array, " sample"]
    leads: Int[Array, "sample lead"]  # From 0.
    hidden: Int[Array, " sample"]  # How many of the station's newest steps are hidden.
    hidden_elsewhere: Int[Array, " sample"]  # And of the other stations'.


class Features(NamedTuple):
    history: Float[Array, "sample feature"]
    ahead: Float[Array, "sample lead lead_feature"]
    elsewhere: Float[Array, "sample lead nwp_feature"]  # The other stations' NWP.
    start: Float[Array, "sample lead target"]  # What the outputs are added to.
    log_volatility: Float[Array, "sample volatility_feature"]  # Of the recent changes, in errors.
    region: Float[Array, "sample region_feature"]  # The anchors now, and how they have changed.
    covered: Bool[Array, "sample lead"]  # The NWP is there, or the data has none.


def remembered(layout: Layout, recent: AnyArray) -> tuple[AnyArray, ...]:
    """Of `[sample, step back, target]`: the newest, each lead's time of day, and the mean."""
    day = layout.day
    back = np.minimum(day - 1 - np.arange(layout.horizon) % day, layout.history - 1)
    return recent[:, :1], recent[:, back], recent.mean(1, keepdims=True)


def fit_units(
    layout: Layout,
    anomalies: Anomalies,
    issues: Int[np.ndarray, " issue"],
    departures: Float[np.ndarray, "station issue lead target"],
    mos_errors: Float[np.ndarray, "station issue lead target"],
    ridge_errors: Float[np.ndarray, "station issue lead target"],
) -> Units:
    """Three weights per lead and target for all stations together, by least squares."""
    known, past = ~np.isnan(ridge_errors), layout.past(issues)[:, ::-1, None]
    cells = slice(None), past, layout.target_columns
    recent = (anomalies.anomaly[cells] + anomalies.correction[cells]).reshape(
        -1, layout.history, len(layout.targets)
    )
    future = np.nan_to_num(departures).reshape(len(recent), layout.horizon, -1)
    x = np.stack(np.broadcast_arrays(*remembered(layout, recent))) * known.reshape(future.shape)
    x = x.transpose(2, 3, 0, 1)
    gram = x @ x.mT + _SHRINKAGE * len(future) * np.eye(x.shape[2])
    memory = np.linalg.solve(gram, x @ future.transpose(1, 2, 0)[..., None])[..., 0]
    mean_error = np.nansum(np.abs(ridge_errors), (0, 1)) / np.maximum(known.sum((0, 1)), 1)
    error = np.where(mean_error > 0, np.maximum(_DEVIATION_PER_MAE * mean_error, _MIN_ERROR), 1)
    gain = _history_gain(mos_errors, ridge_errors)
    return Units(*(own.astype(np.float32) for own in (np.moveaxis(memory, -1, 0), error, gain)))


def _history_gain(
    mos_errors: Float[np.ndarray, "station issue lead target"],
    ridge_errors: Float[np.ndarray, "station issue lead target"],
) -> Float[np.ndarray, " lead"]:
    """It grows with what the history was worth to the ridge.

    Where that is little, a network would use the history only to recognise its training cases.
    """
    without, with_history = (np.nansum(errors**2, (0, 1)) for errors in (mos_errors, ridge_errors))
    explained = (1 - with_history / np.maximum(without, _MIN_ERROR)).max(1).clip(0)
    return np.sqrt(np.minimum(explained / _AMPLY_EXPLAINED, 1))


def summaries(layout: Layout, anomalies: Anomalies) -> tuple[np.ndarray, np.ndarray]:
    """Returns the `regional_mean` and the `anchors`, which show the weather of the whole region."""
    count, parts = len(layout.stations), (anomalies.anomaly, anomalies.correction)
    chosen = np.linspace(0, count - 1, min(count, _ANCHORS)).astype(int)
    anchors = np.stack([part[chosen][..., layout.target_columns].swapaxes(0, 1) for part in parts])
    return np.stack([part.mean(0) for part in parts]), anchors.reshape(*anchors.shape[:2], -1)


@functools.partial(jax.jit, static_argnums=0, inline=True)  # Traced once for all of its uses.
def of(layout: Layout, data: Any, draw: Draw) -> Features:
    """Returns the features of some samples, from `FeatureTables` on the device."""
    station, leads, targets = draw.station[:, None], draw.leads, layout.target_columns
    issues = data.pool.rows[draw.fold, draw.place]
    past, valid = layout.past(issues)[:, ::-1], issues[:, None] + 1 + leads

    def at_leads(table: Array) -> Array:
        return jnp.take_along_axis(table, leads[..., None], 1, mode="promise_in_bounds")

    rows, left = _visible(layout, past, draw.hidden)
    anomaly = data.anomalies.anomaly[station, rows] * left
    values = anomaly + data.anomalies.expected[station, past]
    recent = anomaly + data.anomalies.correction[station, past] if data.runs else values
    age = data.anomalies.age[draw.station, rows[:, 0]].astype(int) + draw.hidden[:, None]
    fresh = mos.fade(layout) ** age * (age < min(layout.history, NEVER))
    rows, left = _visible(layout, past, draw.hidden_elsewhere)
    regional_mean = data.regional_mean[0, rows] * left + data.regional_mean[1, past]
    region = _region(layout, data.anchors, past, rows, left)

    newest, yesterday, mean = remembered(layout, recent[..., targets])
    memory = data.units.memory
    start = newest * memory[0] + yesterday * memory[1] + mean * memory[2]
    changes = jnp.abs(jnp.diff(values[..., targets], axis=1, append=values[:, -1:, targets]))
    changes = lags.means(changes, 3)
    value_spans = max(min(_MAX_SPANS, _MAX_VALUE_FEATURES // values.shape[2]), 4)
    history = [
        values[:, 0],
        2 * lags.means(values - values[:, :1], value_spans),
        1.5 * lags.means(recent, 6),
        1.5 * lags.means(regional_mean, 4),
        3 * changes,
        data.cycles.daily[issues],
        2 * data.cycles.yearly[issues],
    ]
    nearness = jnp.exp(-leads[..., None] / (_NEARNESS * layout.horizon))
    stale = 1 - fresh
    ahead = [
        2 * at_leads(start),
        at_leads(yesterday),
        2 * newest * nearness[..., 1:],
        2 * regional_mean[:, :1, targets] * nearness[..., 1:],
        1.5 * data.cycles.daily[valid][..., :4],
        data.cycles.yearly[valid][..., :2],
        data.cycles.weekly[valid],
        2 * nearness,
        2 * leads[..., None] / layout.horizon - 1,
        3
        * stale.mean(1)[:, None, None]
        * jnp.concatenate([nearness, jnp.ones_like(nearness[..., :1])], -1),
    ]
    day = layout.day
    if layout.history >= 2 * day:
        two_days_ago = recent[:, 2 * day - 1 - np.arange(layout.horizon) % day][..., targets]
        ahead += [
            at_leads(two_days_ago),
            2 * (at_leads(yesterday) - recent[:, day : day + 1, targets]),
        ]
    if data.runs:
        own_nwp, elsewhere, raw, covered = _nwp(layout, data, draw, issues)
        ahead += own_nwp
        # For a target that the NWP lacks, the MOS says what its latest values were to be.
        lacking = anomaly[..., targets[layout.nwp_columns < 0]]
        history.append(2 * lags.means(lacking, 4))
        ahead.append(3 * lacking[:, :1] * nearness[..., 1:])
    else:
        elsewhere, raw, covered = (
            jnp.zeros((*leads.shape, 0)),
            jnp.zeros(()),
            jnp.ones(leads.shape, bool),
        )
        ridge = data.ridge[draw.station, draw.fold, draw.place] * (age == 0)[:, None]
        ridge += data.anomalies.expected[station, layout.future(issues)][..., targets]
        correction = (ridge - start) / data.units.error * 0.5
        history.append(1.5 * lags.means(correction, 5))
        ahead.append(2 * at_leads(correction))

    def joined(parts: list[Array]) -> Array:
        return jnp.concatenate(parts, -1).clip(-EXTREME, EXTREME)

    spans = changes.shape[1] // len(targets)
    volatility = jnp.log(changes / jnp.repeat(data.units.error[0], spans) + _QUIET)
    volatility = jnp.concatenate([volatility * jnp.repeat(fresh, spans, 1), stale], 1)
    return Features(
        joined(history),
        joined(ahead),
        elsewhere,
        raw + at_leads(start),
        volatility,
        region,
        covered,
    )


def _visible(
    layout: Layout, past: Int[Array, "sample step"], hidden: Int[Array, " sample"]
) -> tuple[Int[Array, "sample step"], Float[Array, "sample step 1"]]:
    """The row whose anomaly stands for each step back, and the share of it that is left by then."""
    age = jnp.maximum(hidden[:, None] - jnp.arange(layout.history), 0)
    left = mos.fade(layout) ** age * (hidden < layout.history)[:, None]
    return jnp.maximum(past - age, 0), left[..., None]


def _region(layout: Layout, anchors: Array, past: Array, rows: Array, left: Array) -> Array:
    back = np.minimum([0, _LATELY, layout.day], layout.history - 1)
    departures = anchors[0, rows[:, back]] * left[:, back] + anchors[1, past[:, back]]
    now, lately, yesterday = departures.clip(-_EXTREME_ANCHOR, _EXTREME_ANCHOR).swapaxes(0, 1)
    return jnp.concatenate([now, 2 * (now - lately), now - yesterday], 1)


def _nwp(
    layout: Layout, data: Any, draw: Draw, issues: Array
) -> tuple[list[Array], Array, Array, Array]:
    """The station's own NWP features, its neighbours', the raw forecast, and where there is one."""
    runs, station, leads = data.runs, draw.station, draw.leads + 1
    keys, offsets = np.array(nwp_terms.of(layout).keys), nwp_terms.offsets(layout)

    def scale_of(stations: Array) -> Scale:
        return Scale(*(figure[stations][..., None, :] for figure in data.scaling.nwp))

    scale = scale_of(station)
    window = np.arange(1 + offsets[0], layout.horizon + offsets[-1] + 1)
    series = nwp_terms.series(layout, runs.at(issues, window, stations=station), scale)
    series = jax.lax.optimization_barrier(series)  # Or it would be made anew for each offset.
    around = series[jnp.arange(len(issues))[:, None, None], leads[..., None] + offsets - window[0]]
    kept = _NETWORK_FILTERS if len(offsets) > 3 else (0, 1, 2)
    in_time = nwp_terms.filtered(layout, around, kept)
    nwp, now = runs.at(issues, leads, stations=station), in_time[..., keys, 0]
    in_time *= np.where(np.array(kept) == 0, 1, 2).astype(np.float32)
    found = [in_time.reshape(*leads.shape, -1), nwp_terms.at_valid_time(layout, nwp, scale)]
    if any(source.has_run_times for source in layout.sources):
        before = nwp_terms.series(
            layout, runs.at(issues, leads, stations=station, earlier=1), scale
        )
        days = runs.age(issues, leads) * (layout.step / DAY)
        found += [
            2 * jnp.nan_to_num(before[..., keys] - now),
            jnp.nan_to_num(jnp.sqrt(jnp.maximum(days, 0))) - 1,
        ]

    others = data.nearest[station]
    elsewhere = jnp.zeros((*leads.shape, 0))
    if others.size:
        theirs = runs.at(issues[:, None], leads[:, None], stations=others)
        theirs = nwp_terms.series(layout, theirs, scale_of(others))[..., keys].swapaxes(1, 2)
        elsewhere = jnp.nan_to_num(theirs - now[:, :, None]).reshape(*leads.shape, -1)

    center, spread, _ = (
        figure[station][:, None, layout.target_columns] for figure in data.scaling.obs
    )
    raw = jnp.nan_to_num((nwp[..., layout.nwp_columns] - center) / spread) * (
        layout.nwp_columns >= 0
    )
    known, guided = ~jnp.isnan(nwp), layout.nwp_columns[layout.nwp_columns >= 0]
    return found, elsewhere, raw, known[..., guided].all(-1) & known.any(-1)
