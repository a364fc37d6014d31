"""The STDR paper's Table II on molene: the MAE one frame ahead, at several resolutions.

python -m experiments.stdr --out=experiments/results/stdr.csv
"""

import json
from typing import Any

import numpy as np
import pandas as pd
from absl import app

from experiments import trials
from experiments.trials import Trial

_RESOLUTIONS = [(40, 1), (10, 1), (4, 1), (40, 3), (10, 3), (4, 3)]  # κ, and η in hours.
_ROWS: dict[str, tuple[str, dict[str, Any]]] = {
    "persistence": ("persistence", {}),
    "STDR": ("stdr", {}),
    "MRSTK": ("mrstk", {}),
    "STDR, δ = 0": ("stdr", {"delta": 0}),
    "MRSTK, δ = 0": ("mrstk", {"delta": 0}),
    "VAR": ("var", {}),
    "NN": ("mlp", {"hidden": [6, 6], "activation": "tanh", "lags": 4}),
    "LSTM": ("lstm", {"hidden": [8]}),
    "blend": ("blend", {}),
}


def main(_: list[str]) -> None:
    resolutions = _RESOLUTIONS[-1:] if trials.QUICK.value else _RESOLUTIONS
    cells = [(name, *resolution) for resolution in resolutions for name in _ROWS]

    def trial(name: str, clusters: int, hours: int) -> Trial:
        task = {"clusters": clusters, "step": f"{hours}h", "history": 12, "horizon": 1}
        return Trial(_ROWS[name][0], "molene", 1, _ROWS[name][1], task=task)

    rows = []
    for (name, *place), found in zip(cells, trials.run([trial(*c) for c in cells]), strict=True):
        seen = ~np.isnan(found.truth)
        miss, deviation = np.abs(found.forecast - found.truth)[:, seen], found.spread[:, seen]
        own = {f"within_{n}_sigma": np.mean(miss <= n * deviation) for n in (1, 2)}
        rows.append(
            {"name": name, "clusters": place[0], "hours": place[1], "mae": float(miss.mean())}
            | {"percent_of_speed": float(100 * miss.mean() / found.truth[seen].mean())}
            | (own if _ROWS[name][0] == "mrstk" else {})
            | {"seeds": len(miss), "settings": json.dumps(_ROWS[name][1])}
        )
    trials.publish(pd.DataFrame(rows))


if __name__ == "__main__":
    app.run(main)
