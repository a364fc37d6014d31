"""Some samples' windows of the data, from which the networks' inputs are made."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from wx_jax.data.base.layout import Layout
from wx_jax.data.base.runs import AnyArray, namespace
from wx_jax.data.panel.scaling import Scale
from wx_jax.durations import DAY
from wx_jax.models.blend import lags
from wx_jax.models.regression import mos, nwp_terms
from wx_jax.models.sunlight import FULL_SUN

_EXTREME_ANCHOR = 4
_LATELY = 3  # Steps.
_NEARNESS = np.array([0.1, 0.4], np.float32)  # Of the horizon: how fast the present fades.
_CHANGE_SPANS = 3
_QUIET = 0.2  # In typical errors. It keeps the logarithm of no change finite.
_FILTERS = (0, 2, 3, 5)  # The value, two curvatures and a tendency.
_DAILY_FILTERS = (0, 1, 2)  # All that there are at a step of a day.
_FILTER_GAIN = 2  # Beside the value's.
_USUAL_CLEARNESS = 0.7
_DUSK = 0.05  # Of the full sun. It keeps the clearness of a night finite.

Past = Float[Array, "sample step_back series"]
Ahead = Float[Array, "sample lead series"]


class Draw(NamedTuple):
    """Samples: each a station and a place in a fold's pool of issues, at some leads."""

    station: Int[Array, " sample"]
    fold: Int[Array, " sample"]
    place: Int[Array, " sample"]
    leads: Int[Array, "sample lead"]  # From 0.
    hidden: Int[Array, " sample"]  # How many of the station's newest steps are hidden.
    hidden_elsewhere: Int[Array, " sample"]  # And of the other stations'.


def remembered(layout: Layout, recent: AnyArray) -> tuple[AnyArray, ...]:
    """Of `[sample, step back, target]`: the newest, each lead's time of day, and the mean."""
    day = layout.day
    back = np.minimum(day - 1 - np.arange(layout.horizon) % day, layout.history - 1)
    return recent[:, :1], recent[:, back], recent.mean(1, keepdims=True)


def baseline_terms(daily: AnyArray, envelope: AnyArray) -> AnyArray:
    """Returns a constant, the daily cycle and each target's envelope, along the last axis."""
    xp = namespace(daily, envelope)
    return xp.concatenate([xp.ones_like(daily[..., :1]), daily, envelope], -1)


class DrawnSamples:
    """A `Draw` from `FeatureTables` on the device. What no input asks for is never computed.

    Stored models read these, so none may change its meaning.
    """

    def __init__(self, layout: Layout, tables: Any, draw: Draw) -> None:
        self.layout, self.tables, self.draw = layout, tables, draw
        self.cycles, self.sky = tables.around.cycles, tables.around.sky
        self.issues = tables.pool.rows[draw.fold, draw.place]
        self.valid = self.issues[:, None] + 1 + draw.leads
        # Falls from 1 with the lead, quickly and slowly.
        self.nearness = jnp.exp(-draw.leads[..., None] / (_NEARNESS * layout.horizon))

    def at_leads(self, table: Float[Array, "sample horizon series"]) -> Ahead:
        """Returns the drawn leads of a table that has them all."""
        return jnp.take_along_axis(table, self.draw.leads[..., None], 1, mode="promise_in_bounds")

    def at_valid_times(
        self, table: Shaped[Array, "station time series"]
    ) -> Shaped[Array, "sample lead series"]:
        """Returns each sample's part of a table of the sky."""
        return table[self.draw.station[:, None], self.valid]

    def baseline(self) -> Ahead:
        """Returns the departure from the raw NWP that is usual at each lead's time."""
        envelope = self.at_valid_times(self.sky.envelope)
        weights = self.tables.baseline[self.draw.station, self.draw.fold]
        terms = baseline_terms(self.cycles.daily[self.valid], envelope)
        return (terms[..., None] * weights[:, None]).sum(2)

    def zero(self) -> Float[Array, "sample 1 target"]:
        """Returns no output, in the panel's scale."""
        center, spread, _ = self.tables.around.scaling.obs
        return (-center / spread)[self.draw.station][:, None, self.layout.target_columns]

    def fading(self, newest: Float[Array, "sample 1 series"]) -> Ahead:
        """Returns values of the issue time at each lead, where they count less and less."""
        return newest * self.nearness[..., 1:]

    @functools.cached_property
    def past(self) -> "Observations":
        return Observations(self)

    @functools.cached_property
    def nwp(self) -> "Nwp":
        return Nwp(self.layout, self.tables.around, self.draw, self.issues)


