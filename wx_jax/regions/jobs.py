"""Runs the same work on each region, here or on a cluster, without a flood of warnings."""

import collections
import functools
import gc
import itertools
import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

from wx_jax.data.base.buffers import limit_heaps, release_freed
from wx_jax.data.base.regions import Region
from wx_jax.errors import InputError, held_back, listing, warn
from wx_jax.models import registry
from wx_jax.runtime import environment, hosts, workers
from wx_jax.storage import curve_log

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_SHOWN_OF_A_KIND = 3
_QUOTED_WORDS = 6


class Warnings:
    """Shows each warning once. Of those that differ only in ids and figures, it shows a few."""

    def __init__(self, stations: Iterable[str]) -> None:
        self._not_of_the_kind = {word for name in stations for word in _words(name)} | {
            "and",
            "more",
        }
        self._by_kind: dict[frozenset[str], list[str]] = collections.defaultdict(list)

    def add(self, messages: Iterable[str]) -> None:
        for message in messages:
            alike = self._by_kind[frozenset(_words(message)) - self._not_of_the_kind]
            if message not in alike:
                alike.append(message)
                if len(alike) <= _SHOWN_OF_A_KIND:
                    warn(message)

    def finish(self) -> None:
        """Says how many were not shown."""
        for alike in self._by_kind.values():
            if len(alike) > _SHOWN_OF_A_KIND:
                opening = self._opening(alike[0])
                warn(
                    f'Other stations gave {len(alike) - _SHOWN_OF_A_KIND} more like "{opening} …".'
                )

    def _opening(self, message: str) -> str:
        """Its first words, after any list of stations that it begins with."""
        words = itertools.dropwhile(
            lambda word: self._not_of_the_kind.issuperset(_words(word)), message.split()
        )
        return " ".join(itertools.islice(words, _QUOTED_WORDS))


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W\d]+", text)


def name(number: int) -> str:
    """Returns the name of a region's files, given its number from 1."""
    return f"region{number}"


def run(
    work: Callable[[Any, int, Region, curve_log.Listener], _Result],
    shared: Any,
    regions: Mapping[int, Region],
    scheduler: str | None,
    listener: curve_log.Listener = lambda key, points: None,
) -> Iterator[tuple[int, _Result]]:
    """Runs a job for each region. That of a lost worker runs again.

    Args:
        work: Called as `work(shared, number, region, listener)`.
        shared: What all jobs read.
        regions: By their numbers, from 1.
        scheduler: A Dask scheduler's address, or None to run them here, in order.
        listener: Gets the learning curves, whose stages then name the region.

    Yields:
        Each region's number and result, as it finishes.
    """
    if hosts.count() > 1:
        raise InputError("Regions are shared out by a scheduler. Leave the coordinator out.")
    warnings = Warnings(station for region in regions.values() for station in region.stations)
    job, jobs = functools.partial(_job, work), list(regions.items())
    finishing = workers.run(job, shared, jobs, scheduler, registry.registrar(), listener)
    for (number, _), outcome in finishing:
        if isinstance(outcome, workers.LostError):
            raise OSError(f"Region {number}: {outcome} Lower --stations_per_region.")
        warnings.add(outcome[1])
        yield number, outcome[0]
        del outcome  # Or it would be held while the next region runs.
    warnings.finish()


def log_finished(done: int, count: int, earlier: bool = False) -> None:
    """Logs how many of `count` regions are finished, if any are."""
    if done:
        _log.info("%d of %d regions finished%s", done, count, " earlier" if earlier else "")


def forget() -> None:
    """Frees the last region's memory. Its arrays may lie in cycles, which are seldom collected."""
    gc.collect()
    release_freed()
    limit_heaps(environment.cores())


def _job(
    work: Callable[[Any, int, Region, curve_log.Listener], _Result],
    shared: Any,
    job: tuple[int, Region],
    tell: curve_log.Listener,
) -> tuple[_Result, list[str]]:
    number, region = job

    def listener(key: curve_log.Key, points: curve_log.Points) -> None:
        tell(key.in_region(number), points)

    forget()
    try:
        with held_back() as messages:
            return work(shared, number, region, listener), messages
    except InputError as error:
        raise InputError(f"In the region of {listing(region.own, 3)}: {error}") from None
