"""How data is prepared for a model that pools its stations.

A plant's output becomes a share of its capacity at that time. And what has little history beside
the rest is not learned from: a few days hold one spell of weather, whose lesson does not last.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.data.base import runs
from wx_jax.data.base.layout import Layout
from wx_jax.data.capacity import plant_targets
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.panel.scaling import Scale
from wx_jax.durations import DAY
from wx_jax.errors import listing, warn

# A record is short if it has less than so many seconds, and less than this share of the longest.
_SHORT_STATION, _SHORT_VARIABLE = (7 * DAY, 0.25), (28 * DAY, 0.5)
_HIGHEST_SHARE = 1.2  # More than this was given under another capacity than the stated one.
_MAX_OFFSET = 1.5  # Deviations. A short record's mean lies no further from its station's true one.


class Preparation(NamedTuple):
    """What training settled.

    Attributes:
        size: What a target is a share of, wherever the data states no capacity. It is 1 for a
            target that stays as it is.
        follows_capacity: Marks those whose size is the data's capacity, where it states one.
        is_unread: Marks the NWP that came too late in the record.
    """

    size: Float[np.ndarray, "station target"]
    follows_capacity: Bool[np.ndarray, "station target"]
    is_unread: Bool[np.ndarray, "source nwp_variable"]

    def of(self, data: Aligned) -> Aligned:
        """Returns the data as the model reads it."""
        return _without_nwp_columns(self._in_shares(data), self.is_unread)

    def sizes(
        self, data: Aligned, rows: Int[np.ndarray, " row"] | slice
    ) -> Float[np.ndarray, "row station target"]:
        """Returns what takes the forecasts from `rows` back to the targets' units."""
        if data.capacity is None:
            return np.broadcast_to(self.size, (len(data.times[rows]), *self.size.shape))
        capacity = data.capacity[rows]
        is_stated = self.follows_capacity & np.isfinite(capacity) & (capacity > 0)
        return np.where(is_stated, capacity, self.size)

    def borrowed(self, nearest: Int[np.ndarray, " new"]) -> "Preparation":
        """Returns that of new stations. One without a capacity is taken to be as its nearest."""
        follows = np.tile(self.follows_capacity.any(0), (len(nearest), 1))
        return self._replace(size=self.size[nearest], follows_capacity=follows)

    def _in_shares(self, data: Aligned) -> Aligned:
        if not self.follows_capacity.any():
            return data
        sizes, columns = self.sizes(data, slice(None)), data.layout.target_columns
        obs, capacity = data.obs.copy(), data.capacity
        shares = obs[..., columns] / sizes
        if capacity is not None:
            shares[self.follows_capacity & (capacity == 0)] = np.nan
            shares[self.follows_capacity & (shares > _HIGHEST_SHARE)] = _HIGHEST_SHARE
            capacity = np.where(self.follows_capacity, np.float32(1), capacity)
        obs[..., columns] = shares
        return dataclasses.replace(data, obs=obs, capacity=capacity)


def learn(data: Aligned, visible: slice) -> tuple[Preparation, Aligned]:
    """Returns the preparation that the rows `visible` call for, and the data to train on."""
    first_size, last_size, follows_capacity = _plant_sizes(data, visible)
    is_unread = _short_nwp(data, visible)
    prepared = Preparation(first_size, follows_capacity, is_unread).of(data)
    prepared = _without_short_variables(prepared, visible)
    return Preparation(last_size, follows_capacity, is_unread), prepared


def short_stations(data: Aligned, visible: slice) -> Bool[np.ndarray, "station variable"]:
    """Marks the series that have hardly any reports in the rows `visible`, and warns of targets."""
    layout = data.layout
    counts = (~np.isnan(data.obs[visible])).sum(0)
    is_short = _is_short(counts, counts.max(0), layout.step, *_SHORT_STATION)
    stations = np.array(layout.stations)[is_short[:, layout.target_columns].any(1)]
    if len(stations):
        warn(
            f"{listing(stations, 6)}: under a week of reports, which is too little to learn from. "
            "Forecasts there follow what the other stations teach, with wider intervals."
        )
    return is_short


def without_series(
    data: Aligned,
    is_short: Bool[np.ndarray, "station variable"],
    scale: Scale,
    follows_capacity: Bool[np.ndarray, "station target"],
) -> tuple[Aligned, Scale]:
    """Hides the `short_stations`, so that they get what the others teach.

    Args:
        data: What `learn` gave.
        is_short: Marks the series to hide.
        scale: Of its observations.
        follows_capacity: As in `Preparation`. Other plants, of any size, keep their scale.

    Returns:
        The data, and the scale with the other stations' figures at those.
    """
    layout = data.layout
    if not is_short.any():
        return data, scale
    is_ample = ~is_short
    center, spread = (
        (figure * is_ample).sum(0) / np.maximum(is_ample.sum(0), 1, dtype=np.float32)
        for figure in (scale.center, scale.spread)
    )
    center = center.clip(scale.mean - _MAX_OFFSET * spread, scale.mean + _MAX_OFFSET * spread)
    borrows = is_short.copy()
    borrows[:, layout.target_columns] &= follows_capacity | ~_is_plant(layout)
    borrowed = zip((center, spread, center), scale, strict=True)
    scale = Scale(*(np.where(borrows, of_others, of_each) for of_others, of_each in borrowed))
    return dataclasses.replace(data, obs=np.where(is_short, np.float32(np.nan), data.obs)), scale


