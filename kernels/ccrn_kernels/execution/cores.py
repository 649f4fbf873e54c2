"""How many cores this process may use.

Three things can limit them: the affinity mask, as `taskset` and Slurm set it; the quota of a
control group, as `docker --cpus` and Kubernetes set it; and OMP_NUM_THREADS.

XLA heeds only the mask. So importing this module, which imports no JAX, tells XLA of a lower limit.
"""

import functools
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_UNLIMITED = sys.maxsize
_XLA_THREADS = "PJRT_NPROC"
_SET_HERE = "CCRN_SET_PJRT_NPROC"


def cores() -> int:
    """The least that any of the three allows. Only the mask is read anew on each call."""
    return min(_in_mask(), _of_quota(), _asked_for())


def limits() -> dict[str, int]:
    """What each of the three allows, by name, if it is set."""
    each = {"affinity": _in_mask(), "cgroup quota": _of_quota(), "OMP_NUM_THREADS": _asked_for()}
    return {name: count for name, count in each.items() if count != _UNLIMITED}


def may_oversubscribe() -> bool:
    """Whether there are several, and the mask is the tightest limit, which no thread can exceed."""
    return 1 < cores() == _in_mask()


def read_omp_num_threads_again() -> None:
    """For a process whose own value was set only after this module was imported."""
    _asked_for.cache_clear()


def _in_mask() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def _asked_for() -> int:
    """OMP_NUM_THREADS. Of a list, the first counts. As in OpenMP, any other text is ignored.

    It is read once, as this module is imported. A later value may be meant for another process:
    to pass 1 to its workers, Dask sets the variable in the process that starts them.
    """
    first = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return int(first) if first.isdecimal() and int(first) > 0 else _UNLIMITED


@functools.cache
def _of_quota() -> int:
    """The least quota of this process's groups and of those above them, rounded up to cores."""
    return min(map(_quota_of_group, _groups()), default=_UNLIMITED)


def _groups() -> Iterator[Path]:
    """The folders that may hold a quota. In a container only the topmost may exist."""
    try:
        memberships = _MEMBERSHIPS.read_text(errors="surrogateescape").splitlines()
    except OSError:  # not Linux
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)  # version 2 names no controllers
        if not controllers or "cpu" in controllers.split(","):
            own = PurePosixPath(path.lstrip("/"))
            yield from (_GROUPS / controllers / group for group in (own, *own.parents))


def _quota_of_group(folder: Path) -> int:
    """Version 2 has the microseconds allowed and their period in one file, and version 1 in two."""
    for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
        try:
            allowed, period = map(int, " ".join((folder / x).read_text() for x in names).split())
        except (OSError, ValueError):  # there is no such file, or it says "max"
            continue
        if allowed > 0:
            return math.ceil(allowed / period)
    return _UNLIMITED


def _limit_xla() -> None:
    """XLA reads the size of its pool as it starts. A user's own setting stands."""
    if os.environ.pop(_SET_HERE, None) == os.environ.get(_XLA_THREADS):
        os.environ.pop(_XLA_THREADS, None)  # inherited from a process whose limit may differ
    if cores() < _in_mask() and _XLA_THREADS not in os.environ:
        os.environ[_XLA_THREADS] = os.environ[_SET_HERE] = str(cores())


_limit_xla()
