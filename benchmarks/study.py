"""What the simulation studies share: parallel samples that resume, and their errors."""

import json
import multiprocessing
import re
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Memory, Parallel, delayed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from skincr import ReliabilityWarning

Record = dict[str, Any]
Rows = list[dict[str, Any]]  # of a table in the manual
REFERENCE = Path(__file__).parent / "reference"


class Unavailable(Exception):
    """A table needs a program or a file that is not here."""


@dataclass(frozen=True)
class Run:
    """The `cache` keeps each sample's results, so that a run can resume.

    Any `n_samples` and `first_seed` take the place of each study's own.
    """

    cache: Path
    jobs: int = -1
    n_samples: int | None = None
    first_seed: int | None = None

    def seeds(self, n_samples: int, first_seed: int = 0) -> range:
        first = first_seed if self.first_seed is None else self.first_seed
        return range(first, first + (self.n_samples or n_samples))

    def simulate(
        self,
        name: str,
        one_sample: Callable[[int], Record],
        n_samples: int,
        first_seed: int = 0,
    ) -> dict[str, np.ndarray]:
        """Stack the records of all seeds. `name` must be the study's alone."""
        log = self.cache / ("_".join(re.findall(r"[\w.]+", name)) + ".jsonl")
        seeds, done = self.seeds(n_samples, first_seed), _read_log(log)
        missing = [seed for seed in seeds if seed not in done]
        parallel = Parallel(self.jobs, return_as="generator")
        records = parallel(delayed(one_sample)(seed) for seed in missing)
        progress = tqdm(
            records, name, len(missing), leave=False, mininterval=1, disable=None
        )
        for record, seed in zip(progress, missing, strict=True):
            done[seed] = {k: np.asarray(value).tolist() for k, value in record.items()}
            with log.open("a") as file:
                file.write("\n" + json.dumps([seed, done[seed]]))
        return {key: np.array([done[s][key] for s in seeds]) for key in done[seeds[0]]}

    def once(self, function: Callable, *arguments: Any) -> Any:
        """Keep a result that takes long, such as a truth."""
        return Memory(self.cache, verbose=0).cache(function)(*arguments)


def needs(*modules: str) -> None:
    if not all(map(find_spec, modules)):
        raise Unavailable("needs the `benchmark` extra")


def version(program: str) -> str:
    return f"{program} {metadata.version(program)}"


def alone(function: Callable, *arguments: Any) -> Any:
    """Call a function on one thread of a new process, whose memory is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_on_one_thread, function, *arguments).result()


def _on_one_thread(function: Callable, *arguments: Any) -> Any:
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def seconds(action: Callable[[], object]) -> float:
    """Give the processor time of one call."""
    began = time.process_time()
    action()
    return time.process_time() - began


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def _read_log(log: Path) -> dict[int, Record]:
    done: dict[int, Record] = {}
    log.parent.mkdir(parents=True, exist_ok=True)
    for line in log.read_text().splitlines() if log.exists() else []:
        if line.endswith("}]"):  # an interrupt can cut the last line short
            seed, done[seed] = json.loads(line)
    return done


@contextmanager
def reliability_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect them, instead of printing them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", ReliabilityWarning)
        yield caught


def warned_of(caught: list, labels: list[str], everything: Iterable[str]) -> np.ndarray:
    """Tell for each label whether a warning names it, or names no intervention."""
    texts = [str(warning.message) for warning in caught]
    is_general = any(all(repr(k) not in text for k in everything) for text in texts)
    return np.array([is_general or any(repr(k) in t for t in texts) for k in labels])


def covers(limits: pd.DataFrame, truth: np.ndarray) -> np.ndarray:
    slack = 1e-9  # a contrast at theta = 1 has no width
    lower, upper = limits["lower"].to_numpy(), limits["upper"].to_numpy()
    return (lower - slack <= truth) & (truth <= upper + slack)


def rmse(errors: np.ndarray) -> np.ndarray:
    return np.sqrt((errors**2).mean(axis=0))


def rmse_ratio(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give it from errors on the same samples, with its Monte Carlo error."""
    ratio = rmse(ours) / rmse(theirs)
    relative = (ours / rmse(ours)) ** 2 - (theirs / rmse(theirs)) ** 2
    return ratio, ratio / 2 * monte_carlo_error(relative)


def monte_carlo_error(values: np.ndarray) -> np.ndarray:
    return values.std(axis=0, ddof=1) / np.sqrt(len(values))


def paper_theta(a: float, b: float, beta: float) -> Callable[..., np.ndarray]:
    return lambda t, X: (a * t + b) * np.exp(beta * X[:, 0])


PAPER_PARAMETERS = [
    (0.9, 0.3, -0.7),
    (0.9, 0.5, -0.7),
    (0.7, 0.3, -0.5),
    (0.7, 0.5, -0.5),
    (0.5, 0.1, -0.1),
    (0.5, 0.1, -0.2),
    (0.3, 0.1, 0.4),
    (0.3, 0.1, 0.6),
]
PAPER_THETA = {str(values): paper_theta(*values) for values in PAPER_PARAMETERS}
