"""Corrections so large and so sure that the world has changed since training."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from wx_jax.adaptation.applying import scaled_series
from wx_jax.adaptation.evidence import Evidence, ratio
from wx_jax.adaptation.record import Record
from wx_jax.data.base.layout import Layout
from wx_jax.distributions.distribution import Distribution
from wx_jax.distributions.limits import PAST_A_LIMIT
from wx_jax.durations import DAY
from wx_jax.errors import listing, warn
from wx_jax.meteo import variables

# Weather must be this many of the forecast's deviations off, by this many standard errors. A season
# that training lacked often brings it half as far.
_FAR, _SURELY_FAR = 2, 9
# An amount must be this many times too high or too low. Above its ceiling, less proof will do.
_MUCH, _SURELY_MUCH, _SURELY_PAST_THE_CEILING = 1.25, 6.5, 4
_MORE_THAN_A_SEASON = 2  # Below its ceiling, a farm may give 1.7 times its summer's yield.
_MOST_NAMED = 6


class Change(NamedTuple):
    """How one station's target departs from its forecasts."""

    station: str
    target: str
    amount: str  # Such as "48% above".
    since: str  # Such as "about 2020-03-01".

    def __str__(self) -> str:
        station, target, amount, since = self
        return f"{target} at {station} has been {amount} the model since {since}"


def changes(record: Record, evidence: Evidence, forecast: Distribution) -> tuple[Change, ...]:
    """Returns the changes that one window shows, with the surest first.

    Args:
        record: The window's.
        evidence: What that is worth.
        forecast: Any of the model's.
    """
    layout, certainty = forecast.layout, abs(evidence.certainty)
    is_amount = scaled_series(forecast)
    onset = _onset(evidence)
    counts = evidence.counts & (evidence.day[:, None] >= onset)
    truths, means = (np.where(counts, cases, 0) for cases in (record.truth, record.mean))
    truth, mean = (ratio(cases.sum(0), counts.sum(0)) for cases in (truths, means))
    whole_truth, whole_mean = (
        np.sum(cases, 0, where=evidence.counts) for cases in (record.truth, record.mean)
    )
    has_grown = truths.max(0) > (1 + PAST_A_LIMIT) * forecast.calibration.limits[1].ravel()
    is_much = whole_truth > np.where(has_grown, _MUCH, _MORE_THAN_A_SEASON) * whole_mean
    is_much |= whole_mean > _MUCH * whole_truth
    is_sure = certainty > np.where(has_grown, _SURELY_PAST_THE_CEILING, _SURELY_MUCH)
    is_far = (abs(evidence.scores.sum(0)) > _FAR * evidence.days) & (certainty > _SURELY_FAR)
    is_news = is_far | (is_amount & is_much & is_sure)

    found = []
    for series in sorted(np.flatnonzero(is_news), key=lambda series: -certainty[series]):
        station, target = divmod(series, len(layout.targets))
        name, error = layout.targets[target], truth[series] - mean[series]
        size = f"{abs(error):.2g} {_unit(layout, name)}".strip()
        if is_amount[series] and mean[series] > 0:
            size = f"{abs(error) / mean[series]:.0%}"
        day = np.datetime64(int(record.time[counts[:, series]][0] // DAY), "D")
        has_begun = evidence.has_changed[series] or evidence.weight[: onset[series], series].any()
        since = f"about {day}" if has_begun else f"{day} or earlier"
        amount = f"{size} {'above' if error > 0 else 'below'}"
        found.append(Change(layout.stations[station], name, amount, since))
    return tuple(found)


def _onset(evidence: Evidence) -> Int[np.ndarray, " series"]:
    """The likeliest first day of an error that has lasted since."""
    sums, days = (daily[::-1].cumsum(0)[::-1] for daily in (evidence.scores, evidence.weight > 0))
    return ratio(sums**2, days).argmax(0)


def _unit(layout: Layout, name: str) -> str:
    rule = layout.rule(name)
    return rule.shown_unit or variables.attributes(name).get("units", "")


def marks(found: Sequence[Change], layout: Layout) -> Bool[np.ndarray, "station target"]:
    """Marks the series that have one of the changes."""
    marked = np.zeros((len(layout.stations), len(layout.targets)), bool)
    for change in found:
        marked[layout.stations.index(change.station), layout.targets.index(change.target)] = True
    return marked


def tell(found: Sequence[Change]) -> None:
    """Warns of all changes at once."""
    if found:
        warn(
            f"Something has changed: {listing(found, _MOST_NAMED)}. The forecast is corrected for "
            "that. If the change is to last, it is time to train again."
        )
