"""Stage 2, check: impossible values, spikes and stuck sensors become gaps."""

from collections.abc import Iterable

import numpy as np
import xarray as xr

from wx_jax.data.base.layout import Layout
from wx_jax.data.base.rules import Rule
from wx_jax.data.quality import suspects
from wx_jax.data.stages.feeds import Feeds
from wx_jax.errors import counted, warn
from wx_jax.meteo.kinds import KINDS


def check(feeds: Feeds, layout: Layout) -> Feeds:
    """Masks what a live forecast could know to be faulty, with a warning.

    Args:
        feeds: In standard units.
        layout: Has the rules of their variables.
    """
    obs = masked(feeds.obs, layout.rules, "observations", "past")
    sources = {
        source.name: masked(feeds.sources[source.name], source.rules, "NWP", "range")
        for source in layout.nwp_sources
        if source.name in feeds.sources
    }
    return feeds._replace(obs=obs, sources=sources)


def masked(
    data: xr.Dataset, rules: Iterable[Rule], what: str, evidence: suspects.Evidence
) -> xr.Dataset:
    """Masks one dataset's faults, with a warning.

    Args:
        data: Observations or one source of NWP, in standard units.
        rules: Those of its variables.
        what: Its name in messages.
        evidence: What a value of a standard variable is judged by.
    """
    return _without_impossible(suspects.control(data, what, evidence), rules)


def in_hindsight(obs: xr.Dataset, rules: Iterable[Rule]) -> xr.Dataset:
    """Returns standardised `obs` without the faults that later reports show too, for scoring."""
    screened, _ = suspects.screen(obs, "hindsight")
    return _without_impossible(screened, rules)


def _without_impossible(data: xr.Dataset, rules: Iterable[Rule]) -> xr.Dataset:
    """Masks the values that no variable of their kind can have."""
    data = data.copy()
    for rule in rules:
        kind = KINDS[rule.kind]
        if rule.name not in data or not kind.unit:
            continue
        low, high = kind.possible
        values = data[rule.name].values
        impossible = (values < low) | (values > high)
        if not impossible.any():
            continue
        masked = counted(np.count_nonzero(impossible), "value")
        warn(
            f"Masked {masked} of {rule.name} that no {rule.kind} can have, such as "
            f"{values[impossible][0]:.4g}. --noquality_control keeps such values."
        )
        data[rule.name] = data[rule.name].copy(
            data=np.where(impossible, np.float32(np.nan), values)
        )
    return data
