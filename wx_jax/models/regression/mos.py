"""Model output statistics (MOS): what to expect from the NWP and the calendar alone.

With an NWP this corrects it for the site, and the penalty shrinks toward the raw NWP. Without
one it is the cycles. An anomaly is what was observed less what was expected at that time.

These are many small regressions, which run in NumPy: compiling them would take longer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, UInt8

from wx_jax.data.base.buffers import aligned_empty
from wx_jax.data.base.gaps import last_known
from wx_jax.data.base.layout import Layout
from wx_jax.data.panel.scaling import Scale
from wx_jax.models.contract import Inputs
from wx_jax.models.regression import nwp_terms, ridge
from wx_jax.models.regression.cycles import Cycles
from wx_jax.models.regression.folds import FOLDS
from wx_jax.models.regression.nwp_terms import EXTREME
from wx_jax.runtime import threads

_NOW = np.zeros(1, np.int32)

NEVER = 255  # The age of a series with no recent observation.
_FADING = 2  # An anomaly fades to exp(-2) over the history.
_MEAN_SIZE = 0.8  # Of a standard normal.

_Cells = Float[np.ndarray, "station issue lead target"]


class Anomalies(NamedTuple):
    """In the panel's scale. At each time they hold only what was known by then."""

    anomaly: Float[np.ndarray, "station time variable"]  # In a gap, the last one fading away.
    expected: Float[np.ndarray, "station time variable"]
    correction: Float[np.ndarray, "station time variable"]  # The expected less the raw NWP.
    age: UInt8[np.ndarray, "station time target"]  # The steps since a target was observed.


class Design(NamedTuple):
    """One station's regression, at some issues' leads."""

    features: Float[np.ndarray, "issue lead feature"]
    prior: Float[np.ndarray, "variable feature"]  # The size that each effect is expected to have.
    raw: Float[np.ndarray, "issue lead variable"]  # The NWP's own forecast, or the mean.
    covered: Bool[np.ndarray, "issue lead"]  # The NWP is there, or the data has none.

    def of(self, variables: Int[np.ndarray, " chosen"]) -> "Design":
        """Returns the design for some of the variables."""
        return self._replace(prior=self.prior[variables], raw=self.raw[..., variables])

    def with_features(self, more: Float[np.ndarray, "issue lead _"], prior: float) -> "Design":
        """Returns the design with further features, which have one `prior`."""
        return self._replace(
            features=np.concatenate([self.features, more], -1),
            prior=np.pad(self.prior, ((0, 0), (0, more.shape[-1])), constant_values=prior),
        )

    def forecast(
        self, weights: Float[np.ndarray, "*issue feature variable"]
    ) -> tuple[Float[np.ndarray, "issue lead variable"], ...]:
        """Returns the MOS, and the raw NWP with NaN in its holes."""
        raw_with_holes = np.where(self.covered[..., None], self.raw, np.float32(np.nan))
        return self.raw + self.features @ weights, raw_with_holes


class Paths(NamedTuple):
    """One station's fits at all of `ridge.PENALTIES`."""

    weights: Float[np.ndarray, "variable penalty fit feature"]
    losses: Float[np.ndarray, "variable penalty"]  # On the held-out folds.


def max_age(layout: Layout) -> int:
    """Returns the steps after which an observation no longer counts as recent."""
    return min(layout.history, NEVER)


def fade(layout: Layout) -> np.float32:
    """Returns the share of an anomaly that is left after each step without an observation."""
    return np.float32(np.exp(-_FADING / max(layout.history, 4)))


def fit(
    inputs: Inputs, cycles: Cycles, time_folds: Int[np.ndarray, " time"]
) -> tuple[Float[np.ndarray, "station fit feature variable"], Anomalies]:
    """Returns the weights without each fold and then with all, and the out-of-fold anomalies."""
    layout, panel, _ = inputs
    times = np.arange(len(panel.obs), dtype=np.int32)
    in_fold = [time_folds[:, None, None] == fold for fold in range(FOLDS)]

    def fit_station(station: int) -> tuple[Design, Paths]:
        own = design(inputs, cycles, station, times, _NOW)
        errors = panel.obs[:, station, None] - own.raw
        known = panel.observed[:, station, None] & own.covered[..., None]
        return own, paths(own, errors, [known & marks for marks in in_fold])

    anomalies, weights = _empty(inputs), []
    for group in ridge.station_groups(len(layout.stations)):
        designs, fits = zip(*threads.for_each(fit_station, group.tolist()), strict=True)
        for station, own, chosen in zip(group, designs, at_best_penalty(fits), strict=True):
            correction = (own.features[:, 0] @ chosen)[time_folds, times]
            _fill(anomalies, inputs, int(station), own, correction)
            weights.append(chosen)
    return np.array(weights), anomalies


