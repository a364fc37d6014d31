"""MHSTN's `fit` and `predict`: the stages in turn, each on the frozen output of those before."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from wx_jax.arithmetic import FLOAT32_BYTES
from wx_jax.data.base.layout import Layout, anonymous
from wx_jax.data.panel import buckets
from wx_jax.data.panel.arrays import Samples
from wx_jax.errors import InputError
from wx_jax.models import plain_flax
from wx_jax.models.contract import RATES, Fit, Inputs, Issues, Model, Prediction, Problem, Weights
from wx_jax.models.mhstn import covariates
from wx_jax.models.mhstn.config import Config
from wx_jax.models.mhstn.stages import Stage, StageData, StageOutput, next_input, stages
from wx_jax.models.parts import PAPER, Parts
from wx_jax.models.regression import neighbours
from wx_jax.networks import MHSTN
from wx_jax.training import engine
from wx_jax.training.loop import Batch, Shared
from wx_jax.training.placement import Placement
from wx_jax.training.trainees import Trainee, Tree, trainees_for

_SAMPLES_AT_ONCE = 1024


def check(config: Config, layout: Layout) -> None:
    hidden = config.hidden_size(layout)
    if config.output != "temporal" and config.kernel_size + config.pool_size - 1 > hidden:
        raise InputError(
            f"mhstn's kernel_size and pool_size together span more than its {hidden} hidden "
            "values. Lower them, or raise lstm_size."
        )


def fit(config: Config, problem: Problem, parts: Parts = PAPER) -> Fit:
    """Seeds train together, as far as their frozen hidden vectors fit in memory."""
    layout = problem.inputs.layout
    selection = covariates.select(config, problem) | _nearest(config, problem)
    panel = buckets.padded_panel(problem.inputs.panel)
    problem = problem._replace(inputs=problem.inputs._replace(panel=panel))
    samples = min(len(problem.train.rows), config.frozen_samples)
    vectors = samples * len(layout.stations) * len(layout.targets)
    seed_bytes = FLOAT32_BYTES * vectors * config.hidden_size(layout)
    size = max(Placement.default().stack_bytes // seed_bytes, 1)
    groups = [
        _fit_seeds(config, problem.of_seeds(slice(first, first + size)), selection, parts)
        for first in range(0, len(problem.seeds), size)
    ]
    by_seed, diverged = jax.tree.map(lambda *arrays: np.concatenate(arrays), *groups)
    return Fit(Weights(selection, by_seed), diverged)


def predict(
    config: Config, weights: Weights, inputs: Inputs, issues: Issues, parts: Parts = PAPER
) -> Prediction:
    """All stages, at every station and for every target, run in one program."""
    static = _module(config, inputs.layout, parts), anonymous(inputs.layout)
    given = buckets.padded_panel(inputs.panel), _constants(weights), issues
    trainees = trainees_for(weights.by_seed)
    return Prediction(engine.apply(_apply, static, trainees, weights.by_seed, given))


def network(
    config: Config, weights: Weights, layout: Layout, parts: Parts = PAPER
) -> tuple[MHSTN, Tree]:
    variables = plain_flax.variables(weights.by_seed, _constants(weights))
    return _module(config, layout, parts), variables


def _module(config: Config, layout: Layout, parts: Parts) -> MHSTN:
    reads_all = not layout.nwp_variables or config.nwp_width(layout) == len(layout.nwp_variables)
    return MHSTN(
        horizon=layout.horizon,
        targets=len(layout.targets),
        output=config.output,
        nwp_columns=None if reads_all else tuple(layout.nwp_columns.tolist()),
        lstm_size=config.lstm_size,
        filters=config.filters,
        kernel_size=config.kernel_size,
        pool_size=config.pool_size,
        swap=parts.swap,
    )


def _constants(weights: Weights) -> dict[str, Any]:
    """The selection, under the names of the module's keywords."""
    keywords = {"mask": "covariates", "nwp_mask": "nwp_covariates", "nearest": "neighbours"}
    return {keywords[name]: weights.common[name] for name in keywords if name in weights.common}


def _fit_seeds(
    config: Config, problem: Problem, selection: dict[str, Any], parts: Parts
) -> tuple[Tree, np.ndarray]:
    layout, capacity = problem.inputs.layout, len(problem.train.rows)
    trainees = problem.trainees(target=len(layout.targets), station=len(layout.stations))
    all_samples = _samples(problem, selection, capacity)
    thinned = _samples(problem, selection, min(capacity, max(config.frozen_samples, 2)))
    params: dict[str, Tree] = {}
    outputs: dict[str, StageOutput] = {}
    diverged = np.zeros(len(problem.seeds), bool)
    for name, stage in stages(config, anonymous(layout), parts).items():
        data = thinned.data._replace(frozen=next_input(outputs, selection))
        shared = thinned._replace(data=data) if outputs else all_samples
        trained = engine.train(stage, config, trainees, shared, f"mhstn {name}")
        params[name] = trained.params
        diverged |= trained.diverged_seeds
        if name != config.output:
            outputs[name] = engine.apply(_stage_outputs, stage, trainees, trained.params, data)
    return params, diverged


def _stage_outputs(stage: Stage, trained: tuple[Trainee, Tree], data: StageData) -> StageOutput:
    """One trainee's outputs for all samples."""
    trainee, params = trained
    rows = jnp.arange(len(data.issues))
    return stage.outputs(params, Batch(trainee, data, rows, jnp.ones(len(rows), bool), None))


def _apply(
    static: tuple[MHSTN, Layout], trained: tuple[Trainee, Tree], given: tuple[Any, Tree, Array]
) -> Float[Array, "issue lead station target"]:
    """One seed's forecast."""
    (module, layout), (_, params), (panel, constants, issues) = static, trained, given

    def forecast(issues: Array) -> Any:
        history = panel.obs[layout.past(issues)]
        nwp = panel.nwp[layout.future(panel.nwp_row[issues])]
        return module.apply({"params": params}, history, nwp, **constants)

    size = max(_SAMPLES_AT_ONCE // (len(layout.stations) * len(layout.targets)), 1)
    return engine.in_chunks(forecast, issues, size)


def _nearest(config: Config, problem: Problem) -> dict[str, np.ndarray]:
    """The stations that each spatial module reads, its own first. Nothing if that is all."""
    count = len(problem.inputs.layout.stations)
    if not 0 < config.neighbours < count - 1:
        return {}
    itself = np.arange(count, dtype=np.int32)
    return {"nearest": np.column_stack([itself, neighbours.nearest(problem, config.neighbours)])}


def _samples(problem: Problem, selection: dict[str, Any], capacity: int) -> Shared:
    """The training and validation issues in one list, thinned evenly to fit `capacity`."""
    train, validation = problem.train.real, problem.validation.real
    if (total := len(train) + len(validation)) > capacity:
        kept = max(len(validation) * capacity // total, 1)
        validation = validation[np.linspace(0, len(validation) - 1, kept, dtype=int)]
        train = train[np.linspace(0, len(train) - 1, capacity - kept, dtype=int)]
    issues = Samples.padded(np.concatenate([train, validation]), capacity).rows
    return Shared(
        StageData(problem.inputs.panel, selection, issues),
        Samples.padded(np.arange(len(train)), capacity),
        Samples.padded(len(train) + np.arange(len(validation)), capacity),
    )


MODEL = Model(
    Config, fit, predict, stacked=RATES, check=check, explain=covariates.explain, network=network
)
