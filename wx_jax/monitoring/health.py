"""Whether the newest of the issued forecasts are clearly worse than they should be.

An error is only ever held against those of the same lead, step and station. So neither a change
of the horizon nor a large station can hide anything.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.data.panel import longer_periods
from wx_jax.durations import DAY, format_duration, format_time
from wx_jax.errors import listing
from wx_jax.verify import metrics, significance
from wx_jax.verify.metrics import Terms

_RECENT_SECONDS, _RECENT_SHARE = 21 * DAY, 1 / 3
_MIN_ISSUES, _MOST_NAMED = 7, 4
_COMPARED_ISSUES = 5  # At each end of an archive, to tell whether its version changed.
_WIDEST_FIRST = (90, 80, 50)
_CHANCE = 0.1  # That an interval misses, on either side.
_ADVICE = "It is time to train again, unless a feed has changed."

_Cells = Float[np.ndarray, "issue lead station"]
_Sums = Float[np.ndarray, "issue station"]


class _Limit(NamedTuple):
    """What a figure must pass to be clearly worse. Errors differ by a fifth from month to month."""

    overall: float
    at_a_station: float
    surely: float  # The end of its interval must pass this.


_RMSE_RATIO = _Limit(1.4, 1.7, 1.1)
_BIAS = _Limit(0.4, 0.8, 0.15)  # Of the expected RMSE, beyond the bias that there was.
_COVERAGE_LOST = _Limit(0.12, 0.25, 0.04)


class Issued(NamedTuple):
    """One variable's forecasts, in the order of their issue times."""

    name: str
    unit: str
    times: Int[np.ndarray, " issue"]
    periods: Int[np.ndarray, " issue"]  # How many steps each of its forecasts stands for.
    horizons: Int[np.ndarray, " issue"]  # Its last lead, or 0 if it has none.
    errors: _Cells  # The forecast less the truth, or NaN.
    sums: Terms  # By issue and station.


class Expected(NamedTuple):
    """What the errors of forecasts of some steps should be."""

    period: int
    squares: Float[np.ndarray, "lead station"]  # NaN where nothing is known.
    bias: Float[np.ndarray, "lead station"]  # Likewise.


class Finding(NamedTuple):
    words: str
    is_worse: bool


def of(issued: Issued, layout: Layout, in_training: Expected | None) -> Finding | None:
    """Judges one variable, or returns None with too few forecasts that can be compared.

    Args:
        issued: Its forecasts.
        layout: The stations and the step.
        in_training: Without it, or if the newest forecasts have another step, the first half of the
            archive is what is expected.
    """
    is_scored = ~np.isnan(issued.errors).all((1, 2))
    times = issued.times[is_scored]
    if len(times) < _MIN_ISSUES:
        return None
    if in_training and in_training.period == issued.periods[is_scored][-1]:
        recent = is_scored & (issued.times >= min(times[-1] - _RECENT_SECONDS, times[-_MIN_ISSUES]))
        recent &= issued.periods == in_training.period
        errors, expected, reference = issued.errors, in_training, "in training"
    else:
        span = min(_RECENT_SECONDS, int(_RECENT_SHARE * np.ptp(times)))
        recent = is_scored & (issued.times >= min(times[-1] - span, times[-_MIN_ISSUES]))
        earlier = is_scored & ~recent & (issued.times <= np.median(times))
        if earlier.sum() < _MIN_ISSUES:
            return None
        period = int(np.lcm.reduce(issued.periods[recent | earlier]))
        errors = _of_period(issued, period, layout.rule(issued.name).aggregate)
        means = (metrics.defined_mean(errors[earlier] ** power, (0,)) for power in (2, 1))
        expected, reference = Expected(period, *means), "of the earlier forecasts"
    errors = np.where(expected.squares > 0, errors[recent], np.nan)
    if (~np.isnan(errors)).any((1, 2)).sum() < _MIN_ISSUES:
        return None
    block = significance.block_length(issued.times[recent], layout.step * layout.day)
    judge = _Judge(significance.Bootstrap.of([len(errors)], block), layout.stations)
    ratio, faults = _of_errors(judge, errors, expected, issued.unit)
    days = max(round(np.ptp(issued.times[recent]) / DAY), 1)
    words = f"{issued.name}: the RMSE of the last {days} days is {ratio:.2f} times that {reference}"
    for percent in _WIDEST_FIRST:
        held, _, count = (issued.sums.get(term) for term in metrics.interval_terms(percent))
        if held is not None and count is not None and count[recent].any():
            lost = judge(
                percent / 100 * count[recent] - held[recent], count[recent], _COVERAGE_LOST
            )
            words += f", and the {percent}% interval held {percent / 100 - lost.overall:.0%}"
            faults += lost.told("The interval held only {:.0%}", percent / 100 - lost.values)
            break
    verdict = (
        f"That is clearly worse. {' '.join(faults)} {_ADVICE}" if faults else "That is as expected."
    )
    return Finding(f"{words}. {verdict}", bool(faults))