class Observations:
    """The samples' windows of the past, which begin with the newest step.

    A departure is a value less the raw NWP, or without one less the mean.
    """

    def __init__(self, samples: DrawnSamples) -> None:
        layout, draw, tables = samples.layout, samples.draw, samples.tables.observed
        self._samples, self.layout, self.tables, self.draw = samples, layout, tables, draw
        self.targets, self.at_leads = layout.target_columns, samples.at_leads
        self._past, self._station = layout.past(samples.issues)[:, ::-1], draw.station[:, None]

        rows, left = self._visible(draw.hidden)
        self.anomalies = tables.anomalies.anomaly[self._station, rows] * left
        self.values = self.anomalies + tables.anomalies.expected[self._station, self._past]
        self.departures = self.values
        if layout.nwp_variables:
            corrections = tables.anomalies.correction[self._station, self._past]
            self.departures = self.anomalies + corrections
        self.newest, self.yesterday, mean = remembered(layout, self.departures[..., self.targets])
        memory = tables.memory
        # The departure that those three lead one to expect, at every lead of the horizon.
        self.remembered = self.newest * memory[0] + self.yesterday * memory[1] + mean * memory[2]

        self.age = tables.anomalies.age[draw.station, rows[:, 0]].astype(int) + draw.hidden[:, None]
        is_recent = self.age < mos.max_age(layout)
        self.freshness = mos.fade(layout) ** self.age * is_recent

    def two_days_ago(self) -> Ahead:
        """Returns the targets' departures two days before each lead's time of day."""
        day = self.layout.day
        back = 2 * day - 1 - np.arange(self.layout.horizon) % day
        return self.at_leads(self.departures[:, back][..., self.targets])

    def change_yesterday(self) -> Ahead:
        """Returns how the departures changed over the same leads a day before."""
        day = self.layout.day
        return self.at_leads(self.yesterday) - self.departures[:, day : day + 1, self.targets]

    def staleness(self) -> Ahead:
        """Returns how stale the observations are: by both kinds of nearness, and as it is."""
        nearness = self._samples.nearness
        by_lead = jnp.concatenate([nearness, jnp.ones_like(nearness[..., :1])], -1)
        return (1 - self.freshness).mean(1)[:, None, None] * by_lead

    @functools.cached_property
    def changes(self) -> Float[Array, "sample feature"]:
        """The mean size of each target's steps, over a few spans."""
        values = self.values[..., self.targets]
        return lags.means(jnp.abs(jnp.diff(values, axis=1, append=values[:, -1:])), _CHANGE_SPANS)

    def log_volatility(self) -> Float[Array, "sample feature"]:
        """Returns the `changes` in typical errors as far as they are fresh, and the staleness."""
        spans = self.changes.shape[1] // len(self.targets)
        logs = jnp.log(self.changes / jnp.repeat(self._samples.tables.error[0], spans) + _QUIET)
        return jnp.concatenate([logs * jnp.repeat(self.freshness, spans, 1), 1 - self.freshness], 1)

    @functools.cached_property
    def unguided_anomalies(self) -> Past:
        """Of the targets that the NWP lacks. The MOS says what their latest values were to be."""
        return self.anomalies[..., self.targets[self.layout.nwp_columns < 0]]

    @functools.cached_property
    def ridge_correction(self) -> Float[Array, "sample horizon target"]:
        """The ridge's forecast less `remembered`, in typical errors."""
        tables, draw = self.tables, self.draw
        anomalies = tables.ridge[draw.station, draw.fold, draw.place] * (self.age == 0)[:, None]
        future = self.layout.future(self._samples.issues)
        expected = tables.anomalies.expected[self._station, future][..., self.targets]
        return (anomalies + expected - self.remembered) / self._samples.tables.error

    @functools.cached_property
    def regional_departures(self) -> Past:
        """The mean of all stations."""
        rows, left = self._visible(self.draw.hidden_elsewhere)
        return self.tables.regional_mean[0, rows] * left + self.tables.regional_mean[1, self._past]

    def region(self) -> Float[Array, "sample feature"]:
        """Returns the anchors' departures now, and how they have changed."""
        rows, left = self._visible(self.draw.hidden_elsewhere)
        back = np.minimum([0, _LATELY, self.layout.day], self.layout.history - 1)
        anchors = self.tables.anchors
        departures = anchors[0, rows[:, back]] * left[:, back] + anchors[1, self._past[:, back]]
        now, lately, yesterday = departures.clip(-_EXTREME_ANCHOR, _EXTREME_ANCHOR).swapaxes(0, 1)
        return jnp.concatenate([now, 2 * (now - lately), now - yesterday], 1)

    def _visible(
        self, hidden: Int[Array, " sample"]
    ) -> tuple[Int[Array, "sample step"], Float[Array, "sample step 1"]]:
        """The row whose anomaly stands for each step back, and the share of it that is left."""
        history = self.layout.history
        age = jnp.maximum(hidden[:, None] - jnp.arange(history), 0)
        left = mos.fade(self.layout) ** age * (hidden < history)[:, None]
        return jnp.maximum(self._past - age, 0), left[..., None]


