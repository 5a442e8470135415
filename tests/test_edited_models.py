"""A checkpoint notices an edit that acts only in part of the model's range."""

import json
import os
import subprocess
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr

import bayesda as bd
from bayesda.density._digests import Digests


def kinked(v):
    return lambda t, x, p: -pt.maximum(x - v, 0)


PIECES = {
    "constant": lambda x, v: pt.maximum(x, v),
    "operation": lambda x, v: (pt.maximum if v == 50 else pt.minimum)(x, 50),
    "slice": lambda x, v: (x * np.arange(99))[v : v + 1].sum(),
    "system": lambda x, v: bd.ODE(kinked(v))(x, [1.0], t0=0),
    "step": lambda x, v: bd.ODE(kinked(50), dt=1 / v)(x, [1.0], t0=0),
    "event": lambda x, v: bd.ODE(kinked(9))(
        x, [1.0], t0=0, events=[bd.Event(lambda t, x, p: x - v, lambda t, x, p: 0 * x)]
    ),
    "forcing": lambda x, v: bd.ODE(lambda t, x, p: p)(x, [1.0], bd.Forcing([0, v], [0.0, 1]), t0=0),
    "equation": lambda x, v: bd.solve(lambda u, p: u - pt.minimum(p, v), 0.0, x),
    "scan": lambda x, v: pytensor.scan(lambda y: pt.minimum(y, v), outputs_info=x, n_steps=2, return_updates=False),
}


def parts(piece, v):
    with pm.Model() as model:
        output = PIECES[piece](pm.Normal("x"), v)
    digests = Digests(model.basic_RVs)
    digests.add_graph("output", output)
    return digests.parts


@pytest.mark.parametrize("piece", PIECES)
def test_each_kind_of_edit_changes_a_digest(piece):
    old, new = parts(piece, 50), parts(piece, 51)
    assert old == parts(piece, 50)
    assert any(new[name] != digest for name, digest in old.items())


def test_digests_are_the_same_in_another_process_and_another_file(tmp_path):
    with open(__file__, encoding="utf-8") as file:
        (tmp_path / "moved.py").write_text("# A comment.\n\n" + file.read().replace("lambda y:", "lambda  y:"), "utf-8")
    code = "import json, moved; print(json.dumps([moved.parts(piece, 50) for piece in moved.PIECES]))"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path]), "PYTHONHASHSEED": "7"}
    printed = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, check=True).stdout
    assert json.loads(printed) == [parts(piece, 50) for piece in PIECES]


def sample(path, v, other=0.0):
    with pm.Model():
        pm.Deterministic("over", (x := pm.Normal("x")) > v)
        pm.Deterministic("not stored", x + other)
        return bd.sample(draws=20, tune=20, chains=2, var_names=["x", "over"], random_seed=0, checkpoint=path)


def cycle(path, system, times=(1.0, 2), values=((0.0,), (1,)), **options):
    options = {"background": [0.0], "cov": bd.cov.Diagonal(1.0), "t0": 0, "window": 1, "members": 3} | options
    return bd.cycle(system, times, np.array(values), 1.0, method="ensemble", random_seed=0, checkpoint=path, **options)


@pytest.mark.filterwarnings("ignore::bayesda.errors.BayesdaWarning")
def test_sample_refuses_an_edit_and_does_so_again_after_an_upgrade(tmp_path, monkeypatch):
    first = sample(tmp_path / "run", 50).posterior["x"]
    for _ in range(2):
        with pytest.raises(bd.InputError, match="'over' has changed"):
            sample(tmp_path / "run", 51)
        monkeypatch.setattr("bayesda.density._digests.versions", lambda: {"bayesda": "later"})
        monkeypatch.setattr("bayesda.density._digests._short_hash", lambda plain: str(hash(repr(plain))))
        xr.testing.assert_equal(sample(tmp_path / "run", 50, other=1.0).posterior["x"], first)


