"""Compares one forecast's inputs with the summary from training, and warns of what has changed."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.base.gaps import last_known
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.runs import Runs
from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions import knots, limits
from wx_jax.distributions.limits import PAST_A_LIMIT
from wx_jax.durations import DAY, HOUR, format_duration
from wx_jax.errors import listing, warn
from wx_jax.meteo import kinds
from wx_jax.meteo.variables import STANDARD
from wx_jax.monitoring import levels, series, summary
from wx_jax.monitoring.series import Series
from wx_jax.monitoring.summary import InputSummary

_YEAR = 365 * DAY
_DOUBLING = 45 * DAY  # This far from any season of training, the climate is half as well known.
# A value is far beyond training at this many of its ranges, and at more for a long-tailed variable.
_FAR, _MAX_TAIL = 3, 30
# No real weather is masked, however rare.
_RECORDS = {kinds.PRECIPITATION: 2000, kinds.RATE: 2000, kinds.IRRADIANCE: 2000}
_THOUSANDFOLD = 1000
_VARIED = 4  # Different values. A fault's mark is one value, and a unit's change gives many.
_RARELY_CONSTANT = 0.002
_STILL = 0.01  # Of the highest power.
_STILL_SECONDS, _MIN_STILL_STEPS = 6 * HOUR, 2


def screen(trained: InputSummary, data: Aligned, row: int) -> Aligned:
    """Warns of each input that is unlike training.

    Args:
        trained: The model's summary of its inputs.
        data: What is known at the issue time.
        row: The issue time's row.

    Returns:
        `data` without the values that are far beyond all of training's.
    """
    watched = series.of(data.layout)
    _check_levels(trained, data, watched, row)
    _check_constant_fields(trained, data, watched, row)
    data = _without_far_values(trained, data, watched, row)
    _check_power(trained, data, watched, row)
    return data


def warn_of_changed_limits(
    trained: limits.Limits,
    basis: limits.Basis,
    data: Aligned,
    rows: Int[np.ndarray, " issue"],
    is_scaled: Bool[np.ndarray, "station target"],
    is_told: Bool[np.ndarray, "station target"],
) -> None:
    """Warns of a plant that is no longer as in training.

    Args:
        trained: The limits of the forecasts, as training found them.
        basis: What those rest on.
        data: The live observations, and the capacities if any are stated.
        rows: The issue rows. A change at any of them counts.
        is_scaled: Marks the forecasts that grow with the capacity.
        is_told: Marks the changes that another warning tells of.
    """
    layout, capacity = data.layout, basis.capacity(data, rows)
    lifted = limits.lifted(trained, basis.span, data, rows)
    furthest = np.stack(
        [lifted[0].min(0), np.where(np.isinf(capacity), lifted[1], trained[1]).max(0)]
    )
    is_passed = (furthest != trained) & ~is_told
    for target, name in enumerate(layout.targets):
        _check_capacity(basis, data, rows, target, is_fixed=~(is_scaled | is_told)[:, target])
        for side, stations in enumerate(is_passed[..., target]):
            if stations.any():
                cell = side, stations.argmax(), target
                warn(
                    f"{name} has reached {furthest[cell]:.4g} {_at(layout, stations)}, beyond the "
                    f"limit of {trained[cell]:.4g} that it kept to in training. A curtailment may "
                    "have ended, or the capacity changed. The limit no longer caps the forecast, "
                    "but train again."
                )


def _check_capacity(
    basis: limits.Basis,
    data: Aligned,
    rows: Int[np.ndarray, " issue"],
    target: int,
    is_fixed: Bool[np.ndarray, " station"],
) -> None:
    layout, name = data.layout, data.layout.targets[target]
    capacity, highest = basis.capacity(data, rows)[..., target], basis.highest_capacity[:, target]
    has_grown = is_fixed & (highest > 0) & (capacity.max(0) > (1 + PAST_A_LIMIT) * highest)
    if has_grown.any():
        first = has_grown.argmax()
        warn(
            f"The capacity is {capacity[:, first].max():.4g} {_at(layout, has_grown)}, and was at "
            f"most {highest[first]:.4g} in training. The forecast of {name} may reach it, but is "
            "not scaled up. Train again."
        )
    is_unstated = data.capacity is None or np.isinf(data.capacity[rows, :, target]).any(0)
    last = basis.last_capacity[:, target]
    is_reduced = is_unstated & (last < highest)
    if is_reduced.any():
        first = is_reduced.argmax()
        warn(
            f"The capacity is taken as {last[first]:.4g} {_at(layout, is_reduced)}, as when "
            f"training ended, though it had been {highest[first]:.4g}. State today's with "
            "--capacity."
        )


def _at(layout: Layout, stations: Bool[np.ndarray, " station"]) -> str:
    names = listing(np.array(layout.stations)[stations], 6)
    return f"at all stations ({names})" if stations.all() and len(stations) > 1 else f"at {names}"


def _unit_flag(one: Series) -> str:
    return "--nwp_columns" if one.is_nwp else "--columns"


def _check_levels(trained: InputSummary, data: Aligned, watched: list[Series], row: int) -> None:
    compared = levels.watched(watched)
    first, last = trained.span
    after = (data.times[row] - first) % _YEAR - (last - first)
    unseen = max(min(after, _YEAR - (last - first) - after), 0)
    now = levels.compare(data, compared, np.array([row]))[0]
    usual, deviation = trained.levels
    doubt = float(1 + unseen / _DOUBLING)
    for change in levels.changes(compared, now, usual, deviation, doubt):
        warn(
            f"{change.series} seems to be in {change.unit} {_at(data.layout, change.stations)}: it "
            "is higher than expected from training, by about that unit's conversion. If so, state "
            f"the unit with {_unit_flag(change.series)}."
        )


def _check_constant_fields(
    trained: InputSummary, data: Aligned, watched: list[Series], row: int
) -> None:
    values = series.ahead(data, watched, np.array(row))
    constant = summary.is_constant(values) & (trained.constant_share < _RARELY_CONSTANT)
    for at, one in enumerate(watched):
        stations = constant[:, at]
        if len(one.columns) == 1 and stations.any():
            value = np.fmax.reduce(values[:, stations.argmax(), at])
            warn(
                f"{one} is {value:.4g} at every lead {_at(data.layout, stations)}, as it never was "
                "in training. The field is probably broken, which makes the forecast unreliable. "
                "Check the NWP file."
            )


def _without_far_values(
    trained: InputSummary, data: Aligned, watched: list[Series], row: int
) -> Aligned:
    layout = data.layout
    read = np.concatenate(
        [
            series.past(data, watched, layout.past(np.array(row))),
            series.ahead(data, watched, np.array(row)),
        ]
    )
    obs, runs = data.obs, data.runs
    places = [
        (number, at)
        for number, source in enumerate(layout.sources)
        for at in range(len(source.rules))
    ]
    for at, one in enumerate(watched[: len(layout.variables) + len(places)]):
        low, high = _credible(trained, one, at)
        if not one.is_nwp:
            wild = (obs[..., at] < low) | (obs[..., at] > high)
            if wild.any():
                obs = obs.copy()
                obs[..., at][wild] = np.nan
        far = (read[..., at] < low) | (read[..., at] > high)
        if not far.any():
            continue
        values = np.unique(read[..., at][far])
        cause = (
            f"It may be in another unit, which {_unit_flag(one)} can state"
            if len(values) >= _VARIED
            else "It is probably a code for a fault or a missing value"
        )
        seen = np.nanmin(trained.extremes[..., at]), np.nanmax(trained.extremes[..., at])
        where = _at(layout, np.any(far, 0))
        warn(
            f"{one} is {values[-1]:.6g} {where}, far beyond the {seen[0]:.4g} to {seen[1]:.4g} of "
            f"training. {cause}. The value is not used."
        )
        if one.is_nwp and runs:
            runs = _without_values_outside(runs, *places[at - len(layout.variables)], low, high)
    is_unchanged = obs is data.obs and runs is data.runs  # Then what it has cached stays.
    return data if is_unchanged else dataclasses.replace(data, obs=obs, runs=runs)


def _without_values_outside(runs: Runs, source: int, column: int, low: float, high: float) -> Runs:
    sources = list(runs.sources)
    table = sources[source].values.copy()
    table[..., column][(table[..., column] < low) | (table[..., column] > high)] = np.nan
    sources[source] = sources[source]._replace(values=table)
    return runs._replace(sources=tuple(sources))


def _credible(trained: InputSummary, one: Series, at: int) -> tuple[float, float]:
    """The range outside which a value is not believed."""
    low, high = (f.reduce(trained.extremes[..., at], None) for f in (np.fmin, np.fmax))
    if not high > low:
        return -np.inf, np.inf
    body = trained.quantiles[[knots.MEDIAN - 2, knots.MEDIAN + 2], :, at]  # One deviation out.
    tail = (high - low) / max(np.nanmax(body) - np.nanmin(body), (high - low) / _MAX_TAIL)
    margin = _FAR * (high - low) * (1 if one.quantity == kinds.POWER else tail)
    if one.quantity in STANDARD:
        least, most = STANDARD[one.quantity].possible
        margin = _FAR * (high - low)
        return float(min(low - margin, least)), float(max(high + margin, most))
    return float(low - margin), float(max(high + margin, _RECORDS.get(one.quantity, -np.inf)))


def _check_power(trained: InputSummary, data: Aligned, watched: list[Series], row: int) -> None:
    layout = data.layout
    steps = max(2 * DAY // layout.step, layout.history)
    values = series.past(data, watched, row - np.arange(steps)[::-1])
    for target, at in enumerate(layout.target_columns):
        if watched[at].quantity != kinds.POWER:
            continue
        power, highest = values[..., at], trained.extremes[1, :, at]
        shrunk = _shrunk(power[-max(layout.day, _VARIED) :], highest)
        still_since = last_known(power > _STILL * highest)[-1]
        still = (np.arange(steps)[:, None] > still_since) & ~np.isnan(power)
        driven = (values >= trained.working[target]).any(-1)
        seconds = layout.step * (still & driven).sum(0)
        standing = seconds >= max(_STILL_SECONDS, _MIN_STILL_STEPS * layout.step)
        if shrunk.any():
            warn(
                f"{watched[at]} is at most a thousandth of its range in training "
                f"{_at(layout, shrunk)}. It seems to be in another unit, such as MW for kW. If so, "
                f"give --columns='HEADER={watched[at].name}:1000 UNIT', where UNIT is the unit "
                "used in training."
            )
        standing = standing & ~shrunk
        if standing.any():
            warn(
                f"{watched[at].name} stands still {_at(layout, standing)}, through "
                f"{format_duration(int(seconds[standing].min()))} or more of wind or sun in which "
                "it usually works. That is probably an outage or a curtailment, and the forecast "
                "assumes that it ends. --outages in training names a column that marks them."
            )


def _shrunk(
    power: Float[np.ndarray, "step station"], highest: Float[np.ndarray, " station"]
) -> Bool[np.ndarray, " station"]:
    """Marks the stations whose power varies as ever, but within a thousandth of its range."""
    different = (np.diff(np.sort(np.where(power > 0, power, np.nan), 0), axis=0) > 0).sum(0) + 1
    tiny = np.fmax.reduce(np.abs(power)) < (1 + PAST_A_LIMIT) * highest / _THOUSANDFOLD
    return tiny & (different >= _VARIED)