class Nwp:
    """The samples' NWP, as it was known at their issue times."""

    def __init__(self, layout: Layout, tables: Any, draw: Draw, issues: Array) -> None:
        self._layout, self._tables, self._issues = layout, tables, issues
        self._station, self._leads = draw.station, draw.leads + 1
        self._scale, self._keys = self._scale_of(draw.station), np.array(nwp_terms.of(layout).keys)
        self._physical = tables.runs.at(issues, self._leads, stations=draw.station)

        offsets = nwp_terms.offsets(layout)
        around = self._around_the_leads(offsets)
        self._filters = _FILTERS if len(offsets) > len(_DAILY_FILTERS) else _DAILY_FILTERS
        self._filtered = nwp_terms.filtered(layout, around, self._filters)
        self._key_values = self._filtered[..., self._keys, 0]

    def in_time(self) -> Ahead:
        """Returns each series, with its shape over the hours around the valid time."""
        gains = np.where(np.array(self._filters) == 0, 1, _FILTER_GAIN).astype(np.float32)
        return (self._filtered * gains).reshape(*self._leads.shape, -1)

    def at_valid_time(self) -> Ahead:
        """Returns the single sources, the ensembles' statistics, the directions and the shear."""
        return nwp_terms.at_valid_time(self._layout, self._physical, self._scale)

    def change_of_run(self) -> Ahead:
        """Returns the key series of the run before, less this run's."""
        earlier = self._tables.runs.at(self._issues, self._leads, stations=self._station, earlier=1)
        series = nwp_terms.series(self._layout, earlier, self._scale)
        return jnp.nan_to_num(series[..., self._keys] - self._key_values)

    def age_of_run(self) -> Ahead:
        """Returns the root of each source's lead in days, less 1."""
        days = self._tables.runs.age(self._issues, self._leads) * (self._layout.step / DAY)
        return jnp.nan_to_num(jnp.sqrt(jnp.maximum(days, 0))) - 1

    def elsewhere(self) -> Ahead:
        """Returns the nearest stations' key series, less the station's own."""
        others, leads = self._tables.nearest[self._station], self._leads
        physical = self._tables.runs.at(self._issues[:, None], leads[:, None], stations=others)
        series = nwp_terms.series(self._layout, physical, self._scale_of(others))
        differences = series[..., self._keys].swapaxes(1, 2) - self._key_values[:, :, None]
        return jnp.nan_to_num(differences).reshape(*leads.shape, -1)

    def clearness(self, clear_sky: Float[Array, "sample lead 1"]) -> Ahead:
        """Returns each irradiance as a share of the clear sky's, less the usual share."""
        sunshine = self._physical[..., np.array(nwp_terms.of(self._layout).sunshine, int)]
        shares = (sunshine / FULL_SUN - _USUAL_CLEARNESS * clear_sky) / (clear_sky + _DUSK)
        return jnp.nan_to_num(shares).clip(-1, 1)

    def raw(self) -> Ahead:
        """Returns the NWP of each target in the panel's scale, or 0 where there is none."""
        layout = self._layout
        of_obs = (figure[self._station][:, None] for figure in self._tables.scaling.obs)
        center, spread, _ = (figure[..., layout.target_columns] for figure in of_obs)
        scaled = (self._physical[..., layout.nwp_columns] - center) / spread
        return jnp.nan_to_num(scaled) * (layout.nwp_columns >= 0)

    def covered(self) -> Bool[Array, "sample lead"]:
        """Returns where the NWP is there."""
        known, columns = ~jnp.isnan(self._physical), self._layout.nwp_columns
        return known[..., columns[columns >= 0]].all(-1) & known.any(-1)

    def _around_the_leads(
        self, offsets: Int[np.ndarray, " offset"]
    ) -> Float[Array, "sample lead offset series"]:
        """Many leads share the steps around them, which are then made once."""

        def series_at(leads: AnyArray) -> Array:
            physical = self._tables.runs.at(self._issues, leads, stations=self._station)
            # Fenced off, or it would be made anew for each use.
            return jax.lax.optimization_barrier(
                nwp_terms.series(self._layout, physical, self._scale)
            )

        steps, samples = self._leads[..., None] + offsets, len(self._issues)
        window = np.arange(1 + offsets[0], self._layout.horizon + offsets[-1] + 1)
        if steps[0].size <= len(window):
            return series_at(steps.reshape(samples, -1)).reshape(*steps.shape, -1)

        def around(series: Array, lead: Array) -> Array:
            """One slice, which a CPU gathers sooner than its single steps."""
            span = jax.lax.dynamic_slice_in_dim(series, lead - 1, np.ptp(offsets).item() + 1)
            return span[:: offsets[1] - offsets[0]]

        return jax.vmap(jax.vmap(around, (None, 0)))(series_at(window), self._leads)

    def _scale_of(self, stations: Array) -> Scale:
        return Scale(*(figure[stations][..., None, :] for figure in self._tables.scaling.nwp))
