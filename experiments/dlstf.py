"""The DL-STF paper's Table 3, as means over single seeds.

python -m experiments.dlstf --out=experiments/results/dlstf.csv
"""

import numpy as np
import pandas as pd
from absl import app

from experiments import trials

_ACK = "00"


def main(_: list[str]) -> None:
    """The first row trains on the one station's data, and on nothing else."""
    outcomes = trials.run(
        [trials.Trial("dlstf", "metar57", 6, stations=stations) for stations in ((), (_ACK,))]
    )
    rows = []
    for reads, (forecast, _spread, truth, *_rest) in zip(
        ("ACK", "all"), outcomes[::-1], strict=True
    ):
        errors = (forecast - truth)[..., 0]
        rmse = np.sqrt(np.nanmean(errors**2, (1, 2)))
        span = (np.nanmax(truth, (0, 1)) - np.nanmin(truth, (0, 1)))[:, 0]
        scores = {"mae": np.nanmean(abs(errors), (1, 2)), "rmse": rmse, "nrmse": 100 * rmse / span}
        for scored, stations in {"ACK": slice(1), reads: slice(None)}.items():
            by_seed = {metric: values[:, stations].mean(1) for metric, values in scores.items()}
            rows.append(
                {"reads": reads, "scored": scored}
                | {metric: float(values.mean()) for metric, values in by_seed.items()}
                | {"mae_std": float(by_seed["mae"].std()), "seeds": len(forecast)}
            )
    trials.publish(pd.DataFrame(rows))


if __name__ == "__main__":
    app.run(main)
