"""A backtest's result in plain words."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from wx_jax.errors import listing
from wx_jax.meteo.variables import DIRECTION, U, V
from wx_jax.models.registry import is_baseline
from wx_jax.verify.diagnostics import THIRDS

MAIN = {"rmse": "RMSE", "amae": "mean miss", "brier": "Brier score"}
_NARROW, _WIDE = 0.86, 0.94  # What a 90% interval should hold lies between these.
_FAR_TOO_NARROW, _FEWEST_CASES = 0.8, 100  # In a third of the forecasts.


class _Standing(NamedTuple):
    """One variable's errors by model, the lowest first, and their tests."""

    value: pd.Series
    tests: pd.DataFrame
    metric: str
    unit: str

    def score(self, model: str) -> str:
        unit = self.unit if self.unit in ("", "°") else f" {self.unit}"
        return f"{self.metric} {_figure(self.value[model])}{unit}"

    def is_clear(self, model: str) -> bool:
        return self.tests["low"][model] > 0 or self.tests["high"][model] < 0

    def certainty(self, model: str) -> str:
        """In percent of the baseline's error, as the gain is."""
        test = self.tests.loc[model]
        if pd.isna(test["low"]):
            return "There are too few forecasts to tell whether that is chance."
        theirs = self.value[test["baseline"]]
        ends = [
            f"{_share(theirs + end, theirs)} {'below' if end < 0 else 'above'}"
            for end in (test["low"], test["high"])
        ]
        interval = f"95% interval: from {ends[0]} to {ends[1]}"
        difference = f"The difference from {_spoken(test['baseline']).replace('The', 'the')}"
        if self.is_clear(model):
            return f"{difference} is significant ({interval})."
        return f"{difference} is not significant, and could be chance ({interval})."


def sentences(
    scores: pd.DataFrame,
    comparison: pd.DataFrame,
    baseline: str | None = None,
    units: Mapping[str, str] | None = None,
    diagnostics: pd.DataFrame | None = None,
) -> list[tuple[str, str]]:
    """Returns each variable's verdict. u and v are left out where direction stands for them.

    Args:
        scores: A `Backtest`'s.
        comparison: Its comparison.
        baseline: The model that the user chose to compare with, if any.
        units: Those of the variables.
        diagnostics: They show an interval that holds only on average.
    """
    main, found = scores[scores["metric"].isin(list(MAIN))], []
    hidden = (U, V) if (main["variable"] == DIRECTION).any() else ()
    for (variable, metric), rows in main.groupby(["variable", "metric"], sort=False):
        if variable in hidden:
            continue
        value = rows.set_index("model")["value"].sort_values(kind="stable")
        tests = comparison.query("variable == @variable and metric == @metric").set_index("model")
        standing = _Standing(value, tests, MAIN[metric], (units or {}).get(variable, ""))
        if baseline:
            words = _against(baseline, standing, rows.set_index("model")["seed_std"])
        else:
            words = _ranking(standing)
        trained = [model for model in value.index if not is_baseline(model)]
        words += _intervals([*trained, *value.index][0], variable, scores, diagnostics)
        found.append((variable, words))
    return found


def conditions(run: Mapping[str, Any]) -> list[str]:
    """Returns what sets a run apart from a plain backtest, and of issued forecasts their health."""
    found = _circumstances(run)
    if run.get("not_in_nwp"):
        found.append(
            f"The NWP has no forecast of {listing(run['not_in_nwp'])}, so it is no baseline there."
        )
    if run.get("regions", 1) > 1 and "health" not in run:
        found.append(f"Each model was trained apart in each of {run['regions']} regions.")
    if run["task"].get("window"):
        zone = run["task"]["issue_zone"] or "UTC"
        found.append(f"Only the day after each issue time is scored, in {zone}.")
    if run.get("baseline") and not is_baseline(run["baseline"]):
        remedy = "by_seed.csv shows that" if len(run["seeds"]) > 1 else "Give --seeds=5 to see that"
        found.append(f"The 95% intervals leave out how much the seeds vary. {remedy}.")
    return found


