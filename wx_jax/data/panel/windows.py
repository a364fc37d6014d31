"""Which issue times can be learned from and scored."""

import numpy as np
from jaxtyping import Bool, Int

from wx_jax import durations
from wx_jax.data.panel.aligned import Aligned
from wx_jax.errors import InputError, warn

_USUAL_COVERAGE = 0.95


class NotCoveredError(InputError):
    """No station has NWP for the whole horizon."""


def complete(data: Aligned) -> Bool[np.ndarray, " time"]:
    """Marks the rows with a target observed in the history and the horizon, and NWP throughout."""
    return _observed(data) & _covered(data)


def issue_rows(data: Aligned) -> Int[np.ndarray, " issue"]:
    """Returns the rows of `data` that are due, and have a history, a truth and an NWP.

    If there is none, the InputError says why.
    """
    layout = data.layout
    step = durations.format_duration(layout.step)
    wanted = data.timetable.is_due & _observed(data)
    if not wanted.any():
        has_a_target = data.has_a_target()
        raise InputError(
            f"Too little history: one sample needs {layout.history} + {layout.horizon} steps of "
            f"{step} around an issue time, and the observations span {len(data.times)}, of "
            f"which {has_a_target.sum()} have a target after quality control. Give more data, or "
            "shorten --history or --horizon."
        )
    rows = np.flatnonzero(wanted & _covered(data))
    if not len(rows):
        raise not_covered(data, int(np.flatnonzero(wanted)[-1]), "any issue time")
    # The first runs and the last are always incomplete: only a loss beyond that is news.
    if len(rows) < _USUAL_COVERAGE * wanted.sum():
        warn(
            f"The NWP does not cover the horizon at {wanted.sum() - len(rows)} of {wanted.sum()} "
            "issue times, which are left out."
        )
    return rows


def not_covered(data: Aligned, row: int, when: str) -> NotCoveredError:
    """Returns the error for an issue row whose NWP lacks a lead, naming the first such lead.

    Args:
        data: The aligned data.
        row: The issue row.
        when: Names the issue times that are not covered, in the message.
    """
    layout = data.layout
    is_covered = data.nwp_covers[layout.future(data.nwp_row[row])]
    is_kept = data.kept(np.array([row]))[0]
    lacking = ~is_covered & is_kept
    lead = 1 + int(lacking.argmax())
    issued = durations.format_time(data.timetable.issued[row])
    valid = durations.format_time(data.times[row] + lead * layout.step)
    return NotCoveredError(
        f"The NWP does not cover the horizon at {when}: nothing published by {issued} has {valid} "
        f"(lead {lead} of {layout.horizon}). Give NWP that reaches further, or train with a "
        "shorter --horizon, a shorter --nwp_delay or a longer --nwp_gap."
    )


def _count(marks: Bool[np.ndarray, " time"], first: int, last: int) -> Int[np.ndarray, " time"]:
    """For each row, how many rows are marked from `first` to `last` steps after it."""
    marked_before = np.concatenate([[0], np.cumsum(marks)])
    rows = np.arange(len(marks))
    starts = (rows + first).clip(0, len(marks))
    stops = (rows + last + 1).clip(0, len(marks))
    return marked_before[stops] - marked_before[starts]


def _observed(data: Aligned) -> Bool[np.ndarray, " time"]:
    """Marks the rows whose window fits in the data, with a target observed before and after."""
    layout = data.layout
    rows = np.arange(len(data.times))
    seen = data.has_a_target()
    inside = (rows >= layout.history - 1) & (rows < len(rows) - layout.horizon)
    seen_in_history = _count(seen, 1 - layout.history, 0) > 0
    seen_in_horizon = _count(seen, 1, layout.horizon) > 0
    return inside & seen_in_history & seen_in_horizon


def _covered(data: Aligned) -> Bool[np.ndarray, " time"]:
    """Marks the rows whose NWP has all the leads that are kept."""
    first = data.timetable.first_lead
    # Where no forecast is due, the last lead may lie beyond the horizon.
    last = np.minimum(data.timetable.last_lead, data.layout.horizon)
    holes = np.cumsum(~data.nwp_covers)
    return holes[data.nwp_row + last] == holes[data.nwp_row + np.minimum(first - 1, last)]
