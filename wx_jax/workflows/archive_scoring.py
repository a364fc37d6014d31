"""Scores issued forecasts beside the baselines, at all stations or at those of one region."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from wx_jax.data import alignment
from wx_jax.data import forecasts as labelling
from wx_jax.data.base.layout import Layout, at_stations
from wx_jax.data.panel import longer_periods, windows
from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions.derived import DecisionPlan
from wx_jax.durations import DAY
from wx_jax.errors import InputError, listing, warn
from wx_jax.meteo import variables
from wx_jax.meteo.kinds import KINDS
from wx_jax.models import baselines, registry
from wx_jax.monitoring import health
from wx_jax.pipeline import fitting, predicting
from wx_jax.report import labels
from wx_jax.storage.by_region import ByRegion
from wx_jax.storage.fitted import Fitted
from wx_jax.storage.scored import Scored
from wx_jax.verify import metrics, quantile_scores, scoring, splits
from wx_jax.verify.scoring import FoldResult
from wx_jax.workflows import forecast_matching, results
from wx_jax.workflows.forecast_matching import Archive

ISSUED = "issued"  # The archive's name among the models.
_SPANS = (7 * DAY, 28 * DAY, 364 * DAY)  # The folds are the first that gives few enough.
_MAX_FOLDS = 16
_MIN_HORIZONS = 20  # Of observations before the archive, to fit the baselines on.


class TrainingErrors(NamedTuple):
    """A model's held-out mean squared errors, by target: tables of its leads and stations."""

    model: str
    step: int
    squares: dict[str, pd.DataFrame]

    @classmethod
    def of(cls, model: Fitted | ByRegion, live_obs: bool) -> "TrainingErrors":
        """Those of forecasts with observations, or without. An older model has none."""
        fits = (
            [(model, model.layout.stations)]
            if isinstance(model, Fitted)
            else ((model.load(number), region.own) for number, region in model.regions.items())
        )
        tables: dict[str, list[pd.DataFrame]] = {}
        for fitted, own in fits:
            errors = fitted.squared_errors.get("with_obs" if live_obs else "without_obs")
            if errors is None:
                continue
            for target, name in enumerate(fitted.layout.targets):
                table = pd.DataFrame(errors[..., target], columns=fitted.layout.stations)
                tables.setdefault(name, []).append(table[list(own)])
        squares = {name: pd.concat(each, axis=1) for name, each in tables.items()}
        return cls(model.name, model.layout.step, squares)

    def expected(self, name: str, layout: Layout) -> health.Expected | None:
        """At the leads and stations of `layout`. A new station gets the mean of all."""
        if name not in self.squares or self.step % layout.step:
            return None
        period, table = self.step // layout.step, self.squares[name]
        leads = np.arange(layout.horizon) // period
        by_station = table.reindex(columns=layout.stations).T.fillna(table.mean(axis=1)).T
        squares = by_station.reindex(leads).to_numpy(float)
        # A baseline keeps its bias, and a trained model has none.
        bias = squares * (np.nan if registry.is_baseline(self.model) else 0)
        return health.Expected(period, squares, bias)


class Health(NamedTuple):
    """How the newest forecasts of some stations compare with what was expected."""

    findings: dict[str, health.Finding]  # By target, if it has enough forecasts.
    versions: list[str]  # Where the archive's horizon or step changes.


