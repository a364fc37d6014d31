"""The bounds that a target is often on, such as no rain, a calm or rated power."""

import numpy as np
from jaxtyping import Bool, Float

from wx_jax.models.contract import Problem

ROUNDING = 1e-5  # In the panel's scale. A value this near a bound is on it.
FAR = 1e3  # Stands for a bound that there is not.

_OFTEN = 0.002  # Of the observations.


def limits(problem: Problem) -> Float[np.ndarray, "2 station target"]:
    """Returns each target's lowest and highest value in the panel's scale, or `FAR`."""
    layout = problem.inputs.layout
    if problem.limits is None:
        ends = np.array([-FAR, FAR], np.float32)[:, None, None]
        return np.broadcast_to(ends, (2, len(layout.stations), len(layout.targets)))
    return problem.limits.clip(-FAR, FAR)


def often_met(problem: Problem) -> Bool[np.ndarray, "2 target"]:
    """Marks the lower and the upper bounds that hold a share of the observations."""
    layout, panel, _ = problem.inputs
    low, high = limits(problem)
    met = []
    for target, column in enumerate(layout.target_columns):
        values, observed = panel.obs[..., column], panel.observed[..., column]
        sides = values <= low[:, target] + ROUNDING, values >= high[:, target] - ROUNDING
        counts = np.array([np.count_nonzero(on_bound & observed) for on_bound in sides])
        met.append(counts > _OFTEN * np.count_nonzero(observed))
    return np.stack(met, 1)
