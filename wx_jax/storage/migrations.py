"""Gives a model of an older format what later ones store, so that it forecasts as it did."""

import dataclasses

import numpy as np

from wx_jax.adaptation.window import Adaptation
from wx_jax.data.base.rules import NwpSource
from wx_jax.distributions.limits import Basis
from wx_jax.durations import DAY
from wx_jax.storage.fitted import Fitted


def to_format_4(fitted: Fitted) -> Fitted:
    """Returns a model of format 1, 2 or 3 as one of format 4."""
    layout = dataclasses.replace(fitted.layout, sources=_sources(fitted), before_format_4=True)
    # With no summary of the inputs, as before format 3, no observation moves a limit.
    span = np.full(fitted.untrained.shape, np.inf, np.float32)
    if fitted.inputs:
        span = np.ptp(fitted.inputs.extremes[..., layout.target_columns], axis=0)

    def migrated(model: Fitted) -> Fitted:
        basis = Basis.without_capacity(span, is_clipped=np.isfinite(model.calibration.limits[1]))
        return dataclasses.replace(model, layout=layout, limit_basis=basis)

    part = fitted.at_new_stations and migrated(fitted.at_new_stations)
    return dataclasses.replace(migrated(fitted), at_new_stations=part)


def to_format_5(fitted: Fitted) -> Fitted:
    """Returns a model of format 4 as one of format 5, in which `blend`'s weights have names."""
    if fitted.inputs:  # Its span ends at training's last issue, within a day of the last window.
        layout = fitted.layout
        end = int(fitted.inputs.span[1]) + layout.horizon * layout.step + DAY
        fitted = dataclasses.replace(fitted, adaptation=Adaptation(trained_until=end))
    if fitted.name != "blend":
        return fitted
    from wx_jax.models.blend.formats import format_1, format_4

    if format_1.stores(fitted.weights):
        return fitted
    named = format_4.with_names(fitted.config, fitted.layout, fitted.weights)
    return dataclasses.replace(fitted, weights=named)


def _sources(fitted: Fitted) -> tuple[NwpSource, ...]:
    """Only `blend` reads runs otherwise than an NWP without run times."""
    from wx_jax.models.blend.formats import format_1, format_4

    layout = fitted.layout
    if fitted.name != "blend" or format_1.stores(fitted.weights) or not layout.sources:
        return layout.sources
    had_them = format_4.had_run_times(fitted.config, layout, fitted.weights)
    return tuple(dataclasses.replace(source, has_run_times=had_them) for source in layout.sources)
