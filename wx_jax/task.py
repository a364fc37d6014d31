"""What to forecast, apart from the model that does it."""

import contextlib
import dataclasses
import math
import numbers
import re
from collections.abc import Collection, Iterable, Mapping, Sequence

from wx_jax import durations
from wx_jax.errors import InputError, listing, unknown

AGGREGATES = ("mean", "sum", "max", "min", "vector")
WINDOWS = ("next_day",)
_LONGEST_ADAPTATION = 366 * durations.DAY


class DefaultDelay(str):
    """The type of an `nwp_delay` that was not given. It is text, since programs read the field."""


DEFAULT_DELAY = DefaultDelay("6h")


@dataclasses.dataclass(frozen=True)
class Task:
    """What to forecast, how far ahead and when.

    Example:
        wx.Task(targets=("wind_speed",), history="24h", horizon="24h", issue_hours=(23,))

    Attributes:
        targets: The variables to forecast. By default, the wind speed and direction that the
            data has. Direction brings `wind_u` and `wind_v` into the output.
        history: How far back a forecast looks: a duration, or a number of steps.
        horizon: How far ahead it reaches: a duration, or a number of steps.
        issue_hours: The hours at which forecasts are issued, in UTC or on the clock of
            `issue_zone`. They may lie between steps. By default, every step.
        step: Aggregates the observations onto this step. By default, their own step.
        clusters: Forecasts the means of this many k-means clusters, in place of the stations.
        nwp_delay: The time from the start of an NWP run to its publication. Sources may each
            have their own: `gfs=4h,ifs=7h`, or `{"gfs": "4h"}`. Where it is not given, or is None,
            it is the delay that `download` recorded, or else 6h.
        nwp_gap: The longest gap within an NWP run that is interpolated.
        quality_control: Whether impossible values, spikes and stuck sensors are masked.
        aggregate: By variable, how it is put on the step, in place of its kind's way: `mean`,
            `sum`, `max`, `min`, or `vector` for degrees.
        day_zone: The zone whose midnight, in standard time, ends a `step` of whole days. By
            default that of a `window`, or the `timezone` that the observations were read with,
            or else UTC.
        outages: A variable of the observations that is 0 or empty in normal operation. Reports
            where it is anything else are left out of training, forecasts and scores.
        issue_zone: The zone of `issue_hours` and `window`, with its summer time, such as
            `Europe/Berlin`. By default, UTC.
        window: `next_day` keeps only the leads of the day after the issue time, in `issue_zone`.
            The default `horizon` then reaches to the end of that day.
        capacity: The most that each station's plant can give, in the target's unit, or a dict of
            those by station. It goes before a column `capacity` in the data.
        adapt: Forecasts are corrected from the model's errors of this long, such as `30d`, and `0`
            is for none. By default it is 30d for `blend`, and 0 for the other models.
    """

    targets: Sequence[str] = ()
    history: str | int = 24
    horizon: str | int = 24
    issue_hours: Sequence[int] = ()
    step: str | None = None
    clusters: int | None = None
    nwp_delay: str | None = DEFAULT_DELAY
    nwp_gap: str = "6h"
    quality_control: bool = True
    aggregate: Mapping[str, str] = dataclasses.field(default_factory=dict, hash=False)
    day_zone: str | None = None
    outages: str | None = None
    issue_zone: str | None = None
    window: str | None = None
    capacity: float | Mapping[str, float] | None = dataclasses.field(default=None, hash=False)
    adapt: str | None = None

    def __post_init__(self) -> None:
        targets = [self.targets] if isinstance(self.targets, str) else self.targets
        hours = self.issue_hours
        if isinstance(hours, str) or not isinstance(hours, Iterable):
            hours = [hours]
        for hour in hours:
            if not (str(hour).isdecimal() and int(hour) < 24):
                raise InputError(f"issue_hours has {hour!r}. Give whole hours from 0 to 23.")
        object.__setattr__(self, "targets", tuple(dict.fromkeys(targets)))
        object.__setattr__(self, "issue_hours", tuple(sorted({int(hour) for hour in hours})))
        for name in ("history", "horizon"):
            durations.steps(getattr(self, name), 1, name)
        if self.nwp_delay is None:
            object.__setattr__(self, "nwp_delay", DEFAULT_DELAY)
        if isinstance(self.nwp_delay, Mapping):
            delays = ",".join(f"{source}={delay}" for source, delay in self.nwp_delay.items())
            object.__setattr__(self, "nwp_delay", delays)
        _delays(self.nwp_delay)
        durations.seconds(self.nwp_gap, "nwp_gap")
        object.__setattr__(self, "adapt", _checked_adapt(self.adapt))
        object.__setattr__(self, "aggregate", _checked_aggregate(self.aggregate))
        object.__setattr__(self, "capacity", _checked_capacity(self.capacity))
        for zone in filter(None, (self.day_zone, self.issue_zone)):
            durations.standard_offset(zone)
        if self.window and self.window not in WINDOWS:
            raise unknown("window", self.window, WINDOWS)
        if self.step is not None and not durations.seconds(self.step, "step"):
            raise InputError("step must be longer than zero.")
        if self.clusters is not None:
            if not isinstance(self.clusters, numbers.Integral) or self.clusters < 1:
                raise InputError(f"clusters={self.clusters} must be a whole number from 1.")
            object.__setattr__(self, "clusters", int(self.clusters))


