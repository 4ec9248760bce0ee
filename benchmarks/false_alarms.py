"""How often the checks of a table's slips warn of sound simulated cohorts."""

from collections import Counter
from functools import partial

import pandas as pd

from skincr import History, make_event_target
from skincr._checks.cohort import check_cohort
from skincr._reading.cohort import read_cohort
from skincr.datasets import make_follow_up, make_records, make_register

from . import cells, records, stopping, study, thin
from .worlds import WIDER, WITH_STOPS, World, draw_traits

SIZES = 200, 1000, 5000
CODES = [
    "censoring_as_event",
    "dispensings_in_history",
    "far_apart",
    "flag_at_stop",
    "history_foretells_stop",
    "mostly_without_values",
    "not_seen_after_stop",
    "outcome_cut_short",
    "repeated_people",
    "rounded_ids",
    "stops_before_events",
    "table_matches_nobody",
    "undated_codes",
]
TWO_YEARS = pd.Timedelta(days=730)


def of_design(design: str, n: int, seed: int):
    X, y, options = thin.draw_people(design, n, seed)
    return X, y, options.get("history")


def of_adherence(design: str, n: int, seed: int):
    return make_follow_up(n, design=design, random_state=seed)


def of_world(traits: dict, n: int, seed: int):
    world = World(draw_traits(seed, traits), n, seed)
    return world.X, world.y, world.history


def of_register(n: int, seed: int):
    df = make_register(n, random_state=seed)
    columns = df["operated"], df["last_seen"], df["died"]
    y = make_event_target(*columns, baseline=df["listed"], horizon=TWO_YEARS)
    return df[["age", "sex", "smoker", "region", "bmi"]], y, None


def of_records(n: int, seed: int):
    people, *tables = make_records(n, random_state=seed)
    labs, diagnoses = (table.merge(people[["id", "enrolled"]]) for table in tables)
    columns = people["started"], people["last_seen"], people["died"]
    options = {"baseline": people["enrolled"], "horizon": TWO_YEARS}
    y = make_event_target(*columns, **options, ids=people["id"])
    table = pd.concat([labs, diagnoses.rename(columns={"diagnosis": "test"})])
    keys = {"id": "id", "time": "date", "baseline": "enrolled"}
    return (
        people[["age", "sex"]],
        y,
        History(table, **keys, name="test", value="result"),
    )


SOURCES = {name: partial(of_design, name) for name in thin.LAWS}
SOURCES |= {name: partial(records.draw, name) for name in records.OTHER_RECORDS}
SOURCES |= {name: partial(of_adherence, name) for name in stopping.DESIGNS}
SOURCES["worlds"] = partial(of_world, WIDER)
SOURCES["worlds with stops"] = partial(of_world, WITH_STOPS)
SOURCES |= {"register": of_register, "records": of_records}


def codes_of(X, y, history=None) -> set[str]:
    """Give those of the `CODES` that reading and checking a cohort finds."""
    cohort, findings = read_cohort(X, y, None, history)
    return {f.code for f in findings + check_cohort(cohort)} & set(CODES)


def one_sample(name: str, seed: int) -> study.Record:
    with study.reliability_warnings():
        found = [codes_of(*SOURCES[name](n, seed)) for n in SIZES]
    return {"codes": [" ".join(sorted(codes)) for codes in found]}


def on_sound_cohorts(run: study.Run) -> study.Rows:
    found = [
        run.simulate(f"alarms {name}", partial(one_sample, name), 20)["codes"].ravel()
        for name in SOURCES
    ]
    alarms = Counter(str(codes) for own in found for codes in own if codes)
    return [
        {
            "Designs": len(found),
            "Cohorts": cells.number(sum(map(len, found)), 0),
            "That draw a warning": ", ".join(f"{n}: `{k}`" for k, n in alarms.items())
            or 0,
        }
    ]
