"""LightGBM on the features of blend's networks: the peer of the speed benchmark.

A row is one issue, station and lead. There is one model per target, with the library's defaults,
stopped early on the validation block. Making the features is not timed.
"""

from typing import NamedTuple

import jax
import lightgbm
import numpy as np
from jaxtyping import Float, Int

from wx_jax.data.panel.aligned import Aligned
from wx_jax.models.blend import features, model, samples, with_obs
from wx_jax.models.blend.tables import Surroundings
from wx_jax.models.contract import Inputs
from wx_jax.runtime import environment
from wx_jax.storage.fitted import Fitted


class Table(NamedTuple):
    features: Float[np.ndarray, "row feature"]  # The last is the station.
    residual: Float[np.ndarray, "row target"]  # Scaled truth less the networks' starting point.


def table(fitted: Fitted, data: Aligned, issues: Int[np.ndarray, " issue"]) -> Table:
    layout, leads = data.layout, data.layout.horizon
    inputs = Inputs(layout, data.panel(fitted.scaling, runs=True), fitted.scaling)
    inputs, rows_there = model.cropped(inputs, issues)
    around = Surroundings.of(inputs, fitted.weights.common)
    given = with_obs.read(fitted.weights.common, inputs, around, rows_there).tables
    station, place = np.indices((len(layout.stations), len(issues))).reshape(2, -1)
    chosen = np.tile(np.arange(leads), (len(place), 1))
    none = np.zeros_like(place)
    draw = samples.Draw(*map(jax.numpy.asarray, (station, none, place, chosen, none, none)))
    read = jax.device_get(features.of(layout, features.chosen(layout, with_obs=True), given, draw))

    history = np.concatenate([read.history.station, read.history.region], 1)
    center, spread, _ = (
        figure[:, layout.target_columns][station, None] for figure in fitted.scaling.obs
    )
    cells = place[:, None], chosen, station[:, None]
    residual = (data.truth(issues)[cells] - center) / spread - read.start
    columns = (
        np.repeat(history, leads, 0),
        *(
            part.reshape(chosen.size, -1)
            for part in (read.ahead, read.elsewhere)
            if part is not None
        ),
        np.repeat(station[:, None].astype(np.float32), leads, 0),
    )
    rows = np.concatenate(columns, 1)
    return Table(rows, residual.reshape(chosen.size, -1))


def fit(data: tuple[Table, Table], targets: list[int]) -> list[lightgbm.Booster]:
    train, validation = data
    settings = {"objective": "l2", "num_threads": environment.cores(), "verbose": -1, "seed": 0}
    known = [~np.isnan(part.residual).any(1) for part in (train, validation)]
    station = [train.features.shape[1] - 1]
    # The rows are binned once, for all of a job's targets.
    rows = lightgbm.Dataset(train.features[known[0]], categorical_feature=station, params=settings)
    held = lightgbm.Dataset(validation.features[known[1]], reference=rows)
    boosters = []
    for target in targets:
        rows.set_label(train.residual[known[0], target])
        held.set_label(validation.residual[known[1], target])
        stop = lightgbm.early_stopping(20, verbose=False)
        boosters.append(lightgbm.train(settings, rows, 1000, [held], callbacks=[stop]))
    return boosters


def rmse(boosters: list[lightgbm.Booster], test: Table, fitted: Fitted) -> float:
    """In m/s, pooled over the stations and averaged over the targets."""
    forecast = np.stack([np.asarray(booster.predict(test.features)) for booster in boosters], 1)
    spread = fitted.scaling.obs.spread[:, fitted.layout.target_columns][
        test.features[:, -1].astype(int)
    ]
    return float(np.sqrt(np.nanmean(((forecast - test.residual) * spread) ** 2, 0)).mean())
