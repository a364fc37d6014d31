"""Whether a forecast has the NWP that `blend` reads around its horizon, as training had it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from wx_jax.data.base.layout import Layout
from wx_jax.data.base.rules import NwpSource
from wx_jax.data.base.runs import SourceRuns
from wx_jax.data.nwp import nwp_sources
from wx_jax.data.panel.aligned import Aligned
from wx_jax.durations import format_duration
from wx_jax.errors import warn
from wx_jax.models.regression import nwp_terms

_USUAL_SHARE = 0.9  # A value is expected only if this share of training's issues had it.
_TOLERATED_SHARE = 0.4  # Of the rows past the horizon. Summer time alone takes one of them.
_FICKLE_LEADS = 2  # The previous run reaches these at most issue hours, and not at the others.

Reach = Bool[np.ndarray, "source probe"]  # Whether each source has a value at each of `_Probes`.


class _Probes(NamedTuple):
    """Where the NWP is read, beside the newest run's horizon."""

    back: Int[np.ndarray, " probe"]  # It is the NWP as known this many steps before the issue.
    lead: Int[np.ndarray, " probe"]  # From that time.
    earlier: Int[np.ndarray, " probe"]  # 1 for the run before the newest.
    is_past_the_horizon: Bool[np.ndarray, " probe"]

    @classmethod
    def of(cls, layout: Layout) -> "_Probes":
        before, *_, after = nwp_terms.offsets(layout).tolist()
        over_the_history = [(b, lead, 0) for b in range(layout.history) for lead in (before, 0)]
        previous_run = [(0, lead, 1) for lead in range(1, layout.horizon + 1)]
        past_the_horizon = [(0, layout.horizon + lead, 0) for lead in range(1, after + 1)]
        back, lead, earlier = np.array(over_the_history + previous_run + past_the_horizon).T
        return cls(back, lead, earlier, lead > layout.horizon)

    def present(self, source: SourceRuns, row: int) -> Bool[np.ndarray, " probe"]:
        known_at = np.maximum(row - self.back, 0)
        run, step, found = source.locate(known_at, self.lead[:, None], self.earlier[:, None])
        return (found & ~np.isnan(source.values[run, step]).all((-2, -1)))[:, 0]


def usual(data: Aligned, issues: Int[np.ndarray, " issue"]) -> Reach:
    """Returns what nearly all of training's `issues` had."""
    probes = _Probes.of(data.layout)
    sources = data.runs.sources if data.runs else ()
    shares = [np.mean([probes.present(one, row) for row in issues.tolist()], 0) for one in sources]
    return np.reshape(shares, (len(sources), len(probes.lead))) >= _USUAL_SHARE


def warn_if_short(trained: Reach | None, data: Aligned, row: int, reads_history: bool) -> None:
    """Warns of what the forecast from `row` lacks.

    Args:
        trained: What `usual` gave, or None for a model that was stored without it.
        data: What is known at the issue time.
        row: The issue time's row.
        reads_history: False for a model that reads only around the valid times.
    """
    layout, probes = data.layout, _Probes.of(data.layout)
    is_later = probes.is_past_the_horizon
    for number, stored in enumerate(data.runs.sources if data.runs else ()):
        source, present = layout.nwp_sources[number], probes.present(stored, row)
        if np.isnan(stored.values).all():  # Its absence has a warning of its own.
            continue
        expected = _assumed(probes, source, stored, row) if trained is None else trained[number]
        lacking, what = expected & ~present, nwp_sources.called(source.name)
        if reads_history and _lacks_earlier_runs(probes, expected, present, stored, row):
            history = format_duration(layout.history * layout.step)
            warn(
                f"The model also reads what {what} said earlier, which is absent, so the forecast "
                "may be less accurate. Give the earlier runs too: all that cover the history "
                f"of {history}."
            )
        tolerated = 0 if trained is None else _TOLERATED_SHARE
        if lacking[is_later].mean() > tolerated and stored.last_lead[0] > layout.horizon:
            beyond = format_duration(int(probes.lead.max() - layout.horizon) * layout.step)
            remedy = "Give NWP that reaches further."
            if source.has_run_times is False:
                remedy = "Train it again: a new model reads no such rows without run times."
            warn(
                f"The model reads {what} up to {beyond} past the horizon, and those rows are "
                f"absent. Its last leads may be far off, and their intervals too narrow. {remedy}"
            )


def _lacks_earlier_runs(
    probes: _Probes,
    expected: Bool[np.ndarray, " probe"],
    present: Bool[np.ndarray, " probe"],
    stored: SourceRuns,
    row: int,
) -> bool:
    """With all runs in hand, a few probes still come and go with the hour of the issue."""
    lacking, of_previous_run = expected & ~present, probes.earlier == 1
    of_history = ~of_previous_run & ~probes.is_past_the_horizon
    oldest_issue = row - probes.back.max()
    begins_late = (
        stored.published[oldest_issue] < 0 or stored.first_row[0] > oldest_issue + probes.lead.min()
    )
    tolerated = 0 if begins_late else 1 - _USUAL_SHARE
    tolerated_leads = _FICKLE_LEADS * (stored.published[row] > 0)
    lacks_previous_run = lacking[of_previous_run].sum() > tolerated_leads
    lacks_previous_run &= not present[of_previous_run].any()
    return bool(lacks_previous_run or lacking[of_history].mean() > tolerated)


def _assumed(
    probes: _Probes, source: NwpSource, stored: SourceRuns, row: int
) -> Bool[np.ndarray, " probe"]:
    """What a model from before format 4 surely had in training."""
    expected = probes.lead == 0
    if source.has_run_times is None:  # Format 1 reads no more than that.
        return expected
    if stored.is_one_series:
        return expected | probes.is_past_the_horizon
    has_one_run = stored.published[row] == 0
    return expected | ((probes.earlier == 1) & has_one_run & source.has_run_times)
