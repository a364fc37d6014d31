"""Whether the newest of the issued forecasts are clearly worse than they should be."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from wx_jax.durations import DAY
from wx_jax.verify import significance
from wx_jax.verify.metrics import Terms

_RECENT_SECONDS, _RECENT_SHARE = 21 * DAY, 1 / 3
_MIN_ISSUES = 7
# Errors differ by a fifth from one month to another with nothing amiss. The second figure is what
# the end of the 95% interval must pass.
_WORSE, _SURELY_WORSE = 1.4, 1.15
_COVERAGE_LOST, _SURELY_LOST = 0.12, 0.04
_WIDEST_FIRST = (90, 80, 50)
ADVICE = "It is time to train again, unless a feed has changed."


class Finding(NamedTuple):
    words: str
    is_worse: bool


def of(
    name: str,
    sums: Terms,
    issue_times: Int[np.ndarray, " issue"],
    horizon: int,
    in_training: Float[np.ndarray, " issue"] | None,
) -> Finding | None:
    """Judges one variable, or returns None with too few forecasts.

    Args:
        name: The variable.
        sums: Its terms at each issue.
        issue_times: In seconds.
        horizon: In seconds.
        in_training: Each issue's sum of the squared errors that training leads one to expect.
            Without it, the earlier forecasts are what is expected.
    """
    scored = sums["count"] > 0
    sums = {term: by_issue[scored] for term, by_issue in sums.items()}
    times = issue_times[scored]
    if len(times) < _MIN_ISSUES * (1 if in_training is not None else 2):
        return None
    span = _RECENT_SECONDS
    if in_training is None:
        span = min(span, int(_RECENT_SHARE * np.ptp(times)))
    recent: Bool[np.ndarray, " issue"] = times >= min(times[-1] - span, times[-_MIN_ISSUES])
    count, squared = sums["count"][recent], sums["squared"][recent]
    if in_training is None:
        expected = count * sums["squared"][~recent].sum() / sums["count"][~recent].sum()
    else:
        expected = in_training[scored][recent]
    block = significance.block_length(times[recent], horizon)
    draws = significance.block_draws([len(count)], block)

    def mean(total: np.ndarray, of_all: np.ndarray, level: float) -> tuple[float, float]:
        """A ratio of sums, and that quantile of it over the draws."""
        drawn = total[draws].sum(1) / np.maximum(of_all[draws].sum(1), 1e-30)
        return total.sum() / max(of_all.sum(), 1e-30), float(np.quantile(drawn, level))

    ratio, least = np.sqrt(mean(squared, expected, 0.025))
    is_worse = ratio > _WORSE and least > _SURELY_WORSE
    days = max(round((np.ptp(times[recent]) + horizon) / DAY), 1)
    words = (
        f"{name}: the RMSE of the last {days} days is {ratio:.2f} times that "
        f"{'of the earlier forecasts' if in_training is None else 'in training'}"
    )
    for percent in [one for one in _WIDEST_FIRST if f"coverage{one}" in sums][:1]:
        held, most = mean(sums[f"coverage{percent}"][recent], count, 0.975)
        is_worse |= held < percent / 100 - _COVERAGE_LOST and most < percent / 100 - _SURELY_LOST
        words += f", and the {percent}% interval held {held:.0%}"
    verdict = f"That is clearly worse. {ADVICE}" if is_worse else "That is as expected."
    return Finding(f"{words}. {verdict}", bool(is_worse))
