"""The defaults' RMSE against an earlier commit's, on the same samples."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from skincr import IncrementalEffectEstimator
from skincr.datasets import make_cohort, make_follow_up, true_effect

from . import study
from .against_release import ONE_THREAD, ROOT

PAPER = "linear", "periods", "nonlinear", "crossing", "ineligible", "rare"
FOLLOW_UP = "waiting_list", "no_benefit", "marker", "attrition"
RECORDS = "clinic", "fast_track", "last_contact"
DESIGNS = *PAPER, *FOLLOW_UP, *RECORDS
THETA = [0.5, 2, 1]


def one_sample(design: str, n: int, seed: int) -> study.Record:
    make = make_cohort if design in PAPER else make_follow_up
    X, y, *history = make(n, design=design, random_state=seed)
    model = IncrementalEffectEstimator(theta=THETA, random_state=seed)
    with study.reliability_warnings() as caught:
        model.fit(X, y, history=next(iter(history), None))
    # The older code has no codes, so a warning of thin data is told by its words.
    texts = [str(warning.message) for warning in caught]
    of_models = [text for text in texts if not text.startswith("Few subjects carry")]
    estimates = model.effect_curve_.estimate
    return {"estimates": estimates, "warns": bool(texts), "of models": bool(of_models)}


def run(side: str, design: str, n: int, options) -> dict[str, np.ndarray]:
    sample = partial(one_sample, design, n)
    return study.simulate(f"{side} {design} {n}", sample, options)


def errors_of(estimates: np.ndarray, design: str) -> np.ndarray:
    """Give those of the means at 1/2 and 2, and then of their changes."""
    errors = estimates - true_effect(THETA, design=design)
    return np.hstack([errors[:, :2], errors[:, :2] - errors[:, 2:]])


def fill_cache_with(commit: str, cache: Path) -> None:
    """Run this study with the skincr of a commit, which comes first on the path."""
    archive = subprocess.check_output(["git", "archive", commit, "skincr"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as release:
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        command = [sys.executable, "-m", __spec__.name, *sys.argv[1:]]
        command += ["--as-release", "--cache", str(cache.resolve())]
        path = {"PYTHONPATH": os.pathsep.join([release, str(ROOT)])}
        subprocess.run(
            command, cwd=release, env=os.environ | ONE_THREAD | path, check=True
        )


def main() -> None:
    parser = study.make_parser(__doc__, n_samples=100)
    parser.add_argument("commit", help="what to compare the working tree with")
    parser.add_argument("--only", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument("--sizes", nargs="+", type=int, default=[200, 1000])
    parser.add_argument("--as-release", action="store_true", help="only fill the cache")
    options = parser.parse_args()
    cases = [(design, n) for n in options.sizes for design in options.only]
    if options.as_release:
        for case in cases:
            run(options.commit, *case, options)
        return
    with tempfile.TemporaryDirectory() as folder:
        options.cache = options.cache or Path(folder)
        fill_cache_with(options.commit, options.cache)
        print(
            "| Design | n | RMSE, new/old | Worst of four | Warn of a model, % "
            "| Warn at all, % | Before, % |\n| --- |" + " ---: |" * 6
        )
        for design, n in cases:
            new, old = (run(k, design, n, options) for k in ("new", options.commit))
            errors = (errors_of(side["estimates"], design) for side in (new, old))
            ratio, error = study.rmse_ratio(*errors)
            shares = new["of models"], new["warns"], old["warns"]
            print(
                f"| {design} | {n:,} | {ratio.mean():.3f} "
                f"| {ratio.max():.3f} ± {error[ratio.argmax()]:.3f} | "
                + " | ".join(f"{100 * share.mean():.0f}" for share in shares)
                + " |",
                flush=True,
            )


if __name__ == "__main__":
    main()
