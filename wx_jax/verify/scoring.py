"""One fold's forecasts against the truth, as the sums that every table is made from."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from wx_jax.data import forecasts
from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions.derived import DecisionPlan
from wx_jax.distributions.distribution import Distribution
from wx_jax.meteo.variables import DIRECTION
from wx_jax.verify import metrics
from wx_jax.verify.metrics import Terms
from wx_jax.verify.splits import Rows


class FoldResult(NamedTuple):
    """All that is kept of one model on one fold, by variable."""

    mean: dict[str, Float[np.ndarray, "issue lead station"]]
    quantiles: dict[str, Float[np.ndarray, "issue lead station level"]]
    by_issue: dict[str, Terms]  # `[issue, station]`, summed over the leads.
    by_lead: dict[str, Terms]  # `[lead]`.
    by_seed: dict[str, Terms]  # `[seed, issue, station]`. A seed that was left out is NaN.
    # For the diagnostics: a target's `Distribution.pit`, or whether an event happened.
    outcomes: dict[str, Float[np.ndarray, "issue lead station ..."]]

    def of_variables(self, names: Sequence[str]) -> "FoldResult":
        """Returns the part about some variables."""
        parts: list[Any] = [
            {name: field[name] for name in names if name in field} for field in self
        ]
        return FoldResult(*parts)

    def at_stations(self, chosen: Bool[np.ndarray, " station"]) -> "FoldResult":
        """Returns the part about some stations. The others must have had no truth."""
        if chosen.all():
            return self

        def of_cells(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: array[:, :, chosen] for name, array in arrays.items()}

        return self._replace(
            mean=of_cells(self.mean),
            quantiles=of_cells(self.quantiles),
            outcomes=of_cells(self.outcomes),
            by_issue=_each_sum(lambda sums: sums[..., chosen], self.by_issue),
            by_seed=_each_sum(lambda sums: sums[..., chosen], self.by_seed),
        )


def pooled(results: Sequence[FoldResult], keep_stations: bool) -> FoldResult:
    """Merges one fold's results at different stations. It keeps their sums, and no forecast.

    Args:
        results: Each is of other stations.
        keep_stations: Whether the sums stay by station. Otherwise all stations become one.
    """

    def over_stations(*sums: np.ndarray) -> np.ndarray:
        by_station = np.concatenate(sums, -1)
        return by_station if keep_stations else by_station.sum(-1, keepdims=True)

    return FoldResult(
        mean={name: mean[:, :, :0].copy() for name, mean in results[0].mean.items()},
        quantiles={},
        by_issue=_each_sum(over_stations, *(result.by_issue for result in results)),
        by_lead=_each_sum(lambda *sums: np.sum(sums, 0), *(result.by_lead for result in results)),
        by_seed=_each_sum(over_stations, *(result.by_seed for result in results)),
        outcomes={},
    )


def _each_sum(function: Callable[..., np.ndarray], *fields: dict[str, Terms]) -> dict[str, Terms]:
    """Applies a function to each variable's terms, as far as all of `fields` have them."""
    found: dict[str, Terms] = {}
    for name, terms in fields[0].items():
        for term in terms:
            if all(term in field.get(name, ()) for field in fields):
                sums = function(*(field[name][term] for field in fields))
                found.setdefault(name, {})[term] = sums
    return found


def truth(data: Aligned, issues: Rows) -> dict[str, Float[np.ndarray, "issue lead station"]]:
    """Returns what the forecasts from `issues` are scored against, by variable."""
    return forecasts.outputs(data.layout, data.scored_truth(issues), within_bounds=False)


def lost_to_holes(data: Aligned, issues: Rows) -> int:
    """Returns how many observed values are not scored since the NWP lacks them."""
    lost = np.isnan(data.comparable_truth(issues)) & ~np.isnan(data.truth(issues))
    return int(lost[data.kept(issues)].sum())


def spans(data: Aligned, issues: Rows) -> dict[str, Float[np.ndarray, " station"]]:
    """Returns the range of each station's truth at `issues`, which normalises the RMSE."""
    return {
        name: np.fmax.reduce(values, (0, 1)) - np.fmin.reduce(values, (0, 1))
        for name, values in truth(data, issues).items()
    }


