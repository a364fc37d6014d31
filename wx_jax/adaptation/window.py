"""Which past forecasts a model learns from."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from wx_jax.data.base.gaps import last_known
from wx_jax.data.base.layout import Layout
from wx_jax.data.base.obs_delay import Arrival, ObsDelay
from wx_jax.data.panel.aligned import Aligned
from wx_jax.durations import HOUR

Rows = Int[np.ndarray, " issue"]
Windows = Int[np.ndarray, "issue 2"]  # The row that an issue's errors lie after, and their last.

# One issue is replayed in each slot of time. A slot divides no day, so all hours get their turn.
_SLOT, _LONG_SLOT = 7 * HOUR, 23 * HOUR
_MANY_STATIONS = 32  # More than these get the long slot.


class Adaptation(NamedTuple):
    """A model's setting.

    Attributes:
        seconds: Of errors, up to the newest observation. With 0 it learns nothing.
        trained_until: The last time that training saw. Earlier issues are no test of the model.
    """

    seconds: int = 0
    trained_until: int = 0

    @classmethod
    def after(cls, data: Aligned, visible: slice, seconds: int) -> "Adaptation":
        """Returns that of a model that was trained on the rows `visible`."""
        return cls(seconds, int(data.times[visible][data.has_a_target()[visible]][-1]))

    def reach(self, layout: Layout) -> int:
        """Returns the steps before the newest observation that it reads."""
        if not self.seconds:
            return 0
        return (self.seconds + _LONG_SLOT) // layout.step + layout.horizon + 2 * layout.history

    def windows(self, data: Aligned, issues: Rows, delay: ObsDelay) -> Windows:
        """Returns each issue's window. No error in it is older than twice its length."""
        if not self.seconds or delay.arrival is Arrival.NEVER:
            return np.zeros((len(issues), 2), int)
        steps = self.seconds // data.layout.step
        last = last_known(data.has_a_target())[np.maximum(issues - delay.steps, 0)]
        return np.stack([np.maximum(last - steps, issues - 2 * steps), last], 1)

    def replayed(self, data: Aligned, windows: Windows) -> Int[np.ndarray, " replayed"]:
        """Returns the past issues that reach into some window, with a truth and with their NWP."""
        layout = data.layout
        slot = _SLOT if len(layout.stations) <= _MANY_STATIONS else _LONG_SLOT
        due = np.flatnonzero(data.timetable.is_due[: len(data.times) - layout.horizon])
        rows = due[np.unique(data.times[due] // slot, return_index=True)[1]]
        rows = rows[(data.times[rows] >= self.trained_until) & (rows >= layout.history - 1)]
        after, last = windows[windows[:, 0] < windows[:, 1]].T
        rows = rows[((rows[:, None] + layout.horizon > after) & (rows[:, None] < last)).any(1)]
        teaches = data.has_a_target()[layout.future(rows)] & data.kept(rows)
        if data.runs:
            teaches &= data.nwp_covers[layout.future(data.nwp_row[rows])]
        return rows[teaches.any(1)]
