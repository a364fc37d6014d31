"""A backtest's tables: scores overall, by lead, station, fold and seed, and against a baseline."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from wx_jax.data.base.layout import Layout
from wx_jax.verify import metrics, significance
from wx_jax.verify.metrics import Terms
from wx_jax.verify.scoring import FoldResult

Results = Mapping[str, Sequence[FoldResult]]

BY_SEED = ["model", "variable", "metric", "seed", "value"]
_ROUNDING = 1e-5  # Scores that are this near in every draw are of the same forecasts.
# The metrics that models are compared on, and the terms that they need.
_COMPARED = {
    "rmse": "squared",
    "amae": "absolute",
    "mae_median": "mae_median",
    "crps": "crps",
    "brier": "brier",
}


def overall(results: Results, average_over: tuple[str, ...]) -> pd.DataFrame:
    """Returns each model's scores, pooled except on the axes in `average_over`.

    Those are scored apart and then averaged.
    """
    rows = []
    for model, variable, folds in _each(results):
        sizes = _sizes(folds)
        found = _scored(variable, _by_issue(folds, variable), sizes, average_over)
        single = found
        if variable in folds[0].by_seed:
            _, single = _of_single_seeds(variable, folds, average_over)
        for metric, value in found.items():
            seeds = pd.Series(np.atleast_1d(single.get(metric, np.nan)))
            rows.append((model, variable, metric, float(value), seeds.mean(), seeds.std(ddof=0)))
    table = pd.DataFrame(
        rows, columns=["model", "variable", "metric", "value", "seed_mean", "seed_std"]
    )
    return table.dropna(subset="value", ignore_index=True)


def by_seed(results: Results, seeds: Sequence[int], average_over: tuple[str, ...]) -> pd.DataFrame:
    """Returns the scores of each seed's own forecast, but for one that diverged in any fold.

    Args:
        results: Of the models that have seeds.
        seeds: The seeds.
        average_over: The axes that are scored apart and then averaged.
    """
    rows = []
    for model, variable, folds in _each(results):
        if len(seeds) == 1:
            kept = np.ones(1, bool)
            found = _scored(variable, _by_issue(folds, variable), _sizes(folds), average_over)
        elif variable in folds[0].by_seed:
            kept, found = _of_single_seeds(variable, folds, average_over)
        else:
            continue
        for metric, values in found.items():
            each = zip(np.array(seeds)[kept], np.atleast_1d(values), strict=True)
            rows += [(model, variable, metric, seed, float(value)) for seed, value in each]
    return pd.DataFrame(rows, columns=BY_SEED).dropna(subset="value", ignore_index=True)


def _of_single_seeds(
    variable: str, folds: Sequence[FoldResult], average_over: tuple[str, ...]
) -> tuple[Bool[np.ndarray, " seed"], Terms]:
    """Which seeds are in every fold, and the metrics of those."""
    sums = _joined([fold.by_seed[variable] for fold in folds])
    kept = np.asarray(~np.isnan(sums["count"]).any((1, 2)))
    sums = {term: of_seeds[kept] for term, of_seeds in sums.items()}
    return kept, _scored(variable, sums, _sizes(folds), average_over)


def by_lead(results: Results, layout: Layout) -> pd.DataFrame:
    """Returns each model's scores at each lead, pooled over the rest."""

    def sums(variable: str, folds: Sequence[FoldResult]) -> Terms:
        each = [fold.by_lead[variable] for fold in folds]
        return {term: np.sum([fold[term] for fold in each], 0) for term in each[0]}

    return _long(results, sums, pd.RangeIndex(1, layout.horizon + 1, name="lead"))


def by_station(results: Results, layout: Layout) -> pd.DataFrame:
    """Returns each model's scores at each station, pooled over the rest."""

    def sums(variable: str, folds: Sequence[FoldResult]) -> Terms:
        return {term: total.sum(0) for term, total in _by_issue(folds, variable).items()}

    return _long(results, sums, pd.Index(layout.stations, name="station"))


