"""MHSTN in Keras on TensorFlow, the paper's own stack: a peer of the speed benchmark.

Each trainee has its own `fit`, with the paper's callbacks. A process traces one model for each
stage, which all of its trainees use in turn. A whole epoch runs in one call to TensorFlow, and
frozen outputs are computed once per stage.
"""

import functools
from typing import Any

import keras
import numpy as np
from keras import callbacks, layers

from experiments.peers import set_ups
from experiments.peers.mhstn_stages import Field, Local, Trainee, Windows
from wx_jax.arithmetic import ceil_div

_BATCH = 32
_Shape = tuple[int, ...]


@functools.cache
def _temporal(past_shape: _Shape, horizon: int) -> tuple[keras.Model, keras.Model]:
    """The model to train, and one with the same layers that gives the hidden vector too."""
    past, future = inputs = [keras.Input(past_shape), keras.Input((horizon,))]
    history = layers.Dense(64, "relu")(layers.LSTM(32)(past))
    both = layers.concatenate([history, layers.Dense(2 * horizon, "relu")(future)])
    hidden = layers.Dense(both.shape[-1], "relu")(both)
    local = layers.Dense(horizon)(hidden)
    return keras.Model(inputs, local), keras.Model(inputs, [local, hidden])


@functools.cache
def _spatial(field_shape: _Shape, horizon: int) -> keras.Model:
    pooled = layers.Conv1D(64, 5, activation="relu"), layers.MaxPooling1D(2), layers.Flatten()
    return keras.Sequential([keras.Input(field_shape), *pooled, layers.Dense(horizon)])


@functools.cache
def _ensemble(horizon: int) -> keras.Model:
    equal = keras.initializers.Constant(1 / (2 * horizon))
    weighted = layers.Dense(horizon, use_bias=False, kernel_initializer=equal)
    return keras.Sequential([keras.Input((2 * horizon,)), weighted])


@functools.cache
def _untrained(model: keras.Model, steps: int) -> list[tuple[Any, np.ndarray]]:
    """Compiles the model, and returns its and its optimiser's variables with their first values."""
    model.compile("adam", "mse", steps_per_execution=steps, jit_compile=set_ups.compiles())
    model.optimizer.build(model.trainable_variables)
    return [(own, own.numpy()) for own in (*model.weights, *model.optimizer.variables)]


def fit_temporal(windows: Windows, trainee: Trainee) -> tuple[Local, np.ndarray]:
    given = [windows.past[trainee[1]], windows.future[trainee]]
    model, with_hidden = _temporal(given[0].shape[1:], given[1].shape[-1])
    _train(model, given, windows, trainee)
    local, hidden = with_hidden.predict_on_batch(given)
    return local, hidden


def fit_the_rest(windows: Windows, job: tuple[Trainee, Local, Field]) -> float:
    trainee, local, field = job[0], job[1], np.ascontiguousarray(job[2].mT)
    spatial = _spatial(field.shape[1:], local.shape[1])
    _train(spatial, field, windows, trainee)
    both = np.concatenate([local, np.asarray(spatial(field))], 1)
    return _train(_ensemble(local.shape[1]), both, windows, trainee)


def _train(model: keras.Model, inputs: Any, windows: Windows, trainee: Trainee) -> float:
    def part(rows: slice) -> tuple[Any, np.ndarray]:
        return keras.tree.map_structure(lambda x: x[rows], inputs), windows.truth[trainee][rows]

    for variable, value in _untrained(model, ceil_div(windows.train, _BATCH)):
        variable.assign(value)
    rules = [
        callbacks.ReduceLROnPlateau(factor=0.5, patience=3, min_lr=1e-4),
        callbacks.EarlyStopping(patience=windows.epochs, restore_best_weights=True),
    ]
    history = model.fit(
        *part(slice(windows.train)),
        batch_size=_BATCH,
        epochs=windows.epochs,
        validation_data=part(slice(windows.train, None)),
        callbacks=rules,
        verbose=0,
    )
    return min(history.history["val_loss"])
