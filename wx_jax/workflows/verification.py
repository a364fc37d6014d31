"""Scores an archive of issued forecasts against the observations that came later."""

import os
import pathlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Int

from wx_jax.data import alignment, canonical
from wx_jax.data import forecasts as labelling
from wx_jax.data.base.layout import Layout
from wx_jax.data.canonical import NwpData, TableOrDataset
from wx_jax.data.panel import longer_periods, windows
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.stages import standardizing
from wx_jax.distributions.derived import DecisionPlan
from wx_jax.durations import DAY
from wx_jax.errors import InputError, listing, remembering, warn
from wx_jax.io import atomic, forecast_files
from wx_jax.meteo import variables
from wx_jax.meteo.kinds import KINDS
from wx_jax.models import baselines, registry
from wx_jax.monitoring import health
from wx_jax.pipeline import fitting, predicting
from wx_jax.report import labels
from wx_jax.report.page.display import Display
from wx_jax.storage import backtest_folder, provenance
from wx_jax.storage.fitted import Fitted
from wx_jax.task import Task
from wx_jax.verify import metrics, quantile_scores, scoring, splits
from wx_jax.verify.scoring import FoldResult
from wx_jax.workflows import forecast_matching, forecaster, results
from wx_jax.workflows.results import Backtest

ISSUED = "issued"  # The archive's name among the models.
_SPANS = (7 * DAY, 28 * DAY, 364 * DAY)  # The folds are the first that gives few enough.
_MAX_FOLDS = 16
_MIN_HORIZONS = 20  # Of observations before the archive, to fit the baselines on.


class _Scorer(NamedTuple):
    """Scores the archive and the baselines on the same pairs, at some places among its issues."""

    archive: forecast_matching.Archive
    data: Aligned  # With the truth, over the periods that those issues forecast.
    truth: dict[str, np.ndarray]
    names: list[str]  # The variables and probabilities that are scored.
    spans: dict[str, np.ndarray]
    plan: DecisionPlan

    def of_baseline(
        self, baseline: Fitted, inputs: Aligned, places: Int[np.ndarray, " place"]
    ) -> FoldResult:
        archive, data, truth, names, spans, plan = self
        issues, targets = archive.issues[places], baseline.layout.targets
        forecast = predicting.predict(baseline, inputs.with_targets(targets), issues).distribution
        observed = {name: series[places] for name, series in truth.items()}
        data, plan = data.with_targets(targets), plan.of_targets(targets)
        result = scoring.score_fold(
            data, issues, forecast, archive.levels, [], spans, False, plan, observed
        )
        return result.of_variables(names)

    def of_archive(self, places: Int[np.ndarray, " place"]) -> FoldResult:
        archive, data, truth, names, spans, plan = self
        layout, result = data.layout, FoldResult({}, {}, {}, {}, {}, {})
        observed = {name: series[places] for name, series in truth.items()}
        nwp = labelling.outputs(layout, data.nwp_forecast(archive.issues[places]))
        happened = plan.happened(observed)
        for name in names:
            mean = result.mean[name] = archive.values[name][places, ..., 0]
            if name in happened:
                outcome = result.outcomes[name] = np.where(np.isnan(mean), np.nan, happened[name])
                scoring.add_terms(result, name, metrics.event_terms(mean, outcome))
                continue
            quantiles = result.quantiles[name] = archive.values[name][places, ..., 1:]
            terms = metrics.terms(name, mean, observed[name], nwp[name], spans[name])
            has_spread = archive.has_spread(name)
            if has_spread.any():
                kind = variables.STANDARD.get(name) or KINDS[layout.rule(name).kind]
                spread, pit = quantile_scores.spread_terms(
                    name, mean, quantiles, archive.levels, kind.bounds, observed[name]
                )
                # The others could not be compared with the baselines', which have every case.
                is_whole = has_spread.all() and name != variables.DIRECTION
                kept = [
                    term
                    for percent in metrics.INTERVALS
                    for term in metrics.interval_terms(percent)
                ]
                kept += ["mae_median", "crps", "pinball"] * bool(is_whole)
                terms |= {term: spread.get(term, np.zeros(mean.shape)) for term in kept}
                result.outcomes.update({} if pit is None else {name: pit})
            scoring.add_terms(result, name, terms)
        return result