def scored(
    archive: Archive,
    aligned: alignment.Scoring,
    live_obs: bool,
    in_training: TrainingErrors | None,
    margin: Collection[str] = (),
) -> tuple[Scored, Health]:
    """Scores an archive and the baselines.

    Args:
        archive: The forecasts, on the axes of `aligned`.
        aligned: The observations and the NWP.
        live_obs: False if the forecasts were made from the NWP alone.
        in_training: The errors to expect, if the model is known.
        margin: Stations that the baselines learn from, and that are scored in other regions.
    """
    data, truth_data, masked, _ = aligned
    is_own = ~np.isin(data.layout.stations, list(margin))
    truth_data = truth_data.observed_only_at(is_own)
    plan = forecast_matching.plan_of(archive, data.layout)
    of_period = {n: longer_periods.of(truth_data, n) for n in np.unique(archive.periods).tolist()}
    truth = _truth(archive, of_period)
    names = [name for name in truth if name in archive.values] + list(plan.events)
    _warn_of_what_is_not_scored(archive, names, data.observed_only_at(is_own))
    folds, training = folds_of(archive, data), baselines_training(data, archive.issues)
    spans = scoring.spans(truth_data, archive.issues)
    configs = configs_of(data.layout, live_obs)
    by_fold: dict[int, dict[str, FoldResult]] = {}
    for period, its_truth in of_period.items():
        scorer = _Scorer(archive, its_truth, truth, names, spans, plan)
        its_folds = {
            n: places for n, places in folds.items() if archive.periods[places[0]] == period
        }
        by_fold |= _scored(scorer, longer_periods.of(data, period), configs, training, its_folds)
    piece = Scored(
        tuple(np.array(data.layout.stations, object)[is_own]),
        {
            name: [by_fold[n][name].at_stations(is_own) for n in folds]
            for name in (*configs, ISSUED)
        },
        {name: observed[..., is_own] for name, observed in truth.items() if name in names},
        {},
        results.masked_truth(truth_data, masked & is_own[:, None], archive.issues),
    )
    return piece, _health(piece, data, archive.at_stations(is_own), is_own, in_training)


def configs_of(layout: Layout, live_obs: bool) -> dict[str, Any]:
    """Returns the config of each baseline that the archive is held against."""
    return registry.configs(baselines.applying(layout, live_obs), None)


def _warn_of_what_is_not_scored(archive: Archive, names: list[str], data: Aligned) -> None:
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


class _Scorer(NamedTuple):
    """Scores the archive and the baselines on the same pairs, at some places among its issues."""

    archive: Archive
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
            if has_spread.any() or not has_spread.size:  # A region may have no such forecast.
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


def _truth(archive: Archive, of_period: dict[int, Aligned]) -> dict[str, np.ndarray]:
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


def folds_of(archive: Archive, data: Aligned) -> dict[int, Int[np.ndarray, " place"]]:
    """Returns the places of the issues in each week or longer span. A change of step begins one."""
    issue_times, periods = data.times[archive.issues], archive.periods
    since = issue_times - issue_times[0]
    length = next((one for one in _SPANS if since[-1] < _MAX_FOLDS * one), _SPANS[-1])
    begins = np.flatnonzero(np.diff(since // length) | np.diff(periods)) + 1
    return dict(enumerate(np.split(np.arange(len(since)), begins), 1))


def baselines_training(data: Aligned, issues: Int[np.ndarray, " issue"]) -> splits.Split:
    """Returns the observations before the archive or, if they are few, all of them."""
    layout, usable = data.layout, np.flatnonzero(windows.complete(data))
    before = usable[usable + layout.horizon <= issues[0]]
    ample = len(before) >= _MIN_HORIZONS * layout.horizon
    rows, stop = (before, int(issues[0]) + 1) if ample else (usable, len(data.times))
    if not len(rows):
        raise InputError("The observations and the NWP have too little time in common.")
    return splits.Split(rows, rows[:0], rows[:0], slice(0, stop), len(rows))


def _health(
    piece: Scored,
    data: Aligned,
    archive: Archive,
    is_own: Bool[np.ndarray, " station"],
    in_training: TrainingErrors | None,
) -> Health:
    layout, folds = at_stations(data.layout, np.flatnonzero(is_own)), piece.results[ISSUED]
    times, findings = data.times[archive.issues], {}
    versions: list[str] = []
    for name in (name for name in layout.targets if name in folds[0].by_issue):
        sums = {
            term: np.concatenate([fold.by_issue[name][term] for fold in folds])
            for term in folds[0].by_issue[name]
        }
        rule = layout.rule(name)
        unit = labels.unit(name) or labels.unit(name, {"units": rule.shown_unit})
        errors = (archive.values[name][..., 0] - piece.truth[name]).astype(float)
        issued = health.Issued(
            name, unit, times, archive.periods, archive.horizons(name), errors, sums
        )
        versions = versions or list(health.versions(issued, layout.step))
        finding = health.of(issued, layout, in_training and in_training.expected(name, layout))
        if finding:
            findings[name] = finding
    return Health(findings, versions)
