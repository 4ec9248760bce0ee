"""Accuracy and coverage with deaths, dropout and a changing marker."""

import argparse
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import RandomForestRegressor

from skincr import History, IncrementalEffectEstimator, make_event_target
from skincr._values._questions import OUTCOME, Question
from skincr.datasets._follow_up import simulate, true_mean
from skincr.datasets._follow_up_designs import FOLLOW_UP_DESIGNS, FollowUpDesign

from . import study
from .oracle import Oracle
from .unseen import Frailty

LAWS = FOLLOW_UP_DESIGNS | {"frailty": Frailty()}
TIMES = np.linspace(0, 2, 21)[1:]
NONE = 1  # the position of theta = 1


def when_worst(t, X):
    return np.where(X["marker"] == 2, 3, 1)


@dataclass(frozen=True)
class Case:
    """A law, some interventions, and the truth about each quantity."""

    law: FollowUpDesign
    theta: dict
    truth: dict[str, np.ndarray]

    def draw(self, n: int, seed: int):
        """Give X, y and the history."""
        X, y, visits = simulate(self.law, n, np.random.default_rng(seed))
        return X, y, None if visits is None else History(visits, id="id", time="time")

    def fit(self, data, seed: int, outcome_model=None) -> IncrementalEffectEstimator:
        """Fit the estimator, with the default hazard models."""
        model = IncrementalEffectEstimator(
            outcome_model, theta=self.theta, random_state=seed
        )
        return model.fit(*data[:2], history=data[2])


@cache
def make_case(name: str) -> Case:
    law, theta = LAWS[name], {"1/2": 0.5, "1": 1, "2": 2, "3": 3}
    if len(law.first_marker) > 1:
        theta["3 when worst"] = when_worst

    def truth(*arguments, **options) -> np.ndarray:
        return np.array(
            [true_mean(law, t, *arguments, **options) for t in theta.values()]
        )

    true = {"mean": truth()}
    true["contrast"] = true["mean"] - true["mean"][NONE]
    if law.has_event:
        true["restricted mean"] = truth(event_free=True)
        true["over time"] = np.column_stack([truth(time) for time in TIMES])
    return Case(law, theta, true)


def score(curves: dict, case: Case, who: str) -> study.Record:
    curves, record = curves | {"contrast": curves["mean"].contrast()}, {}
    for name, curve in curves.items():
        record[f"{who} {name} error"] = curve.estimate - case.truth[name]
        record[f"{who} {name} covers"] = study.covers(
            curve.to_frame(), case.truth[name]
        )
    for name in ("mean", "contrast"):
        band = curves[name].uniform_band(n_draws=2000, multiplier="gaussian").to_frame()
        record[f"{who} band: {name}"] = study.covers(band, case.truth[name]).all()
    return record


def one_sample(case: Case, seed: int) -> study.Record:
    data = case.draw(1000, seed)
    with study.reliability_warnings() as caught:
        model = case.fit(data, seed)
        record = {"warns": bool(caught)}
        oracle = Oracle(case.law, *data, case.theta)
        ours, theirs = {"mean": model.effect_curve_}, {"mean": oracle.curve(OUTCOME)}
        if case.law.has_event:
            ours["restricted mean"] = model.restricted_mean()
            theirs["restricted mean"] = oracle.curve(Question("event_free_time"))
            curves = model.risk_curves()
            bands = [
                c.uniform_band(n_draws=2000, multiplier="gaussian")
                for c in curves.values()
            ]
            record["band over time"] = [
                study.covers(band.to_frame(), truth).all()
                for band, truth in zip(bands, case.truth["over time"], strict=True)
            ]
            joint = curves.uniform_band(n_draws=2000).to_frame()
            record["joint band over time"] = study.covers(
                joint, case.truth["over time"].ravel()
            ).all()
    record["test rejects"] = (
        model.effect_curve_.no_effect_test(n_draws=2000).pvalue <= 0.05
    )
    return record | score(ours, case, "our") | score(theirs, case, "oracle")


