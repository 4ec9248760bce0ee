import hashlib
import http.server
import socket
import sys
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

from benchmarks.study import PAPER_THETA
from skincr import datasets
from skincr.datasets import _fetch, make_cohort, true_effect
from skincr.datasets._fetch import RemoteFile, locate


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        ("linear", [1.5537, 1.1486, 0.8084]),
        ("periods", [1.6134, 1.2271, 0.8966]),
        ("nonlinear", [1.8732, 1.4637, 1.0344]),
        ("crossing", [0.6171, 0.8461, 1.1258]),
        ("rare", [0.0795, 0.0676, 0.0542]),
    ],
)
def test_true_effects_match_an_independent_quadrature(design, expected):
    assert_allclose(true_effect([0.5, 1, 2], design=design), expected, atol=6e-5)


@pytest.mark.parametrize("theta", [0.5, 1, 2, 50])
def test_the_true_effect_with_ineligible_subjects_has_a_closed_form(theta):
    def mean_wait(x1):
        rate = theta * np.exp(0.6 * x1)
        return -np.expm1(-2 * rate) / rate

    expected = 0.3 * 4 + 0.7 * quad(mean_wait, -1, 1)[0] / 2
    assert true_effect(theta, design="ineligible") == pytest.approx(expected, abs=1e-5)


def test_true_effects_of_the_papers_interventions():
    expected = [1.65507, 1.54537, 1.63443, 1.50431, 1.72919, 1.77446, 1.65223, 1.55306]
    assert_allclose(true_effect(PAPER_THETA), expected, atol=1e-5)


@pytest.mark.parametrize("at", [0.0317, 0.777])
def test_the_true_effect_of_a_jump_has_a_closed_form(at):
    def mean_wait(x):
        rate = np.exp(0.2 * x)
        later = np.exp(-rate * at) * -np.expm1(-3 * rate * (2 - at)) / (3 * rate)
        return -np.expm1(-rate * at) / rate + later

    actual = true_effect(lambda t, X: np.where(t < at, 1, 3) + 0 * X["x0"])
    assert actual == pytest.approx(0.4 + quad(mean_wait, 0, 2)[0] / 2, abs=1e-5)


@pytest.mark.parametrize(
    "design", ["linear", "periods", "nonlinear", "crossing", "ineligible", "rare"]
)
def test_samples_have_the_true_mean(design):
    outcome = make_cohort(100_000, design=design, random_state=0)[1]["outcome"]
    error = outcome.mean() - true_effect(1, design=design)
    assert abs(error) < 4 * outcome.std() / np.sqrt(100_000)


def test_a_frame_holds_the_same_sample():
    frame, y = make_cohort(20, design="rare", as_frame=True, random_state=0)
    X, same_y = make_cohort(20, design="rare", random_state=0)
    assert list(frame) == ["x0", "x1", "x2", "x3", "x4"]
    assert_array_equal(frame, X)
    assert_array_equal(y, same_y)


def test_an_unknown_design_lists_the_known_ones():
    with pytest.raises(ValueError, match="'linear', 'periods'"):
        make_cohort(design="quadratic")


CONTENT = b"some published data" * 1000


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        self.send_response(200)
        self.send_header("Content-Length", str(len(CONTENT)))
        self.end_headers()
        bodies = {"/whole": CONTENT, "/wrong": CONTENT[::-1], "/cut": CONTENT[:99]}
        self.wfile.write(bodies[self.path])

    def log_message(self, *arguments):
        pass


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")


@pytest.fixture
def server():
    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests = []
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def remote(port, path):
    url = f"http://127.0.0.1:{port}/{path}"
    return RemoteFile("data.rda", url, hashlib.sha256(CONTENT).hexdigest())


def test_a_file_is_downloaded_once(server, tmp_path):
    file, folder = remote(server.server_port, "whole"), tmp_path / "new"
    assert locate(file, folder).read_bytes() == CONTENT
    assert [locate(file, folder)] == list(folder.iterdir())
    assert len(server.requests) == 1


def test_data_home_comes_before_the_environment(server, tmp_path, monkeypatch):
    monkeypatch.setenv("SKINCR_DATA", str(tmp_path / "environment"))
    file = remote(server.server_port, "whole")
    assert locate(file, None).parent.name == "environment"
    assert locate(file, tmp_path / "given").parent.name == "given"


@pytest.mark.parametrize(
    ("path", "cause"), [("wrong", "SHA-256"), ("cut", "Incomplete")]
)
def test_a_bad_download_leaves_nothing(server, tmp_path, path, cause):
    with pytest.raises(OSError, match=cause):
        locate(remote(server.server_port, path), tmp_path)
    assert not list(tmp_path.iterdir())


def test_another_file_of_that_name_is_left_alone(server, tmp_path):
    (tmp_path / "data.rda").write_text("mine")
    with pytest.raises(OSError, match="not the published file"):
        locate(remote(server.server_port, "whole"), tmp_path)
    assert (tmp_path / "data.rda").read_text() == "mine"


def test_offline_the_error_gives_the_address_and_the_place(tmp_path, monkeypatch):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        file = remote(not_listening.getsockname()[1], "whole")
        monkeypatch.setattr(_fetch, "HPV", file)
        with pytest.raises(OSError, match="failed") as error:
            datasets.fetch_hpv(data_home=tmp_path)
    assert file.url in str(error.value)
    assert str(tmp_path / "data.rda") in str(error.value)


def test_without_rdata_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    with pytest.raises(ImportError, match=r"skincr\[datasets\]"):
        datasets.fetch_hpv()
