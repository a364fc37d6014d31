"""MHSTN's `predict`: all three modules, at every station and for every target, in one program."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from wx_jax.data.panel import Layout
from wx_jax.models.contract import Inputs, Issues, Prediction, Weights
from wx_jax.models.mhstn import stages
from wx_jax.models.mhstn.network import Config
from wx_jax.training import engine
from wx_jax.training.members import Tree
from wx_jax.training.placement import Placement

_SAMPLES_AT_ONCE = 1024


@dataclasses.dataclass(frozen=True)
class _Same:
    """Equal for the very same weights."""

    weights: Weights = dataclasses.field(compare=False)
    identity: int


def predict(config: Config, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    (layout, panel, _), seeds = inputs, len(weights.by_seed["temporal"]["output"]["bias"])
    placement = Placement.default().for_members(seeds)
    params, chosen = _on_devices(placement, _Same(weights, id(weights)))
    windows = panel.obs[layout.past(issues)], panel.nwp[layout.future(panel.nwp_row[issues])]
    program = placement.program(_apply, config, layout)
    return Prediction(np.asarray(program(params, (chosen, *windows)))[:seeds])


@functools.lru_cache(maxsize=2)
def _on_devices(placement: Placement, same: _Same) -> tuple[Tree, Tree]:
    """Moving the weights takes many times as long as one forecast."""
    return placement.split(same.weights.by_seed), placement.share(same.weights.common)


def _apply(
    config: Config, layout: Layout, params: Tree, given: tuple[dict[str, Any], Array, Array]
) -> Float[Array, "issue lead station target"]:
    chosen, past, nwp = given
    temporal = stages.Temporal(config, layout)

    def of_target(target: Int[Array, ""], params: Tree, issues: Array) -> Array:
        def run(stage: type[stages.Stage], name: str, *inputs: Array, axis: int | None = 0) -> Any:
            apply = jax.vmap(stage(config, layout).module().apply, (0, *[axis] * len(inputs)))
            return apply({"params": params[name]}, *inputs)

        fed = functools.partial(temporal.fed, chosen, target)
        local, hidden = run(
            stages.Temporal, "temporal", *jax.vmap(fed, 2)(past[issues], nwp[issues])
        )
        if config.output == "temporal":
            return local
        if "nearest" in chosen:
            regional = run(
                stages.Spatial, "spatial", jnp.moveaxis(hidden[chosen["nearest"]], 1, -1)
            )
        else:
            regional = run(stages.Spatial, "spatial", jnp.moveaxis(hidden, 0, -1), axis=None)
        if config.output == "spatial":
            return regional
        return run(stages.Ensemble, "ensemble", jnp.concatenate([local, regional], -1))

    def of_issues(issues: Array) -> Array:
        targets = jnp.arange(len(layout.targets))
        return jax.vmap(of_target, (0, 0, None))(targets, params, issues).transpose(2, 3, 1, 0)

    size = max(_SAMPLES_AT_ONCE // (len(layout.stations) * len(layout.targets)), 1)
    return engine.in_chunks(of_issues, jnp.arange(len(past)), size)
