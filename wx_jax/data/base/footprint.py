"""Whether data and a fit of it have room in memory, and if not, how large a region would.

A fit is refused by a low estimate, so that none is refused which would have run. Fits of `blend`
have taken 1.4 to 2.3 times that much, so a warning and the advice go by a higher one.
"""

import math
from typing import NamedTuple

from wx_jax.arithmetic import FLOAT32_BYTES
from wx_jax.data.base import regions
from wx_jax.data.base.buffers import MAX_VALUES
from wx_jax.errors import InputError, warn
from wx_jax.runtime import environment

_READING_COPIES = 2
_NWP_COPIES = 2  # How many times its own size the NWP takes at a fit's peak, at least.
_LIBRARIES_BYTES = 0.5e9
_LIKELY, _SAFE = 2, 3  # Times the data's low estimate.
_USUAL_REGION = 500


class _Needs(NamedTuple):
    """Those of a kind of model."""

    obs_copies: int  # As `_NWP_COPIES`, of the observations on their step.
    fixed_bytes: float  # What the libraries and the compiled programs are likely to take.


_BASELINE, _LEARNER = _Needs(4, _LIBRARIES_BYTES), _Needs(8, 1.3e9)


def most_values() -> int:
    """Returns how many values a dataset may have, to be read at once."""
    return int(min(MAX_VALUES, environment.memory() / (_READING_COPIES * FLOAT32_BYTES)))


def check_fit(stations: int, obs_values: int, nwp_values: int, learns: bool) -> None:
    """Raises InputError if a fit cannot have the memory that it needs, and warns if it may not.

    Args:
        stations: How many there are.
        obs_values: The size of their observations, on the task's step.
        nwp_values: That of their NWP.
        learns: Whether the model is trained, or is a baseline.
    """
    needs = _LEARNER if learns else _BASELINE
    of_data = FLOAT32_BYTES * (needs.obs_copies * obs_values + _NWP_COPIES * nwp_values)
    least, likely = _LIBRARIES_BYTES + of_data, needs.fixed_bytes + _LIKELY * of_data
    memory = environment.memory()
    if likely <= memory:
        return
    ending = f"GB, and there are {memory / 1e9:.1f}. {_advice(stations, of_data, needs)}"
    if least > memory:
        raise InputError(f"A fit of {stations} stations needs over {least / 1e9:.1f} {ending}")
    warn(f"A fit of {stations} stations may need {likely / 1e9:.1f} {ending}")


def advice_for(stations: int, values: int) -> str:
    """Returns what to do about a dataset of too many `values`, which is to be trained on."""
    return _advice(stations, _LEARNER.obs_copies * FLOAT32_BYTES * values, _LEARNER)


def _advice(stations: int, of_data: float, needs: _Needs) -> str:
    at_the_limit = MAX_VALUES * needs.obs_copies * FLOAT32_BYTES
    room = min(environment.memory() - needs.fixed_bytes, at_the_limit) / _SAFE
    for size in range(min(stations // 2, _USUAL_REGION), 0, -1):
        is_round = size % 10 ** int(math.log10(size)) == 0
        if is_round and (size + regions.margin_size(size)) * of_data / stations <= room:
            return f"Give train or backtest --stations_per_region={size}."
    return "Give a shorter period or fewer variables, or use more memory."