def versions(issued: Issued, step: int) -> Iterator[str]:
    """Says where the horizon or the step of the forecasts changes for good."""
    was_issued = issued.horizons > 0
    times = issued.times[was_issued]
    count = min(_COMPARED_ISSUES, len(times) // 2)
    for what, of_all in (("step", issued.periods), ("horizon", issued.horizons)):
        lengths = of_all[was_issued]
        first, last = lengths[:count], lengths[len(lengths) - count :]
        if count > 1 and not np.isin(first, last).any():  # A window's length goes by the hour.
            old, new = int(first.max()), int(last.max())
            since = format_time(
                times[min(np.flatnonzero(lengths == old).max(initial=0) + 1, len(times) - 1)]
            )
            old_length, new_length = (format_duration(step * length) for length in (old, new))
            yield f"The {what} went from {old_length} to {new_length} at {since}."


class _Judged(NamedTuple):
    """A figure at each station, and last that of all."""

    values: Float[np.ndarray, " station_and_all"]
    is_worse: Bool[np.ndarray, " station_and_all"]
    stations: tuple[str, ...]

    @property
    def overall(self) -> float:
        return float(self.values[-1])

    def told(self, form: str, shown: Float[np.ndarray, " station_and_all"]) -> list[str]:
        """Returns a sentence on where it is worse, if anywhere. `form` gets one of `shown`."""
        worst_first = np.argsort(-np.nan_to_num(self.values[:-1]))
        at = [place for place in worst_first if self.is_worse[place]]
        if self.is_worse[-1] and (not at or 2 * len(at) > len(self.stations) > 1):
            return [f"{form.format(shown[-1])} over all stations."]
        if not at:
            return []
        first, *others = (self.stations[place] for place in at)
        also = f", and much the same at {listing(others, _MOST_NAMED)}" if others else ""
        return [f"{form.format(shown[at[0]])} at {first}{also}."]


class _Judge(NamedTuple):
    bootstrap: significance.Bootstrap
    stations: tuple[str, ...]

    def __call__(self, total: _Sums, of_all: _Sums, limit: _Limit, root: bool = False) -> _Judged:
        """Judges a ratio of sums, or its root. Each station counts alike in that of all."""
        draws = self.bootstrap.draws
        times_drawn = np.array([np.bincount(draw, minlength=len(total)) for draw in draws])
        weights = np.vstack([np.ones(len(total)), times_drawn])
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = (weights @ total) / (weights @ of_all)
            ratios = np.column_stack([ratios, metrics.defined_mean(ratios, (1,))])
            # A ratio of errors is as uncertain as it is large, so it is judged as a logarithm.
            figures = np.log(ratios) / 2 if root else ratios
        chance = np.append(np.full(len(self.stations), _CHANCE / len(self.stations)), _CHANCE)
        least = figures[0] - self.bootstrap.margin(figures[1:], chance)
        values, least = (np.exp(figures[0]), np.exp(least)) if root else (figures[0], least)
        alone = limit.at_a_station if len(self.stations) > 1 else limit.overall
        limits = np.append(np.full(len(self.stations), alone), limit.overall)
        return _Judged(values, (values > limits) & (least > limit.surely), self.stations)


def _of_errors(
    judge: _Judge, errors: _Cells, expected: Expected, unit: str
) -> tuple[float, list[str]]:
    """The RMSE over the expected one, and a sentence on each fault."""
    counts = ~np.isnan(errors)

    def sums(values: np.ndarray) -> _Sums:
        return np.where(counts, values, 0).sum(1)

    size = judge(sums(errors**2), sums(expected.squares), _RMSE_RATIO, root=True)
    faults = size.told("The errors are {:.1f} times as large", size.values)
    bias = metrics.defined_mean(errors, (0, 1))
    bias = np.append(bias, metrics.defined_mean(bias, (0,)))
    for sign, side in ((1, "high"), (-1, "low")):
        excess = sign * errors - np.maximum(sign * expected.bias, 0)
        judged = judge(sums(excess), sums(np.sqrt(expected.squares)), _BIAS)
        in_unit = f" {unit}".rstrip().replace("{", "{{").replace("}", "}}")
        faults += judged.told(f"The forecasts are {{:.3g}}{in_unit} too {side}", sign * bias)
    return size.overall, faults


def _of_period(issued: Issued, period: int, aggregate: str) -> _Cells:
    """The errors that the forecasts would have had as those of a longer period."""
    if (issued.periods == period).all():
        return issued.errors
    is_known = ~np.isnan(issued.errors)
    total, count = (
        longer_periods.trailing(np.pad(cells, ((0, 0), (period, 0), (0, 0))), period, "sum", 1)[
            :, period:
        ]
        for cells in (np.nan_to_num(issued.errors), is_known.astype(float))
    )
    is_whole = is_known & (count == (period // issued.periods)[:, None, None])
    return np.where(is_whole, total / (1 if aggregate == "sum" else np.maximum(count, 1)), np.nan)
