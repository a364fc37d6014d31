"""What a blend of format 2 or 3 did not store: whether it was trained on an NWP with run times.

Its networks then have more inputs, which shows in the number of their weights.
"""

import itertools

from wx_jax.data.base.layout import Layout
from wx_jax.models.blend.config import Config
from wx_jax.models.contract import Weights
from wx_jax.models.regression import nwp_terms

# The sizes of those formats, which never change.
_EMBEDDING, _PROJECTION, _OUTPUTS_PER_TARGET, _ANCHORS = 8, 4, 11, 24


def had_run_times(config: Config, layout: Layout, weights: Weights) -> bool:
    """Returns whether the networks read each run's age, and the run before it."""
    extra = weights.by_seed["network"].shape[-1] - _size_without_runs(config, layout, weights)
    of_runs = config.hidden[0] * (len(nwp_terms.of(layout).keys) + len(layout.sources))
    if extra not in (0, of_runs):
        raise ValueError("the networks' weights do not fit their inputs")
    return bool(extra)


def _size_without_runs(config: Config, layout: Layout, weights: Weights) -> int:
    stations, targets, width = len(layout.stations), len(layout.targets), config.hidden[0]
    elsewhere = weights.common["nearest"].shape[1] * len(nwp_terms.of(layout).keys)
    ahead = _lead_inputs(layout, bool(weights.common["weekly"])) + _PROJECTION * bool(elsewhere)
    dense_layers = [
        (3 * min(stations, _ANCHORS) * targets, config.region_size),
        (_history_inputs(layout) + _EMBEDDING + config.region_size, config.context_size),
        (config.context_size, config.context_size),
        (config.context_size, width),
        (_EMBEDDING, width),
        *itertools.pairwise((ahead, *config.hidden, _OUTPUTS_PER_TARGET * targets)),
        (targets * (min(3, layout.history) + 1), targets),
        (config.context_size, layout.horizon * targets),
    ]
    embeddings = stations * (_EMBEDDING + elsewhere * _PROJECTION)
    return embeddings + sum((inputs + 1) * outputs for inputs, outputs in dense_layers)


def _history_inputs(layout: Layout) -> int:
    variables, lacking = len(layout.variables), int((layout.nwp_columns < 0).sum())
    series_and_spans = [
        (variables, 1),
        (variables, max(min(48, 192 // variables), 4)),
        (variables, 6),
        (variables, 4),
        (len(layout.targets), 3),
        (lacking, 4),
    ]
    cycles = 10
    return cycles + sum(series * min(spans, layout.history) for series, spans in series_and_spans)


def _lead_inputs(layout: Layout, weekly: bool) -> int:
    nwp = nwp_terms.of(layout)
    per_target = 6 if layout.history >= 2 * layout.day else 4
    of_observations = per_target * len(layout.targets) + int((layout.nwp_columns < 0).sum())
    of_the_clock = 24 if weekly else 12
    filters = 4 if len(nwp_terms.offsets(layout)) > 3 else 3
    in_time = filters * (len(nwp.means) + len(nwp.derived))
    at_valid_time = len(nwp.details) + 2 * len(nwp.winds) + max(len(nwp.speeds) - 1, 0)
    return of_observations + of_the_clock + in_time + at_valid_time
