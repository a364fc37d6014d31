"""Whether data and a fit of it have room in memory, and if not, how large a region would.

The estimates are low, so that nothing is refused which would have run.
"""

import math

from wx_jax.arithmetic import FLOAT32_BYTES
from wx_jax.data.base import regions
from wx_jax.data.base.buffers import MAX_VALUES
from wx_jax.errors import InputError
from wx_jax.runtime import environment

# How many times its own size an array takes at a fit's peak.
_READING_COPIES = 2
_NWP_COPIES = 2
_BASELINE_COPIES, _LEARNER_COPIES = 4, 8  # Of the observations on their step.
_LIBRARIES_BYTES = 0.5e9
_SAFE_SHARE = 0.3  # A region is to need this share of the memory by those low estimates.
_USUAL_REGION = 500


def most_values() -> int:
    """Returns how many values a dataset may have, to be read at once."""
    return int(min(MAX_VALUES, environment.memory() / (_READING_COPIES * FLOAT32_BYTES)))


def check_fit(stations: int, obs_values: int, nwp_values: int, learns: bool) -> None:
    """Raises InputError if a fit cannot have the memory that it needs.

    Args:
        stations: How many there are.
        obs_values: The size of their observations, on the task's step.
        nwp_values: That of their NWP.
        learns: Whether the model is trained, or is a baseline.
    """
    copies = _LEARNER_COPIES if learns else _BASELINE_COPIES
    of_data = FLOAT32_BYTES * (copies * obs_values + _NWP_COPIES * nwp_values)
    memory = environment.memory()
    if of_data + _LIBRARIES_BYTES > memory:
        raise InputError(
            f"A fit of {stations} stations needs over {(of_data + _LIBRARIES_BYTES) / 1e9:.1f} GB, "
            f"and there are {memory / 1e9:.1f}. {_advice(stations, of_data / stations)}"
        )


def advice_for(stations: int, values: int) -> str:
    """Returns what to do about a dataset of too many `values`, which is to be trained on."""
    return _advice(stations, _LEARNER_COPIES * FLOAT32_BYTES * values / stations)


def _advice(stations: int, bytes_per_station: float) -> str:
    room = _SAFE_SHARE * (
        min(environment.memory(), MAX_VALUES * _LEARNER_COPIES * FLOAT32_BYTES) - _LIBRARIES_BYTES
    )
    for size in range(min(stations // 2, _USUAL_REGION), 0, -1):
        is_round = size % 10 ** int(math.log10(size)) == 0
        if is_round and (size + regions.margin_size(size)) * bytes_per_station <= room:
            return f"Give train or backtest --stations_per_region={size}."
    return "Give a shorter period, or fewer variables."
