"""Each file of docs/extending.md is added to its package, and put through the suite's own checks."""

import importlib
import re
import runpy
import sys
from pathlib import Path

import pytest

from bayesda.forward._schemes import schemes
from bayesda.sampling._samplers import samplers

TESTS = Path(__file__).parent
PAGE = (TESTS.parent / "docs" / "extending.md").read_text("utf-8")


@pytest.fixture
def add(tmp_path, monkeypatch):
    def call(name):
        package, code = re.search(rf"```python\n# (\S+)/{name}\.py\n(.*?)```", PAGE, re.DOTALL).groups()
        (tmp_path / f"{name}.py").write_text(code, "utf-8")
        module = importlib.import_module(package.replace("/", "."))
        monkeypatch.setattr(module, "__path__", [*module.__path__, str(tmp_path)])
        added.append(f"{module.__name__}.{name}")
        schemes.cache_clear(), samplers.cache_clear()

    added = []
    yield call
    sys.modules.pop(added[0], None)
    schemes.cache_clear(), samplers.cache_clear()


def test_a_scheme(add):
    add("_bs3")
    suite = runpy.run_path(TESTS / "forward" / "test_schemes.py")
    assert "bs3" in suite["ADAPTIVE"]
    suite["test_the_local_errors_fall_at_the_declared_orders"]("bs3")
    suite["test_the_error_follows_the_tolerance_with_few_outputs_or_many"]("bs3", 5000, 1e-5)
    suite["test_the_tangent_and_the_adjoint"]("bs3")


def test_a_sampler(add):
    add("_mala")
    check = runpy.run_path(TESTS / "sampling" / "test_sample.py")["test_every_method_is_exact_on_a_linear_model"]
    assert {"method": "mala"} in check.pytestmark[0].args[1]
    check({"method": "mala"})


def test_a_covariance(add):
    add("_random_walk")
    suite = runpy.run_path(TESTS / "cov" / "test_operators.py")
    suite["test_the_dense_definition_and_the_transpose"]("bayesda.cov._random_walk")
    suite["test_every_method_gives_a_column_of_b"]("bayesda.cov._random_walk")