def paths(
    design: Design,
    errors: Float[np.ndarray, "issue lead variable"],
    by_fold: Sequence[Bool[np.ndarray, "issue lead variable"]],
) -> Paths:
    """Cross-fits one station at all penalties.

    Args:
        design: Its features.
        errors: The truth less the design's `raw`.
        by_fold: For each fold, marks its cells that have a truth.
    """
    weights, losses = [], []
    for variable, prior in enumerate(design.prior):
        rows = [marks[..., variable] for marks in by_fold]
        features = [design.features[marks] for marks in rows]
        gram = np.array([x.T @ x for x in features], float)
        cross = [errors[..., variable][at] @ x for at, x in zip(rows, features, strict=True)]
        by_penalty, loss = ridge.path(gram, np.array(cross, float)[..., None], prior)
        weights.append(by_penalty[..., 0])
        losses.append(loss[..., 0])
    return Paths(np.array(weights), np.array(losses))


def at_best_penalty(group: Sequence[Paths]) -> list[Float[np.ndarray, "fit feature variable"]]:
    """Returns each station's weights, at the penalty that is best for the whole group."""
    best = np.sum([station.losses for station in group], 0).argmin(1)
    chosen = (station.weights[np.arange(len(best)), best] for station in group)
    return [np.moveaxis(weights, 0, -1).astype(np.float32) for weights in chosen]


def raw_where_given(layout: Layout, expected: _Cells, raw: _Cells) -> _Cells:
    """Returns the raw NWP, with the MOS in its holes and for a target that it lacks."""
    return np.where((layout.nwp_columns >= 0) & ~np.isnan(raw), raw, expected)


def anomalies(
    inputs: Inputs, cycles: Cycles, weights: Float[np.ndarray, "station feature variable"]
) -> Anomalies:
    """Returns the anomalies at all of the panel's times."""
    found, times = _empty(inputs), np.arange(len(inputs.panel.obs), dtype=np.int32)

    def fill(station: int) -> None:
        own = design(inputs, cycles, station, times, _NOW)
        _fill(found, inputs, station, own, own.features[:, 0] @ weights[station])

    threads.for_each(fill, range(len(weights)))
    return found


def ahead(
    inputs: Inputs,
    cycles: Cycles,
    weights: Float[np.ndarray, "station fit feature variable"],
    issues: Int[np.ndarray, " issue"],
    fits: Int[np.ndarray, " issue"],
) -> tuple[Float[np.ndarray, "station issue lead target"], ...]:
    """Returns each target's MOS and raw NWP, which is NaN in a hole. `fits` picks the weights."""
    targets = inputs.layout.target_columns
    leads = np.arange(1, inputs.layout.horizon + 1, dtype=np.int32)

    def of_station(station: int) -> tuple[np.ndarray, ...]:
        of_targets = design(inputs, cycles, station, issues, leads).of(targets)
        return of_targets.forecast(weights[station][..., targets][fits])

    return tuple(np.stack(threads.for_each(of_station, range(len(weights))), 1))


def design(
    inputs: Inputs,
    cycles: Cycles,
    station: int,
    issues: Int[np.ndarray, " issue"],
    leads: Int[np.ndarray, " _"],
) -> Design:
    """Returns a station's features at consecutive leads, with the NWP as known at each issue."""
    layout, panel, scaling = inputs
    valid = issues[:, None] + leads
    daily, yearly, weekly = (cycle[valid] for cycle in cycles)
    groups = [
        (np.ones((*valid.shape, 1), np.float32), np.array(10.0)),
        (daily, np.array(1.0)),
        (yearly, np.array(1.0)),
        (_products(daily[..., :4], yearly[..., :2]), np.array(0.5)),
        (weekly, np.array(1.0)),
    ]
    raw, covered = raw_nwp(inputs, station, issues, leads)
    if panel.runs:
        around = leads[:, None] + nwp_terms.offsets(layout)
        steps, places = np.unique(around, return_inverse=True)
        nwp = panel.runs.at(issues, steps, stations=np.full(len(issues), station))
        scale = Scale(*(figure[station] for figure in scaling.nwp))
        at_valid = nwp[:, np.searchsorted(steps, leads)]
        in_time = nwp_terms.filtered(layout, nwp_terms.series(layout, nwp, scale)[:, places])
        groups += _nwp_groups(
            layout, in_time, nwp_terms.at_valid_time(layout, at_valid, scale), daily
        )
    priors = [np.broadcast_to(prior, (raw.shape[-1], table.shape[-1])) for table, prior in groups]
    features = np.concatenate([table for table, _ in groups], -1)
    return Design(features, np.concatenate(priors, 1), raw, covered)


