"""Trains DPI in a plain optax loop, with all seeds in one `vmap`, and writes their curves.

python launch/own_loop.py --dataset=airport --seeds=10 --out=own_loop.csv
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
import pandas as pd
from absl import flags

import wx_jax as wx
from wx_jax import networks

FLAGS = flags.FLAGS
script = wx.Script()
flags.DEFINE_integer("epochs", 10, "How often to validate.", lower_bound=1)
flags.DEFINE_integer("epoch_steps", 50, "The steps between validations.", lower_bound=1)
flags.DEFINE_integer("batch_size", 8, "Issue times in a step, each at all stations.", lower_bound=1)
flags.DEFINE_float("learning_rate", 3e-3, "Adam's.")
flags.DEFINE_string("out", None, "The CSV file to write.", required=True)

VALIDATED_ISSUES = 64


def train(key: jax.Array, batches: wx.Batches) -> jax.Array:
    """Returns one seed's validation loss after each epoch."""
    validated = jax.random.choice(jax.random.key(0), batches.validation, (VALIDATED_ISSUES,))
    held_out = batches.at(validated)
    model = networks.DPI(targets=len(batches.targets))
    optimizer = optax.adam(FLAGS.learning_rate)

    def loss(variables: Any, batch: Any) -> jax.Array:
        outputs: Any = model.apply(variables, batch.history, batch.nwp)
        mean, variance = outputs
        return networks.dpi_loss(mean, variance, batch.truth, batch.truth_mask)

    def step(state: Any, rows: jax.Array) -> tuple[Any, None]:
        variables, moments = state
        updates, moments = optimizer.update(jax.grad(loss)(variables, batches.at(rows)), moments)
        return (optax.apply_updates(variables, updates), moments), None

    def epoch(state: Any, rows: jax.Array) -> tuple[Any, jax.Array]:
        state, _ = jax.lax.scan(step, state, rows)
        return state, loss(state[0], held_out)

    init_key, rows_key = jax.random.split(key)
    variables = model.init(init_key, held_out.history, held_out.nwp)
    shape = FLAGS.epochs, FLAGS.epoch_steps, FLAGS.batch_size
    rows = jax.random.choice(rows_key, batches.train, shape)
    return jax.lax.scan(epoch, (variables, optimizer.init(variables)), rows)[1]


def main() -> None:
    batches = wx.batches(*script.data())
    seeds = list(script.options()["seeds"])
    keys = jax.vmap(jax.random.key)(jnp.array(seeds))
    losses = jax.jit(jax.vmap(train, (0, None)))(keys, batches)

    cells = pd.MultiIndex.from_product([seeds, range(1, FLAGS.epochs + 1)], names=["seed", "epoch"])
    pd.DataFrame({"validation_loss": losses.ravel()}, cells).to_csv(FLAGS.out)
    last = losses[:, -1]
    print(f"Wrote {FLAGS.out}. The last validation loss is {last.mean():.3f} ± {last.std():.3f}.")


if __name__ == "__main__":
    script.run(main)