@remembering()
def verify_forecasts(
    forecasts: forecast_files.Archive | Sequence[forecast_files.Archive],
    obs: TableOrDataset,
    nwp: NwpData | None = None,
    *,
    model: forecaster.Forecaster | str | os.PathLike[str] | None = None,
    task: Task | None = None,
    live_obs: bool = True,
    out: str | os.PathLike[str] | None = None,
    report_units: Sequence[str] = (),
    report_timezone: str | None = None,
) -> Backtest:
    """Scores issued forecasts, as the model `issued`, beside the baselines.

    It warns if the newest are clearly worse than expected. `run["health"]` has its findings.

    Example:
        wx.verify_forecasts("archive/*.csv", obs, nwp, model="model").scores

    Args:
        forecasts: Files in the layout that `forecast` writes, or such datasets or tables.
        obs: The observations.
        nwp: The NWP, to score it too.
        model: The model that issued them, or its folder. It gives the task, and the errors to
            expect. Without it, the earlier forecasts are what the newest are held against.
        task: In place of the model's. Its targets, horizon and issue hours are the archive's.
            With a `window`, only the forecasts within that are scored.
        live_obs: False if they were made from the NWP alone.
        out: A backtest folder to write.
        report_units: Units for the report to show, such as `("kt", "degF")`.
        report_timezone: The zone of the report's times, such as `Europe/Paris`.
    """
    display = Display(report_units, report_timezone)
    if out is not None:
        atomic.check_folder(pathlib.Path(out), "backtest")
    model = forecaster.load(model) if isinstance(model, str | os.PathLike) else model
    fitted = forecaster.trained_model(model) if model else None
    obs = canonical.observations(obs)
    if fitted:
        with_a_unit = [rule for rule in fitted.layout.rules if rule.unit]
        obs = standardizing.in_standard_units(obs, with_a_unit)
    task = task or (model.task if model else Task())
    table, obs = forecast_matching.in_common(forecast_files.read(forecasts), obs, task)
    task = forecast_matching.task_of(table, obs, task)
    obs = forecast_matching.padded(obs, table)
    data, truth_data, masked, _ = alignment.for_scoring(
        task, obs, nwp, table["issue_time"].unique()
    )
    archive = forecast_matching.on_grid(table, truth_data)
    plan = forecast_matching.plan_of(archive, data.layout)
    of_period = {n: longer_periods.of(truth_data, n) for n in np.unique(archive.periods).tolist()}
    truth = _truth(archive, of_period)
    names = [name for name in truth if name in archive.values] + list(plan.events)
    left = sorted(set(archive.values) - set(names))
    if left:
        warn(f"{listing(left)} cannot be worked out from the observations, and is not scored.")
    for name in names:
        if 0 < archive.has_spread(name).sum() < len(archive.has_spread(name)):
            warn(f"Some forecasts of {name} lack quantiles, so no CRPS is scored.")
    lost = scoring.lost_to_holes(data, archive.issues)
    if lost:
        warn(
            f"The NWP lacks {lost} of the values, which are not scored. To score them all, leave "
            "--nwp out."
        )
    folds = _folds(data.times[archive.issues], archive.periods)
    training = _baselines_training(data, archive.issues)
    spans = scoring.spans(truth_data, archive.issues)
    configs = registry.configs(baselines.applying(data.layout, live_obs), None)
    by_fold: dict[int, dict[str, FoldResult]] = {}
    for period, its_truth in of_period.items():
        scorer = _Scorer(archive, its_truth, truth, names, spans, plan)
        its_folds = {
            n: places for n, places in folds.items() if archive.periods[places[0]] == period
        }
        by_fold |= _scored(scorer, longer_periods.of(data, period), configs, training, its_folds)
    found = {name: [by_fold[number][name] for number in folds] for name in (*configs, ISSUED)}
    trained_on = splits.Span(*data.times[[0, training.visible.stop - 1]].tolist())
    tested = {number: archive.issues[places] for number, places in folds.items()}
    protocol = splits.Protocol(
        tuple(
            splits.Fold(trained_on, splits.Span(*data.times[rows[[0, -1]]]))
            for rows in tested.values()
        )
    )
    run = provenance.describe(
        backtest_folder.FORMAT_VERSION,
        task,
        configs,
        data,
        (obs, nwp),
        seeds=(),
        quantiles=archive.levels,
        folds=provenance.folds(protocol),
        average_over=(),
        live_obs=live_obs,
        masked_truth=results.masked_truth(truth_data, masked, archive.issues),
        health=_health(found[ISSUED], truth, data, archive, fitted, live_obs),
    )
    run["models"][ISSUED] = {}
    scored = {name: observed for name, observed in truth.items() if name in names}
    finished = results.assemble(found, truth_data, tested, scored, {}, run)
    if out is not None:
        backtest_folder.write(pathlib.Path(out), vars(finished), display)
    return finished


