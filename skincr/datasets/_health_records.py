"""Simulated raw tables, as untidy as real ones: a register, and a clinic's records."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._pickles import FormatCheck, create, recorded
from .._utils.settings import check_count, draw_seed
from .._utils.typing import Array, Seed
from ._adherence import ADHERENCE_DESIGNS, DRUGS, SUPPLY, Supplies, follow_daily
from ._clinic_designs import CLINIC_DESIGNS, simulate_clinic

_REGIONS = {"North": -0.4, "East": 0.0, "South": 0.3, "West": 0.1}
_YEAR = 365.25
# The range of eGFR at each severity. Ranges do not overlap, so the lab results hold
# all that drove a start, and the design's true effects apply.
_EGFR_FROM, _EGFR_BELOW = np.array([[60, 45, 30], [75, 60, 45]])


def make_register(n_samples: int = 2000, *, random_state: Seed = None) -> pd.DataFrame:
    """Simulate a waiting list for surgery, as a register would hold it.

    People are listed from 2015 to 2020, and followed until they die, move away, or the
    register closes at the end of 2022. Older and sicker people die sooner and are
    operated on sooner. Surgery halves the rate of death.

    Parameters
    ----------
    n_samples : int, default=2000
        The number of people.
    random_state : int, RandomState or Generator, optional
        The seed.

    Returns
    -------
    DataFrame
        ``id``; the dates ``listed``, ``operated`` (blank if never) and ``last_seen``;
        ``died`` ("yes" or "no"); and the covariates ``age``, ``sex``, ``smoker``,
        ``region`` and ``bmi`` (with blanks).

    Examples
    --------
    >>> from skincr.datasets import make_register
    >>> make_register(100, random_state=0).shape
    (100, 10)
    """
    n = check_count(n_samples, "n_samples", 1)
    rng = np.random.default_rng(draw_seed(random_state))
    age = rng.normal(66, 10, n).clip(35, 92).round().astype(int)
    male = rng.random(n) < 0.55
    smoker = rng.random(n) < 0.25
    region = rng.choice(list(_REGIONS), n)
    bmi = rng.normal(27, 4, n).clip(16).round(1)
    frailty = 0.05 * (age - 66) + 0.6 * smoker + 0.2 * male

    def wait(per_year: Array | float) -> Array:
        return rng.exponential(size=n) * _YEAR / per_year

    access = pd.Series(region).map(_REGIONS).to_numpy()
    surgery = wait(0.7 * np.exp(0.5 * frailty + access))
    death = wait(0.16 * np.exp(frailty + 0.02 * (bmi - 27)))
    death = np.where(death > surgery, 2 * death - surgery, death)
    listed = _entry_dates(n, rng)
    closing = (pd.Timestamp("2022-12-31") - listed).days
    leaving = np.minimum(wait(0.08 * np.exp(-0.03 * (age - 66))), closing)
    end = np.minimum(death, leaving)
    operated = np.where(surgery < end, surgery, np.nan)
    return pd.DataFrame(
        {
            "id": _ids(n),
            "listed": listed,
            "operated": _later(listed, np.ceil(operated)),
            "last_seen": _later(listed, np.ceil(end)),
            "died": np.where(death < leaving, "yes", "no"),
            "age": age,
            "sex": np.where(male, "male", "female"),
            "smoker": np.where(smoker, "yes", "no"),
            "region": region,
            "bmi": np.where(rng.random(n) < 0.08, np.nan, bmi),
        }
    )


@recorded("Records")
class Records(NamedTuple):
    """The tables of :func:`make_records`."""

    people: pd.DataFrame
    labs: pd.DataFrame
    diagnoses: pd.DataFrame

    def __reduce__(self) -> tuple[Any, ...]:
        return create, (FormatCheck(), "Records", *self)


def make_records(n_samples: int = 2000, *, random_state: Seed = None) -> Records:
    """Simulate the raw tables of a kidney clinic.

    People are enrolled from 2015 to 2020, and followed for 730 days unless they die or
    move away. They come in more often when they are worse, and mostly start the drug
    at a visit with a low eGFR, or soon after. The drug halves the rate of death. The
    true effects are those of ``true_effect(theta, design="clinic")``.

    Parameters
    ----------
    n_samples : int, default=2000
        The number of people.
    random_state : int, RandomState or Generator, optional
        The seed.

    Returns
    -------
    people : DataFrame
        ``id``; the dates ``enrolled``, ``started`` (blank if never) and ``last_seen``;
        ``died`` ("yes" or "no"); ``age`` and ``sex``.
    labs : DataFrame
        A row per result: ``id``, ``date``, ``test`` ("egfr" or "haemoglobin") and
        ``result``. Some are from before enrolment, and some visits lack haemoglobin.
    diagnoses : DataFrame
        ``id``, ``date`` and ``diagnosis``: "hypertension", from before enrolment, or
        "anaemia", at each visit that finds it.

    Examples
    --------
    >>> from skincr.datasets import make_records
    >>> people, labs, diagnoses = make_records(100, random_state=0)
    >>> list(labs.columns)
    ['id', 'date', 'test', 'result']
    """
    n = check_count(n_samples, "n_samples", 1)
    rng = np.random.default_rng(draw_seed(random_state))
    X, y, visits = simulate_clinic(CLINIC_DESIGNS["clinic"], n, rng)
    ids = np.array(_ids(n))
    enrolled = _entry_dates(n, rng)
    people = pd.DataFrame(
        {
            "id": ids,
            "enrolled": enrolled,
            "started": _later(enrolled, np.where(y["treated"], y["time"], np.nan)),
            "last_seen": _later(enrolled, np.ceil(y["end_time"])),
            "died": np.where(y["outcome"] == 1, "yes", "no"),
            **_age_and_sex(X),
        }
    )

    def dated(rows: pd.DataFrame, **columns: object) -> pd.DataFrame:
        who = rows["id"].to_numpy()
        date = _later(enrolled[who], rows["time"].to_numpy())
        return pd.DataFrame({"id": ids[who], "date": date, **columns})

    # Half the people also have a visit in the year before enrolment.
    earlier = visits[visits["time"] == 0].assign(time=-rng.integers(1, 366, n))
    visits = pd.concat([earlier[rng.random(n) < 0.5], visits])
    severity = visits["lab"].to_numpy()
    egfr = _draw_egfr(severity, rng)
    haemoglobin = rng.normal(13.5 - 0.8 * severity, 1.1).round(1)
    is_taken = rng.random(len(visits)) < 0.7
    labs = _stack(
        dated(visits, test="egfr", result=egfr),
        dated(visits, test="haemoglobin", result=haemoglobin)[is_taken],
    )
    years_before = pd.DataFrame({"id": range(n), "time": -rng.integers(1, 3650, n)})
    diagnoses = _stack(
        dated(years_before, diagnosis="hypertension")[rng.random(n) < 0.4],
        dated(visits, diagnosis="anaemia")[is_taken & (haemoglobin < 11)],
    )
    return Records(people, labs, diagnoses)


@recorded("Dispensings")
class Dispensings(NamedTuple):
    """The tables of :func:`make_dispensings`."""

    people: pd.DataFrame
    labs: pd.DataFrame
    dispensings: pd.DataFrame

    def __reduce__(self) -> tuple[Any, ...]:
        return create, (FormatCheck(), "Dispensings", *self)


def make_dispensings(
    n_samples: int = 2000, *, random_state: Seed = None
) -> Dispensings:
    """Simulate the raw tables of a kidney clinic and its pharmacy, with two drugs.

    People are enrolled from 2015 to 2020, and followed for 730 days unless they die or
    move away. Those with a low eGFR start sooner, more often get "B", and quit sooner.
    While a supply lasts, "A" multiplies the rate of death by 0.7, and "B" by 0.4.
    Refills are often a little late, and some who quit come back, to either drug.

    Parameters
    ----------
    n_samples : int, default=2000
        The number of people.
    random_state : int, RandomState or Generator, optional
        The seed.

    Returns
    -------
    people : DataFrame
        ``patient``; the dates ``enrolled`` and ``last_seen``; ``died`` ("yes" or "no");
        ``age`` and ``sex``.
    labs : DataFrame
        A row per visit, from enrolment on: ``patient``, ``date`` and ``egfr``.
    dispensings : DataFrame
        A row per supply: ``patient``, ``date``, ``drug`` and the ``days`` it lasts.

    Examples
    --------
    >>> from skincr.datasets import make_dispensings
    >>> people, labs, dispensings = make_dispensings(100, random_state=0)
    >>> list(dispensings.columns)
    ['patient', 'date', 'drug', 'days']
    """
    n = check_count(n_samples, "n_samples", 1)
    rng = np.random.default_rng(draw_seed(random_state))
    supplies = Supplies(ADHERENCE_DESIGNS["two_drugs"], n, rng)
    X, visits, end, died = follow_daily(supplies, rng)
    ids, enrolled = np.array(_ids(n)), _entry_dates(n, rng)
    people = pd.DataFrame(
        {
            "patient": ids,
            "enrolled": enrolled,
            "last_seen": _later(enrolled, np.ceil(end)),
            "died": np.where(died, "yes", "no"),
            **_age_and_sex(X),
        }
    )

    def dated(who: Array, day: Array, **columns: object) -> pd.DataFrame:
        rows = {"patient": ids[who], "date": _later(enrolled[who], day), **columns}
        return pd.DataFrame(rows).sort_values(["patient", "date"], ignore_index=True)

    who, day, severity = (visits[name].to_numpy() for name in ("id", "time", "lab"))
    labs = dated(who, day, egfr=_draw_egfr(severity, rng))
    who, day, drug = map(np.concatenate, zip(*supplies.dispensings, strict=True))
    dispensings = dated(who, day, drug=np.take(DRUGS, drug), days=SUPPLY)
    return Dispensings(people, labs, dispensings)


def _age_and_sex(X: pd.DataFrame) -> dict[str, Any]:
    age = (65 + 20 * X["x0"]).round().astype(int)
    return {"age": age, "sex": np.where(X["x1"] > 0, "male", "female")}


def _draw_egfr(severity: Array, rng: np.random.Generator) -> Array:
    return rng.integers(_EGFR_FROM[severity], _EGFR_BELOW[severity]) * 1.0


def _stack(*tables: pd.DataFrame) -> pd.DataFrame:
    return pd.concat(tables).sort_values(["id", "date"], ignore_index=True)


def _ids(n: int) -> list[str]:
    return [f"P{number:05d}" for number in range(1, n + 1)]


def _entry_dates(n: int, rng: np.random.Generator) -> pd.DatetimeIndex:
    return _later(pd.Timestamp("2015-01-01"), rng.integers(6 * 365, size=n))


def _later(dates: pd.Timestamp | pd.DatetimeIndex, days: Array) -> pd.DatetimeIndex:
    return dates + pd.to_timedelta(days, unit="D")