STILL, BY_PARAMS = bd.Discrete(lambda t, x, p: x), bd.Discrete(lambda t, x, p: pt.minimum(x, p["cap"]))
EDITS = {
    "system": lambda v: {"system": bd.Discrete(lambda t, x, p: pt.minimum(x, v))},
    r"params\['cap'\]": lambda v: {"system": BY_PARAMS, "params": {"cap": v}},
    "operator": lambda v: {"system": STILL, "operator": lambda x: pt.minimum(x, v)},
}


@pytest.mark.parametrize("name", EDITS)
def test_cycle_refuses_an_edit_by_name(name, tmp_path):
    first = cycle(tmp_path / "run", **EDITS[name](50.0))
    with pytest.raises(bd.InputError, match=f": {name} has changed"):
        cycle(tmp_path / "run", **EDITS[name](51.0))
    xr.testing.assert_identical(cycle(tmp_path / "run", **EDITS[name](50.0)), first)


@pytest.mark.parametrize(
    "edited",
    [
        lambda v: {"system": lambda x, start, end: x + 0.5 - 0.1 * np.maximum(x - v, 0)},
        lambda v: {"system": STILL, "operator": lambda x: np.array([x[0] + max(float(x[0]) - v, 0)])},
    ],
)
def test_plain_python_is_probed_where_the_cycle_has_been(edited, tmp_path):
    """The thresholds are far from the background, and the observations draw the analysis past them."""
    record = {"times": [1.0, 2, 3], "values": [[60.0]] * 3, "cov": bd.cov.Diagonal(3.0), "members": 8}
    first = cycle(tmp_path / "run", **edited(20.0), **record)
    with pytest.raises(bd.InputError, match="another model .* or operator"):
        cycle(tmp_path / "run", **edited(21.0), **record)
    xr.testing.assert_identical(cycle(tmp_path / "run", **edited(20.0), **record), first)


@pytest.mark.filterwarnings("ignore::bayesda.errors.BayesdaWarning")
@pytest.mark.parametrize("side", [-1, 1])
def test_an_external_is_probed_in_both_tails_of_the_posterior(side, tmp_path):
    def run(v):
        with pm.Model():
            bent = bd.External(lambda y: np.maximum(side * y - v, 0), shape=())(pm.Normal("x"))
            pm.Normal("y", bent, 1, observed=0.0)
            return bd.sample(method="am", draws=20, tune=20, chains=2, random_seed=0, checkpoint=tmp_path / "run")

    run(2.0)
    with pytest.raises(bd.InputError, match="another model"):
        run(2.2)


def test_a_cycle_goes_on_after_an_upgrade_and_then_refuses_an_edit(tmp_path, monkeypatch):
    first = cycle(tmp_path / "run", **EDITS["system"](50.0))
    monkeypatch.setattr("bayesda.density._digests.versions", lambda: {"bayesda": "later"})
    monkeypatch.setattr("bayesda.density._digests._short_hash", lambda plain: str(hash(repr(plain))))
    xr.testing.assert_identical(cycle(tmp_path / "run", **EDITS["system"](50.0)), first)
    with pytest.raises(bd.InputError, match="system has changed"):
        cycle(tmp_path / "run", **EDITS["system"](51.0))


def test_times_with_no_values_count_where_a_model_error_is_added_at_them(tmp_path):
    def run(path, times, **options):
        values = [[t if t % 1 == 0 else np.nan] for t in times]
        return cycle(path, lambda x, start, end: x * np.exp(start - end), times, values, **options)

    weak, path = {"model_error_cov": bd.cov.Diagonal(1.0)}, tmp_path / "run"
    before = run(path, [0.5, 1, 2], **weak)
    with pytest.raises(bd.InputError, match="other observations"):
        run(path, [0.5, 0.7, 1, 2], **weak)
    after = run(path, [0.5, 1, 1.5, 2], **weak)  # the last window is done again
    xr.testing.assert_identical(after, run(None, [0.5, 1, 1.5, 2], **weak))
    assert not after.equals(before)
    xr.testing.assert_identical(run(path, [1, 1.5, 2], **weak), after)
