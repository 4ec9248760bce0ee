import os

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

from skincr import IncrementalEffectEstimator, IncrementalIPWEstimator
from skincr.datasets import make_cohort, make_follow_up

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def cohort():
    return make_cohort(300, design="crossing", as_frame=True, random_state=0)


# Rightly so on the crossing hazards of `cohort`, which is not what these tests are
# about.
UNDERFITS = pytest.mark.filterwarnings(
    "ignore:hazard_model ProportionalHazard underfits"
)


@pytest.fixture(params=["aipw", pytest.param("ipw", marks=UNDERFITS)])
def make_estimator(request):
    """Build either estimator, small and seeded."""

    def make(**params):
        params = {"theta": [0.5, 2], "random_state": 0} | params
        if request.param == "aipw":
            return IncrementalEffectEstimator(**{"cv": 2} | params)
        return IncrementalIPWEstimator(**{"n_bootstrap": 5} | params)

    return make


@pytest.fixture(scope="session")
def fitted():
    X, y = make_cohort(500, design="crossing", as_frame=True, random_state=0)
    return IncrementalEffectEstimator(theta=[2, 0.5, 1], random_state=0).fit(X, y)


@pytest.fixture(scope="session")
def followed():
    X, y, _ = make_follow_up(1000, random_state=0)
    return IncrementalEffectEstimator(theta=[0.5, 1, 2], cv=2, random_state=0).fit(X, y)


@pytest.fixture
def outside_data():
    folder = os.environ.get("SKINCR_DATA", "")
    for name in ("sim_data.RData", "mpdta.rda", "heart.rda", "DMlate.rda"):
        if not (folder and os.path.exists(os.path.join(folder, name))):
            pytest.skip(f"needs {name} in $SKINCR_DATA")