def of_all_stations(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Returns what `by_station` gave of different stations, as it would give it of all."""
    if len(tables) == 1:
        return tables[0]
    rows = pd.concat(tables, ignore_index=True)
    scores = rows.groupby(["model", "variable", "metric"], sort=False).ngroup()
    stations, _ = pd.factorize(rows["station"], sort=True)
    return rows.iloc[np.lexsort([stations, scores])].reset_index(drop=True)


def by_fold(results: Results, numbers: Sequence[int]) -> pd.DataFrame:
    """Returns each model's scores in each fold, given the folds' `numbers`."""

    def sums(variable: str, folds: Sequence[FoldResult]) -> Terms:
        each = [fold.by_lead[variable] for fold in folds]
        return {term: np.array([fold[term].sum() for fold in each]) for term in each[0]}

    return _long(results, sums, pd.Index(numbers, name="fold"))


def comparison(
    results: Results,
    scores: pd.DataFrame,
    baselines: Collection[str],
    average_over: tuple[str, ...],
    block: int,
) -> pd.DataFrame:
    """Compares each model with the best baseline.

    Args:
        results: Each model's folds.
        scores: What `overall` gives for them.
        baselines: The models that count as baselines.
        average_over: The axes that are scored apart and then averaged.
        block: The length of the bootstrap's blocks, in issues.

    Returns:
        Each model's score minus the best baseline's, with a 95% interval and a p-value.
    """
    sizes = _sizes(next(iter(results.values())))
    strata = sizes if "fold" in average_over else [sum(sizes)]
    bootstrap = significance.Bootstrap.of(strata, block)

    def resampled(model: str, variable: str, metric: str) -> np.ndarray:
        sums = _by_issue(results[model], variable)
        if "station" not in average_over:
            sums = {term: total.sum(-1, keepdims=True) for term, total in sums.items()}
        drawn = {term: sums[term][bootstrap.draws] for term in ("count", _COMPARED[metric])}
        return _scored(variable, drawn, sizes, average_over)[metric]

    def at_each_issue(model: str, variable: str, metric: str) -> np.ndarray:
        sums = _by_issue(results[model], variable)
        of_all_stations = {term: total.sum(-1) for term, total in sums.items()}
        return metrics.scores(variable, of_all_stations)[metric]

    rows = []
    compared = scores[scores["metric"].isin(list(_COMPARED))]
    for (variable, metric), group in compared.groupby(["variable", "metric"], sort=False):
        value = group.set_index("model")["value"]
        rivals = value[value.index.isin(baselines)]
        if not len(rivals):
            continue
        best = rivals.idxmin()
        theirs = resampled(best, variable, metric)
        for model in value.index.drop(best):
            difference = value[model] - value[best]
            margin = bootstrap.margin(resampled(model, variable, metric) - theirs).item()
            low, high = difference - margin, difference + margin
            p_value = significance.paired_t(
                at_each_issue(model, variable, metric), at_each_issue(best, variable, metric)
            )
            rounding = _ROUNDING * value[best]
            if abs(difference) <= rounding and not high - low > rounding:  # The ends may be NaN.
                difference, low, high, p_value = 0, 0, 0, np.nan
            rows.append((model, variable, metric, best, difference, low, high, p_value))
    return pd.DataFrame(
        rows,
        columns=["model", "variable", "metric", "baseline", "difference", "low", "high", "p_value"],
    )


def _each(results: Results) -> Iterator[tuple[str, str, Sequence[FoldResult]]]:
    for model, folds in results.items():
        for variable in folds[0].mean:
            yield model, variable, folds


def _sizes(folds: Sequence[FoldResult]) -> list[int]:
    """How many issues each fold has."""
    return [len(next(iter(fold.mean.values()))) for fold in folds]


def _by_issue(folds: Sequence[FoldResult], variable: str) -> Terms:
    """A variable's sums as `[issue, station]`, at the issues of all folds."""
    return _joined([fold.by_issue[variable] for fold in folds])


def _joined(folds: Sequence[Terms]) -> Terms:
    return {term: np.concatenate([fold[term] for fold in folds], -2) for term in folds[0]}


def _scored(variable: str, sums: Terms, sizes: list[int], average_over: tuple[str, ...]) -> Terms:
    """The metrics of sums that end in `[issue, station]`."""
    starts: Int[np.ndarray, " group"] = np.zeros(1, int)
    if "issue" in average_over:
        starts = np.arange(sum(sizes))
    elif "fold" in average_over:
        starts = np.cumsum([0, *sizes[:-1]])
    if "station" not in average_over:
        sums = {term: total.sum(-1, keepdims=True) for term, total in sums.items()}
    grouped = {term: np.add.reduceat(total, starts, -2) for term, total in sums.items()}
    found = metrics.scores(variable, grouped, (-2, -1))
    if "issue" in average_over and "skill" in found:
        # Each run's skill counts alike, however hard the day.
        skills = metrics.scores(variable, grouped)["skill"]
        found["skill"] = metrics.defined_mean(skills, (-2, -1))
    return found


def _long(
    results: Results, sums: Callable[[str, Sequence[FoldResult]], Terms], labels: pd.Index
) -> pd.DataFrame:
    """A row for each model, variable, metric and label. `sums` gives a variable's by label."""
    series = {}
    for model, variable, folds in _each(results):
        for metric, values in metrics.scores(variable, sums(variable, folds)).items():
            series[model, variable, metric] = pd.Series(values, labels)
    stacked = pd.concat(series, names=["model", "variable", "metric"])
    return stacked.dropna().rename("value").reset_index()
