"""What the simulation studies share: options, parallel samples, and reporting."""

import argparse
import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from tqdm import tqdm

from skincr import ReliabilityWarning

Record = dict[str, Any]
REFERENCE = Path(__file__).parent / "reference"


def make_parser(
    description: str | None, n_samples: int | None
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--samples", type=int, default=n_samples)
    parser.add_argument(
        "--quick", dest="samples", action="store_const", const=20, help="20 samples"
    )
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument(
        "--cache",
        type=Path,
        help="a folder that keeps each sample's results, so that a run can resume; "
        "empty it when the code changes",
    )
    return parser


def simulate(
    name: str,
    one_sample: Callable[[int], Record],
    options: argparse.Namespace,
) -> dict[str, np.ndarray]:
    """Stack the records of all seeds. `name` must be the study's alone."""
    log = options.cache and options.cache / f"{name.replace(' ', '_')}.jsonl"
    seeds = range(options.first_seed, options.first_seed + options.samples)
    done = _read_log(log)
    missing = [seed for seed in seeds if seed not in done]
    parallel = Parallel(options.jobs, return_as="generator")
    records = parallel(delayed(one_sample)(seed) for seed in missing)
    progress = tqdm(
        records, name, len(missing), leave=False, mininterval=1, disable=None
    )
    for record, seed in zip(progress, missing, strict=True):
        done[seed] = {key: np.asarray(value).tolist() for key, value in record.items()}
        if log is not None:
            with log.open("a") as file:
                file.write("\n" + json.dumps([seed, done[seed]]))
    return {key: np.array([done[s][key] for s in seeds]) for key in done[seeds[0]]}


def report_frequencies(
    description: str | None, studies: dict[str, Callable[[int], Record]]
) -> None:
    """Run studies that give events, and print how often each happened."""
    parser = make_parser(description, n_samples=1000)
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    options = parser.parse_args()
    for name in options.only:
        for event, happened in simulate(name, studies[name], options).items():
            share = 100 * happened.mean(axis=0)
            error = 100 * monte_carlo_error(happened).max()
            print(f"{name}: {event} in {share.round(1)} ± {error:.1f}%", flush=True)


def _read_log(log: Path | None) -> dict[int, Record]:
    done: dict[int, Record] = {}
    if log is not None:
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
