"""Say how much memory a task needs, when this process cannot have it."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import psutil

from .cgroups import free_memory as _free_in_container

_BYTES_FOR_BLOCKS = 250_000_000
_ADVICE = (
    "Use fewer interventions or covariates, a sample of the rows, or a larger machine."
)


def check_memory(needed: float) -> None:
    """Say how much memory is needed, if this process cannot have it."""
    if needed < _BYTES_FOR_BLOCKS:
        return
    needed += _BYTES_FOR_BLOCKS
    free = min(
        psutil.virtual_memory().available + psutil.swap_memory().free,
        _free_in_container(),
    )
    with suppress(MemoryError):
        if needed <= free:
            np.empty(int(needed), np.uint8)  # touches nothing, but meets any ulimit
            return
    has = (
        f"only {free / 1e9:.1f} GB is free"
        if needed > free
        else "this process may not have that much"
    )
    raise MemoryError(
        f"This needs about {needed / 1e9:.1f} GB of memory, and {has}. {_ADVICE}"
    )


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