def score_fold(
    data: Aligned,
    issues: Rows,
    forecast: Distribution,
    levels: Sequence[float],
    seeds: Sequence[Float[np.ndarray, "issue lead station target"] | None],
    span: Mapping[str, Float[np.ndarray, " station"]],
    gaussian: bool,
    plan: DecisionPlan,
    observed: Mapping[str, Float[np.ndarray, "issue lead station"]] | None = None,
) -> FoldResult:
    """Scores one model on one fold.

    Args:
        data: The data that holds the truth.
        issues: The fold's test rows.
        forecast: The model's distribution at those.
        levels: The quantile levels to keep.
        seeds: Each seed's own mean, or None for one that diverged. A lone seed is not scored apart.
        span: What `spans` gives for all folds.
        gaussian: Whether to score the model's own intervals too.
        plan: The probabilities to score.
        observed: The truth, if less than all of it is to be scored.

    Returns:
        The forecasts, and the sums that the tables are made from.
    """
    observed = observed or truth(data, issues)
    nwp = forecasts.outputs(data.layout, data.nwp_forecast(issues))
    result = FoldResult(forecast.mean(), forecast.quantiles(levels), {}, {}, {}, {})
    singles = [None if seed is None else forecast.named(seed) for seed in seeds]
    for name, mean in result.mean.items():
        if name == DIRECTION:
            spread = metrics.arc_terms(mean, forecast.arc, observed[name])
        else:
            pit = result.outcomes[name] = forecast.pit(name, observed[name])
            quantile = functools.partial(forecast.quantile, name)
            spread = metrics.quantile_terms(quantile, observed[name], levels, pit)
            if gaussian:
                uncalibrated = functools.partial(forecast.uncalibrated().quantile, name)
                spread |= metrics.own_terms(uncalibrated, observed[name])
        terms = metrics.terms(name, mean, observed[name], nwp[name], span[name]) | spread
        add_terms(result, name, terms)
        if len(singles) > 1:
            each: list[Terms] = []
            for single in singles:
                if single:
                    compared = single[name], observed[name], nwp[name], span[name]
                    each.append(_over_leads(metrics.terms(name, *compared)))
                else:  # The seed diverged.
                    each.append({})
            absent = np.full_like(result.by_issue[name]["count"], np.nan)
            point_terms = max(each, key=len)
            result.by_seed[name] = {
                term: np.stack([sums.get(term, absent) for sums in each]) for term in point_terms
            }
    if plan.events:
        probabilities, _ = plan.forecast(forecast, levels=())
        result.mean.update(probabilities)
    for name, happened in plan.happened(observed).items():
        result.outcomes[name] = happened
        terms = metrics.event_terms(result.mean[name], happened)
        add_terms(result, name, terms)
    return result


def add_raw_crps(
    result: FoldResult,
    target: str,
    crps: Float[np.ndarray, "issue lead station"],
    data: Aligned,
    issues: Rows,
) -> None:
    """Adds the CRPS of an ensemble's members to a result, at the pairs that all models have.

    Args:
        result: The fold's result, which is changed in place.
        target: The variable that the members forecast.
        crps: What `raw_ensemble.scores` gave for it, at `issues`.
        data: The data that holds the truth.
        issues: The fold's test rows.
    """
    scored = ~np.isnan(crps) & ~np.isnan(truth(data, issues)[target])
    terms = {"raw_crps": np.where(scored, crps, 0), "raw_count": scored.astype(float)}
    add_terms(result, target, terms)


def add_terms(result: FoldResult, name: str, terms: Terms) -> None:
    """Sums a variable's terms by issue and by lead, and keeps the sums in a result.

    Args:
        result: The fold's result, which is changed in place.
        name: The variable or the probability.
        terms: Each is `[issue, lead, station]`.
    """
    result.by_issue.setdefault(name, {}).update(_over_leads(terms))
    by_lead = {term: part.sum((0, 2)) for term, part in terms.items()}
    result.by_lead.setdefault(name, {}).update(by_lead)


def _over_leads(terms: Terms) -> Terms:
    return {term: part.sum(1) for term, part in terms.items()}
