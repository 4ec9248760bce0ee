"""Run tasks through joblib, behind one progress bar, without oversubscription."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ContextDecorator, closing, contextmanager
from typing import Any

from joblib import cpu_count, effective_n_jobs
from sklearn.utils.parallel import Parallel, delayed
from threadpoolctl import ThreadpoolController
from tqdm import TqdmWarning

from .machine import allowed_cpus
from .settings import check_count, is_integer


class Runner:
    """Runs the stages of a fit; results never depend on how many workers there are."""

    def __init__(self, n_jobs: int | None, bar: Any = None) -> None:
        self._n_jobs, self._bar = n_jobs, bar

    def map(
        self, stage: str, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]
    ) -> Iterator[Any]:
        """Yield the result for each tuple of arguments, in order."""
        if self._bar is not None:
            self._bar.set_description(stage)
        calls = (delayed(function)(*arguments) for arguments in tasks)
        try:
            parallel = Parallel(self._n_jobs, return_as="generator", batch_size=1)
        except ValueError:  # some backends can only return all results at once
            results = (result for result in Parallel(self._n_jobs)(calls))
        else:
            results = parallel(calls)
        # Closing the generator stops the workers, wherever an interrupt arrives.
        with closing(results):
            for result in results:
                if self._bar is not None:
                    self._bar.update()
                yield result


@contextmanager
def start_runner(n_jobs: int | None, verbose: int, n_tasks: int) -> Iterator[Runner]:
    """Check the two settings, and show one bar over all tasks if `verbose`."""
    if not (n_jobs is None or (is_integer(n_jobs) and n_jobs != 0)):
        raise ValueError(
            f"n_jobs must be None, a number of workers, or -1 for all; got {n_jobs!r}."
        )
    n_jobs = _within_quota(n_jobs)
    if not isinstance(verbose, bool):
        check_count(verbose, "verbose", 0)
    if not verbose:
        yield Runner(n_jobs)
        return
    with warnings.catch_warnings():
        # Without ipywidgets, a notebook gets the text bar, which needs no apology.
        warnings.simplefilter("ignore", TqdmWarning)
        from tqdm.auto import tqdm
    with tqdm(total=n_tasks, unit="task") as bar:
        yield Runner(n_jobs, bar)


def _within_quota(n_jobs: int | None) -> int | None:
    """Count back from the quota of a nested control group, which joblib misses."""
    if n_jobs is None or n_jobs > 0:
        return n_jobs
    allowed = allowed_cpus()
    # Otherwise there is no such quota, or the workers are on other machines.
    if allowed < cpu_count() == effective_n_jobs(-1):
        return max(int(allowed) + 1 + n_jobs, 1)
    return n_jobs


class _SingleThreaded(ContextDecorator):
    """Limits BLAS to one thread, from the first entry to the last exit.

    Our matrices are small enough to gain nothing from threads, and their number
    changes the rounding. The limit is process-wide, hence the count of users.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._controller: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._controller = self._controller or ThreadpoolController()
                self._limit = self._controller.limit(limits=1, user_api="blas")
            self._users += 1

    @contextmanager
    def with_openmp(self) -> Iterator[None]:
        """Limit OpenMP too, which is done for each thread of Python apart."""
        with self, self._controller.limit(limits=1, user_api="openmp"):
            yield

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


single_threaded = _SingleThreaded()
