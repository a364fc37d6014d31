"""How often the checks of a forecast's inputs warn, on real data as it is and with a wrong unit.

    python -m experiments.false_alarms --data_dir=DIR --out=experiments/results/false_alarms.csv

Each fold is summarised on its training rows, and checked at its test issues.
"""

import dataclasses
import pathlib
import warnings

import numpy as np
import pandas as pd
from absl import app, flags

import wx_jax as wx
from experiments import rows
from wx_jax.data import alignment
from wx_jax.data.panel import windows
from wx_jax.data.panel.aligned import Aligned
from wx_jax.distributions import limits
from wx_jax.io import writers
from wx_jax.meteo.variables import SPEED, U, V
from wx_jax.monitoring import checks, summary
from wx_jax.verify import splits

_DATA_DIR = flags.DEFINE_string("data_dir", None, "The folder that holds the data sets.")
_DATASETS = flags.DEFINE_list("datasets", None, "Which data sets. Default: all.")
_ROWS = flags.DEFINE_enum("rows", "test", rows.CHOICES, "Which rows are checked.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")

_MAX_ISSUES = 400  # Of each data set.
_FACTORS = {"clean": 1, "km/h": 3.6, "knots": 1.944}


def _with_wind_times(data: Aligned, factor: float) -> Aligned:
    """The NWP's wind in another unit, or without an NWP the observed wind."""

    def factors(names: tuple[str, ...]) -> np.ndarray:
        return np.where(np.isin(names, [SPEED, U, V]), factor, 1).astype(np.float32)

    if not data.runs:
        return dataclasses.replace(data, obs=data.obs * factors(data.layout.variables))
    (source,) = data.runs.sources
    source = source._replace(values=source.values * factors(data.layout.nwp_variables))
    return dataclasses.replace(data, runs=data.runs._replace(sources=(source,)))


def _warnings(
    trained: summary.InputSummary, ends: np.ndarray, basis: limits.Basis, data: Aligned, row: int
) -> list:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", wx.DataWarning)
        screened = checks.screen(trained, data, row)
        is_scaled = basis.highest_capacity > 0
        issues, is_told = np.array([row]), np.zeros_like(is_scaled)
        checks.warn_of_changed_limits(ends, basis, screened, issues, is_scaled, is_told)
    return [str(one.message) for one in caught]


def _shares(name: str) -> dict[str, object]:
    benchmark = rows.load(name, _DATA_DIR.value, _ROWS.value)
    data = alignment.for_training(benchmark.task, benchmark.obs, benchmark.nwp)
    issues = windows.issue_rows(data)
    tested = splits.tested(data, issues, benchmark.protocol)
    has_wind = SPEED in (data.layout.nwp_variables or data.layout.variables)
    cases = {case: _with_wind_times(data, f) for case, f in _FACTORS.items() if has_wind or f == 1}
    warned: dict[str, list[list[str]]] = {case: [] for case in cases}
    for split in tested.values():
        trained = summary.summarize(data, np.concatenate([split.train, split.validation]))
        _, ends, basis = limits.learn(data, split.visible)
        chosen = np.random.default_rng(0).permutation(split.test)[: _MAX_ISSUES // len(tested)]
        for case, own in cases.items():
            warned[case] += [_warnings(trained, ends, basis, own, row) for row in chosen.tolist()]
    for message in sorted({messages[0] for messages in warned["clean"] if messages})[:5]:
        print(f"{name}: {message[:120]}")
    shares = {case: np.mean(list(map(bool, said))) for case, said in warned.items()}
    return {"dataset": name, "forecasts": len(warned["clean"]), **shares}


def main(_: list[str]) -> None:
    warnings.simplefilter("ignore", wx.DataWarning)
    table = pd.DataFrame(map(_shares, _DATASETS.value or rows.VALIDATION_BLOCKS)).round(4)
    print(table.to_string(index=False, na_rep=""))
    if _OUT.value:
        writers.write_csv(table, pathlib.Path(_OUT.value))


if __name__ == "__main__":
    app.run(main)
