"""How much the seed moves the effect of no treatment, on two small real cohorts.

They come with the R package `survival`. The folder must hold `transplant.rda` and
`cancer.rda`, from its `data`; reading them needs the `datasets` extra.
"""

import warnings
from functools import partial
from pathlib import Path

import rdata

from skincr import History, IncrementalEffectEstimator, make_event_target

from . import study


def liver_waiting_list(folder: Path):
    df = rdata.read_rda(folder / "transplant.rda")["transplant"]
    y = make_event_target(
        df["futime"].where(df["event"] == "ltx"),
        df["futime"],
        df["event"] == "death",
        competing=df["event"].isin(["ltx", "withdraw"]),
        horizon=730,
    )
    return df[["age", "sex", "abo", "year"]], y, None


def leukaemia(folder: Path):
    df = rdata.read_rda(folder / "cancer.rda")["myeloid"]
    times = df["txtime"], df["futime"]
    y = make_event_target(*times, df["death"], horizon=1095, ids=df["id"])
    history = History.from_events(df, id="id", columns=["crtime", "rltime"])
    return df[["trt", "sex", "flt3"]], y, history


def one_seed(X, y, history, seed: int) -> study.Record:
    model = IncrementalEffectEstimator(theta=0, random_state=seed)
    with study.reliability_warnings():
        change = model.fit(X, y, history=history).effect_curve_.contrast()
    return {"change": change.estimate[0], "std_error": change.std_error[0]}


def main() -> None:
    parser = study.make_parser(__doc__, n_samples=20)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    for name, read in {"transplant": liver_waiting_list, "myeloid": leukaemia}.items():
        with warnings.catch_warnings(action="ignore"):  # of the files' encoding
            sample = partial(one_seed, *read(options.folder))
        change, std_error = study.simulate(name, sample, options).values()
        print(
            f"{name}: {change.min():.3f} to {change.max():.3f}, with a mean standard "
            f"error of {std_error.mean():.3f}; the standard deviation is "
            f"{change.std(ddof=1) / std_error.mean():.2f} of that"
        )


if __name__ == "__main__":
    main()
