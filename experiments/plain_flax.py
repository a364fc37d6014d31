"""Times the networks as a user's own loop has them: starting ten seeds, and one gradient.

python -m experiments.plain_flax --out=experiments/results/plain_flax.csv
"""

import pathlib
import statistics
import time
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import pandas as pd
from absl import app, flags

from experiments import results_file
from wx_jax import networks

_OUT = flags.DEFINE_string("out", None, "A CSV file to write.")
_SEEDS, _REPEATS = 10, 9
_SHAPE = 32, 24, 9, 4  # Batch, time and lead, station, variable.


def _seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - began


def _timed(module: nn.Module, *inputs: jax.Array) -> dict[str, Any]:
    keys = jax.random.split(jax.random.key(0), _SEEDS)
    init = jax.jit(jax.vmap(lambda key: module.init(key, *inputs)))
    row = {"network": type(module).__name__, "init_seconds": _seconds(lambda: init(keys))}
    variables = jax.tree.map(lambda leaf: leaf[0], init(keys))

    def gradient_ms(network: nn.Module) -> float:
        def total(variables: Any, inputs: tuple[jax.Array, ...]) -> Any:
            return sum(
                (part**2).sum() for part in jax.tree.leaves(network.apply(variables, *inputs))
            )

        gradient = jax.jit(jax.grad(total))
        _, *turns = (_seconds(lambda: gradient(variables, inputs)) for _ in range(_REPEATS + 1))
        return 1000 * statistics.median(turns)

    row["gradient_ms"] = gradient_ms(module)
    if hasattr(module, "shortcuts"):
        row["with_shortcuts_ms"] = gradient_ms(module.clone(shortcuts=True))
    return row


def main(_: list[str]) -> None:
    history = nwp = jax.random.uniform(jax.random.key(0), _SHAPE, jnp.float32)
    rows = [
        _timed(networks.MHSTN(), history, nwp),
        _timed(networks.HiSTGNN(), history),
        _timed(networks.DPI(), history, nwp),
        _timed(networks.DLSTF(), history[..., 0]),
    ]
    table = pd.DataFrame(rows).round(1)
    print(table.to_string(index=False))
    if _OUT.value:
        results_file.update(table, pathlib.Path(_OUT.value), "network")


if __name__ == "__main__":
    app.run(main)
