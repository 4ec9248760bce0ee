"""Users' hazard learners on exact (entry, time] rows, many to a subject."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from sklearn.base import BaseEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skincr._adapters import HazardRows, choose_hazard_model, fit_hazard

EDGES = np.linspace(0, 1, 31)[1:]
MARKERS = pd.DataFrame({"marker": [-0.5, 0.0, 0.5]})
TRUTH = np.exp(MARKERS["marker"]) * (1 - 0.5**2)  # accrued from time 0.5 to 1


def ragged(n=3000, n_visits=6, periods=None):
    """Start at the rate 2 t exp(marker), with a new marker at each visit."""
    rng = np.random.default_rng(0)
    cuts = np.sort(rng.random((n, n_visits + 1)))
    cuts[:, 0], cuts[:, -1] = 0, 1
    if periods:
        cuts = np.tile(np.linspace(0, 1, periods + 1), (n, 1))
    entry, stop = cuts[:, :-1], cuts[:, 1:]
    marker = rng.uniform(-1, 1, entry.shape)
    start = np.sqrt(entry**2 + rng.exponential(np.exp(-marker)))
    event = start <= stop
    time = stop if periods else np.minimum(start, stop)
    kept = np.cumsum(event, axis=1) - event == 0
    X = pd.DataFrame({"marker": marker[kept]})
    return HazardRows(
        X, event[kept], time[kept], entry[kept], None, np.nonzero(kept)[0]
    )


def fitted(model, at_risk):
    model = choose_hazard_model(model, "hazard_model", 1)
    return fit_hazard(model, at_risk, EDGES, 0, "hazard_model", "fold 1")


class Cox:
    """Another library's Cox model, whose baseline may overlook the entry."""

    def __init__(self, overlooks):
        self.overlooks = overlooks

    def fit(self, x, entry, time, event):
        self.times = np.sort(time[event])

        def at_risk(effect, entry):
            size = len(self.times) + 1
            joined, left = (
                np.bincount(
                    self.times.searchsorted(t, "right"), np.exp(effect * x), size
                )
                for t in (entry, time)
            )
            return np.cumsum(joined - left)[:-1]

        self.effect = minimize_scalar(
            lambda b: np.log(at_risk(b, entry)).sum() - b * x[event].sum(), (0, 0.1)
        ).x
        jumps = 1 / at_risk(self.effect, entry * (not self.overlooks))
        self.baseline = np.append(0, np.cumsum(jumps))
        return self


class WrappedCox(BaseEstimator):
    """As the error for a bare `Cox` advises."""

    supports_entry = True

    def __init__(self, overlooks=False):
        self.overlooks = overlooks

    def fit(self, X, y):
        entry = y["entry"] if "entry" in y.dtype.names else 0 * y["time"]
        x = np.asarray(X)[:, 0]
        self.cox_ = Cox(self.overlooks).fit(x, entry, y["time"], y["event"])
        return self

    def predict_cumulative_hazard(self, X, times):
        baseline = self.cox_.baseline[self.cox_.times.searchsorted(times, "right")]
        return np.outer(np.exp(self.cox_.effect * np.asarray(X)[:, 0]), baseline)


class LogTimeScore(BaseEstimator):
    """Gives only a score, and refuses a time of 0."""

    supports_entry = True

    def fit(self, X, y):
        np.log(y["time"])
        self.model_, self.y_ = WrappedCox().fit(X, y), y
        return self

    def predict(self, X):
        return self.model_.cox_.effect * np.asarray(X)[:, 0]


def test_a_bare_model_of_another_library_is_told_how_to_be_wrapped():
    with pytest.raises(TypeError, match=r"BaseEstimator.*supports_entry = True"):
        fitted(Cox(False), ragged(50))


@pytest.mark.parametrize(
    "model",
    [
        WrappedCox(),
        WrappedCox(overlooks=True),
        make_pipeline(StandardScaler(), WrappedCox(overlooks=True)),
        LogTimeScore(),
    ],
    ids=repr,
)
@pytest.mark.parametrize("n_visits", [2, 6])
def test_the_hazard_on_ragged_rows_is_the_true_one(model, n_visits):
    increments = fitted(model, ragged(n_visits=n_visits)).increments(MARKERS)
    # Three standard errors, from about 1,300 late starts and 750 early ones.
    assert_allclose(increments[15:].sum(axis=0), TRUTH, rtol=0.1)
    assert_allclose(increments[:15].sum(axis=0), TRUTH / 3, rtol=0.15)


@pytest.mark.parametrize(
    "shape",
    [{}, {"n": 60}, {"periods": 40}, {"n": 5000, "n_visits": 30}],
    ids=["ragged", "few", "small ties", "sampled"],
)
def test_a_sound_model_is_read_as_it_is(shape):
    hazard = fitted(WrappedCox(), ragged(**shape))
    own = hazard.model.predict_cumulative_hazard(MARKERS, EDGES)
    assert_allclose(hazard.increments(MARKERS).cumsum(axis=0).T, own)


def test_jumps_that_are_chances_are_not_taken_for_a_hazard():
    # Breslow's baseline, on two periods in which 25% and 55% start.
    increments = fitted(WrappedCox(), ragged(periods=2)).increments(MARKERS)
    assert_allclose(increments[15:].sum(axis=0), TRUTH, rtol=0.1)


def test_a_model_that_takes_no_weights_gets_the_baseline_of_the_population():
    at_risk = ragged(6000)
    # Half of the rows with a start are sampled, and count double.
    kept = np.flatnonzero(~at_risk.event | (np.arange(len(at_risk.event)) % 2 == 0))
    X, (event, time, entry, groups) = (
        at_risk.X.iloc[kept],
        (v[kept] for v in (at_risk.event, at_risk.time, at_risk.entry, at_risk.groups)),
    )
    hazard = fitted(
        WrappedCox(), HazardRows(X, event, time, entry, 1.0 + event, groups)
    )
    assert_allclose(hazard.increments(MARKERS)[15:].sum(axis=0), TRUTH, rtol=0.1)


def test_entries_move_with_the_times_that_make_room_for_a_start_at_zero():
    at_risk = ragged(300)
    at_risk.time[0] = 0
    y = fitted(LogTimeScore(), at_risk).model.y_
    assert y["time"].min() > 0
    late = at_risk.entry > 0
    lengths = (y["time"] - y["entry"])[late], (at_risk.time - at_risk.entry)[late]
    assert_allclose(*lengths, atol=1e-5)
