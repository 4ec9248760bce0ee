"""Speed as ratios within one run, and peak memory. One thread; processor seconds."""

from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.linear_model import LinearRegression, LogisticRegression

from skincr import IncrementalEffectEstimator
from skincr.datasets import make_cohort, make_follow_up
from skincr.learners import ProportionalHazard

from . import cells, peers, study
from .baseline import paper_estimate
from .shapes import draw_records
from .study import PAPER_THETA, seconds

N_ROUNDS = 3


def fitting(
    X, y, history=None, **parameters
) -> Callable[[], IncrementalEffectEstimator]:
    model = IncrementalEffectEstimator(random_state=0, **parameters)
    return partial(model.fit, X, y, history=history)


def in_turns(*actions: Callable, n_rounds: int = N_ROUNDS) -> np.ndarray:
    """Time each in turn, (actions, rounds), so that a slow spell hits all alike."""
    return np.transpose([list(map(seconds, actions)) for _ in range(n_rounds)])


def compared(first: np.ndarray, second: np.ndarray) -> dict[str, str]:
    ratios = second / first
    digits = 1 if ratios.max() < 20 else 0
    return {
        "Seconds": cells.each(np.median([first, second], axis=1)),
        "Ratio": cells.number(np.median(ratios), digits),
        "Its range": cells.span(ratios, digits),
    }


def with_noise(n: int, n_columns: int):
    X, y = make_cohort(n, design="nonlinear", random_state=0)
    return np.hstack([X, np.random.default_rng(1).normal(size=(n, n_columns - 5))]), y


def clinic(n: int):
    return make_follow_up(n, design="clinic", random_state=0)


# How to draw a cohort of some size, and a small and some larger sizes.
SHAPES = {
    "Hospitals, for 20,000 people with 10 visits": (
        lambda size: draw_records(20_000, 10, n_hospitals=size),
        [2, 40, 150],
    ),
    "Visits, for 20,000 people in 150 hospitals": (
        lambda size: draw_records(20_000, size, n_hospitals=150),
        [10, 100],
    ),
    "Codes, for 2,000 people with 20 visits": (
        lambda size: draw_records(2000, 20, n_codes=size),
        [50, 500],
    ),
    "People, on `clinic`": (clinic, [10_000, 100_000]),
    "Columns of numbers, for 5,000 people": (partial(with_noise, 5000), [150, 600]),
}


def grow(name: str) -> study.Rows:
    draw, sizes = SHAPES[name]
    first, *others = in_turns(*(fitting(*draw(size)) for size in sizes))
    return [
        {"What grows": name, "From, to": cells.each([sizes[0], size], 0)}
        | compared(first, own)
        for size, own in zip(sizes[1:], others, strict=True)
    ]


def shapes(run: study.Run) -> study.Rows:
    return [row for name in SHAPES for row in study.alone(grow, name)]


QUESTIONED = {
    "2,000 people, 70 visits": partial(draw_records, 2000, 70),
    "2,000 people, 700 visits": partial(draw_records, 2000, 700),
    "`marker`, 100,000 people": partial(
        make_follow_up, 100_000, design="marker", random_state=0
    ),
}


def question(name: str) -> dict[str, str]:
    """Time each question the first time that it is asked."""
    fit = fitting(*QUESTIONED[name]())
    took, model = seconds(fit), fit.func.__self__
    asked = {
        "One more θ": partial(model.evaluate, 1.7),
        "`summary`": model.summary,
        "`at_uptake`": partial(model.at_uptake, 0.7),
        "`risk_curves`": model.risk_curves,
        "`report`": model.report,
    }
    shares = {k: cells.number(100 * seconds(ask) / took, 1) for k, ask in asked.items()}
    return {"Cohort": name, "Seconds to fit": cells.number(took, 1)} | shares


def questions(run: study.Run) -> study.Rows:
    return [study.alone(question, name) for name in QUESTIONED]


def fit_a_million(design: str) -> dict[str, str]:
    make = make_cohort if design == "nonlinear" else make_follow_up
    took = seconds(fitting(*make(10**6, design=design, random_state=0)))
    return {
        "Design": f"`{design}`",
        "Seconds": cells.number(took, 0),
        "Peak of the process, GB": cells.number(study.peak_gigabytes(), 1),
    }


def a_million(run: study.Run) -> study.Rows:
    return [study.alone(fit_a_million, design) for design in ("nonlinear", "clinic")]


def against_baseline() -> study.Rows:
    X, y = make_cohort(5000, random_state=0)
    linear = {"outcome_model": LinearRegression(), "hazard_model": ProportionalHazard()}
    ours = fitting(X, y, **linear, theta=PAPER_THETA, cv=1)
    times = in_turns(ours, lambda: paper_estimate(X, y, list(PAPER_THETA.values())))
    row = {
        "Peer": "The paper's estimator, vectorised",
        "skincr": "Its learners, `cv=1`",
    }
    return [row | compared(*times)]


def against_cloning() -> study.Rows:
    long, three = peers.MONTHLY.table(), dict(list(peers.DEADLINES.items())[:3])
    ours = partial(peers.our_deadlines, long, three)
    in_turns(ours, partial(peers.clone_censor_weight, long), n_rounds=1)  # to warm up
    times = in_turns(ours, partial(peers.clone_censor_weight, long, 200))
    row = {"Peer": study.version("clone-censor-weight"), "skincr": "The defaults"}
    return [row | compared(*times)]


def against_cleverly() -> study.Rows:
    from cleverly.interventions import Incremental
    from cleverly.longitudinal import IPSI

    long, months = peers.MONTHLY.table(), range(12)
    long["seen"] = long["event"].notna() * 1.0
    wide = long.pivot(
        index="id", columns="month", values=["marker", "treated", "seen", "event"]
    )
    wide["event"] = wide["event"].where(
        wide["event"].cummax(axis=1).ffill(axis=1) != 1, 1
    )
    wide.columns = [f"{name}{month}" for name, month in wide.columns]
    wide["x"] = long.groupby("id")["x"].first()

    def names(prefix: str) -> list[str]:
        return [f"{prefix}{month}" for month in months]

    def theirs() -> None:
        learners = {
            f"{role}_learner": LogisticRegression(max_iter=1000)
            for role in ("treatment", "censoring")
        }
        learners |= {
            f"{role}_learner": LinearRegression() for role in ("outcome", "pseudo")
        }
        IPSI(
            [Incremental(odds) for odds in (0.5, 1.0, 2.0)],
            n_folds=2,
            random_state=0,
            **learners,
        ).fit(
            wide,
            outcome=names("event"),
            treatment=names("treated"),
            censoring=names("seen"),
            baseline=["x"],
            time_varying=[[name] for name in names("marker")],
        )

    data = peers.MONTHLY.read(long)
    ours = {
        "The defaults": fitting(*data),
        "Its three θ and two folds": fitting(*data, theta=[0.5, 1, 2], cv=2),
    }
    *times, other = in_turns(*ours.values(), theirs, n_rounds=6)[:, 1:]
    return [
        {"Peer": study.version("cleverly"), "skincr": name} | compared(own, other)
        for name, own in zip(ours, times, strict=True)
    ]


def beside_peers(run: study.Run) -> study.Rows:
    study.needs("ccw", "cleverly")
    every = against_baseline, against_cloning, against_cleverly
    return [row for against in every for row in study.alone(against)]