def accuracy(name: str, options: argparse.Namespace) -> None:
    case = make_case(name)
    results = study.simulate(name, partial(one_sample, case), options)
    for quantity in ("mean", "contrast", "restricted mean"):
        if (error := results.pop(f"our {quantity} error", None)) is not None:
            oracle = results.pop(f"oracle {quantity} error")
            table = {
                "bias": error.mean(axis=0),
                "rmse_ratio": study.rmse(error) / np.maximum(study.rmse(oracle), 1e-12),
                "coverage": results.pop(f"our {quantity} covers").mean(axis=0),
                "oracle_coverage": results.pop(f"oracle {quantity} covers").mean(
                    axis=0
                ),
            }
            print(
                f"\n{name}, "
                f"{quantity}\n{pd.DataFrame(table, list(case.theta)).round(4)}"
            )
    for event, happened in results.items():
        print(f"{event}: {(100 * happened.mean(axis=0)).round(1)}%", flush=True)


def large(name: str, options: argparse.Namespace) -> None:
    """Give errors in standard errors, on one sample of 100,000."""
    case = make_case(name)
    data = case.draw(100_000, options.first_seed)
    for outcome_model in (None, DummyRegressor()):
        model = case.fit(data, options.first_seed, outcome_model)
        frames = {
            "mean": model.effect_curve_,
            "contrast": model.effect_curve_.contrast(),
        }
        truth = dict(case.truth)
        if case.law.has_event:
            frames |= {
                "restricted mean": model.restricted_mean(),
                "by 1": model.risk_curves(times=[1]),
            }
            truth["by 1"] = truth["over time"][:, 9]
        for quantity, curve in frames.items():
            frame = curve.to_frame()
            z = (frame["estimate"] - truth[quantity]) / frame["std_error"].clip(1e-9)
            print(
                f"{name}, {outcome_model}, {quantity}: {z.round(1).tolist()}",
                flush=True,
            )


def forest_sample(case: Case, seed: int) -> study.Record:
    data, record = case.draw(1000, seed), {}
    for name, outcome_model in {
        "blind": DummyRegressor(),
        "forest": RandomForestRegressor(10),
    }.items():
        with study.reliability_warnings():
            curve = case.fit(data, seed, outcome_model).effect_curve_
        errors = curve.estimate - case.truth["mean"]
        record[name] = [errors, errors - errors[NONE]]
    return record


def forest(name: str, options: argparse.Namespace) -> None:
    """Set fully grown trees against an outcome model that knows nothing."""
    results = study.simulate(name, partial(forest_sample, make_case(name)), options)
    ratios = study.rmse(results["forest"]) / np.maximum(
        study.rmse(results["blind"]), 1e-12
    )
    print(
        f"{name}: RMSE ratios for means, then contrasts\n{ratios.round(3)}", flush=True
    )


def in_periods(y: np.ndarray, ties: str | None) -> np.ndarray:
    """Round the times of an event target up to 12 periods."""
    start, end = (np.ceil(6 * y[field]) for field in ("time", "end_time"))
    flags = {"competing": y["competing"], "treated": y["treated"]}
    return make_event_target(
        start, end, y["outcome"] == 1, horizon=12, ties=ties, **flags
    )


def rounded_sample(case: Case, seed: int) -> study.Record:
    X, y, _ = case.draw(1000, seed)
    with study.reliability_warnings():
        curve = case.fit((X, in_periods(y, "rounded"), None), seed).effect_curve_
    return {"rejects": curve.no_effect_test(n_draws=2000).pvalue <= 0.05}


def rounded(name: str, options: argparse.Namespace) -> None:
    results = study.simulate(name, partial(rounded_sample, make_case(name)), options)
    print(f"{name}, in 12 periods: the test rejects in {results['rejects'].mean():.1%}")


STUDIES = {
    "accuracy": (accuracy, list(LAWS)),
    "large": (large, list(FOLLOW_UP_DESIGNS)),
    "forest": (forest, list(FOLLOW_UP_DESIGNS)),
    "rounded": (rounded, ["no_benefit"]),
}


def main() -> None:
    parser = study.make_parser(__doc__, n_samples=500)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--designs", nargs="+", choices=LAWS)
    options = parser.parse_args()
    for run, designs in (STUDIES[name] for name in options.only):
        for design in options.designs or designs:
            run(design, options)


if __name__ == "__main__":
    main()