def _is_short(
    steps: Int[np.ndarray, "..."],
    longest: Int[np.ndarray, "..."] | int,
    step: int,
    seconds: int,
    share: float,
) -> Bool[np.ndarray, "..."]:
    return (steps > 0) & (steps * step < seconds) & (steps < share * longest)


def _is_plant(layout: Layout) -> Bool[np.ndarray, " target"]:
    """An output that the NWP itself forecasts is compared with that, and so keeps its unit."""
    plants = plant_targets(map(layout.rule, layout.targets))
    return np.isin(layout.targets, plants) & (layout.nwp_columns < 0)


def _plant_sizes(data: Aligned, visible: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The first and the last capacity, and who states one. The others' is their highest output."""
    layout = data.layout
    ones = np.ones((len(layout.stations), len(layout.targets)), np.float32)
    if data.capacity is None:
        return ones, ones, ones < 0
    capacity = data.capacity[visible]
    is_stated = np.isfinite(capacity) & (capacity > 0) & _is_plant(layout)
    follows = is_stated.any(0)
    highest = np.fmax.reduce(data.obs[visible][..., layout.target_columns])
    unstated = np.where(follows.any(0) & (highest > 0), highest, ones)
    rows = is_stated.argmax(0), len(capacity) - 1 - is_stated[::-1].argmax(0)
    first, last = (np.take_along_axis(capacity, row[None], 0)[0] for row in rows)
    return np.where(follows, first, unstated), np.where(follows, last, unstated), follows


def _without_short_variables(data: Aligned, visible: slice) -> Aligned:
    """Its scale then shows that such an input was never seen, so forecasts leave it out too."""
    layout = data.layout
    counts = (~np.isnan(data.obs[visible])).any(1).sum(0)
    longest = counts[layout.target_columns].max()
    is_short = _is_short(counts, int(longest), layout.step, *_SHORT_VARIABLE)
    is_short[layout.target_columns] = False
    if not is_short.any():
        return data
    _warn_of_short(np.array(layout.variables)[is_short].tolist(), "observed")
    return dataclasses.replace(data, obs=np.where(is_short, np.float32(np.nan), data.obs))


def _short_nwp(data: Aligned, visible: slice) -> Bool[np.ndarray, "source nwp_variable"]:
    layout = data.layout
    if not data.runs:
        return np.zeros((0, 0), bool)
    rows = np.arange(len(data.times))[visible]
    rows = rows[data.has_a_target()[visible]]
    leads = np.unique([1, (layout.horizon + 1) // 2, layout.horizon])
    by_source = []
    for source, columns in zip(data.runs.sources, data.runs.columns, strict=True):
        run, step, found = source.locate(rows, leads, 0)
        has_values = ~np.isnan(np.fmax.reduce(source.values, 2))
        by_column = (has_values[run, step] & found[..., None]).any(1).sum(0)
        by_source.append(np.where(columns >= 0, by_column[columns], 0))
    counts = np.array(by_source)
    is_short = _is_short(counts, int(counts.max()), layout.step, *_SHORT_VARIABLE)
    # A target keeps its own NWP, unless another source has more of it.
    is_needed = np.isin(np.arange(counts.shape[1]), layout.nwp_columns)
    is_needed &= ~((counts > 0) & ~is_short).any(0)
    for columns, marks in zip(data.runs.columns, is_short, strict=True):
        marks &= ~np.isin(columns, columns[is_needed])
    names = [
        runs.column_name(rule.column, source.name if len(layout.sources) > 1 else "")
        for source, marks in zip(layout.nwp_sources, is_short, strict=True)
        for rule in source.rules
        if marks[layout.nwp_variables.index(rule.column)]
    ]
    if names:
        _warn_of_short(names, "in the NWP")
    return is_short


def _without_nwp_columns(
    data: Aligned, is_unread: Bool[np.ndarray, "source nwp_variable"]
) -> Aligned:
    if not data.runs or not is_unread.any():
        return data
    sources = []
    for source, columns, marks in zip(data.runs.sources, data.runs.columns, is_unread, strict=True):
        is_hidden = np.isin(np.arange(source.values.shape[-1]), columns[marks])
        values = np.where(is_hidden, np.float32(np.nan), source.values)
        sources.append(source._replace(values=values))
    return dataclasses.replace(data, runs=data.runs._replace(sources=tuple(sources)))


def _warn_of_short(names: list[str], where: str) -> None:
    weeks = _SHORT_VARIABLE[0] // (7 * DAY)
    warn(
        f"{listing(names)}: {where} for under {weeks} weeks and half of the record, which is too "
        "little to learn from. The model leaves it out. Train again when there is more."
    )