def _circumstances(run: Mapping[str, Any]) -> list[str]:
    held = run.get("held_out_stations")
    if held:
        return [f"Only stations that training never saw are scored: {listing(held, 6)}."]
    found = list(run.get("health", ()))
    if not run.get("live_obs", True):
        found.append("The forecasts had no live observations.")
    if run.get("obs_delay") and (run.get("live_obs", True) or run.get("adapted")):
        found.append(f"The observations reached each forecast {run['obs_delay']} late.")
    if run.get("adapted"):
        found.append(f"Corrected from their own recent errors: {listing(run['adapted'])}.")
    return found


def _ranking(standing: _Standing) -> str:
    value, tests = standing.value, standing.tests
    best, baselines = value.index[0], [name for name in value.index if is_baseline(name)]
    opening = f"{_spoken(best)} is best ({standing.score(best)})."
    if not baselines:
        return f"{opening} No baseline ran, so there is nothing to measure it against."
    if best in tests.index and _tied(tests.loc[best]):
        return f"{best} and {tests['baseline'][best]} are equally good ({standing.score(best)})."
    if best == baselines[0]:
        learners = [name for name in value.index if not is_baseline(name)]
        if not learners:
            return f"{opening} Only baselines ran."
        nearest = learners[0]
        if _tied(tests.loc[nearest]):
            return f"{nearest} and {best} are equally good ({standing.score(best)})."
        return (
            f"{opening} No trained model beats it: the error of {nearest} is "
            f"{_share(value[nearest], value[best])} higher. {standing.certainty(nearest)}"
        )
    if not standing.is_clear(best):
        opening = (
            f"No skill over {baselines[0]} is shown, though {best} has the lowest error "
            f"({standing.score(best)})."
        )
    rivals = {baselines[0]: f"the best baseline, {baselines[0]}"}
    rivals = ({"nwp": ""} | rivals | {"nwp": "the NWP"}) if "nwp" in baselines else rivals
    gains = (f"{_share(value[best], value[name])} below that of {rivals[name]}" for name in rivals)
    return f"{opening} Its error is {', and '.join(gains)}. {standing.certainty(best)}"


def _against(baseline: str, standing: _Standing, seed_std: pd.Series) -> str:
    """Each trained model against the chosen one."""
    value, best = standing.value, standing.value.index[0]
    words = [f"{_spoken(best)} has the lowest error ({standing.score(best)})."]
    for model in (name for name in standing.tests.index if not is_baseline(name)):
        test = standing.tests.loc[model]
        if _tied(test):
            words.append(f"{model} and {baseline} are equally good.")
            continue
        side = "below" if test["difference"] < 0 else "above"
        share = _share(value[model], value[baseline])
        words.append(f"The error of {model} is {share} {side} that of {baseline}.")
        words.append(standing.certainty(model))
        if abs(test["difference"]) < seed_std[[model, baseline]].max():
            words.append("Their single seeds vary by more than that.")
    return " ".join(words)


def _tied(test: pd.Series) -> bool:
    return test["low"] == test["high"] == 0


def _intervals(
    model: str, variable: str, scores: pd.DataFrame, diagnostics: pd.DataFrame | None
) -> str:
    its_own = "model == @model and variable == @variable"
    held = scores.query(f"{its_own} and metric == 'coverage90'")["value"]
    if held.empty:
        return ""
    coverage = held.item()
    words = f" The 90% intervals of {model} held {coverage:.0%} of the time"
    if not _NARROW <= coverage <= _WIDE:
        return f"{words}, so they are too {'narrow' if coverage < _NARROW else 'wide'}."
    if diagnostics is not None:
        groups = diagnostics.query(its_own)
        thirds = groups[groups["group"].isin(THIRDS) & (groups["cases"] >= _FEWEST_CASES)]
        if thirds["observed"].min() < _FAR_TOO_NARROW:
            worst = thirds.loc[thirds["observed"].idxmin()]
            words += f", but only {worst['observed']:.0%} in the {worst['group']} of the forecasts"
    return f"{words}."


def _figure(value: float) -> str:
    return f"{value:.3g}" if value < 999 else f"{value:,.0f}"


def _spoken(model: str) -> str:
    return "The NWP" if model == "nwp" else model


def _share(error: float, rival: float) -> str:
    return f"{abs(error / rival - 1):.1%}" if rival else "far"
