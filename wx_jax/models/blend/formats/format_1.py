"""The `predict` of blend models that were stored in format 1. Nothing else uses this module.

Their networks read other features and give no quantiles, so their weights cannot be migrated.
It must keep giving the forecasts that they gave: do not improve it, and let it use no other code
of blend's.
"""

import itertools
from typing import Any

import numpy as np

from wx_jax.data.base.layout import Layout
from wx_jax.models.contract import Inputs, Issues, Prediction, Weights

_OFFSETS = np.arange(-6, 7)


def stores(weights: Weights) -> bool:
    """Returns whether a blend's weights are of format 1."""
    return "expectation" in weights.common


def predict(config: Any, weights: Weights, inputs: Inputs, issues: Issues) -> Prediction:
    by_issue = [_predict_one(config, weights, inputs, issue) for issue in issues.tolist()]
    return Prediction(*np.stack(by_issue, 2).swapaxes(3, 4).astype(np.float32))


def _predict_one(config: Any, weights: Weights, inputs: Inputs, issue: int) -> np.ndarray:
    """`[mean median or spread, seed, station, lead, target]`. Tables are `[station, step, ...]`."""
    layout, panel, (obs_scale, nwp_scale) = inputs
    targets, now = layout.target_columns, layout.history - 1
    window = np.arange(-now, layout.horizon + 1)
    nwp = np.empty((len(window), *nwp_scale.mean.shape), np.float32)
    if panel.runs:
        nwp[:] = panel.runs.at(np.asarray(issue), window)
    covered = layout.nwp_present(~np.isnan(nwp)).T
    nwp = nwp_scale.apply(nwp).swapaxes(0, 1)
    obs = panel.obs[issue + window].swapaxes(0, 1)
    observed = panel.observed[issue + window].swapaxes(0, 1) & (window <= 0)[:, None]
    daily = _harmonics(panel.time_of_day[issue + window], 3)
    yearly = _harmonics(panel.time_of_year[issue + window], 2) * weights.common["seasonal"]
    same = layout.same.T
    offset = (nwp_scale.center @ same - obs_scale.center * same.any(0)) / obs_scale.spread
    raw = nwp @ (same * nwp_scale.spread[..., None] / obs_scale.spread[:, None]) + offset[:, None]

    features = _mos_features(layout, nwp, covered, daily, yearly)
    expected = raw + features @ weights.common["expectation"][:, 0]
    anomaly, last = np.zeros_like(expected), 0.0
    for step in range(len(window)):
        known = observed[:, step] & covered[:, step, None]
        faded = last * np.exp(-2 / max(layout.history, 4))
        anomaly[:, step] = last = np.where(known, obs[:, step] - expected[:, step], faded)
    value = np.where(observed, obs, expected + anomaly)
    departure = np.where(covered[..., None], value - raw, 0) if layout.nwp_variables else value

    ridge = _ridge(layout, weights.common["ridge"], anomaly, value, expected, daily[now])
    units = weights.common["units"]
    read = _network_features(layout, units, value, departure, nwp, ridge, daily, yearly)
    base = raw[:, now + 1 :, targets]
    guide = np.where(layout.nwp_columns >= 0, base, expected[:, now + 1 :, targets])
    others = np.stack(np.broadcast_arrays(ridge, guide, value[:, now : now + 1, targets]), -1)
    by_seed = []
    for by_fold, shares in zip(weights.by_seed["network"], weights.by_seed["shares"], strict=True):
        outputs = [_network(config, layout, params, read, units["error"]) for params in by_fold]
        *centres, spread = np.mean(outputs, 0)
        blended = [
            (base + own) * share[..., 0] + (others * share[..., 1:]).sum(-1)
            for own, share in zip(centres, shares, strict=True)
        ]
        by_seed.append([*blended, spread])
    return np.stack(by_seed, 1)


def _harmonics(phase: np.ndarray, count: int) -> np.ndarray:
    angles = 2 * np.pi * phase[:, None] * np.arange(1, count + 1)
    return np.stack([np.cos(angles), np.sin(angles)], -1).reshape(len(phase), -1)


