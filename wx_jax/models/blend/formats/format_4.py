"""A blend of format 2, 3 or 4.

Its networks' weights are one vector, and the same networks forecast without observations too.
"""

import itertools
import math
from typing import Any

import numpy as np

from wx_jax.data.base.layout import Layout
from wx_jax.models.blend import named_weights, stack
from wx_jax.models.blend.config import Config
from wx_jax.models.blend.tables import Groundwork
from wx_jax.models.contract import Prediction, Weights
from wx_jax.models.regression import mos, nwp_terms

# The sizes of those formats, which never change.
_EMBEDDING, _PROJECTION, _OUTPUTS_PER_TARGET, _ANCHORS = 8, 4, 11, 24


def had_run_times(config: Config, layout: Layout, weights: Weights) -> bool:
    """Returns whether the networks read each run's age. Formats 2 and 3 did not store that."""
    shapes = _sizes(config, layout, weights, with_runs=False).shapes.values()
    return weights.by_seed["network"].shape[-1] != sum(map(math.prod, shapes))


def with_names(config: Config, layout: Layout, weights: Weights) -> Weights:
    """Returns the weights with the networks' as a named tree."""
    with_runs = any(source.has_run_times for source in layout.sources)
    tree = named_weights.as_tree(
        weights.by_seed["network"], _sizes(config, layout, weights, with_runs)
    )
    return weights._replace(by_seed=weights.by_seed | {"network": tree})


def blended(by_seed: dict[str, Any], parts: stack.Parts, groundwork: Groundwork) -> Prediction:
    """Returns the forecast. A silent station has weights of its own, except in format 2."""
    prediction, tables = stack.blended(parts, by_seed["shares"]), groundwork.tables
    assert tables.observed
    age = tables.observed.anomalies.age[:, tables.pool.rows[0]]
    is_silent = age.swapaxes(0, 1)[:, None] == mos.NEVER
    if not is_silent.any() or "silent_shares" not in by_seed:
        return prediction
    others = stack.without_obs(groundwork.expected, nwp=parts.others[..., 1])
    silent = stack.blended(parts._replace(others=others), by_seed["silent_shares"])
    return prediction._replace(
        mean=np.where(is_silent, silent.mean, prediction.mean),
        quantiles=np.where(is_silent[..., None], silent.quantiles, prediction.quantiles),  # type: ignore[arg-type]
    )


def _sizes(
    config: Config, layout: Layout, weights: Weights, with_runs: bool
) -> named_weights.Sizes:
    stations, targets, width = len(layout.stations), len(layout.targets), config.hidden[0]
    history, ahead = (
        _history_inputs(layout),
        _lead_inputs(layout, bool(weights.common["weekly"]), with_runs),
    )
    neighbours = weights.common["nearest"].shape[1]
    hidden_layers = itertools.pairwise(config.hidden)
    dense_layers = {
        "region": (3 * min(stations, _ANCHORS) * targets, config.region_size),
        "history": (sum(history.values()) + _EMBEDDING + config.region_size, config.context_size),
        "context": (config.context_size, config.context_size),
        "shift": (config.context_size, width),
        "site": (_EMBEDDING, width),
        "ahead": (sum(ahead.values()) + _PROJECTION * bool(neighbours), width),
        **{f"hidden{number}": shape for number, shape in enumerate(hidden_layers)},
        "output": (config.hidden[-1], _OUTPUTS_PER_TARGET * targets),
        "volatility": (targets * (min(3, layout.history) + 1), targets),
        "direct": (config.context_size, layout.horizon * targets),
    }
    shapes: dict[tuple[str, ...], tuple[int, ...]] = {
        ("station", "embedding"): (stations, _EMBEDDING)
    }
    for layer, shape in dense_layers.items():
        shapes[layer, "kernel"], shapes[layer, "bias"] = shape, shape[1:]
    if neighbours:
        elsewhere = neighbours * len(nwp_terms.of(layout).keys)
        shapes["elsewhere", "embedding"] = stations, elsewhere * _PROJECTION
    return named_weights.Sizes(shapes, {"history": history, "ahead": ahead})


def _history_inputs(layout: Layout) -> dict[str, int]:
    variables, targets, steps = len(layout.variables), len(layout.targets), layout.history
    widths = {
        "newest_values": variables,
        "earlier_values": variables * min(max(min(48, 192 // variables), 4), steps),
        "departures": variables * min(6, steps),
        "regional_departures": variables * min(4, steps),
        "changes": targets * min(3, steps),
        "issue_time_of_day": 6,
        "issue_time_of_year": 4,
    }
    if not layout.nwp_variables:
        return widths | {"ridge_over_the_horizon": targets * min(5, layout.horizon)}
    return widths | {"unguided_anomalies": int((layout.nwp_columns < 0).sum()) * min(4, steps)}


def _lead_inputs(layout: Layout, weekly: bool, with_runs: bool) -> dict[str, int]:
    targets, has_two_days = len(layout.targets), layout.history >= 2 * layout.day
    widths = {
        "remembered_departure": targets,
        "departure_yesterday": targets,
        "newest_departure": targets,
        "newest_regional_departure": targets,
        "time_of_day": 4,
        "time_of_year": 2,
        "time_of_week": 12 * weekly,
        "nearness": 2,
        "lead": 1,
        "staleness": 3,
        "departure_two_days_ago": targets * has_two_days,
        "change_yesterday": targets * has_two_days,
    }
    if not layout.nwp_variables:
        return widths | {"ridge": targets}
    nwp = nwp_terms.of(layout)
    filters = 4 if len(nwp_terms.offsets(layout)) > 3 else 3
    return widths | {
        "nwp_in_time": filters * (len(nwp.means) + len(nwp.derived)),
        "nwp_at_valid_time": len(nwp.details) + 2 * len(nwp.winds) + max(len(nwp.speeds) - 1, 0),
        "change_of_run": len(nwp.keys) * with_runs,
        "age_of_run": len(layout.sources) * with_runs,
        "newest_unguided_anomaly": int((layout.nwp_columns < 0).sum()),
    }
