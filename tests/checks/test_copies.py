"""A person with several rows is noticed, and people who are merely alike are not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from ..helpers import quick
from ..reading.cohorts import checked, people, target, warned

PEOPLE = people(2000)
RNG = np.random.default_rng(1)


def merged_with_prescriptions():
    times = np.where(PEOPLE["start"].notna(), RNG.integers(1, 5, len(PEOPLE)), 1)
    return PEOPLE.loc[PEOPLE.index.repeat(times)].reset_index(drop=True)


def stacked(step=30):
    """Enter everyone who is still untreated again, a little older, in six trials."""
    table, trials = people(600, staggered=True), []
    for day in step * np.arange(6):
        own = table[(table["end"] > day) & ~(table["start"] <= day)]
        moved = {name: own[name] - day for name in ("start", "end")}
        trials.append(own.assign(**moved, age=own["age"] + day / 365))
    return pd.concat(trials, ignore_index=True)


def said(table, covariates=("z", "age"), **options):
    found = warned(checked, table[list(covariates)], target(table, **options))
    return found.get("repeated_people", "")


@pytest.mark.parametrize(
    ("table", "covariates"),
    [
        (merged_with_prescriptions(), ["z", "age"]),
        (merged_with_prescriptions(), ["age"]),
        (pd.concat([PEOPLE, PEOPLE[:150]], ignore_index=True), ["z"]),
        (stacked(), ["z", "age"]),
        (stacked(90).sample(frac=1, random_state=0), ["z", "age"]),
        (stacked().set_index("id", drop=False), ["age"]),
    ],
    ids=["merge", "coarse X", "some twice", "trials", "shuffled", "by row label"],
)
def test_repeated_people_warn_unless_they_are_clusters(table, covariates):
    assert "clusters=" in said(table, covariates)
    assert said(table, covariates, clusters=table["id"]) == ""


def test_with_clusters_copies_are_worth_one_person():
    table = pd.concat([PEOPLE] * 3, ignore_index=True)
    copied, single = (
        quick(own[["z"]], target(own, **options)).effect_curve_
        for own, options in [(table, {"clusters": table["id"]}), (PEOPLE, {})]
    )
    assert_allclose(copied.std_error, single.std_error, rtol=0.05)


def in_months(table):
    return table.assign(
        start=table["start"] // 30 * 30, end=table["end"] // 30 * 30 + 30
    )


@pytest.mark.parametrize("n", [100, 2000, 30_000])
@pytest.mark.parametrize(
    "coarsen",
    [
        lambda table: table,
        lambda table: table.assign(z=table["z"].round(2)),
        lambda table: table.assign(z=table["z"].round(2)).sort_values(["died", "end"]),
        lambda table: in_months(table).assign(z=table["z"].round()),
        lambda table: table.set_axis(np.arange(len(table)) % (len(table) // 2)),
        lambda table: table.assign(
            start=(2 * table["age"]).where(2 * table["age"] < table["end"])
        ),
    ],
    ids=["exact", "rounded", "sorted", "months", "two files", "starts by age"],
)
def test_people_who_are_only_alike_pass(coarsen, n):
    assert said(coarsen(people(n, seed=n)), ties="treatment_first") == ""