def delay_of(task: Task, source: str, recorded: int | None = None) -> int:
    """Returns the seconds from the start of one of a source's runs to its publication.

    Args:
        task: It may give a delay for this source, or for all.
        source: The source's name.
        recorded: The delay that came with the data, if any. It takes the place of the default.
    """
    delays = _delays(task.nwp_delay)
    default = durations.seconds(DEFAULT_DELAY, "nwp_delay") if recorded is None else recorded
    return delays.get(source, delays.get("", default))


def check_delays(task: Task, sources: Collection[str]) -> None:
    """Raises InputError if the task has a delay for a source that is not among `sources`."""
    for name in _delays(task.nwp_delay):
        if name and sources and name not in sources:
            raise unknown("source in nwp_delay", name, filter(None, sources))


def _delays(text: str | None) -> dict[str, int]:
    """Those that are given: by source, and under the empty name that of all others."""
    if isinstance(text, DefaultDelay):
        return {}
    delays = {}
    for entry in str(text).split(","):
        source, _, delay = entry.replace(":", "=").rpartition("=")
        delays[source.strip()] = durations.seconds(delay, "nwp_delay")
    return delays


def _checked_adapt(given: object) -> str | None:
    if given is None:
        return None
    window = durations.seconds(str(given), "adapt")
    if 0 < window < durations.DAY or window > _LONGEST_ADAPTATION:
        raise InputError(f"adapt={given} must be from 1d to 366d, such as 30d, or 0 for none.")
    return str(given)


def _checked_capacity(given: object) -> float | dict[str, float] | None:
    """It may also be written as on the command line."""
    if given is None:
        return None
    if isinstance(given, str) and re.search("[=:]", given):
        entries = (re.split("[=:](?=[^=:]*$)", entry) for entry in given.split(","))
        given = {"".join(station).strip(): size for *station, size in entries}
    if hasattr(given, "items"):
        return {str(station): _size(size, may_be_zero=True) for station, size in given.items()}
    return _size(given, may_be_zero=False)


def _size(capacity: object, may_be_zero: bool) -> float:
    with contextlib.suppress(ValueError):
        size = float(str(capacity))
        if 0 < size < math.inf or (size == 0 and may_be_zero):
            return size
    raise InputError(
        f"capacity has {capacity!r}. Give a number above zero in the target's unit, such as 2000, "
        "or one for each station, such as T1=2000,T2=3600."
    )


def _checked_aggregate(given: Mapping[str, str] | str | Sequence[str]) -> dict[str, str]:
    """It may also be written as on the command line."""
    if not isinstance(given, Mapping):
        entries = given.split(",") if isinstance(given, str) else given
        given = {entry.rpartition(":")[0]: entry.rpartition(":")[2] for entry in entries if entry}
    for name, method in given.items():
        if not name or method not in AGGREGATES:
            raise InputError(
                f"aggregate has {f'{name}:' * bool(name)}{method}. Write VARIABLE:METHOD, such as "
                f"rain:sum, with one of: {listing(AGGREGATES)}."
            )
    return dict(given)
