"""Cross-fitted ridge regression at each station, with the penalty chosen on the held-out folds.

The solver works on NumPy's arrays, for the small fits, and on JAX's.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from wx_jax.arithmetic import ceil_div
from wx_jax.data.base.runs import namespace
from wx_jax.models.regression.folds import FoldIndices
from wx_jax.training.placement import Placement

_Either = np.ndarray | Array

# Relative to each feature's own sum of squares, so they mean the same in any unit.
PENALTIES = np.geomspace(2e-3, 20, 8, dtype=np.float32)
_SMALLEST_FEATURE, _TINY = 1e-4, 1e-9  # So that one that hardly varies is not blown up.
_CHUNK = 1024
_MIN_STATIONS, _MAX_STATIONS = 8, 20
_MAX_OUTPUTS = 1440  # Of a group's stations together, each with a path of weights.

# From some rows to their inputs X, their outputs Y and the weight of each.
RowReader = Callable[[Int[np.ndarray, " chunk"]], tuple[np.ndarray, np.ndarray, np.ndarray]]


def moments(
    read: RowReader, fold_indices: FoldIndices
) -> tuple[Float[np.ndarray, "fold feature feature"], Float[np.ndarray, "fold feature output"]]:
    """Returns X'X and X'Y of each fold."""
    grams, crosses = [], []
    for rows, size in zip(*fold_indices, strict=True):
        gram = cross = np.float32(0)
        for chunk in np.array_split(rows[:size], max(ceil_div(size, _CHUNK), 1)):
            x, y, weight = read(chunk)
            root = np.sqrt(weight, dtype=np.float32)[:, None]
            x = x * root  # A matrix times its own transpose takes half of the work.
            gram, cross = gram + x.T @ x, cross + x.T @ (y * root)
        grams.append(gram)
        crosses.append(cross)
    return np.array(grams), np.array(crosses)


def path(
    gram: Float[_Either, "fold feature feature"],
    cross: Float[_Either, "fold feature output"],
    prior: Float[_Either, " feature"],
) -> tuple[Float[_Either, "penalty fit feature output"], Float[_Either, "penalty output"]]:
    """Cross-fits at all `PENALTIES`.

    Args:
        gram: Each fold's X'X.
        cross: Each fold's X'Y.
        prior: How large each feature's effect is expected to be, beside the others'.

    Returns:
        The weights without each fold and then with all, and the `held_out_loss`.
    """
    xp = namespace(gram)
    all_gram, all_cross = gram.sum(0), cross.sum(0)
    weights = solve(
        xp.concatenate([all_gram - gram, all_gram[None]]),
        xp.concatenate([all_cross - cross, all_cross[None]]),
        all_gram.diagonal(),
        prior,
    )
    return weights, held_out_loss(weights[:, :-1], gram, cross)


def solve(
    gram: Float[_Either, "fit feature feature"],
    cross: Float[_Either, "fit feature output"],
    size: Float[_Either, " feature"],
    prior: Float[_Either, " feature"],
) -> Float[_Either, "penalty fit feature output"]:
    """Returns the weights at all `PENALTIES`.

    Args:
        gram: Each fit's X'X.
        cross: Each fit's X'Y.
        size: Each feature's sum of squares over all rows.
        prior: As in `path`.
    """
    xp = namespace(gram)
    scale = (prior / xp.sqrt(size + _SMALLEST_FEATURE * size.max() + _TINY))[:, None]
    return _solve_scaled(gram * scale.T * scale, cross * scale) * scale


def _solve_scaled(
    gram: Float[_Either, "fit feature feature"], cross: Float[_Either, "fit feature output"]
) -> Float[_Either, "penalty fit feature output"]:
    identity = namespace(gram).eye(gram.shape[-1], dtype=np.float32)
    if isinstance(gram, np.ndarray):
        return np.linalg.solve(gram + PENALTIES[:, None, None, None] * identity, cross)

    # One at a time: on a CPU, batches on several devices wait forever for each other's threads.
    def solve_fit(fit: tuple[Array, Array]) -> Array:
        fit_gram, fit_cross = fit

        def at(penalty: Array) -> Array:
            factor = jax.scipy.linalg.cho_factor(fit_gram + penalty * identity, lower=True)
            return jax.scipy.linalg.cho_solve(factor, fit_cross)

        return jax.lax.map(at, PENALTIES)

    return jax.lax.map(solve_fit, (gram, cross)).swapaxes(0, 1)


def held_out_loss(
    weights: Float[_Either, "penalty fold feature output"],
    gram: Float[_Either, "fold feature feature"],
    cross: Float[_Either, "fold feature output"],
) -> Float[_Either, "penalty output"]:
    """Returns the squared error of `weights` on the rows of `gram` and `cross`, less Y'Y."""
    fitted = namespace(gram).einsum("kij,pkjo->pkio", gram, weights, optimize=True)
    return (weights * (fitted - 2 * cross)).sum((1, 2))


def station_groups(count: int, outputs: int = 1) -> list[Int[np.ndarray, " _"]]:
    """Returns the stations in groups of nearly one size, which bounds the memory.

    A group shares its choice of penalty, since one station's losses are too noisy to choose by.
    """
    return np.array_split(
        np.arange(count),
        ceil_div(count, int(np.clip(_MAX_OUTPUTS // outputs, _MIN_STATIONS, _MAX_STATIONS))),
    )


def fit_group(
    grams: Float[np.ndarray, "station fold feature feature"],
    crosses: Float[np.ndarray, "station target fold feature output"],
    priors: Float[np.ndarray, "target feature"],
) -> Float[np.ndarray, "station target fit feature output"]:
    """Returns the weights of one of the `station_groups`, at each output's best penalty.

    It runs on the devices, whose single precision takes half of NumPy's time.
    """
    weights, losses = Placement.default().map(_paths, None, (grams, crosses), priors)
    best = np.nan_to_num(losses.sum(0), nan=np.inf).argmin(1)[None, :, None, None, None]
    return np.take_along_axis(weights, best, 2)[:, :, 0]


def _paths(_: None, station: tuple[Array, Array], priors: Array) -> tuple[Array, Array]:
    gram, crosses = station
    with jax.default_matmul_precision("highest"):
        return jax.lax.map(lambda target: path(gram, *target), (crosses, priors))