def _truth(
    archive: forecast_matching.Archive, of_period: dict[int, Aligned]
) -> dict[str, np.ndarray]:
    """What was observed over the period of each forecast that the archive has."""
    truth: dict[str, np.ndarray] = {}
    for period, data in of_period.items():
        is_its = (archive.periods == period)[:, None, None]
        for name, observed in scoring.truth(data, archive.issues).items():
            counts = is_its & (
                name not in archive.values or forecast_matching.is_forecast(archive, name)
            )
            truth[name] = np.where(counts, observed, truth.get(name, np.float32(np.nan)))
    return truth


def _scored(
    scorer: _Scorer,
    data: Aligned,
    configs: dict[str, Any],
    training: splits.Split,
    folds: dict[int, Int[np.ndarray, " place"]],
) -> dict[int, dict[str, FoldResult]]:
    """Each fold's results by model."""
    found = {number: {ISSUED: scorer.of_archive(places)} for number, places in folds.items()}
    for name, config in configs.items():
        its_data = data.with_targets(registry.targets_of(name, data.layout))
        baseline = fitting.fit(name, config, its_data, training, (0,))
        for number, places in folds.items():
            found[number][name] = scorer.of_baseline(baseline, data, places)
    return found


def _folds(
    issue_times: Int[np.ndarray, " issue"], periods: Int[np.ndarray, " issue"]
) -> dict[int, Int[np.ndarray, " place"]]:
    """The places of the issues in each week or longer span. A change of step begins a fold too."""
    since = issue_times - issue_times[0]
    length = next((one for one in _SPANS if since[-1] < _MAX_FOLDS * one), _SPANS[-1])
    begins = np.flatnonzero(np.diff(since // length) | np.diff(periods)) + 1
    return dict(enumerate(np.split(np.arange(len(since)), begins), 1))


def _baselines_training(data: Aligned, issues: Int[np.ndarray, " issue"]) -> splits.Split:
    """The observations before the archive or, if they are few, all of them."""
    layout, usable = data.layout, np.flatnonzero(windows.complete(data))
    before = usable[usable + layout.horizon <= issues[0]]
    ample = len(before) >= _MIN_HORIZONS * layout.horizon
    rows, stop = (before, int(issues[0]) + 1) if ample else (usable, len(data.times))
    if not len(rows):
        raise InputError("The observations and the NWP have too little time in common.")
    return splits.Split(rows, rows[:0], rows[:0], slice(0, stop), len(rows))


def _health(
    folds: list[FoldResult],
    truth: dict[str, np.ndarray],
    data: Aligned,
    archive: forecast_matching.Archive,
    fitted: Fitted | None,
    live_obs: bool,
) -> list[str]:
    """A sentence on each target. One that is clearly worse is a warning too."""
    layout, findings = data.layout, []
    versions: list[str] = []
    for name in (name for name in layout.targets if name in folds[0].by_issue):
        sums = {
            term: np.concatenate([fold.by_issue[name][term] for fold in folds])
            for term in folds[0].by_issue[name]
        }
        rule = layout.rule(name)
        unit = labels.unit(name) or labels.unit(name, {"units": KINDS[rule.kind].unit or rule.unit})
        errors = (archive.values[name][..., 0] - truth[name]).astype(float)
        issued = health.Issued(
            name, unit, data.times[archive.issues], archive.periods, errors, sums
        )
        versions = versions or list(health.versions(issued, layout.step))
        expected = _in_training(fitted, live_obs, name, layout) if fitted else None
        if finding := health.of(issued, layout, expected):
            findings.append(finding.words)
            if finding.is_worse:
                warn(finding.words)
    too_few = "There are too few forecasts alike to tell whether they have grown worse."
    return [*(findings or [too_few]), *versions]


def _in_training(
    fitted: Fitted, live_obs: bool, name: str, layout: Layout
) -> health.Expected | None:
    """The model's held-out errors, at the leads of `layout`. A new station gets the mean of all."""
    trained = fitted.layout
    errors = fitted.squared_errors.get("with_obs" if live_obs else "without_obs")
    if errors is None or name not in trained.targets or trained.step % layout.step:
        return None
    period = trained.step // layout.step
    table = pd.DataFrame(errors[..., trained.targets.index(name)], columns=trained.stations)
    leads = np.arange(layout.horizon) // period
    by_station = table.reindex(columns=layout.stations).T.fillna(table.mean(axis=1)).T
    squares = by_station.reindex(leads).to_numpy(float)
    # A baseline keeps its bias, and a trained model has none.
    return health.Expected(
        period, squares, squares * (np.nan if registry.is_baseline(fitted.name) else 0)
    )
