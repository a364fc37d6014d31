"""What each step of blend and each group of its inputs is worth, on validation rows.

python -m experiments.blend_parts --data_dir=DIR --out=experiments/results/blend_parts.csv
"""

import contextlib
import dataclasses
import pathlib
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from absl import app, flags, logging

import wx_jax as wx
from experiments import results_file, rows
from wx_jax.durations import DAY
from wx_jax.models import sunlight
from wx_jax.models.blend import features, stack, tables
from wx_jax.verify.splits import Fold, Span

_DATA_DIR = flags.DEFINE_string("data_dir", None, "The folder that holds the data sets.")
_CHOSEN = flags.DEFINE_list("datasets", None, "Whose records. Default: all.")
_OUT = flags.DEFINE_string("out", None, "A CSV file to write, whose other rows are kept.")

_SHORT_FOLDS = 3

Change = Callable[[], contextlib.AbstractContextManager[Any]]


class Record(NamedTuple):
    dataset: str
    live_obs: bool
    days: int | None = None  # To train on. By default, all before the validation blocks.
    task: dict[str, Any] = {}  # noqa: RUF012


_SPEED = {"targets": ("wind_speed",), "issue_hours": (5, 11, 17, 23)}
_RECORDS = {
    "wind, 3 months": Record("airport", live_obs=True, task=_SPEED),
    "wind, 7 days": Record("airport", live_obs=True, days=7, task=_SPEED),
    "wind power, a year": Record("gefcom2012", live_obs=False),
    "solar, a year": Record("gefcom2014-solar", live_obs=False),
    "solar, 30 days": Record("gefcom2014-solar", live_obs=False, days=30),
}


def _fixed_shares(*shares: float) -> Change:
    """Gives these weights to `stack.PARTS`."""
    fit = stack.fit
    return lambda: mock.patch.object(
        stack, "fit", lambda *given: 0 * fit(*given) + np.array(shares, np.float32)
    )


def _without_inputs(*names: str) -> Change:
    def kept(all_names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(name for name in all_names if name not in names)

    def chosen(*given: Any, **named: Any) -> features.Names:
        return features.Names(*map(kept, choose(*given, **named)))

    choose = features.chosen
    return lambda: mock.patch.object(features, "chosen", chosen)


def _without_the_mix() -> contextlib.AbstractContextManager[Any]:
    fit = stack.fit_blind_share
    return mock.patch.object(stack, "fit_blind_share", lambda *given: 0 * fit(*given))


def _without_neighbours() -> contextlib.AbstractContextManager[Any]:
    nearest = tables._nearest
    return mock.patch.object(tables, "_nearest", lambda problem: nearest(problem)[:, :0])


_RUNS = ("change_of_run", "age_of_run")
_CALENDAR = ("time_of_day", "time_of_year", "time_of_week", "issue_time_of_year")
_HISTORY = {*features.HISTORY, *features.LOOKING_BACK} - {"issue_time_of_day", *_CALENDAR, *_RUNS}
_CHANGES: dict[str, Change] = {
    "nothing": contextlib.nullcontext,
    "the regressions": _fixed_shares(1, 0, 0, 0),
    "the networks' centre": _fixed_shares(0, 1, 0, 0),
    "the fitted weights": _fixed_shares(0.7, 0.3, 0, 0),
    "the mix of both forecasts": _without_the_mix,
    "the history": _without_inputs(*_HISTORY),
    "the NWP": _without_inputs("nwp_in_time", "nwp_at_valid_time", "clearness"),
    "the other stations' NWP": _without_neighbours,
    "the runs": _without_inputs(*_RUNS),
    "the calendar": _without_inputs(*_CALENDAR),
    "the sun": lambda: mock.patch.object(sunlight, "learn", lambda inputs: None),
}
# What a data set's forecasts do not use.
_UNUSED = {
    "airport": ("the other stations' NWP", "the runs", "the sun"),
    "gefcom2012": ("the mix of both forecasts", "the history", "the sun"),
    "gefcom2014-solar": ("the mix of both forecasts", "the history"),
}


def _folds(blocks: tuple[Fold, ...], days: int | None) -> tuple[Fold, ...]:
    """One fold for all of the validation blocks, or a few that each train on `days` alone."""
    start, end = blocks[0].test.start, blocks[-1].test.end
    if days is None:
        return (Fold(blocks[0].train, Span(start, end)),)
    length = (end - start) // DAY // _SHORT_FOLDS * DAY
    starts = range(start, start + _SHORT_FOLDS * length, length)
    return tuple(Fold(Span(at - days * DAY, at), Span(at, at + length)) for at in starts)


def _scores(name: str) -> pd.DataFrame:
    record = _RECORDS[name]
    data = rows.load(record.dataset, _DATA_DIR.value, "validation")
    task = dataclasses.replace(data.task, adapt="0", **record.task)
    protocol = dataclasses.replace(data.protocol, folds=_folds(data.protocol.folds, record.days))
    crps = {}
    for without, change in _CHANGES.items():
        if without in _UNUSED[record.dataset]:
            continue
        with change():
            result = wx.backtest(
                ["blend"], task, data.obs, data.nwp, folds=protocol, live_obs=record.live_obs
            )
        crps[without] = result.scores.query("metric == 'crps'")["value"].item()
        print(f"{name}, without {without}: {crps[without]:.5f}", flush=True)
    table = pd.DataFrame({"record": name, "without": crps.keys(), "crps": crps.values()})
    return table.assign(percent_worse=100 * (table["crps"] / crps["nothing"] - 1)).round(5)


def main(_: list[str]) -> None:
    wx.configure()
    logging.set_verbosity(logging.WARNING)
    warnings.simplefilter("ignore", wx.DataWarning)
    chosen = [name for name in _RECORDS if _RECORDS[name].dataset in (_CHOSEN.value or _UNUSED)]
    for name in chosen:
        table = _scores(name)
        if _OUT.value:
            results_file.update(table, pathlib.Path(_OUT.value), "record", "without")


if __name__ == "__main__":
    app.run(main)
