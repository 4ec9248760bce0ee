"""Keep within the memory and processors of a machine, a container or a job.

Linux sets limits on a control group, and those of every group above it hold too.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from math import ceil, inf
from pathlib import Path, PurePosixPath

import numpy as np
import psutil

_BYTES_FOR_BLOCKS = 50_000_000
_ADVICE = (
    "Use fewer interventions or covariates, a sample of the rows, or a larger machine. "
    "In a history, group rare codes, and keep fewer visits, such as one a day."
)
_MEMBERSHIPS = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")
_NO_LIMIT = OSError, ValueError, KeyError  # the file is absent, or says "max"


def check_memory(needed: float, held: float = 0) -> None:
    """Say how much memory is needed, if this process cannot have it.

    It has some more already, which it has `held` for the same work.
    """
    if not has_memory(needed):
        total, free = in_all(needed, held), _available() + held
        has = f"only {free / 1e9:.1f} GB is free"
        has = has if total > free else "this process may not have that much"
        raise MemoryError(
            f"This needs about {total / 1e9:.1f} GB of memory, and {has}. {_ADVICE}"
        )


def in_all(needed: float, held: float = 0) -> float:
    """Add the bytes that any work takes for the block in hand."""
    return needed + held + _BYTES_FOR_BLOCKS


def has_memory(needed: float) -> bool:
    """Tell whether this process can have some more bytes."""
    if needed < _BYTES_FOR_BLOCKS:
        return True
    if in_all(needed) <= _available():
        with suppress(MemoryError):
            # It touches nothing, but meets any ulimit.
            np.empty(int(in_all(needed)), np.uint8)
            return True
    return False


def _available() -> float:
    on_machine = psutil.virtual_memory().available + psutil.swap_memory().free
    return min(on_machine, free_memory())


@contextmanager
def explaining_memory() -> Iterator[None]:
    """Give advice for a shortage that was not foreseen, as in a user's learner."""
    try:
        yield
    except MemoryError as error:
        if _ADVICE in str(error):
            raise
        raise MemoryError(
            f"The fit needs more memory than there is ({error}). {_ADVICE}"
        ) from error


def free_memory() -> float:
    """Give the bytes left under the tightest limit."""
    free = inf
    for folder, is_v1 in _groups("memory"):
        with suppress(*_NO_LIMIT):
            words = (folder / "memory.stat").read_text().split()
            stat = dict(zip(words[::2], map(int, words[1::2]), strict=True))
            # Cached files give way, so only the rest counts as used.
            if is_v1:
                limit = stat["hierarchical_memory_limit"]
                used = stat["total_rss"] + stat.get("total_shmem", 0)
            else:
                limit = int((folder / "memory.max").read_text())
                used = stat["anon"] + stat.get("shmem", 0)
            free = min(free, max(limit - used, 0))
    return free


def allowed_cpus() -> float:
    """Give the number of processors that the tightest quota keeps busy."""
    allowed = inf
    for folder, is_v1 in _groups("cpu"):
        names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if is_v1 else ["cpu.max"]
        with suppress(*_NO_LIMIT):
            text = " ".join((folder / name).read_text() for name in names)
            quota, period = map(int, text.split())
            if quota > 0:
                allowed = min(allowed, ceil(quota / period))
    return allowed


def _groups(controller: str) -> Iterator[tuple[Path, bool]]:
    """Yield the folders of this process's group and of those above, and if v1."""
    try:
        lines = _MEMBERSHIPS.read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, name = line.split(":", 2)
        is_v1 = controller in controllers.split(",")
        if is_v1 or not controllers:
            # A container may see only its own group, mounted as the root.
            root = _MOUNT / controller if is_v1 else _MOUNT
            group = PurePosixPath(name.lstrip("/"))
            yield from ((root / part, is_v1) for part in (group, *group.parents))
