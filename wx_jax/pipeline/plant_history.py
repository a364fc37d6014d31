"""A plant's record as the plant of today would have given it.

The zeros before it was commissioned are no weather. And where its size changed, with no capacity to
say so, the output before that is scaled to the present size.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from wx_jax.data.base import regimes
from wx_jax.data.panel.aligned import Aligned
from wx_jax.durations import DAY
from wx_jax.errors import listing, warn
from wx_jax.meteo.kinds import POWER
from wx_jax.monitoring import series

_Series = Float[np.ndarray, " time"]
_Predictors = Float[np.ndarray, "time predictor"]

_IDLE = 0.01  # Of the highest output. A meter's offset is less.
_LONGEST_CALM = 7 * DAY
_FEWEST_DAYS, _COMPARED_DAYS = 14, 30  # On each side of a change.
_FEWEST_SMALLER_DAYS = 20  # It takes longer to show that full output no longer comes.
_CHANGE_PRICE = 12  # In variances of a day's yield.
# A smaller change may be the seasons'. A greater is snow, or a plant that is all but shut down.
_LEAST_CHANGE, _GREATEST_CHANGE = 1.3, 6
_FULL_OUTPUT = 0.998  # The quantile that stands for a plant's size.
_ALIKE = 0.6  # The full output must jump by this share of the yield's jump, in logarithms.
_AGREEMENT = 1.12  # Within this factor of the yield's jump, that of the full output is more exact.
_CLASSES = 12  # Of the NWP's best predictor.
_TELLING = 0.5  # A predictor's least rank correlation with the output.
_POOR_DAY = 0.3  # Of the mean day's expected output. Its yield says little.
_MOST_SAMPLES, _MOST_NAMED = 2000, 6
_LEAST_DEVIATION = 0.01


class _Change(NamedTuple):
    row: int  # The first of the new size.
    growth: float


def as_of_today(data: Aligned, visible: slice) -> Aligned:
    """Returns `data` with each plant's output mended in the rows `visible`, and says how."""
    layout = data.layout
    targets = [at for at, name in enumerate(layout.targets) if layout.rule(name).kind == POWER]
    if not targets:
        return data
    obs, rows = data.obs.copy(), np.arange(len(data.times))[visible]
    dates = data.times[visible].astype("M8[s]").astype("M8[D]")
    started, resized = [], []
    for station, name in enumerate(layout.stations):
        predictors = _predictors(data, station, rows)
        for target in targets:
            output = obs[visible, station, layout.target_columns[target]]  # A view.
            plant = f"{layout.targets[target]} at {name}"
            if first := _commissioning(output, layout.step):
                output[:first] = np.nan
                started.append(f"{plant} until {dates[first]}")
            if _states_sizes(data, visible, station, target):
                continue
            for row, growth in _changes(output, predictors, layout.day):
                # The growth is an estimate, and must not promise an output that was never seen.
                output[:row] = np.minimum(output[:row] * growth, np.nanmax(output))
                resized.append(f"{plant} to {growth:.2g} times its size on about {dates[row]}")
    if started:
        warn(
            f"Not yet commissioned, it seems: {listing(started, _MOST_NAMED)}. Training leaves "
            "those zeros out."
        )
    if resized:
        warn(
            f"A plant has changed, it seems: {listing(resized, _MOST_NAMED)}. Training scales the "
            "earlier output to the present size. A column capacity would state the sizes."
        )
    return dataclasses.replace(data, obs=obs) if started or resized else data


def _commissioning(output: _Series, step: int) -> int:
    """The row of the first output, if a long standstill comes before it, and else 0."""
    first = int((abs(output) > _IDLE * np.fmax.reduce(abs(output))).argmax())
    return first if np.count_nonzero(~np.isnan(output[:first])) * step >= _LONGEST_CALM else 0


