import contextlib
import socket
import subprocess
import sys
import time

import numpy as np
import pymc as pm
import pytest
from support import assert_moments

import bayesda as bd
from bayesda.density._density import Density

MATRIX, OBSERVED = np.array([[1.0, 0.5], [0.0, 2.0], [1.0, -1.0]]), np.array([1.0, 0.4, 0.2])
COVARIANCE = np.linalg.inv(np.eye(2) + MATRIX.T @ MATRIX / 0.09)
MEAN, SD = COVARIANCE @ MATRIX.T @ OBSERVED / 0.09, np.sqrt(np.diag(COVARIANCE))


def model_of(external):
    with pm.Model() as model:
        pm.Normal("y", external(pm.Normal("x", shape=2)), 0.3, observed=OBSERVED)
    return model


def test_without_an_adjoint_metropolis_works_and_nuts_says_what_is_missing():
    model = model_of(bd.External(MATRIX.dot, shape=3))
    for method in ("am", "pcn"):
        assert_moments(bd.sample(model, method=method, draws=10_000, random_seed=0).posterior["x"], MEAN, SD)
    for needs_gradient in (bd.sample, bd.find_map):
        with pytest.raises(bd.InputError, match="no adjoint.*finite_differences=True"):
            needs_gradient(model)
    assert not bd.check_adjoint(model).passed


def test_finite_differences_are_opt_in():
    model = model_of(bd.External(MATRIX.dot, shape=3, finite_differences=True))
    np.testing.assert_allclose(bd.find_map(model, random_seed=0).point["x"], MEAN, rtol=1e-6)


def test_the_incremental_method_needs_a_tangent():
    model = model_of(bd.External(MATRIX.dot, shape=3, adjoint=lambda x, bar: bar @ MATRIX))
    assert bd.check_adjoint(model).passed
    with pytest.raises(bd.InputError, match="lacks a tangent"):
        bd.find_map(model, method="incremental")


@pytest.mark.parametrize(("tangent", "adjoint"), [(None, 1.001), (1.0, 1.001), (1.001, 1.0), (1.001, 1.001)])
def test_check_adjoint_finds_a_small_error(tangent, adjoint):
    derivatives = {
        "adjoint": lambda x, bar: adjoint * bar @ MATRIX,
        "tangent": tangent and (lambda x, dx: tangent * MATRIX @ dx),
    }
    assert not bd.check_adjoint(model_of(bd.External(MATRIX.dot, shape=3, **derivatives))).passed


def test_a_numerical_failure_rejects_the_point():
    def forward(x):
        if x[0] > MEAN[0]:
            raise bd.NumericalError("diverged")
        return MATRIX @ x

    draws = bd.sample(model_of(bd.External(forward, shape=3)), method="am", random_seed=0).posterior["x"][..., 0]
    assert_moments(draws, MEAN[0] - SD[0] * np.sqrt(2 / np.pi), SD[0] * np.sqrt(1 - 2 / np.pi))


@pytest.mark.parametrize("method", ["map", "nuts", "am", "pcn"])
def test_any_other_exception_reaches_the_user(method):
    calls = []

    def forward(x):
        calls.append(x)
        if len(calls) > (20 if method == "map" else 2000):
            raise LookupError("the licence server is down")
        return MATRIX @ x

    model = model_of(bd.External(forward, shape=3, adjoint=lambda x, bar: bar @ MATRIX))
    with pytest.raises(LookupError, match="licence"):
        bd.find_map(model) if method == "map" else bd.sample(model, method=method)


def test_a_wrong_shape_is_named():
    with pytest.raises(bd.InputError, match=r"returned shape \(2,\)"):
        bd.sample(model_of(bd.External(lambda x: x, shape=3)), method="am")


SERVER = f"""
import functools, os, sys
import numpy as np, umbridge
from aiohttp import web

MATRIX = np.array({MATRIX.tolist()})

class Linear(umbridge.Model):
    calls = 0
    def get_input_sizes(self, config): return [1, 1]
    def get_output_sizes(self, config): return [3]
    def __call__(self, x, config):
        self.calls += 1
        if self.calls == int(sys.argv[2]): os._exit(1)
        if config.get("fault") == "raise": raise RuntimeError("the mesh is broken")
        if config.get("fault") == "short": return [[1.0]]
        if x[0][0] > config.get("limit", np.inf): return [[float("nan")] * 3]
        return [(MATRIX @ np.ravel(x)).tolist()]
    def gradient(self, out, wrt, x, bar, config): return [float(MATRIX[:, wrt] @ bar)]
    def apply_jacobian(self, out, wrt, x, dx, config): return (MATRIX[:, wrt] * dx).tolist()
    supports_evaluate = supports_gradient = supports_apply_jacobian = lambda self: True

web.run_app = functools.partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Linear("forward")], int(sys.argv[1]))
"""


@contextlib.contextmanager
def serving(last_call=0):
    pytest.importorskip("umbridge")
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-c", SERVER, str(port), str(last_call)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            for _ in range(300):
                with socket.socket() as client:
                    if client.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.1)
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()


@pytest.fixture(scope="module")
def server():
    with serving() as url:
        yield url


def test_umbridge(server):
    model = model_of(bd.External.from_umbridge(server + "/"))
    assert bd.check_adjoint(model).passed
    analysis = bd.find_map(model, method="incremental")
    np.testing.assert_allclose([analysis.point["x"], analysis.sd("x")], [MEAN, SD], rtol=1e-6)
    with pytest.raises(bd.InputError, match="Check that the server runs, and the name"):
        bd.External.from_umbridge(server, "other")


def test_a_servers_nan_rejects_the_point_and_its_config_may_hold_numpy_numbers(server):
    external = bd.External.from_umbridge(server, config={"limit": np.float32(0.5), "levels": np.arange(3)})
    logp = Density.of(model_of(external), jacobian=True).logp(np.array([[0.4, 0], [0.6, 0]]))
    assert np.isfinite(logp[0]) and logp[1] == -np.inf


@pytest.mark.parametrize(("fault", "cause"), [("raise", "raised an exception"), ("short", "length")])
def test_a_servers_fault_is_named_with_its_address(server, fault, cause):
    with pytest.raises(bd.BayesdaError, match=f"{server}.*{cause}"):
        bd.find_map(model_of(bd.External.from_umbridge(server, config={"fault": fault})))


@pytest.mark.filterwarnings("ignore::bayesda.errors.BayesdaWarning")  # the chains are short
def test_a_run_resumes_after_its_server_has_died(server, tmp_path):
    options = {"method": "am", "chains": 1, "tune": 200, "draws": 800, "block": 50, "starts": 1, "random_seed": 0}
    with serving(last_call=700) as url, pytest.raises(bd.BayesdaError, match=f"{url}.*connection failed"):
        bd.sample(model_of(bd.External.from_umbridge(url)), checkpoint=tmp_path / "run", **options)
    with serving(last_call=900) as url:  # too few calls for a whole run
        resumed = bd.sample(model_of(bd.External.from_umbridge(url)), checkpoint=tmp_path / "run", **options)
    unbroken = bd.sample(model_of(bd.External.from_umbridge(server)), **options)
    np.testing.assert_array_equal(resumed.posterior["x"], unbroken.posterior["x"])