def raw_nwp(
    inputs: Inputs, station: int, issues: Int[np.ndarray, " issue"], leads: Int[np.ndarray, " lead"]
) -> tuple[Float[np.ndarray, "issue lead variable"], Bool[np.ndarray, "issue lead"]]:
    """Returns the `raw` and the `covered` of a station's `Design`."""
    layout, panel, scaling = inputs
    raw = np.zeros((len(issues), len(leads), len(layout.variables)), np.float32)
    if not panel.runs:
        return raw, np.ones(raw.shape[:2], bool)
    nwp = panel.runs.at(issues, leads, stations=np.full(len(issues), station))
    variable, column = np.nonzero(layout.same)
    center, spread, _ = (figure[station, variable] for figure in scaling.obs)
    raw[..., variable] = np.nan_to_num((nwp[..., column] - center) / spread)
    return raw, layout.nwp_present(~np.isnan(nwp))


def _nwp_groups(
    layout: Layout,
    in_time: Float[np.ndarray, "issue lead series filter"],
    details: Float[np.ndarray, "issue lead detail"],
    daily: Float[np.ndarray, "issue lead 6"],
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Features with their priors. For each variable, its own NWP matters most."""
    own, values = nwp_terms.of(layout), in_time[..., 0]
    same = np.pad(layout.same[:, own.means], ((0, 0), (0, len(own.derived))))
    is_key = ~same.any(1, keepdims=True) & np.isin(np.arange(same.shape[1]), own.keys)
    lesser = np.sqrt(1.5 / max(same.shape[1], 3))
    relevance = np.where(same | is_key, 1, lesser)
    keys = np.array(own.keys)
    first, second = (keys[at] for at in np.triu_indices(len(keys), 1))
    by_filter = in_time.mT.reshape(*values.shape[:2], -1)
    return [
        (by_filter, np.concatenate([2 * relevance, np.tile(relevance, in_time.shape[-1] - 1)], 1)),
        (_products(daily[..., :2], values), np.tile(relevance, 2) / 2),
        (np.abs(values) - np.float32(_MEAN_SIZE), relevance / 2),
        ((values[..., first] * values[..., second]).clip(-EXTREME, EXTREME), np.array(0.3)),
        (details, np.array(lesser)),
    ]


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return (left[..., :, None] * right[..., None, :]).reshape(*left.shape[:-1], -1)


def _empty(inputs: Inputs) -> Anomalies:
    times, stations, variables = inputs.panel.obs.shape
    anomaly, expected = (
        aligned_empty((stations, times, variables), np.dtype("f4")) for _ in range(2)
    )
    correction = aligned_empty(anomaly.shape, anomaly.dtype) if inputs.panel.runs else expected
    age = aligned_empty((stations, times, len(inputs.layout.targets)), np.dtype("u1"))
    return Anomalies(anomaly, expected, correction, age)


def _fill(
    found: Anomalies, inputs: Inputs, station: int, own: Design, correction: np.ndarray
) -> None:
    """Where the NWP has a hole, the observation is all that is expected."""
    layout, panel, _ = inputs
    obs, observed = panel.obs[:, station], panel.observed[:, station]
    expected = own.raw[:, 0] + correction
    last = last_known(observed & own.covered)
    age = np.arange(len(obs), dtype=np.int32)[:, None] - last
    recent = (last >= 0) & (age < max_age(layout))
    anomaly = np.take_along_axis(obs - expected, last.clip(0), 0) * fade(layout) ** age * recent
    found.anomaly[station], found.correction[station] = anomaly, correction
    found.expected[station] = np.where(observed & ~own.covered, obs - anomaly, expected)
    found.age[station] = np.where(recent, age, NEVER)[:, layout.target_columns]
