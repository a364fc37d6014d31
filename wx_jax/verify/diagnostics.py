"""Whether a backtest's distributions are honest: PIT histograms, coverage by group, reliability."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from wx_jax.data.base.layout import Layout
from wx_jax.durations import DAY
from wx_jax.verify import metrics
from wx_jax.verify.tables import Results

COLUMNS = ["model", "variable", "diagnostic", "group", "cases", "expected", "observed"]
PIT, COVERAGE, RELIABILITY = "pit", "coverage90", "reliability"

_EDGES = np.arange(11) / 10
THIRDS = ("lowest third", "middle third", "highest third")
_SEASONS = ("DJF", "MAM", "JJA", "SON")
_DAYTIME = (0.25, 0.75)  # Of the local solar day.

_Row = tuple[str, str, int, float, float]  # The last five of `COLUMNS`.
_Cells = Float[np.ndarray, "issue lead station"]
_Groups = dict[str, Bool[np.ndarray, "..."]]


def table(results: Results, layout: Layout, issue_times: Int[np.ndarray, " issue"]) -> pd.DataFrame:
    """Returns a row for each group of cases, with the share that was expected and that observed.

    Args:
        results: Each model's folds.
        layout: The step, and the stations' longitudes, which tell day from night.
        issue_times: Those of all folds, in seconds.
    """
    by_time = _by_time(layout, issue_times)
    rows = []
    for model, folds in results.items():
        for name in folds[0].mean:
            if name not in folds[0].outcomes:
                continue
            mean = np.concatenate([fold.mean[name] for fold in folds])
            outcome = np.concatenate([fold.outcomes[name] for fold in folds])
            if name in layout.targets:
                is_certain = metrics.was_certain(outcome)
                outcome[is_certain] = np.nan
                found = _of_distribution(outcome, _by_third(mean, ~is_certain) | by_time)
            else:
                found = _reliability(mean, outcome)
            rows += [(model, name, *row) for row in found]
    return pd.DataFrame(rows, columns=COLUMNS)


def merged(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Returns the tables of different stations as one. Each has its own thirds."""
    if len(tables) == 1:
        return tables[0]
    rows, shares = pd.concat(tables), ["expected", "observed"]
    rows[shares] = rows[shares].mul(rows["cases"], axis=0)
    sums = rows.groupby(COLUMNS[:4], sort=False).sum().reset_index()
    sums[shares] = sums[shares].div(sums["cases"], axis=0)
    # A bin of probabilities that the first table lacks would come last.
    sums["place"] = sums.groupby(COLUMNS[:3], sort=False).ngroup()
    sums["bin"] = sums["group"].where(sums["diagnostic"] == RELIABILITY, "")
    return sums.sort_values(["place", "bin"], kind="stable", ignore_index=True)[COLUMNS]


def _bins() -> Iterator[tuple[str, float, float]]:
    for low, high in itertools.pairwise(_EDGES):
        yield f"{low:.1f} to {high:.1f}", low, high


def _of_distribution(
    pit: Float[np.ndarray, "issue lead station 2"], groups: _Groups
) -> Iterator[_Row]:
    scored = ~np.isnan(pit).any(-1)
    if not scored.any():
        return
    for label, low, high in _bins():
        share = float(metrics.pit_share(pit[scored], low, high).mean())
        yield PIT, label, int(scored.sum()), high - low, share
    low, high = metrics.INTERVALS[90]
    inside = metrics.pit_share(pit, low, high)
    for label, marks in groups.items():
        cases = scored & marks
        if cases.any():
            yield COVERAGE, label, int(cases.sum()), high - low, float(inside[cases].mean())


def _reliability(probability: _Cells, happened: _Cells) -> Iterator[_Row]:
    bins = np.searchsorted(_EDGES[1:-1], probability, side="right")
    for number, (label, _, _) in enumerate(_bins()):
        cases = (bins == number) & ~np.isnan(happened)
        if cases.any():
            expected = float(probability[cases].mean())
            observed = float(happened[cases].mean())
            yield RELIABILITY, label, int(cases.sum()), expected, observed


def _by_third(mean: _Cells, counts: Bool[np.ndarray, "issue lead station"]) -> _Groups:
    counted = mean[counts & ~np.isnan(mean)]
    if not len(counted):
        return {}
    third = np.searchsorted(np.quantile(counted, [1 / 3, 2 / 3]), mean)
    return {label: third == number for number, label in enumerate(THIRDS)}


def _by_time(layout: Layout, issue_times: Int[np.ndarray, " issue"]) -> _Groups:
    times = (issue_times[:, None] + layout.step * np.arange(1, layout.horizon + 1))[..., None]
    month = times.astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12
    season = (month + 1) % 12 // 3  # January is month 0, and December begins season 0.
    groups = {label: season == number for number, label in enumerate(_SEASONS)}
    if layout.step < DAY:
        solar = (times / DAY + np.array(layout.longitude or [0]) / 360) % 1
        daytime = (solar >= _DAYTIME[0]) & (solar < _DAYTIME[1])
        groups |= {"day": daytime, "night": ~daytime}
    return groups
