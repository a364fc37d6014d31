"""When forecasts get the observations."""

import enum
from typing import NamedTuple

from wx_jax import durations
from wx_jax.arithmetic import ceil_div
from wx_jax.data.base.layout import Layout


class Arrival(enum.Enum):
    LIVE = enum.auto()
    LATE = enum.auto()
    TOO_LATE = enum.auto()  # For any to lie in the history. They still show a model its errors.
    NEVER = enum.auto()


class ObsDelay(NamedTuple):
    """How the observations arrive."""

    arrival: Arrival
    steps: int = 0  # By which they are late.

    @classmethod
    def of(cls, obs_delay: str | None, live_obs: bool, layout: Layout) -> "ObsDelay":
        """Reads the arguments of `backtest`.

        Args:
            obs_delay: How late the observations are, as a duration.
            live_obs: False if there are none.
            layout: Has the step and the history.
        """
        steps = ceil_div(durations.seconds(obs_delay or "0", "obs_delay"), layout.step)
        if not live_obs:
            return cls(Arrival.NEVER)
        if steps >= layout.history:
            return cls(Arrival.TOO_LATE, steps)
        return cls(Arrival.LATE, steps) if steps else cls(Arrival.LIVE)

    @property
    def arrives(self) -> bool:
        """Whether a forecast has any observation in its history."""
        return self.arrival in (Arrival.LIVE, Arrival.LATE)
