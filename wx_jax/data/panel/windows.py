"""Which issue times can be learned from and scored."""

import numpy as np
from jaxtyping import Bool, Int

from wx_jax import durations
from wx_jax.data.panel.aligned import Aligned
from wx_jax.errors import InputError, warn

_USUAL_COVERAGE = 0.95


def complete(data: Aligned) -> Bool[np.ndarray, " time"]:
    """Marks the rows with a target observed in the history and the horizon, and NWP throughout."""
    return _observed(data) & _covered(data)


def issue_rows(data: Aligned) -> Int[np.ndarray, " issue"]:
    """Returns the rows of `data` that are due, and have a history, a truth and an NWP.

    If there is none, the InputError says why.
    """
    layout, step = data.layout, durations.format_duration(data.layout.step)
    wanted = data.timetable.is_due & _observed(data)
    if not wanted.any():
        raise InputError(
            f"Too little history: one sample needs {layout.history} + {layout.horizon} steps of "
            f"{step} around an issue time, and the observations span {len(data.times)}, of "
            f"which {np.isfinite(data.obs[..., layout.target_columns]).any((1, 2)).sum()} have a "
            "target after quality control. Give more data, or shorten --history or --horizon."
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


def not_covered(data: Aligned, row: int, when: str) -> InputError:
    layout = data.layout
    lacking = ~data.nwp_covers[layout.future(data.nwp_row[row])] & data.kept(np.array([row]))[0]
    lead = 1 + int(lacking.argmax())
    issued = durations.format_time(data.timetable.issued[row])
    valid = durations.format_time(data.times[row] + lead * layout.step)
    return InputError(
        f"The NWP does not cover the horizon at {when}: nothing published by {issued} has {valid} "
        f"(lead {lead} of {layout.horizon}). Give NWP that reaches further, or train with a "
        "shorter --horizon, a shorter --nwp_delay or a longer --nwp_gap."
    )


def _count(marks: Bool[np.ndarray, " time"], first: int, last: int) -> Int[np.ndarray, " time"]:
    """For each row, how many rows are marked from `first` to `last` steps after it."""
    total, rows = np.concatenate([[0], np.cumsum(marks)]), np.arange(len(marks))
    return total[(rows + last + 1).clip(0, len(marks))] - total[(rows + first).clip(0, len(marks))]


def _observed(data: Aligned) -> Bool[np.ndarray, " time"]:
    layout, rows = data.layout, np.arange(len(data.times))
    seen = ~np.isnan(data.obs[..., layout.target_columns]).all(axis=(1, 2))
    inside = (rows >= layout.history - 1) & (rows < len(rows) - layout.horizon)
    return (
        inside & (_count(seen, 1 - layout.history, 0) > 0) & (_count(seen, 1, layout.horizon) > 0)
    )


def _covered(data: Aligned) -> Bool[np.ndarray, " time"]:
    """Marks the rows whose NWP has all the leads that are kept."""
    first = data.timetable.first_lead
    last = np.minimum(data.timetable.last_lead, data.layout.horizon)  # Where none is due.
    holes = np.cumsum(~data.nwp_covers)
    return holes[data.nwp_row + last] == holes[data.nwp_row + np.minimum(first - 1, last)]
