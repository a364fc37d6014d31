"""Independent jobs, run in this process or by the workers of a Dask scheduler."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import wx_jax
from wx_jax.errors import InputError, held_back, missing_extra, warn
from wx_jax.runtime import environment, hosts

_log = logging.getLogger(__name__)
_Job = TypeVar("_Job")
_Result = TypeVar("_Result")
Tell = Callable[[Any, Any], None]


class LostError(OSError):
    """A job that no worker could finish."""


def run(
    function: Callable[[Any, _Job, Tell], _Result],
    shared: Any,
    jobs: Sequence[_Job],
    scheduler: str | None,
    prepare: Callable[[], None],
    listener: Tell,
) -> Iterator[tuple[_Job, _Result | LostError]]:
    """Runs independent jobs. Those of a lost worker run again.

    Args:
        function: Called as `function(shared, job, tell)`.
        shared: What all jobs read. It goes to each worker once.
        jobs: The jobs.
        scheduler: A Dask scheduler's address, or None to run them here, in order.
        prepare: What a worker calls before each job.
        listener: Gets the calls of `tell(topic, news)`: at once, or from a worker the last on each
            topic, as its job ends.

    Yields:
        Each job with its result as it finishes, or with a LostError if no worker could finish it.
    """
    if scheduler is None or not jobs:
        yield from ((job, function(shared, job, listener)) for job in jobs)
        return
    if hosts.count() > 1:
        raise InputError("Give either a scheduler or a coordinator.")
    try:
        import distributed
    except ImportError:
        raise missing_extra("A scheduler", "dask") from None
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        if not client.nthreads():
            _log.info("Waiting for a worker: dask worker %s --nthreads=1", scheduler)
        # As a task, the scheduler can make it again. Scattered data dies with its workers.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            given = client.submit(_Opaque((function, shared, prepare)), pure=False)
        futures = {
            client.submit(_on_worker, given, _Opaque(job), wx_jax.__version__, pure=False): job
            for job in jobs
        }
        for future in distributed.as_completed(futures, loop=client.loop):
            job = futures.pop(future)
            try:
                result, messages, told = future.result()
            except distributed.KilledWorker:
                yield job, LostError("Its workers kept dying. They may lack memory.")
                continue
            except distributed.CancelledError:
                raise OSError(
                    f"The scheduler at {scheduler} was lost. The same command resumes the work."
                ) from None
            for message in messages:
                warn(message)
            for topic, news in told().items():
                listener(topic, news)
            yield job, result


class _Opaque:
    """Dask would take a tuple apart, and read one that begins with a function as a task."""

    def __init__(self, content: Any) -> None:
        self._content = content

    def __call__(self) -> Any:
        return self._content


def _on_worker(
    given: tuple[Any, ...], job: _Opaque, version: str
) -> tuple[Any, list[str], _Opaque]:
    """The result, the warnings that the user is to see, and what the job told."""
    if version != wx_jax.__version__:
        raise InputError(f"A worker has wx_jax {wx_jax.__version__}. Install {version} there.")
    function, shared, prepare = given
    with held_back():  # JAX may be running from an earlier job.
        environment.configure()
    prepare()
    told: dict[Any, Any] = {}
    with held_back() as messages:
        result = function(shared, job(), told.__setitem__)
    return result, messages, _Opaque(told)
