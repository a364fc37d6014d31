"""From each fold's forecasts to the table of scores."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from wx_jax.data import forecasts
from wx_jax.data.alignment import Aligned
from wx_jax.data.panel import Layout
from wx_jax.errors import warn
from wx_jax.verify import metrics
from wx_jax.verify.splits import Rows


class FoldResult(NamedTuple):
    """All that is kept of one model on one fold."""

    mean: Float[np.ndarray, "issue lead station target"]
    # By "term/variable". The first forecast is the seeds' mean; a seed that was left out is NaN.
    sums: dict[str, Float[np.ndarray, "forecast station"]]


def truth(data: Aligned, issues: Rows) -> dict[str, Float[np.ndarray, "issue lead station"]]:
    """What was observed, less the holes in the NWP: all models are scored on the same pairs."""
    observed = data.truth(issues)
    holes = np.isnan(data.guidance(issues)) & (data.layout.nwp_columns >= 0) & ~np.isnan(observed)
    if holes.any():
        warn("The NWP has holes at some stations. No model is scored there.")
    return forecasts.outputs(data.layout, np.where(holes, np.nan, observed), bounded=False)


def score_fold(
    data: Aligned,
    issues: Rows,
    by_seed: Float[np.ndarray, "seed issue lead station target"],
    kept_seeds: tuple[int, ...],
    all_seeds: tuple[int, ...],
) -> FoldResult:
    layout, mean = data.layout, by_seed.mean(0)
    observed, nwp = truth(data, issues), forecasts.outputs(layout, data.guidance(issues))

    def summed(values: np.ndarray) -> dict[str, np.ndarray]:
        return {
            f"{term}/{name}": part.sum(axis=(0, 1))
            for name, forecast in forecasts.outputs(layout, values).items()
            for term, part in metrics.terms(name, forecast, observed[name], nwp[name]).items()
        }

    whole = summed(mean)
    absent = {key: np.full_like(total, np.nan) for key, total in whole.items()}
    single = dict(zip(kept_seeds, map(summed, by_seed), strict=False))
    rows = [whole, *([single.get(seed, absent) for seed in all_seeds] if kept_seeds else [whole])]
    return FoldResult(mean, {key: np.stack([row[key] for row in rows]) for key in whole})


def table(
    layout: Layout, results: Mapping[str, Sequence[FoldResult]], average_over: tuple[str, ...]
) -> pd.DataFrame:
    """Pools the sums over folds and stations, except on the axes that are averaged over."""
    pooled = tuple(axis for axis, name in ((1, "fold"), (2, "station")) if name not in average_over)
    rows = []
    for model, folds in results.items():
        for variable in layout.outputs:
            sums = {}
            for key in folds[0].sums:
                term, _, name = key.partition("/")
                if name == variable:
                    sums[term] = np.stack([fold.sums[key] for fold in folds], 1).sum(
                        pooled, keepdims=True
                    )
            in_every_fold = ~np.isnan(sums["count"][1:]).any(axis=(1, 2))
            for metric, values in metrics.scores(variable, sums, axes=(1, 2)).items():
                seeds = pd.Series(values[1:][in_every_fold])
                if not np.isnan(values[0]):
                    rows.append(
                        (model, variable, metric, values[0], seeds.mean(), seeds.std(ddof=0))
                    )
    return pd.DataFrame(
        rows, columns=["model", "variable", "metric", "value", "seed_mean", "seed_std"]
    )
