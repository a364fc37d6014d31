"""A sweep's page."""

from typing import Any

import pandas as pd

from wx_jax.report import text
from wx_jax.report.page import curves as curves_page

_MAX_TRIALS = 30


def gather(trials: pd.DataFrame, curves: pd.DataFrame) -> dict[str, Any]:
    """Returns the ranked `trials`, and their `curves` in that order."""
    shown = trials.drop(columns=["failure", "settings"]).head(_MAX_TRIALS)
    ranks = pd.Series(range(len(trials)), trials["trial"])
    ranked = curves.iloc[curves["trial"].map(ranks).argsort(kind="stable")]
    return {
        "headers": list(shown),
        "rows": shown.astype(object).map(_cell).to_numpy().tolist(),
        "notes": text.sweep_notes(trials, len(shown)),
        "curves": curves_page.gather(ranked),
    }


def _cell(value: object) -> str:
    if isinstance(value, float):
        return "" if pd.isna(value) else f"{value:.4g}"
    return str(value)
