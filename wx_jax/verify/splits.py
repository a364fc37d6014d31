"""Training, validation and test blocks, in time order."""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from wx_jax import durations
from wx_jax.data.panel.aligned import Aligned
from wx_jax.durations import DAY
from wx_jax.errors import InputError, warn

Rows = Int[np.ndarray, " issue"]

_VALIDATION_SHARE = 0.15


class Span(NamedTuple):
    """From `start` up to but not including `end`, in seconds since 1970."""

    start: int
    end: int

    def __str__(self) -> str:
        return f"{durations.format_time(self.start)}/{durations.format_time(self.end)}"


class Fold(NamedTuple):
    """Whole windows lie in `train`, all targets in `validation`, and the first target in `test`.

    With no `validation`, the end of `train` is held out for it. With `issues`, only those issue
    times of `test` are scored.
    """

    train: Span
    test: Span
    validation: Span | None = None
    issues: tuple[int, ...] = ()


@dataclasses.dataclass(frozen=True)
class Protocol:
    """A backtest's folds, and the axes (fold, issue, station) scored apart and then averaged.

    `live_obs` and `hold_out_stations` are as in `backtest`. With `hides_truth`, what was observed
    within a test forecast's horizon reaches no later forecast, as in a contest.
    """

    folds: tuple[Fold, ...]
    average_over: tuple[str, ...] = ()
    live_obs: bool = True
    hold_out_stations: float = 0
    hides_truth: bool = False

    def last(self, count: int) -> "Protocol":
        if count < 1:
            raise InputError(f"folds={count} must be 1 or more.")
        return dataclasses.replace(self, folds=self.folds[-count:])


class Split(NamedTuple):
    """Issue rows, and the observation rows that a fit may see."""

    train: Rows
    validation: Rows
    test: Rows
    visible: slice
    capacity: int  # The issues of all the data: what every fold pads its own to.


def hold_out(data: Aligned, issues: Rows) -> Split:
    """Returns a split of `issues` that validates on the last of them, and tests on none.

    No training target is also a validation target.
    """
    count = max(round(_VALIDATION_SHARE * len(issues)), 1)
    validation = issues[-count:]
    first_validation = validation.min(initial=len(data.times))
    train = issues[issues + data.layout.horizon <= first_validation]
    return Split(train, validation, issues[:0], slice(0, len(data.times)), len(issues))


def split(data: Aligned, issues: Rows, fold: Fold) -> Split:
    """Returns those of `issues` that lie in each of the spans of `fold`."""
    layout = data.layout
    times = data.times[issues]
    oldest = times - (layout.history - 1) * layout.step
    first, last = times + layout.step, times + layout.horizon * layout.step
    train = issues[(oldest >= fold.train.start) & (last < fold.train.end)]
    if fold.validation is None:
        train, validation, *_ = hold_out(data, train)
    else:
        validation = issues[(first >= fold.validation.start) & (last < fold.validation.end)]
    listed = np.isin(times, fold.issues) if fold.issues else True
    test = issues[(first >= fold.test.start) & (first < fold.test.end) & listed]
    visible = np.searchsorted(data.times, [fold.train.start, fold.test.start])
    return Split(train, validation, test, slice(*visible.tolist()), len(issues))


def walk_forward(
    data: Aligned,
    issues: Rows,
    folds: int,
    test_span: str | None,
    train_span: str | None,
    called: str = "test_span",
    test_start: int | None = None,
) -> Protocol:
    """Lays out back-to-back test blocks.

    Args:
        data: The aligned data.
        issues: Its usable issue rows.
        folds: How many blocks.
        test_span: The length of each. By default they share the last third of the data.
        train_span: How much to train on before each (rolling), or None for all (expanding).
        called: The name of the setting that gave `test_span`, for errors.
        test_start: When the first begins. By default the last ends with the data.

    Returns:
        The folds.
    """
    if folds < 1:
        raise InputError(f"folds={folds} must be 1 or more.")
    step = data.layout.step
    start = int(data.times[0])
    spacing = int(np.median(np.diff(issues))) if len(issues) > 1 else 1
    end = int(data.times[issues[-1]]) + (1 + spacing) * step
    first_issue = int(data.times[issues[0]])
    if test_start is not None and not first_issue + step < test_start < end:
        raise InputError(
            f"test_start={durations.format_time(test_start)} must lie within the data, from "
            f"{durations.format_time(first_issue)} to {durations.format_time(end)}."
        )
    if test_span:
        length = step * durations.steps(test_span, step, called)
    else:
        whole = (end - first_issue) // 3 if test_start is None else end - test_start
        length = whole // folds
        rounded_to = DAY if length > DAY > step else step
        length = max(length - length % rounded_to, step)
    first = end - folds * length if test_start is None else test_start
    if first <= start:
        raise InputError(
            f"Too little history: {folds} folds of {durations.format_duration(length)} leave "
            f"nothing to train on in {(end - start) / DAY:.1f} days. Lower --folds or --{called}."
        )
    reach = step * durations.steps(train_span, step, "train_span") if train_span else end - start
    edges = [first + number * length for number in range(folds + 1)]
    if not test_span:
        edges[-1] = max(edges[-1], end)
    tests = itertools.starmap(Span, itertools.pairwise(edges))
    return Protocol(
        tuple(Fold(Span(max(start, test.start - reach), test.start), test) for test in tests)
    )


def tested(data: Aligned, issues: Rows, protocol: Protocol) -> dict[int, Split]:
    """Returns the split of each fold with something to test, by the fold's number from 1.

    Args:
        data: The aligned data.
        issues: Its usable issue rows.
        protocol: The folds. One without a test issue is left out, with a warning.
    """
    found = {}
    for number, fold in enumerate(protocol.folds, 1):
        rows = split(data, issues, fold)
        if len(rows.test):
            found[number] = rows
        else:
            warn(f"Fold {number} ({fold.test}) has no issue time with data, and is left out.")
    if not found:
        raise InputError("No fold has an issue time to score. Give the folds a longer span.")
    return found
