"""MHSTN's `fit`: the stages in turn, each on the frozen output of those before."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from wx_jax.data.panel import Layout, Samples
from wx_jax.errors import InputError
from wx_jax.models.contract import RATES, Fit, Model, Problem, Weights
from wx_jax.models.mhstn import covariates, forecast, stages
from wx_jax.models.mhstn.network import Config
from wx_jax.training import engine
from wx_jax.training.loop import Shared
from wx_jax.training.members import Tree
from wx_jax.training.placement import Placement

_LIKENESS_SAMPLES = 256
_STAGES = {"temporal": stages.Temporal, "spatial": stages.Spatial, "ensemble": stages.Ensemble}


def fit(config: Config, problem: Problem) -> Fit:
    chosen = covariates.select(config, problem) | _nearest(config, problem)
    # Seeds train together, as far as their frozen hidden vectors fit in memory.
    layout, samples = problem.inputs.layout, min(len(problem.train.rows), config.frozen_samples)
    hidden = config.hidden_size(layout)
    seed_bytes = 4 * samples * hidden * len(layout.stations) * len(layout.targets)
    size = max(Placement.default().stack_bytes // seed_bytes, 1)
    groups = [
        _fit_seeds(config, problem.of_seeds(slice(first, first + size)), chosen)
        for first in range(0, len(problem.seeds), size)
    ]
    by_seed, diverged = jax.tree.map(lambda *parts: np.concatenate(parts), *groups)
    return Fit(Weights(chosen, by_seed), diverged)


def check(config: Config, layout: Layout) -> None:
    hidden = config.hidden_size(layout)
    if config.output != "temporal" and config.kernel_size + config.pool_size - 1 > hidden:
        raise InputError(
            f"mhstn's kernel_size and pool_size together span more than its {hidden} hidden "
            "values. Lower them, or raise lstm_size."
        )


def _fit_seeds(config: Config, problem: Problem, chosen: dict[str, Any]) -> tuple[Tree, np.ndarray]:
    layout, capacity = problem.inputs.layout, len(problem.train.rows)
    members = problem.members(target=len(layout.targets), station=len(layout.stations))
    everything = _samples(problem, chosen, capacity)
    held = _samples(problem, chosen, min(capacity, max(config.frozen_samples, 2)))
    params: dict[str, Tree] = {}
    outputs: dict[str, Tree] = {}
    diverged = np.zeros(len(problem.seeds), bool)
    for name, stage in _stages(config, layout):
        held = held._replace(data=held.data._replace(frozen=_frozen(outputs, chosen)))
        trained = engine.train(
            stage, config, members, held if outputs else everything, f"mhstn {name}"
        )
        params[name], diverged = trained.params, diverged | trained.diverged_seeds
        if name != config.output:
            outputs[name] = engine.apply(stages.apply, stage, members, trained.params, held.data)
    return params, diverged


def _nearest(config: Config, problem: Problem) -> dict[str, np.ndarray]:
    """The stations that each spatial module reads, its own first. Nothing if that is all."""
    (layout, panel, _), train = problem.inputs, problem.train.real
    if not 0 < config.neighbours < len(layout.stations) - 1:
        return {}
    sample = panel.obs[np.random.default_rng(0).permutation(train)[:_LIKENESS_SAMPLES]]
    series = sample[..., layout.target_columns].swapaxes(0, 1).reshape(len(layout.stations), -1)
    own = np.arange(len(series), dtype=np.int32)
    return {"nearest": np.column_stack([own, layout.nearest(config.neighbours, series)])}


def _stages(config: Config, layout: Layout) -> Iterator[tuple[str, stages.Stage]]:
    for name, stage in _STAGES.items():
        yield name, stage(config, layout)  # type: ignore[abstract]
        if name == config.output:
            return


def _samples(problem: Problem, chosen: dict[str, Any], capacity: int) -> Shared:
    """The training and validation issues in one list, thinned evenly to fit `capacity`."""
    train, validation = problem.train.real, problem.validation.real
    if (total := len(train) + len(validation)) > capacity:
        kept = max(len(validation) * capacity // total, 1)
        validation = validation[np.linspace(0, len(validation) - 1, kept, dtype=int)]
        train = train[np.linspace(0, len(train) - 1, capacity - kept, dtype=int)]
    issues = Samples.padded(np.concatenate([train, validation]), capacity).rows
    return Shared(
        stages.Data(problem.inputs.panel, chosen, issues),
        Samples.padded(np.arange(len(train)), capacity),
        Samples.padded(len(train) + np.arange(len(validation)), capacity),
    )


def _frozen(outputs: dict[str, Tree], chosen: dict[str, Any]) -> np.ndarray | None:
    """The input of the stage that follows those in `outputs`."""
    if "spatial" in outputs:
        return np.concatenate([outputs["temporal"][0], outputs["spatial"][0]], -1)
    if not outputs:
        return None
    return np.moveaxis(outputs["temporal"][1], 2, 2 if "nearest" in chosen else -1)


MHSTN = Model(Config, fit, forecast.predict, stacked=RATES, check=check, explain=covariates.explain)
