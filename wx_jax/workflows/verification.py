"""Scores an archive of issued forecasts against the observations that came later."""

import os
import pathlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from wx_jax.data import alignment, canonical
from wx_jax.data import forecasts as labelling
from wx_jax.data.base.layout import Layout
from wx_jax.data.canonical import NwpData, TableOrDataset
from wx_jax.data.panel import windows
from wx_jax.data.panel.aligned import Aligned
from wx_jax.data.stages import standardizing
from wx_jax.distributions.derived import DecisionPlan
from wx_jax.durations import DAY
from wx_jax.errors import InputError, listing, warn
from wx_jax.io import atomic, forecast_files
from wx_jax.meteo import variables
from wx_jax.meteo.kinds import KINDS
from wx_jax.models import baselines, registry
from wx_jax.monitoring import health
from wx_jax.pipeline import fitting, predicting
from wx_jax.report.page.display import Display
from wx_jax.storage import backtest_folder, provenance
from wx_jax.storage.fitted import Fitted
from wx_jax.task import Task
from wx_jax.verify import metrics, quantile_scores, scoring, splits
from wx_jax.verify.scoring import FoldResult
from wx_jax.workflows import forecast_matching, forecaster, results
from wx_jax.workflows.results import Backtest

ISSUED = "issued"  # The archive's name among the models.
_PERIODS = (7 * DAY, 28 * DAY, 364 * DAY)  # The folds are the first that gives few enough.
_MAX_PERIODS = 16
_MIN_HORIZONS = 20  # Of observations before the archive, to fit the baselines on.


class _Scorer(NamedTuple):
    """Scores the archive and the baselines on the same pairs, at some places among its issues."""

    archive: forecast_matching.Archive
    data: Aligned
    truth: dict[str, np.ndarray]
    names: list[str]  # The variables and probabilities that are scored.
    spans: dict[str, np.ndarray]
    plan: DecisionPlan

    def of_baseline(
        self, baseline: Fitted, inputs: Aligned, places: Int[np.ndarray, " place"]
    ) -> FoldResult:
        archive, data, truth, names, spans, plan = self
        issues = archive.issues[places]
        forecast = predicting.predict(baseline, inputs, issues).distribution
        observed = {name: series[places] for name, series in truth.items()}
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
            values = archive.values[name]
            mean = result.mean[name] = values[places, ..., 0]
            if name in happened:
                outcome = result.outcomes[name] = np.where(np.isnan(mean), np.nan, happened[name])
                scoring.add_terms(result, name, metrics.event_terms(mean, outcome))
                continue
            quantiles = result.quantiles[name] = values[places, ..., 1:]
            terms = metrics.terms(name, mean, observed[name], nwp[name], spans[name])
            is_whole = (np.isnan(values[..., 1:]) <= np.isnan(values[..., :1])).all()
            if is_whole and len(archive.levels) > 1:
                standard = name in variables.STANDARD
                bounds = (
                    variables.bounds(name) if standard else KINDS[layout.rule(name).kind].bounds
                )
                spread, pit = quantile_scores.spread_terms(
                    name, mean, quantiles, archive.levels, bounds, observed[name]
                )
                terms |= spread
                result.outcomes.update({} if pit is None else {name: pit})
            elif not np.isnan(values[..., 1:]).all():
                warn(f"Some forecasts of {name} lack quantiles, so only its mean is scored.")
            scoring.add_terms(result, name, terms)
        return result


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
    truth = {
        name: np.where(forecast_matching.is_forecast(archive, name), observed, np.nan)
        if name in archive.values
        else observed
        for name, observed in scoring.truth(truth_data, archive.issues).items()
    }
    names = [name for name in truth if name in archive.values] + list(plan.events)
    left = sorted(set(archive.values) - set(names))
    if left:
        warn(f"{listing(left)} cannot be worked out from the observations, and is not scored.")
    issues = archive.issues
    lost = scoring.lost_to_holes(data, issues)
    if lost:
        warn(
            f"The NWP lacks {lost} of the values, which are not scored. To score them all, leave "
            "--nwp out."
        )
    folds = _periods(data.times[archive.issues])
    training = _baselines_training(data, archive.issues)
    spans = scoring.spans(truth_data, archive.issues)
    configs = registry.configs(baselines.applying(data.layout, live_obs), None)
    scorer = _Scorer(archive, truth_data, truth, names, spans, plan)
    found = {}
    for name, config in configs.items():
        baseline = fitting.fit(name, config, data, training, (0,))
        found[name] = [scorer.of_baseline(baseline, data, places) for places in folds.values()]
    found[ISSUED] = [scorer.of_archive(places) for places in folds.values()]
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
        health=_health(found[ISSUED], truth, data, archive.issues, fitted, live_obs),
    )
    run["models"][ISSUED] = {}
    scored = {name: observed for name, observed in truth.items() if name in names}
    finished = results.assemble(found, truth_data, tested, scored, {}, run)
    if out is not None:
        backtest_folder.write(pathlib.Path(out), vars(finished), display)
    return finished


def _periods(issue_times: Int[np.ndarray, " issue"]) -> dict[int, Int[np.ndarray, " place"]]:
    """The places of the issues in each week, or in each longer period, by its number from 1."""
    since = issue_times - issue_times[0]
    length = next((one for one in _PERIODS if since[-1] < _MAX_PERIODS * one), _PERIODS[-1])
    periods = since // length
    return {n: np.flatnonzero(periods == one) for n, one in enumerate(np.unique(periods), 1)}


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
    issues: Int[np.ndarray, " issue"],
    fitted: Fitted | None,
    live_obs: bool,
) -> list[str]:
    """A sentence on each target. One that is clearly worse is a warning too."""
    layout, findings = data.layout, []
    for name in (name for name in layout.targets if name in folds[0].by_issue):
        sums = {
            term: np.concatenate([fold.by_issue[name][term] for fold in folds]).sum(1)
            for term in folds[0].by_issue[name]
        }
        usual = fitted and _errors_in_training(fitted, live_obs, name, layout)
        expected = None if usual is None else (usual * ~np.isnan(truth[name])).sum((1, 2))
        horizon = layout.horizon * layout.step
        finding = health.of(name, sums, data.times[issues], horizon, expected)
        if finding:
            findings.append(finding.words)
            if finding.is_worse:
                warn(finding.words)
    return findings or ["There are too few forecasts to tell whether they have grown worse."]


def _errors_in_training(
    fitted: Fitted, live_obs: bool, name: str, layout: Layout
) -> Float[np.ndarray, "lead station"] | None:
    """The model's held-out mean squared errors. A new station gets the mean of all."""
    trained = fitted.layout
    errors = fitted.squared_errors.get("with_obs" if live_obs else "without_obs")
    if errors is None or name not in trained.targets or trained.horizon < layout.horizon:
        return None
    target = trained.targets.index(name)
    table = pd.DataFrame(errors[: layout.horizon, :, target], columns=trained.stations)
    return table.reindex(columns=layout.stations).fillna(table.mean(axis=None)).to_numpy()