def _means(window: np.ndarray, count: int) -> np.ndarray:
    """`[sample, step, series]` as each series' means over spans that grow with their age."""
    length, edges = window.shape[1], [0]
    for left in range(min(count, length), 0, -1):
        nearest = edges[-1] + 1
        edges.append(max(round(nearest * ((length + 1) / nearest) ** (1 / left) - 1), nearest))
    means = [window[:, start:stop].mean(1) for start, stop in itertools.pairwise(edges)]
    return np.stack(means, -1).reshape(len(window), window.shape[2] * len(means))


def _joined(parts: list[Any], shape: tuple[int, ...]) -> np.ndarray:
    return np.concatenate([np.broadcast_to(p, (*shape, np.shape(p)[-1])) for p in parts], -1)


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    both = left[..., :, None] * right[..., None, :]
    return both.reshape(*both.shape[:-2], left.shape[-1] * right.shape[-1])


def _shapes(layout: Layout, nwp: np.ndarray, first: Any, last: Any) -> np.ndarray:
    """`[station, step, variable, 7]`: the NWP, and its curvature and tendency over three spans."""
    means = [np.isin(abs(_OFFSETS), span) / (2 * len(span)) for span in ([1], [2, 3], [4, 5, 6])]
    centre = _OFFSETS == 0
    filters = [centre, *(m - centre for m in means), *(m * np.sign(_OFFSETS) for m in means)]
    around = np.arange(nwp.shape[1])[:, None] + _OFFSETS * max(3600 // layout.step, 1)
    stations = np.arange(len(nwp))[:, None, None]
    return nwp[stations, around.clip(first, last)].mT @ np.array(filters).T


def _mos_features(
    layout: Layout, nwp: np.ndarray, covered: np.ndarray, daily: np.ndarray, yearly: np.ndarray
) -> np.ndarray:
    nwp, steps = nwp.clip(-6, 6), np.arange(nwp.shape[1])
    joined = covered[:, 1:] & covered[:, :-1]
    first = np.maximum.accumulate(steps * ~np.pad(joined, ((0, 0), (1, 0))), 1)
    ends = np.where(np.pad(joined, ((0, 0), (0, 1))), len(steps), steps)
    last = np.minimum.accumulate(ends[:, ::-1], 1)[:, ::-1]
    in_time = _shapes(layout, nwp, first[..., None], last[..., None]).mT
    guides = layout.nwp_columns[layout.nwp_columns >= 0][:4]
    left, right = (guides[at] for at in np.triu_indices(len(guides), 1))
    parts = [
        np.ones(1),
        daily,
        yearly,
        _products(daily[:, :4], yearly[:, :2]),
        in_time.reshape(*covered.shape, 7 * nwp.shape[2]),
        _products(daily[:, :2], nwp),
        np.abs(nwp) - 0.8,
        (nwp[..., left] * nwp[..., right]).clip(-6, 6),
    ]
    return _joined(parts, covered.shape)


def _ridge(
    layout: Layout,
    ridge: dict[str, np.ndarray],
    anomaly: np.ndarray,
    value: np.ndarray,
    expected: np.ndarray,
    daily: np.ndarray,
) -> np.ndarray:
    targets, now, width = layout.target_columns, layout.history - 1, len(layout.variables)
    past, future = anomaly[:, now::-1], expected[:, now + 1 :, targets]
    others = past[ridge["series"] // width, :24, ridge["series"] % width].mT.clip(-4, 4)
    parts = [
        np.ones(1),
        past[:, 0, targets],
        _means(past[..., targets], min(48, 144 // len(targets))),
        _means(past.clip(-4, 4), 6),
        _means(past.mean(0, keepdims=True), 6),
        _means(others, 6),
        _means(value[:, now::-1, targets], 4),
        _means(future, 4),
        _products(daily[:4], past[:, 0, targets]),
    ]
    return future + np.einsum("sf,stfl->slt", _joined(parts, (len(past),)), ridge["weights"])


def _network_features(
    layout: Layout,
    units: dict[str, np.ndarray],
    value: np.ndarray,
    departure: np.ndarray,
    nwp: np.ndarray,
    ridge: np.ndarray,
    daily: np.ndarray,
    yearly: np.ndarray,
) -> dict[str, np.ndarray]:
    targets, now, day = layout.target_columns, layout.history - 1, layout.day
    leads, count = np.arange(layout.horizon), len(value)
    values, recent = value[:, now::-1], departure[:, now::-1]
    regional_mean, own = recent.mean(0, keepdims=True), recent[..., targets]
    newest, yesterday = own[:, :1], own[:, np.minimum(day - 1 - leads % day, now)]
    memory = units["memory"]
    start = newest * memory[0] + yesterday * memory[1] + own.mean(1, keepdims=True) * memory[2]
    changes = np.abs(np.diff(values[..., targets], axis=1, append=values[:, -1:, targets]))
    changes = _means(changes, 3)
    history = [
        values[:, 0],
        2 * _means(values - values[:, :1], max(min(48, 192 // values.shape[2]), 4)),
        1.5 * _means(recent, 6),
        1.5 * _means(regional_mean, 4),
        3 * changes,
        daily[now],
        2 * yearly[now],
    ]
    nearness = np.exp(-leads[:, None] / (np.array([0.1, 0.4]) * layout.horizon))
    ahead = [
        2 * start,
        yesterday,
        2 * newest * nearness[:, 1:],
        2 * regional_mean[:, :1, targets] * nearness[:, 1:],
        1.5 * daily[now + 1 :, :4],
        yearly[now + 1 :, :2],
        2 * nearness,
        2 * leads[:, None] / layout.horizon - 1,
    ]
    if layout.history >= 2 * day:
        ahead += [own[:, 2 * day - 1 - leads % day], 2 * (yesterday - own[:, day : day + 1])]
    if layout.nwp_variables:
        shapes = _shapes(layout, nwp, 0, nwp.shape[1] - 1)[:, now + 1 :][..., [0, 2, 3, 5]]
        ahead.append((shapes * [1, 2, 2, 2]).reshape(count, len(leads), -1))
    else:
        correction = (ridge - start) / units["error"] * 0.5
        history.append(1.5 * _means(correction, 5))
        ahead.append(2 * correction)
    anchors = own[np.linspace(0, count - 1, min(count, 24)).astype(int)].clip(-4, 4)
    latest, lately, earlier = (anchors[:, min(back, now)].ravel() for back in (0, 3, day))
    usual = np.repeat(units["error"][0], changes.shape[1] // len(targets))
    return {
        "history": _joined(history, (count,)).clip(-6, 6),
        "ahead": _joined(ahead, (count, len(leads))).clip(-6, 6),
        "start": start,
        "unrest": np.log(changes / usual + 0.2),
        "region": np.concatenate([latest, 2 * (latest - lately), latest - earlier]),
    }


def _network(
    config: Any,
    layout: Layout,
    params: np.ndarray,
    read: dict[str, np.ndarray],
    unit: np.ndarray,
) -> tuple[np.ndarray, ...]:
    """`params` holds the layers by name, each with its bias before its kernel."""
    count, targets, size = len(layout.stations), len(layout.targets), config.context_size
    sizes = {
        "region": (len(read["region"]), config.region_size),
        "history": (read["history"].shape[-1] + 8 + config.region_size, size),
        "context": (size, size),
        "shift": (size + 8, config.hidden[0]),
        "ahead": (read["ahead"].shape[-1], config.hidden[0]),
        **{f"hidden{n}": config.hidden[n : n + 2] for n in range(len(config.hidden) - 1)},
        "output": (config.hidden[-1], 3 * targets),
        "unrest": (read["unrest"].shape[-1], targets),
        "direct": (size, layout.horizon * targets),
        "station": (count - 1, 8),
    }
    layers = {}
    for name, (inputs, outputs) in sorted(sizes.items()):
        own, params = np.split(params, [(inputs + 1) * outputs])
        layers[name] = own.reshape(-1, outputs)

    def dense(name: str, inputs: np.ndarray) -> np.ndarray:
        return inputs @ layers[name][1:] + layers[name][0]

    site = layers["station"]
    context = _joined([read["history"], site, dense("region", read["region"])], (count,))
    context = dense("context", dense("history", context).clip(0)).clip(0)
    shift = dense("shift", np.concatenate([0.2 * context, 3 * site], 1))
    hidden = (dense("ahead", read["ahead"]) + shift[:, None]).clip(0)
    for number in range(len(config.hidden) - 1):
        hidden = dense(f"hidden{number}", hidden).clip(0)
    mean, median, spread = np.split(dense("output", hidden), 3, -1)
    spread = spread + dense("unrest", read["unrest"])[:, None]
    start = read["start"] + unit * dense("direct", context).reshape(count, -1, targets)
    return start + unit * mean, start + unit * median, 0.75 * unit * np.exp(3 * np.tanh(spread / 3))
