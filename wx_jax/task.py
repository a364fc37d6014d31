"""What to forecast, apart from the model that does it."""

import dataclasses
import numbers
from collections.abc import Iterable, Sequence

from wx_jax import durations
from wx_jax.errors import InputError


@dataclasses.dataclass(frozen=True)
class Task:
    """What to forecast, how far ahead and when.

    Example:
        Task(targets=("wind_speed",), history="24h", horizon="24h", issue_hours=(23,))

    Attributes:
        targets: The variables to forecast. By default, the wind speed and direction that the
            data has. Direction brings `wind_u` and `wind_v` into the output.
        history: How far back a forecast looks: a duration, or a number of steps.
        horizon: How far ahead it reaches: a duration, or a number of steps.
        issue_hours: The UTC hours at which forecasts are issued. By default, every step.
        step: Averages the observations onto this step. By default, their own step.
        clusters: Forecasts the means of this many k-means clusters, in place of the stations.
        nwp_delay: The time from the start of an NWP run to its publication.
        nwp_gap: The longest gap within an NWP run that is interpolated.
        quality_control: Whether impossible values, spikes and stuck sensors are masked.
    """

    targets: Sequence[str] = ()
    history: str | int = 24
    horizon: str | int = 24
    issue_hours: Sequence[int] = ()
    step: str | None = None
    clusters: int | None = None
    nwp_delay: str = "6h"
    nwp_gap: str = "6h"
    quality_control: bool = True

    def __post_init__(self) -> None:
        targets = [self.targets] if isinstance(self.targets, str) else self.targets
        hours = self.issue_hours
        if isinstance(hours, str) or not isinstance(hours, Iterable):
            hours = [hours]
        for hour in hours:
            if not (str(hour).isdecimal() and int(hour) < 24):
                raise InputError(f"issue_hours has {hour!r}. Give whole UTC hours from 0 to 23.")
        object.__setattr__(self, "targets", tuple(dict.fromkeys(targets)))
        object.__setattr__(self, "issue_hours", tuple(sorted({int(hour) for hour in hours})))
        for name in ("history", "horizon"):
            durations.steps(getattr(self, name), 1, name)
        for name in ("nwp_delay", "nwp_gap"):
            durations.seconds(getattr(self, name), name)
        if self.step is not None and not durations.seconds(self.step, "step"):
            raise InputError("step must be longer than zero.")
        if self.clusters is not None:
            if not isinstance(self.clusters, numbers.Integral) or self.clusters < 1:
                raise InputError(f"clusters={self.clusters} must be a whole number from 1.")
            object.__setattr__(self, "clusters", int(self.clusters))
