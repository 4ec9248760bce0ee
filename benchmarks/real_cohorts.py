"""Public cohorts: our risks beside published ones, and how far the seed moves them.

They are read as the tests read them, from the files in `$SKINCR_DATA`.
"""

from functools import partial

import pytest

from skincr import (
    History,
    IncrementalEffectEstimator,
    StartWithin,
    Strategy,
    make_event_target,
)
from tests.answers import cohorts

from . import cells, study


def read(reader, *arguments, **options):
    try:
        return reader(*arguments, **options)
    except pytest.skip.Exception as lack:
        raise study.Unavailable(lack.msg) from None


def fit(theta, X, y, history=None, seed: int = 0) -> IncrementalEffectEstimator:
    model = IncrementalEffectEstimator(theta=theta, random_state=seed)
    with study.reliability_warnings():
        return model.fit(X, y, history=history)


def published(run: study.Run) -> study.Rows:
    always = Strategy(StartWithin(0), stop=0)
    oslo = fit([0, always], *read(cohorts.oslo, discontinuation=True))
    df = read(cohorts.actg_table)
    target = partial(make_event_target, 0, df["t"], df["delta"], horizon=365)
    X = df[["male", "black", "hispanic", "idu", "age", "karnof", "cd4"]]
    arms = fit(None, X, target(choice=df["art"]))
    staying = fit(
        Strategy(stop=0), X.assign(art=df["art"]), target(stop_time=df["stop"])
    )
    found = {
        "Oslo: never and always treated": (oslo.effect_curve_, "0.343, 0.323"),
        "ACTG 320: each arm": (arms.effect_curve_, "0.160, 0.073"),
        "ACTG 320: each arm, had nobody stopped": (
            staying.subgroup_curves("art"),
            "0.118 to 0.456, 0.055 to 0.182",
        ),
    }
    return [
        {
            "Risks": name,
            "Ours": cells.each(curve.to_frame()["estimate"], 3),
            "Standard errors": cells.each(curve.to_frame()["std_error"], 3),
            "Reference": theirs,
        }
        for name, (curve, theirs) in found.items()
    ]


def myeloid_in_full() -> tuple:
    df = cohorts.table("cancer.rda", "myeloid")
    history = History.from_events(df, id="id", columns=["crtime", "rltime"])
    return *cohorts.myeloid(ids=True), history


def one_seed(data: tuple, seed: int) -> study.Record:
    change = fit(0, *data, seed=seed).effect_curve_.contrast()
    return {"change": change.estimate[0], "std_error": change.std_error[0]}


def seeds(run: study.Run) -> study.Rows:
    rows = []
    for name, data in {
        "`transplant`, a liver waiting list": read(cohorts.transplant),
        "`myeloid`, with remission and relapse as a history": read(myeloid_in_full),
    }.items():
        change, std_error = run.simulate(name, partial(one_seed, data), 20).values()
        rows.append(
            {
                "Cohort": name,
                "Seeds": len(change),
                "Range": cells.span(change, 3),
                "Mean standard error": cells.number(std_error.mean(), 3),
                "Spread over that": cells.number(change.std(ddof=1) / std_error.mean()),
            }
        )
    return rows
