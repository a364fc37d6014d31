"""Process-wide JAX settings, changed only when asked for."""

import contextlib
import itertools
import math
import os
import pathlib
from collections.abc import Iterable, Iterator

from wx_jax.errors import InputError, warn
from wx_jax.runtime.compilation_cache import heal, silence_false_alarms, trim

_GROUPS, _OWN_GROUPS = pathlib.Path("/sys/fs/cgroup"), pathlib.Path("/proc/self/cgroup")
_QUOTA_FILES = (("", "cpu.max"), ("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"))
_MEMORY_FILES = (("", "memory.max"), ("memory", "memory.limit_in_bytes"))


def cache_folder() -> pathlib.Path:
    """Returns the user's cache folder for wx_jax."""
    root = os.environ.get("XDG_CACHE_HOME") or pathlib.Path.home() / ".cache"
    return pathlib.Path(root) / "wx_jax"


def cores() -> int:
    """Returns the number of cores that this process may use, within any container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([count or 1, *map(math.ceil, _quotas())])


def memory() -> float:
    """Returns the bytes that this process may use, within any container's limit, or infinity."""
    limits = [math.inf, *(limit for (limit,) in _limits(_MEMORY_FILES) if limit > 0)]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has neither.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ImportError):
        import resource

        limits += [limit for limit in resource.getrlimit(resource.RLIMIT_AS) if limit > 0]
    return min(limits)


def _quotas() -> Iterator[float]:
    """In cores."""
    return (quota / period for quota, period in _limits(_QUOTA_FILES) if quota > 0)


def _limits(places: Iterable[tuple[str, ...]]) -> Iterator[list[int]]:
    """The numbers in some files of this process's control groups and those above them.

    Each place is a folder and its files, in cgroups 1 or 2.
    """
    groups = {pathlib.PurePath()}
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            innermost = pathlib.PurePath(line.rpartition(":")[2].lstrip("/"))
            groups |= {innermost, *innermost.parents}
    for group, (root, *files) in itertools.product(groups, places):
        with contextlib.suppress(OSError, ValueError):  # No limit is written as max, or as -1.
            texts = ((_GROUPS / root / group / file).read_text() for file in files)
            numbers = [int(number) for number in " ".join(texts).split()]
            if numbers:
                yield numbers


def configure(
    cpu_devices: int | None = None,
    compilation_cache: bool = True,
    *,
    coordinator: str | None = None,
    processes: int | None = None,
    process_id: int | None = None,
) -> None:
    """Sets JAX up as the command line does. Call it before anything else uses JAX.

    Example:
        wx.configure()

    Args:
        cpu_devices: The devices that a CPU is split into. By default, JAX's own setting
            (`JAX_NUM_CPU_DEVICES`) if there is one, or else one per core.
        compilation_cache: Whether compiled programs are kept between processes, in
            `JAX_COMPILATION_CACHE_DIR` or else the user's cache folder, where they are
            trimmed to 1 GB.
        coordinator: `HOST:PORT` on the machine of process 0, for one job in several processes.
            Each of them then makes the same calls, and process 0 alone writes.
        processes: How many there are.
        process_id: This one's number, from 0.
    """
    import jax

    from wx_jax.runtime import hosts

    if cpu_devices is not None and cpu_devices < 1:
        raise InputError(f"cpu_devices={cpu_devices} must be 1 or more.")
    settings = jax.config.values
    if cpu_devices or settings["jax_num_cpu_devices"] < 1:
        try:
            jax.config.update("jax_num_cpu_devices", cpu_devices or cores())
        except RuntimeError:
            warn("JAX is already running, so its devices stay as they are. Call configure first.")
    if coordinator:
        hosts.join(coordinator, processes, process_id)
    elif processes is not None or process_id is not None:
        raise InputError("processes and process_id need a coordinator.")
    if not compilation_cache:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    folder = settings["jax_compilation_cache_dir"]
    if not folder:
        folder = str(cache_folder() / "compiled")
        trim(pathlib.Path(folder))
    heal(pathlib.Path(folder))
    silence_false_alarms()
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
