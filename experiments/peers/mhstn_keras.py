"""MHSTN in Keras on TensorFlow, the paper's own stack: a peer of the speed benchmark.

Each member is a model with its own `fit` and the paper's callbacks. A whole epoch runs in one
call to TensorFlow, and frozen outputs are computed once per stage.
"""

from typing import Any

import keras
import numpy as np
from keras import callbacks, layers

from experiments.peers.mhstn_stages import Field, Local, Member, Windows
from wx_jax.arithmetic import ceil_div


def fit_temporal(windows: Windows, member: Member) -> tuple[Local, np.ndarray]:
    given = [windows.past[member[1]], windows.future[member]]
    past, future = inputs = [keras.Input(values.shape[1:]) for values in given]
    horizon = future.shape[-1]
    history = layers.Dense(64, "relu")(layers.LSTM(32)(past))
    both = layers.concatenate([history, layers.Dense(2 * horizon, "relu")(future)])
    hidden = layers.Dense(both.shape[-1], "relu")(both)
    local = layers.Dense(horizon)(hidden)
    _train(keras.Model(inputs, local), given, windows, member)
    outputs = keras.Model(inputs, [local, hidden]).predict_on_batch(given)
    return outputs[0], outputs[1]


def fit_the_rest(windows: Windows, job: tuple[Member, Local, Field]) -> float:
    member, local, field = job[0], job[1], np.ascontiguousarray(job[2].mT)
    horizon = local.shape[1]
    pooled = layers.Conv1D(64, 5, activation="relu"), layers.MaxPooling1D(2), layers.Flatten()
    spatial = keras.Sequential([keras.Input(field.shape[1:]), *pooled, layers.Dense(horizon)])
    _train(spatial, field, windows, member)
    both = np.concatenate([local, np.asarray(spatial(field))], 1)
    equal = keras.initializers.Constant(1 / (2 * horizon))
    weighted = layers.Dense(horizon, use_bias=False, kernel_initializer=equal)
    return _train(keras.Sequential([keras.Input(both.shape[1:]), weighted]), both, windows, member)


def _train(model: keras.Model, inputs: Any, windows: Windows, member: Member) -> float:
    def part(rows: slice) -> tuple[Any, np.ndarray]:
        return keras.tree.map_structure(lambda x: x[rows], inputs), windows.truth[member][rows]

    model.compile("adam", "mse", steps_per_execution=ceil_div(windows.train, 32))
    rules = [
        callbacks.ReduceLROnPlateau(factor=0.5, patience=3, min_lr=1e-4),
        callbacks.EarlyStopping(patience=windows.epochs, restore_best_weights=True),
    ]
    history = model.fit(
        *part(slice(windows.train)),
        batch_size=32,
        epochs=windows.epochs,
        validation_data=part(slice(windows.train, None)),
        callbacks=rules,
        verbose=0,
    )
    return min(history.history["val_loss"])
