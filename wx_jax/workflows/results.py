"""The tables and forecasts that a backtest, or a verification of issued forecasts, ends with."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool

from wx_jax.data import forecasts
from wx_jax.data.panel.aligned import Aligned
from wx_jax.models import registry
from wx_jax.storage import curve_log
from wx_jax.verify import diagnostics, scoring, significance, splits, tables


@dataclasses.dataclass(frozen=True)
class Backtest:
    """What `backtest`, `verify_forecasts` and `load_backtest` return.

    Example:
        wx.load_backtest("run").by_lead.query("metric == 'rmse'")

    Attributes:
        scores: `model, variable, metric, value, seed_mean, seed_std`. `value` scores the mean of
            the seeds' forecasts, and `seed_mean` averages the single seeds' scores.
        by_lead: `model, variable, metric, lead, value`, pooled over the rest.
        by_station: `model, variable, metric, station, value`, pooled over the rest.
        by_fold: `model, variable, metric, fold, value`, pooled over the rest.
        comparison: `model, variable, metric, baseline, difference, low, high, p_value`: the score
            minus that of the best baseline, or of the chosen `baseline`, with a 95% interval and
            a t-test. Below zero is better.
        forecasts: Means and quantiles, `(model, issue_time, lead, station[, quantile])`.
        truth: What they were scored against, `(issue_time, lead, station)`.
        learned: By model, what `Forecaster.explain` gives of its last fold.
        run: The settings, folds, versions, devices and input checksums, and in `masked_truth` what
            quality control took from the truth.
        diagnostics: `model, variable, diagnostic, group, cases, expected, observed`: the PIT
            histogram, the 90% interval's coverage by group, and each probability's reliability.
        by_seed: `model, variable, metric, seed, value`: each seed's own forecast's scores.
        curves: `model, trial, fold, seed, stage, epoch, training_loss, validation_loss,
            learning_rate`.
    """

    scores: pd.DataFrame
    by_lead: pd.DataFrame
    by_station: pd.DataFrame
    by_fold: pd.DataFrame
    comparison: pd.DataFrame
    forecasts: xr.Dataset
    truth: xr.Dataset
    learned: dict[str, xr.Dataset]
    run: dict[str, Any]
    diagnostics: pd.DataFrame = dataclasses.field(
        default_factory=lambda: pd.DataFrame(columns=diagnostics.COLUMNS)
    )
    by_seed: pd.DataFrame = dataclasses.field(
        default_factory=lambda: pd.DataFrame(columns=tables.BY_SEED)
    )
    curves: pd.DataFrame = dataclasses.field(default_factory=curve_log.empty)


def assemble(
    results: tables.Results,
    data: Aligned,
    tested: Mapping[int, splits.Rows],
    truth: Mapping[str, np.ndarray],
    learned: dict[str, xr.Dataset],
    run: dict[str, Any],
    seeded: Collection[str] = (),
) -> Backtest:
    """Joins the folds' results.

    Args:
        results: Each model's, fold by fold.
        data: Gives the layout and the times.
        tested: Each fold's issue rows, by its number.
        truth: What was scored against at all of those, by variable.
        learned: By model, what it learned.
        run: The run's description, with its `quantiles`, `average_over` and any `baseline`.
        seeded: The models that were trained from the run's `seeds`.
    """
    layout, average_over = data.layout, tuple(run["average_over"])
    issues = np.concatenate(list(tested.values()))
    issue_times = data.timetable.issued[issues]
    fold_of_issue = np.repeat(list(tested), list(map(len, tested.values()))).astype(np.int32)

    def labelled(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
        dataset = forecasts.labelled(layout, issue_times, arrays)
        return dataset.assign_coords(fold=("issue_time", fold_of_issue, {"long_name": "fold"}))

    def joined(folds: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        return {name: np.concatenate([fold[name] for fold in folds]) for name in folds[0]}

    def forecast(folds: Sequence[scoring.FoldResult]) -> xr.Dataset:
        means = labelled(joined([fold.mean for fold in folds]))
        quantiles = dict(sorted(joined([fold.quantiles for fold in folds]).items()))
        whole = forecasts.with_quantiles(means, tuple(run["quantiles"]), quantiles)
        return forecasts.within(whole, data.kept(issues))

    scores = tables.overall(results, average_over)
    block = significance.block_length(issue_times, layout.horizon * layout.step)
    of_seeded = {model: results[model] for model in seeded}
    not_in_nwp = [name for name in layout.targets if name not in layout.nwp_variables]
    chosen = run.get("baseline")
    baselines = [chosen] if chosen else list(filter(registry.is_baseline, results))
    return Backtest(
        scores=scores,
        by_lead=tables.by_lead(results, layout),
        by_station=tables.by_station(results, layout),
        by_fold=tables.by_fold(results, list(tested)),
        comparison=tables.comparison(results, scores, baselines, average_over, block),
        forecasts=xr.concat(
            map(forecast, results.values()),
            pd.Index(list(results), name="model", dtype=object),
            data_vars="all",
            coords="minimal",
            compat="override",
            join="exact",
        ),
        truth=forecasts.within(labelled(truth), data.kept(issues)),
        learned={model: dataset for model, dataset in learned.items() if dataset},
        run=run | {"not_in_nwp": not_in_nwp if layout.nwp_variables else []},
        diagnostics=diagnostics.table(results, layout, data.times[issues]),
        by_seed=tables.by_seed(of_seeded, run["seeds"], average_over),
    )


def masked_truth(
    truth_data: Aligned, masked: Bool[np.ndarray, "time station variable"], issues: splits.Rows
) -> dict[str, dict[str, int]]:
    """Of each target's observed values in the test blocks, how many quality control masked."""
    layout = truth_data.layout
    rows = np.unique(layout.future(issues)[truth_data.kept(issues)])
    lost = masked[rows].sum((0, 1))
    kept = np.count_nonzero(~np.isnan(truth_data.obs[rows]), (0, 1))
    return {
        name: {"masked": int(lost[column]), "observed": int(lost[column] + kept[column])}
        for name, column in zip(layout.targets, layout.target_columns, strict=True)
    }
