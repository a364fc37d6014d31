"""The learning curves' part of a page."""

from typing import Any

import numpy as np
import pandas as pd

from wx_jax.training.curves import MEASURES, stage_title

_MAX_POINTS = 50_000
_DIGITS = 5


def gather(curves: pd.DataFrame) -> dict[str, Any]:
    """Returns the rows of `curves.csv` as lines by stage and fit, as far as the page has room."""
    stages: dict[str, list[dict[str, Any]]] = {}
    fits = curves.groupby(["model", "stage", "trial", "fold"], sort=False)
    points = shown = 0
    for (model, stage, trial, fold), rows in fits:
        name = stage_title(model, stage)
        if name in stages and points > _MAX_POINTS:
            continue
        seeds = [_line(seed, epochs) for seed, epochs in rows.groupby("seed")]
        stages.setdefault(name, []).append({"trial": int(trial), "fold": int(fold), "seeds": seeds})
        points += len(rows)
        shown += 1
    return {"stages": list(stages.items()), "whole": shown == fits.ngroups}


def _line(seed: Any, epochs: pd.DataFrame) -> dict[str, Any]:
    def rounded(value: float) -> float | None:
        return float(f"{value:.{_DIGITS}g}") if np.isfinite(value) else None

    return {"seed": int(seed), **{name: list(map(rounded, epochs[name])) for name in MEASURES}}