def _states_sizes(data: Aligned, visible: slice, station: int, target: int) -> bool:
    """Whether a plant has a capacity that changes."""
    if data.capacity is None:
        return False
    capacity = data.capacity[visible, station, target]
    return len(np.unique(capacity[np.isfinite(capacity) & (capacity > 0)])) > 1


def _predictors(data: Aligned, station: int, rows: Int[np.ndarray, " time"]) -> _Predictors:
    """The NWP's variables, and the speed of each u and v."""
    of_the_nwp = [one for one in series.of(data.layout) if one.is_nwp]
    return series.past(data.at_stations(np.array([station])), of_the_nwp, rows)[:, 0]


def _expected(output: _Series, predictors: _Predictors) -> _Series:
    """The usual output at each value of the predictor that says most of it, or NaN."""
    best, expected = _TELLING, np.full(len(output), np.nan)
    for predictor in predictors.T:
        rows = np.flatnonzero(~np.isnan(output + predictor))
        sample = np.random.default_rng(0).permutation(rows)[:_MOST_SAMPLES]
        if len(rows) < _CLASSES or not (np.ptp(output[sample]) and np.ptp(predictor[sample])):
            continue
        strength = abs(scipy.stats.spearmanr(predictor[sample], output[sample]).statistic)
        if strength > best:
            classes = np.array_split(rows[np.argsort(predictor[rows])], _CLASSES)
            at = [predictor[some].mean() for some in classes]
            usual = [output[some].mean() for some in classes]
            best, expected = strength, np.interp(predictor, at, usual)
    return np.where(np.isnan(output), np.nan, expected)


def _changes(output: _Series, predictors: _Predictors, day: int) -> list[_Change]:
    """Where a day's yield, which is its output over the expected one, jumps and stays."""
    expected = _expected(output, predictors)
    is_known, days = ~np.isnan(expected), np.arange(len(output)) // day
    given, due = (np.bincount(days, np.where(is_known, each, 0)) for each in (output, expected))
    usual = due.sum() / max(np.count_nonzero(due), 1)
    telling = np.flatnonzero((given > 0) & (due > max(_POOR_DAY * usual, 0)))
    if len(telling) < 2 * _FEWEST_DAYS:
        return []
    yields = np.log(given[telling] / due[telling])
    deviation = max(regimes.deviation(yields[:, None])[0], _LEAST_DEVIATION)
    found = []
    for before, after in itertools.pairwise(
        regimes.split(yields / deviation, _CHANGE_PRICE, _FEWEST_DAYS)
    ):
        sides = telling[before][-_COMPARED_DAYS:], telling[after][:_COMPARED_DAYS]
        old, new = (given[side].sum() / due[side].sum() for side in sides)
        row = int(sides[1][0]) * day
        growth = _growth(new / old, *(_jump_at_full(each, row) for each in (output, expected)))
        if not growth or len(sides[0]) < _FEWEST_DAYS:
            continue
        if growth > 1 or len(sides[1]) >= _FEWEST_SMALLER_DAYS:
            found.append(_Change(row, growth))
    return found


def _jump_at_full(output: _Series, row: int) -> float:
    """Over all the time before and after a row, so that one calm season is no change of size."""
    old, new = (np.nanquantile(side, _FULL_OUTPUT) for side in np.split(output, [row]))
    return float(new / old) if min(old, new) > 0 else 1.0


def _growth(of_yield: float, of_full_output: float, of_the_weather: float) -> float | None:
    """A change of size moves the first two alike, and by more than the weather explains.

    One of the season or of the NWP moves only one of them.
    """
    jump, at_full, expected = np.log([of_yield, of_full_output, of_the_weather])
    if not np.log(_LEAST_CHANGE) < abs(jump) < np.log(_GREATEST_CHANGE):
        return None
    if min(at_full / jump, (at_full - expected) / jump) < _ALIKE:
        return None
    return float(of_full_output if abs(at_full - jump) < np.log(_AGREEMENT) else of_yield)
