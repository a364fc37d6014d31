"""The DL-STF paper's Tables 1 to 3, as means over single seeds.

python -m experiments.dlstf --out=experiments/results/dlstf.csv
"""

import json

import numpy as np
import pandas as pd
from absl import app

from experiments import trials
from experiments.trials import Trial

_ACK = "00"  # The first station.
_ROWS = {
    "Persistence": Trial("persistence", "metar57", 1),
    "AR of order 1": Trial("ar", "metar57", 1, {"lags": 1}),
    "AR of order 3": Trial("ar", "metar57", 1, {"lags": 3}),
    "DL-STF on ACK alone": Trial("dlstf", "metar57", 6, stations=(_ACK,)),
    "DL-STF": Trial("dlstf", "metar57", 6),
}


def main(_: list[str]) -> None:
    rows = []
    for (name, trial), found in zip(_ROWS.items(), trials.run([*_ROWS.values()]), strict=True):
        errors, truth = (found.forecast - found.truth)[..., 0], found.truth[..., 0]
        rmse = np.sqrt(np.nanmean(errors**2, (1, 2)))
        span = np.nanmax(truth, (0, 1)) - np.nanmin(truth, (0, 1))
        scores = {"mae": np.nanmean(abs(errors), (1, 2)), "rmse": rmse, "nrmse": 100 * rmse / span}
        for scored, count in [("ACK", 1), ("all", None)][: 1 if trial.stations else 2]:
            by_seed = {metric: values[:, :count].mean(1) for metric, values in scores.items()}
            rows.append(
                {"name": name, "scored": scored}
                | {metric: float(values.mean()) for metric, values in by_seed.items()}
                | {"mae_std": float(by_seed["mae"].std()), "seeds": len(errors)}
                | {"settings": json.dumps(trial.settings)}
            )
    trials.publish(pd.DataFrame(rows))


if __name__ == "__main__":
    app.run(main)
