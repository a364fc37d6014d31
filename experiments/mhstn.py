"""The MHSTN paper's Tables 3 to 6, rolling and incremental, and its Table 7 of importances.

python -m experiments.mhstn --out=experiments/results/mhstn.csv
python -m experiments.mhstn --importances --out=experiments/results/mhstn_importances.csv
"""

import json
from typing import Any

import numpy as np
import pandas as pd
from absl import app, flags
from jaxtyping import Float

import wx_jax as wx
from experiments import trials
from experiments.rows import load
from experiments.trials import Outcome, Trial
from wx_jax.meteo import wind

_PROTOCOLS = flags.DEFINE_list("protocols", "incremental,rolling", "Which tables to make.")
_IMPORTANCES = flags.DEFINE_boolean("importances", False, "Make Table 7, on the last fold.")
_FOLDS = flags.DEFINE_multi_integer(
    "folds", [12, 3], "A table's last folds. The slower rivals are only in tables of under 12."
)
_NAMES = flags.DEFINE_multi_string("name", None, "A row to make. Default: all.")

_PAPERS_FOLDS = 12
_LARGEST_TURN = 180  # Degrees.
_READS = {"h": "history", "f": "nwp", "h,f": "both"}
_ALONE = {"covariates": "none"}
_ALL_FOLDS: dict[str, tuple[str, dict[str, Any]]] = {
    "Persistence": ("yesterday", {}),
    "NWP": ("nwp", {}),
    "MHSTN-T(h,f)": ("mhstn", _ALONE | {"output": "temporal"}),
    "MHSTN-E(h,f,s)": ("mhstn", _ALONE),
    "MHSTN-E(h,f,s,c)": ("mhstn", {}),
    "MHSTN-E(h,f,s,c*)": ("mhstn", {"covariates": "all"}),
    "blend": ("blend", {}),
}
_SOME_FOLDS: dict[str, tuple[str, dict[str, Any]]] = {
    "MHSTN-S(h,f,s)": ("mhstn", _ALONE | {"output": "spatial"}),
    **{
        f"{model.upper()}({mark})": (model, {"reads": reads})
        for model in ("lstm", "mlp", "gbrt", "svr")
        for mark, reads in _READS.items()
        if mark != "h" or model in ("lstm", "mlp")
    },
    "ConvLSTM(h,f,s)": ("convlstm", {}),
    "GCNLSTM(h,f,s)": ("gcnlstm", {}),
    "DUQ(h,f,c*)": ("dpi", {"hidden": [32]}),
}
_QUICK = ("NWP", "MHSTN-T(h,f)", "SVR(f)")


def _scores(outcome: Outcome, forecast: np.ndarray) -> dict[str, float]:
    """Per seed, fold and station, and then averaged. The targets are speed, u and v."""
    by_fold = pd.DataFrame(
        _fold_scores(forecast[:, outcome.fold == fold], outcome.truth[outcome.fold == fold])
        for fold in np.unique(outcome.fold)
    )
    return {str(name): float(score) for name, score in by_fold.mean().items()}


def _fold_scores(
    forecast: Float[np.ndarray, "seed issue lead station target"],
    truth: Float[np.ndarray, "issue lead station target"],
) -> dict[str, float]:
    rmse = np.sqrt(np.nanmean((forecast - truth) ** 2, (1, 2), dtype=float))
    rrse = rmse / np.nanstd(truth, (0, 1))
    angles = (wind.direction(values[..., 1], values[..., 2]) for values in (forecast, truth))
    amae = np.nanmean(np.abs(wind.turn(*angles)), (1, 2), dtype=float)
    by_station = {"direction_amae": amae, "direction_namae": amae / _LARGEST_TURN}
    for at, name in enumerate(("speed", "u", "v")):
        by_station |= {f"{name}_rmse": rmse[..., at], f"{name}_rrse": rrse[..., at]}
    return {name: float(np.nanmean(scores)) for name, scores in by_station.items()}


def _importances() -> pd.DataFrame:
    """They come from ridge fits before the training, which is therefore cut short."""
    airport = load("airport", trials.DATA_DIR.value, trials.ROWS.value)
    settings = {"output": "temporal", "max_epochs": 1}
    ends = np.datetime64(airport.protocol.folds[-1].test.start - 1, "s")
    obs = airport.obs.sel(time=slice(ends))
    learned = wx.fit("mhstn", airport.task, obs, airport.nwp, settings=settings).explain()
    tables = {name: table.to_pandas().T for name, table in learned.items()}
    return pd.concat(tables, names=["table", "covariate"]).reset_index()


def main(_: list[str]) -> None:
    if _IMPORTANCES.value:
        trials.publish(_importances())
        return
    names = _NAMES.value or (_QUICK if trials.QUICK.value else _ALL_FOLDS | _SOME_FOLDS)
    chosen = {
        (protocol, folds, name): Trial(model, f"airport:{protocol}", 1, settings, folds)
        for protocol in _PROTOCOLS.value
        for folds in (_FOLDS.value[-1:] if trials.QUICK.value else _FOLDS.value)
        for name, (model, settings) in (_ALL_FOLDS | _SOME_FOLDS).items()
        if name in names and (name in _ALL_FOLDS or folds < _PAPERS_FOLDS)
    }
    rows = (
        {"protocol": protocol, "name": name, **_scores(found, found.forecast)}
        | {"nwp_speed_rmse": _scores(found, found.nwp[None])["speed_rmse"]}
        | {"folds": str(len(set(found.fold))), "seeds": len(found.forecast), "model": trial.model}
        | {"settings": json.dumps(trial.settings)}
        for ((protocol, _, name), trial), found in zip(
            chosen.items(), trials.run([*chosen.values()]), strict=True
        )
    )
    trials.publish(pd.DataFrame(rows), "protocol", "name", "folds")


if __name__ == "__main__":
    app.run(main)
