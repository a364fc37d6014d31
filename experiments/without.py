"""Runs a command of wx-jax with one of its tricks turned off. `tricks` runs it.

python -m experiments.without hashed_keys train --obs=obs.csv --out=model
"""

import math
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import traverse_util

from wx_jax.cli.main import program
from wx_jax.data.base import buffers
from wx_jax.models.blend import named_weights, training
from wx_jax.models.blend.network import STARTING_AT_ZERO, Outputs, targets_first
from wx_jax.networks import mrstk
from wx_jax.networks.layers import gru, lstm
from wx_jax.runtime import keys
from wx_jax.training import loop, placement


def _replace(owner: Any, **attributes: Any) -> None:
    mock.patch.multiple(owner, **attributes).start()


def _replace_everywhere(function: Any, replacement: Any) -> None:
    """For a function that modules have imported by its name."""
    function.__code__ = replacement.__code__


def _hashed_keys() -> None:
    def same(key: Any) -> Any:
        return key

    _replace(keys, from_seed=jax.random.key, hashed=same, threefry=same, is_hashed=lambda _: True)


def _aligned_arrays() -> None:
    _replace_everywhere(buffers.aligned_empty, lambda shape, dtype: np.empty(shape, dtype))
    _replace(placement, _aligned=lambda leaf: leaf)


def _flat_weights() -> None:
    """blend's trainer, on a dict of arrays."""

    def init(trainer: Any, key: Any, batch: Any) -> Any:
        params = {}
        for number, ((layer, name), shape) in enumerate(trainer.shapes):
            params[layer, name] = jnp.zeros(shape)
            if name == "kernel" and layer not in STARTING_AT_ZERO:
                own_key, limit = jax.random.fold_in(keys.hashed(key), number), 3 / shape[0]
                params[layer, name] = math.sqrt(limit) * jax.random.uniform(
                    own_key, shape, minval=-1
                )
        return {"latest": params, "mean": params}

    def forward(trainer: Any, params: Any, draw: Any, inputs: Any) -> Outputs:
        network = training._network(trainer.config, trainer.layout)
        variables = {"params": traverse_util.unflatten_dict(params)}
        in_units: Any = network.apply(variables, *training._arguments(draw, inputs))
        start, unit = targets_first(inputs.start), targets_first(inputs.unit)
        return Outputs(*(start + unit * part for part in in_units))

    def step(trainer: Any, params: Any, moments: Any, rate: Any, batch: Any) -> Any:
        latest, moments, sums = loop.Learner._scored_step(
            trainer, params["latest"], moments, rate, batch
        )
        decay = 1 - rate * trainer.config.weight_decay * batch.data.regularization_scale
        latest = optax.tree.scale(decay, latest)
        span = jnp.minimum(
            1 + moments.count / training._STEPS_PER_AVERAGED, trainer.config.averaging
        )
        mean = optax.incremental_update(latest, params["mean"], 1 / span)
        return {"latest": latest, "mean": mean}, moments, sums

    def as_tree(params: Any, sizes: Any, of_vectors: Any = named_weights.as_tree) -> Any:
        rows = [array.reshape(*array.shape[:2], -1) for array in jax.tree.leaves(params)]
        return of_vectors(np.concatenate(rows, -1), sizes)

    _replace(training.Trainer, init=init, forward=forward, _scored_step=step)
    _replace(named_weights, as_tree=as_tree)


SWITCHES: dict[str, Callable[[], None]] = {
    "nothing": lambda: None,
    "hashed_keys": _hashed_keys,
    "aligned_arrays": _aligned_arrays,
    "released_memory": lambda: _replace_everywhere(buffers.release_freed, lambda: None),
    "few_heaps": lambda: _replace_everywhere(buffers.limit_heaps, lambda count: None),
    "flat_weights": _flat_weights,
    "lstm_backward": lambda: _replace(lstm, _lstm_with_own_backward=lstm._lstm),
    "gru_backward": lambda: _replace(gru, _step_with_own_backward=gru._step),
    "kernel_backward": lambda: _replace(mrstk, _gaussian_with_own_backward=mrstk._gaussian),
}

if __name__ == "__main__":
    SWITCHES[sys.argv.pop(1)]()
    sys.exit(program())
