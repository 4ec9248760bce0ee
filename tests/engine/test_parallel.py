"""Workers, clusters of machines, progress and interrupts."""

import os
import re
import signal
import subprocess
import sys
import time

import joblib
import numpy as np
import pytest
from joblib.parallel import ThreadingBackend
from numpy.testing import assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin
from threadpoolctl import threadpool_info

from skincr._model.cohort import Cohort
from skincr.datasets import make_cohort, make_follow_up

from ..helpers import LINEAR, ROOT, assert_same_curve, fit

THETA = {"double": 2, "late": lambda t, X: np.where(t > 1, 2, 1)}


class Spy(RegressorMixin, BaseEstimator):
    """Notes where it is fitted, and can then take for ever."""

    def __init__(self, folder=None):
        self.folder = folder

    def fit(self, X, y):
        self.pid_ = os.getpid()
        self.threads_ = max(pool["num_threads"] for pool in threadpool_info())
        if self.folder is not None:
            open(os.path.join(self.folder, str(self.pid_)), "w").close()
            time.sleep(600)
        return self

    def predict(self, X):
        return np.zeros(len(X))


class AllAtOnce(ThreadingBackend):
    """Like the multiprocessing backend, whose fork could hang a threaded test run."""

    supports_return_generator = False


@pytest.mark.parametrize(
    "backend", ["loky", "threading", pytest.param(AllAtOnce(), id="all_at_once")]
)
@pytest.mark.slow
def test_workers_give_the_same_numbers(make_estimator, cohort, backend):
    with joblib.parallel_config(backend):
        parallel = make_estimator(theta=THETA, n_jobs=2).fit(*cohort)
    assert_same_curve(parallel, make_estimator(theta=THETA).fit(*cohort), rtol=0)


@pytest.mark.slow
def test_workers_share_the_cores(cohort, monkeypatch):
    for name in [name for name in os.environ if name.endswith("_NUM_THREADS")]:
        monkeypatch.delenv(name)
    for spy in fit(*cohort, Spy(), n_jobs=2).outcome_models_:
        assert spy.pid_ != os.getpid()
        assert spy.threads_ <= max(joblib.cpu_count() // 2, 1)


@pytest.fixture(scope="module")
def dask_client():
    from distributed import Client, LocalCluster

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_dask_gives_the_same_numbers(dask_client, make_estimator, cohort):
    with joblib.parallel_config("dask"):
        remote = make_estimator(theta=THETA, n_jobs=-1).fit(*cohort)
    assert_same_curve(remote, make_estimator(theta=THETA).fit(*cohort), rtol=0)


@pytest.mark.filterwarnings("ignore::skincr.ReliabilityWarning")
@pytest.mark.slow
def test_dask_gives_the_same_numbers_with_a_history(dask_client, make_estimator):
    X, y, history = make_follow_up(400, design="marker", random_state=0)
    with joblib.parallel_config("dask"):
        remote = make_estimator(n_jobs=-1).fit(X, y, history=history)
    assert_same_curve(remote, make_estimator().fit(X, y, history=history), rtol=0)


@pytest.mark.slow
def test_dask_is_not_sent_the_cohort_once_per_task(dask_client, monkeypatch):
    X, y = make_cohort(5000, random_state=0)
    sent = []

    def counted(self, protocol):
        sent.append(len(self))
        return object.__reduce_ex__(self, protocol)

    def copies_sent(cv):
        sent.clear()
        with joblib.parallel_config("dask"):
            model = fit(X, y, Spy(), LINEAR[1], cv=cv, n_jobs=-1)
        assert os.getpid() not in {spy.pid_ for spy in model.outcome_models_}
        return sent.count(5000)

    monkeypatch.setattr(Cohort, "__reduce_ex__", counted, raising=False)
    # A screen that fires by chance would fit, and so send, everything again.
    monkeypatch.setattr("skincr._checks.learners.check_hazards", lambda *_: [])
    assert 0 < copies_sent(cv=10) == copies_sent(cv=2)


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.slow
def test_one_bar_runs_through_all_stages(make_estimator, cohort, capsys, n_jobs):
    shown = make_estimator(verbose=1, n_jobs=n_jobs).fit(*cohort)
    bar = capsys.readouterr().err
    assert "Evaluating" in bar
    assert "Fitting" in bar or "Bootstrapping" in bar
    assert bar.count("\n") == 1
    done, total = re.findall(r"(\d+)/(\d+) \[", bar)[-1]
    assert done == total

    silent = make_estimator(n_jobs=n_jobs).fit(*cohort)
    assert capsys.readouterr() == ("", "")
    assert_array_equal(shown.effect_curve_.estimate, silent.effect_curve_.estimate)


INTERRUPTED_FIT = """
import os, signal, sys
from skincr.datasets import make_cohort
from tests.helpers import LINEAR, fit
from tests.engine.test_parallel import Spy, is_running

signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    fit(*make_cohort(100), Spy(sys.argv[1]), LINEAR[1], n_jobs=2, verbose=1)
except KeyboardInterrupt:
    print("running:", [pid for pid in os.listdir(sys.argv[1]) if is_running(int(pid))])
"""


def is_running(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_an_interrupt_stops_the_workers(tmp_path):
    command = [sys.executable, "-c", INTERRUPTED_FIT, tmp_path]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as process:
        try:
            while len(os.listdir(tmp_path)) < 2 and process.poll() is None:
                time.sleep(0.1)
            # To the main process alone, which must pass it on.
            process.send_signal(signal.SIGINT)
            output, _ = process.communicate(timeout=120)
        finally:
            process.kill()
    assert output.strip() == b"running: []"
