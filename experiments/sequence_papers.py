"""The claims of the DL-STF and DPI papers, as means over single seeds.

python -m experiments.sequence_papers --table=dlstf --out=experiments/results/dlstf.csv
python -m experiments.sequence_papers --table=dpi --out=experiments/results/dpi.csv
"""

import dataclasses
import pathlib
import warnings
from typing import Any

import numpy as np
import pandas as pd
from absl import app, flags, logging
from jaxtyping import Float

import wx_jax as wx
from wx_jax import fitting
from wx_jax.data import alignment, windows
from wx_jax.datasets.benchmark import Benchmark
from wx_jax.io import writers
from wx_jax.models import registry
from wx_jax.verify import significance, splits

_DATA_DIR = flags.DEFINE_string("data_dir", None, "The folder that holds the data sets.")
_TABLE = flags.DEFINE_enum("table", "dlstf", ["dlstf", "dpi"], "Which paper's table.")
_SEEDS = flags.DEFINE_integer("seeds", None, "How many seeds. Default: 6 for dlstf, 4 for dpi.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")

_ACK = "00"
_DPI: dict[str, dict[str, Any]] = {
    "50-50": {},
    "50": {"hidden": [50]},
    "100": {"hidden": [100]},
    "50-50, MSE loss": {"loss": "mse"},
    "50-50, MAE loss": {"loss": "mae"},
}

Field = Float[np.ndarray, "issue lead station target"]


def _tested(
    name: str, given: Benchmark, seeds: int, settings: dict[str, Any]
) -> tuple[Float[np.ndarray, "seed issue lead station target"], Field, Field]:
    """Each seed's forecasts of all test blocks, the truth, and the NWP."""
    data = alignment.for_training(given.task, given.obs, given.nwp)
    issues, config = (
        windows.issue_rows(data, given.task.issue_hours),
        registry.configs([name], settings)[name],
    )
    forecasts, tests = [], []
    for fold in given.protocol.folds:
        tests.append((split := splits.split(data, issues, fold)).test)
        fitted = fitting.fit(name, config, data, split, tuple(range(seeds)))
        forecasts.append(fitting.predict(fitted, data, split.test)[1])
    tested = np.concatenate(tests)
    return np.concatenate(forecasts, 1), data.comparable_truth(tested), data.guidance(tested)


def _dlstf(seeds: int = 6) -> pd.DataFrame:
    """The paper's Table 3. Its first row trains on the one station's data, and on nothing else."""
    network = wx.load_dataset("metar57", _DATA_DIR.value)
    alone = dataclasses.replace(network, obs=network.obs.sel(station=[_ACK]))
    rows = []
    for reads, given in (("ACK", alone), ("all", network)):
        forecasts, truth, _ = _tested("dlstf", given, seeds, {})
        errors = (forecasts - truth)[..., 0]
        rmse = np.sqrt(np.nanmean(errors**2, (1, 2)))
        span = (np.nanmax(truth, (0, 1)) - np.nanmin(truth, (0, 1)))[:, 0]
        scores = {"mae": np.nanmean(abs(errors), (1, 2)), "rmse": rmse, "nrmse": 100 * rmse / span}
        for scored, stations in {"ACK": slice(1), reads: slice(None)}.items():
            by_seed = {metric: values[:, stations].mean(1) for metric, values in scores.items()}
            means = {metric: values.mean() for metric, values in by_seed.items()}
            rows.append(
                {"reads": reads, "scored": scored, **means, "mae_std": by_seed["mae"].std()}
            )
    return pd.DataFrame(rows).assign(seeds=seeds)


def _dpi(seeds: int = 4) -> pd.DataFrame:
    """The paper's Table I on the last three airport folds: skill per day, over the targets."""
    airport = wx.load_dataset("airport", _DATA_DIR.value)
    task = dataclasses.replace(airport.task, targets=("wind_speed", "temperature", "humidity"))
    given = dataclasses.replace(airport, task=task, protocol=airport.protocol.last(3))
    forecasts = {}
    for name, settings in _DPI.items():
        forecasts[name], truth, nwp = _tested("dpi", given, seeds, settings)
    # `ensemble` trains these very networks, and its mean is theirs.
    forecasts["ensemble"] = np.mean([forecasts[name] for name in ("50-50", "50", "100")], 0)

    def rmse(forecast: np.ndarray) -> np.ndarray:
        return np.sqrt(np.nanmean((forecast - truth) ** 2, (-3, -2)))

    skill = {
        name: np.nanmean(1 - rmse(values) / rmse(nwp), -1) for name, values in forecasts.items()
    }
    daily = {name: by_seed.mean(0) for name, by_seed in skill.items()}
    return pd.DataFrame(
        {
            "network": name,
            "skill": np.nanmean(daily[name]),
            "seed_std": np.nanmean(skill[name], 1).std(),
            "p_50_50_is_better": significance.paired_t(-daily["50-50"], -daily[name]),
            "p_ensemble_is_better": significance.paired_t(-daily["ensemble"], -daily[name]),
            "days": np.isfinite(daily[name]).sum(),
            "seeds": seeds,
        }
        for name in skill
    )


def main(_: list[str]) -> None:
    wx.configure()
    logging.set_verbosity(logging.WARNING)
    warnings.simplefilter("ignore", wx.DataWarning)
    make = _dlstf if _TABLE.value == "dlstf" else _dpi
    table = (make(_SEEDS.value) if _SEEDS.value else make()).round(4)
    print(table.to_string(index=False, na_rep=""))
    if _OUT.value:
        writers.write_csv(table, pathlib.Path(_OUT.value))


if __name__ == "__main__":
    app.run(main)
