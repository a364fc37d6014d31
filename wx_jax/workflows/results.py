"""The tables and forecasts that a backtest, or a verification of issued forecasts, ends with."""

import collections
import dataclasses
import pathlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool

from wx_jax.data import forecasts
from wx_jax.data.base.layout import Layout, at_stations
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.stages.planning import Axes
from wx_jax.io import writers
from wx_jax.models import registry
from wx_jax.report.page.display import Display
from wx_jax.storage import backtest_folder, by_region, curve_log
from wx_jax.storage.scored import Scored
from wx_jax.verify import diagnostics, scoring, significance, splits, tables
from wx_jax.verify.scoring import FoldResult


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
        forecasts: Means and quantiles, `(model, issue_time, lead, station[, quantile])`. Those that
            come from a file of over 256 MB stay on the disk, and are read as they are used.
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
    pieces: Iterable[Scored],
    axes: Axes,
    tested: Mapping[int, splits.Rows],
    run: dict[str, Any],
    seeded: Collection[str] = (),
    scratch: pathlib.Path | None = None,
) -> Backtest:
    """Joins the results of the folds, and of the regions. It holds one region at a time.

    Args:
        pieces: Each region's, or one of all stations.
        axes: The stations and the times.
        tested: Each fold's issue rows, by its number.
        run: The run's description, with its `quantiles`, `average_over` and any `baseline`.
        seeded: The models that were trained from the run's `seeds`.
        scratch: A folder to gather the forecasts and the truth in. By default, memory.
    """
    layout, average_over = axes.layout, tuple(run["average_over"])
    issues = np.concatenate(list(tested.values()))
    gathered = _Gathered(axes, tested, tuple(run["quantiles"]), "station" in average_over, scratch)
    for piece in pieces:
        gathered.add(piece)
        del piece  # Or it would be held while the next is read.
    results = gathered.results
    scores = tables.overall(results, average_over)
    block = significance.block_length(axes.timetable.issued[issues], layout.horizon * layout.step)
    not_in_nwp = [name for name in layout.targets if name not in layout.nwp_variables]
    chosen = run.get("baseline")
    baselines = [chosen] if chosen else list(filter(registry.is_baseline, results))
    learned = {model: by_region.learned_by_all(each) for model, each in gathered.learned.items()}
    found = {
        "masked_truth": {name: dict(counts) for name, counts in gathered.masked.items()},
        "not_in_nwp": not_in_nwp if layout.nwp_variables else [],
    }
    return Backtest(
        scores=scores,
        by_lead=tables.by_lead(results, layout),
        by_station=tables.of_all_stations(gathered.by_station),
        by_fold=tables.by_fold(results, list(tested)),
        comparison=tables.comparison(results, scores, baselines, average_over, block),
        **gathered.datasets(),
        learned={model: dataset for model, dataset in learned.items() if dataset},
        run=run | found,
        diagnostics=diagnostics.merged(gathered.diagnostics),
        by_seed=tables.by_seed({one: results[one] for one in seeded}, run["seeds"], average_over),
    )


def written(finished: Backtest, folder: pathlib.Path, display: Display, reopen: bool) -> Backtest:
    """Writes a backtest folder.

    Args:
        finished: What `assemble` gave.
        folder: Where.
        display: The units and the time zone of the report.
        reopen: Whether it was gathered in a scratch folder, which it must no longer read.
    """
    backtest_folder.write(folder, vars(finished), display)
    if not reopen:
        return finished
    return dataclasses.replace(finished, **backtest_folder.opened(folder))


class _Gathered:
    """What is kept of the pieces so far."""

    def __init__(
        self,
        axes: Axes,
        tested: Mapping[int, splits.Rows],
        levels: tuple[float, ...],
        keep_stations: bool,
        scratch: pathlib.Path | None,
    ) -> None:
        self._axes, self._levels = axes, levels
        self._keep_stations, self._scratch = keep_stations, scratch
        self._issues = np.concatenate(list(tested.values()))
        self._folds = np.repeat(list(tested), list(map(len, tested.values()))).astype(np.int32)
        self._in_memory: dict[str, list[xr.Dataset]] = collections.defaultdict(list)
        self.results: dict[str, list[FoldResult]] = {}
        self.by_station: list[pd.DataFrame] = []
        self.diagnostics: list[pd.DataFrame] = []
        self.learned: dict[str, list[xr.Dataset]] = collections.defaultdict(list)
        self.masked: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)

    def add(self, piece: Scored) -> None:
        layout = self._axes.layout
        if piece.stations != layout.stations:
            layout = at_stations(layout, pd.Index(layout.stations).get_indexer(piece.stations))
        self.by_station.append(tables.by_station(piece.results, layout))
        times = self._axes.times[self._issues]
        self.diagnostics.append(diagnostics.table(piece.results, layout, times))
        for model, folds in piece.results.items():
            so_far = [self.results[model]] if model in self.results else []
            self.results[model] = [
                scoring.pooled(of_fold, self._keep_stations)
                for of_fold in zip(*so_far, folds, strict=True)
            ]
        for model, learned in piece.learned.items():
            self.learned[model].append(learned)
        for name, counts in piece.masked.items():
            self.masked[name].update(counts)
        for name, dataset in self._labelled(piece, layout).items():
            if self._scratch:
                writers.append_netcdf(dataset, self._scratch / f"{name}.nc")
            else:
                self._in_memory[name].append(dataset)

    def datasets(self) -> dict[str, Any]:
        """Returns the forecasts and the truth, with the stations in the layout's order."""
        if self._scratch:
            found = backtest_folder.opened(self._scratch)
        else:
            found = {name: forecasts.joined(parts) for name, parts in self._in_memory.items()}
        if len(self.by_station) == 1:
            return found
        return {name: dataset.sortby("station").drop_encoding() for name, dataset in found.items()}

    def _labelled(self, piece: Scored, layout: Layout) -> dict[str, xr.Dataset]:
        timetable = self._axes.timetable
        kept = timetable.kept(self._issues, layout.horizon)

        def labelled(arrays: Mapping[str, np.ndarray]) -> xr.Dataset:
            dataset = forecasts.labelled(layout, timetable.issued[self._issues], arrays)
            return dataset.assign_coords(fold=("issue_time", self._folds, {"long_name": "fold"}))

        def joined(folds: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
            return {name: np.concatenate([fold[name] for fold in folds]) for name in folds[0]}

        def forecast(folds: Sequence[FoldResult]) -> xr.Dataset:
            means = labelled(joined([fold.mean for fold in folds]))
            quantiles = dict(sorted(joined([fold.quantiles for fold in folds]).items()))
            return forecasts.within(forecasts.with_quantiles(means, self._levels, quantiles), kept)

        of_models = xr.concat(
            map(forecast, piece.results.values()),
            pd.Index(list(piece.results), name="model", dtype=object),
            data_vars="all",
            coords="minimal",
            compat="override",
            join="exact",
        )
        return {"forecasts": of_models, "truth": forecasts.within(labelled(piece.truth), kept)}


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
