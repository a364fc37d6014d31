"""A backtest's result in plain words."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from wx_jax.errors import listing
from wx_jax.meteo.variables import DIRECTION, U, V
from wx_jax.models.registry import is_baseline

MAIN = {"rmse": "RMSE", "amae": "mean miss in degrees", "brier": "Brier score"}


def sentences(
    scores: pd.DataFrame, comparison: pd.DataFrame, baseline: str | None = None
) -> list[tuple[str, str]]:
    """Returns each variable's verdict. u and v are left out where direction stands for them.

    Args:
        scores: A `Backtest`'s.
        comparison: Its comparison.
        baseline: The model that the user chose to compare with, if any.
    """
    main, found = scores[scores["metric"].isin(list(MAIN))], []
    hidden = (U, V) if (main["variable"] == DIRECTION).any() else ()
    for (variable, metric), rows in main.groupby(["variable", "metric"], sort=False):
        if variable not in hidden:
            value = rows.set_index("model")["value"].sort_values(kind="stable")
            tests = comparison.query("variable == @variable and metric == @metric")
            held = scores.query("variable == @variable and metric == 'coverage90'")
            if baseline:
                seed_std = rows.set_index("model")["seed_std"]
                words = _against(baseline, value, seed_std, MAIN[metric], tests.set_index("model"))
            else:
                words = _ranking(value, MAIN[metric], tests.set_index("model"))
            for coverage in held[held["model"] == value.index[0]]["value"]:
                words += _intervals(value.index[0], coverage)
            found.append((variable, words))
    return found


def conditions(run: Mapping[str, Any]) -> list[str]:
    """Returns what sets a run apart from a plain backtest, and of issued forecasts their health."""
    found = _circumstances(run)
    if run.get("not_in_nwp"):
        found.append(
            f"The NWP has no forecast of {listing(run['not_in_nwp'])}, so it is no baseline there."
        )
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
        return [
            f"The scores are of {len(held)} stations that training never saw: {listing(held, 6)}."
        ]
    found = list(run.get("health", ()))
    if not run.get("live_obs", True):
        found.append("The forecasts had no live observations.")
    if run.get("obs_delay") and (run.get("live_obs", True) or run.get("adapted")):
        found.append(f"The observations reached each forecast {run['obs_delay']} late.")
    if run.get("adapted"):
        found.append(f"Corrected from their own recent errors: {listing(run['adapted'])}.")
    return found


def _ranking(value: pd.Series, metric: str, tests: pd.DataFrame) -> str:
    best, baselines = value.index[0], [name for name in value.index if is_baseline(name)]
    opening = f"{_spoken(best)} is best ({metric} {value[best]:.3g})."
    if not baselines:
        return f"{opening} No baseline ran, so there is nothing to measure it against."
    if best in tests.index and _tied(tests.loc[best]):
        return (
            f"{best} and {tests['baseline'][best]} are equally good ({metric} {value[best]:.3g})."
        )
    if best == baselines[0]:
        learners = [name for name in value.index if not is_baseline(name)]
        if not learners:
            return f"{opening} Only baselines ran."
        nearest = learners[0]
        if _tied(tests.loc[nearest]):
            return f"{nearest} and {best} are equally good ({metric} {value[best]:.3g})."
        return (
            f"{opening} No trained model beats it: the error of {nearest} is "
            f"{_share(value[nearest], value[best])} higher. {_certainty(tests.loc[nearest])}"
        )
    rivals = {baselines[0]: f"the best baseline, {baselines[0]}"}
    rivals = ({"nwp": ""} | rivals | {"nwp": "the NWP"}) if "nwp" in baselines else rivals
    gains = (f"{_share(value[best], value[name])} below that of {rivals[name]}" for name in rivals)
    return f"{opening} Its error is {', and '.join(gains)}. {_certainty(tests.loc[best])}"


def _against(
    baseline: str, value: pd.Series, seed_std: pd.Series, metric: str, tests: pd.DataFrame
) -> str:
    """Each trained model against the chosen one."""
    best = value.index[0]
    words = [f"{_spoken(best)} is best ({metric} {value[best]:.3g})."]
    for model in (name for name in tests.index if not is_baseline(name)):
        test = tests.loc[model]
        if _tied(test):
            words.append(f"{model} and {baseline} are equally good.")
            continue
        side = "below" if test["difference"] < 0 else "above"
        share = _share(value[model], value[baseline])
        words += [f"The error of {model} is {share} {side} that of {baseline}.", _certainty(test)]
        if abs(test["difference"]) < seed_std[[model, baseline]].max():
            words.append("Their single seeds vary by more than that.")
    return " ".join(words)


def _tied(test: pd.Series) -> bool:
    return test["low"] == test["high"] == 0


def _certainty(test: pd.Series) -> str:
    if pd.isna(test["low"]):
        return "There are too few forecasts to tell whether that is chance."
    interval = f"95% interval {test['low']:+.3g} to {test['high']:+.3g}"
    difference = f"The difference from {_spoken(test['baseline']).replace('The', 'the')}"
    if test["low"] > 0 or test["high"] < 0:
        return f"{difference} is significant ({interval})."
    return f"{difference} is not significant, and could be chance ({interval})."


def _intervals(model: str, coverage: float) -> str:
    flaw = "too narrow" if coverage < 0.86 else "too wide" if coverage > 0.94 else ""
    ending = f", so they are {flaw}." if flaw else "."
    return f" The 90% intervals of {model} held {coverage:.0%} of the time{ending}"


def _spoken(model: str) -> str:
    return "The NWP" if model == "nwp" else model


def _share(error: float, rival: float) -> str:
    return f"{abs(error / rival - 1):.1%}" if rival else "far"
