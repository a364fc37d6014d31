"""The HiSTGNN paper's Tables 4 to 7 and Figure 6, as means over single seeds.

python -m experiments.histgnn --out=experiments/results/histgnn.csv
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from absl import app, flags

from experiments import trials
from experiments.trials import Outcome, Trial

_ONLY = flags.DEFINE_list("only", None, "Which rows to make, by name. Default: all.")


# In place of the paper's constant rate and 15 epochs' patience, which take twice as long.
_SHORT = {"plateau_factor": 0.5, "plateau_patience": 2, "patience": 5, "max_epochs": 20}
_LEADS = (1, 3, 6, 12, 24)  # Where Figure 6's curves are read, in hours.


def _israel(model: str = "histgnn", seeds: int = 1, **settings: Any) -> Trial:
    """The paper's batch is 16 there."""
    return Trial(model, "cities-israel", seeds, _SHORT | {"batch_size": 16} | settings)


_ROWS = {
    "usa": Trial("histgnn", "cities-usa", 3, _SHORT),
    "israel": _israel(seeds=3),
    "sarima": Trial("sarima", "cities-israel", 1),
    "svr": Trial("svr", "cities-israel", 1),
    "seq2seq": Trial("dpi", "cities-israel", 1, {"loss": "mse"}),
    "duq": Trial("dpi", "cities-israel", 1),
    "mtgnn": _israel("mtgnn"),
    "wavenet": _israel("wavenet"),
    "agcrn": _israel("agcrn"),
    "no_local_graph": _israel(local_graph=False),
    "no_global_graph": _israel(global_graph=False, shared_weights=True),
    "no_interaction": _israel(interaction="none"),
    "one_shot": _israel(interaction="one_shot"),
    "max_plain": _israel(fusion="max", diffusion="plain"),
    "predefined": _israel(adjacency="predefined"),
}


def _scores(outcome: Outcome) -> Iterator[dict[str, Any]]:
    """Equations 16 to 18, for each variable and on average."""
    truth, cells = outcome.truth.astype(float), (1, 2, 3)
    miss = np.abs(outcome.forecast - truth)
    by_seed = {
        "mae": np.nanmean(miss, cells),
        "rmse": np.sqrt(np.nanmean(miss**2, cells)),
        "mape": 100 * np.nanmean(miss / np.where(truth == 0, np.nan, np.abs(truth)), cells),
    }
    by_seed |= {f"mae_{lead}h": np.nanmean(miss[:, :, lead - 1], (1, 2)) for lead in _LEADS}
    columns = {name: [at] for at, name in enumerate(outcome.targets)}
    for variable, chosen in (columns | {"average": list(range(len(columns)))}).items():
        means = {metric: values[:, chosen].mean() for metric, values in by_seed.items()}
        yield {"variable": variable, **means, "mae_std": by_seed["mae"][:, chosen].mean(1).std()}


def main(_: list[str]) -> None:
    chosen = {name: _ROWS[name] for name in _ONLY.value or _ROWS}
    rows = (
        {"name": name, "dataset": trial.dataset, "model": trial.model, **scores}
        | {"seeds": len(outcome.forecast), "settings": json.dumps(trial.settings)}
        for (name, trial), outcome in zip(
            chosen.items(), trials.run([*chosen.values()]), strict=True
        )
        for scores in _scores(outcome)
    )
    trials.publish(pd.DataFrame(rows), "name")


if __name__ == "__main__":
    app.run(main)
