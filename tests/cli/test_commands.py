import runpy
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesda as bd
from bayesda.cli import main
from bayesda.sampling._samplers import samplers

pytestmark = pytest.mark.filterwarnings("default::bayesda.errors.BayesdaWarning")

OWN_MODEL = '''"""A <b>bold</b> model."""
import pymc as pm
from dataclasses import replace
import bayesda as bd
from bayesda.sampling._samplers import samplers

def build(obs):
    with pm.Model(coords={"site": ["=1+1", "$a_{$"]}) as model:
        rate = pm.HalfNormal("<script>alert(1)", 1)
        x0 = pm.Normal("=cmd()", 1, 1, dims="site")
        path = bd.ODE(lambda t, x, p: -p * x, dt=0.1)(x0, obs["time"], rate, t0=0)
        pm.Normal("y", path[:, 0], 0.05, observed=obs["level"].values)
    return model
'''


@pytest.fixture
def bayesda(monkeypatch, capsys, tmp_path):
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["bayesda", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, "".join(capsys.readouterr())

    return call


def test_lynx_and_hare_from_file_to_report(bayesda, data, tmp_path):
    code, output = bayesda("run", "lynx-hare", "--obs", data / "ode" / "hudson-bay-lynx-hare.csv", "--seed", 1)
    folder = tmp_path / "results" / "lynx-hare"
    assert code == 0 and "Warning" not in output
    assert {file.name for file in folder.iterdir()} == {"posterior.nc", "analysis.nc", "summary.csv", "report.html"}
    reference = pd.read_csv(data / "ode" / "lynx-hare-reference.csv")
    assert ((pd.read_csv(folder / "summary.csv")["mean"] - reference["mean"]).abs() < 0.1 * reference["sd"]).all()
    assert az.from_netcdf(folder / "posterior.nc").posterior["x0"].shape == (4, 1000, 2)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 6 and "http" not in page.split("base64")[0] and "Not drawn" not in page


def test_an_earlier_result_is_replaced_only_when_asked(bayesda, tmp_path):
    assert bayesda("run", "predator-prey", "--method", "am", "--out", "out")[0] == 0
    before = (tmp_path / "out" / "summary.csv").read_bytes()
    code, output = bayesda("run", "predator-prey", "--method", "map", "--out", "out")
    assert code == 1 and "--overwrite" in output and (tmp_path / "out" / "summary.csv").read_bytes() == before
    assert bayesda("run", "predator-prey", "--method", "map", "--out", "out", "--overwrite")[0] == 0
    assert not (tmp_path / "out" / "posterior.nc").exists()
    for _ in range(2):
        bayesda("run", "predator-prey", "--method", "map")
    assert sorted(folder.name for folder in (tmp_path / "results").iterdir()) == ["predator-prey", "predator-prey-2"]


def test_a_cycle_from_file_to_report_and_on_the_next_day(bayesda, tmp_path):
    model, rng = Path(__file__).with_name("gauges.py"), np.random.default_rng(0)
    hours, cells = np.arange(1, 241), rng.integers(16, size=240)
    own = runpy.run_path(model)
    root = own["settings"]["cov"].sqrt @ np.eye(16)
    slopes = np.transpose([own["LAGOON"].simulate(x0, hours / 24, t0=0)[hours - 1, cells] for x0 in root.T])
    levels = (
        slopes @ np.sin(np.arange(16) * np.pi / 8) + 0.3 * (cells < 8) + 0.1 * rng.normal(size=240) + 5 * (hours == 100)
    )
    table = pd.DataFrame(
        {"time": pd.Timestamp("2024-05-01") + pd.to_timedelta(hours, "h"), "cell": cells, "level": levels}
    )
    for count in (200, 240):
        table[:count].to_csv("levels.csv", index=False)
        code, output = bayesda("assimilate", model, "--obs", "levels.csv", "--seed", 0)
        assert code == 0 and "Warning" not in output
    assert "40 windows used 239 observations" in output
    result = xr.load_dataset(tmp_path / "results" / "gauges" / "cycle.nc")
    g = np.column_stack([slopes, 0.5 * (cells < 8)])[hours != 100] / 0.1
    bias = 0.5 * np.linalg.solve(np.eye(17) + g.T @ g, g.T @ levels[hours != 100] / 0.1)[-1]
    assert result["bias"][-1] == pytest.approx(bias, abs=1e-6) and result["level_weight"][99] == 0
    page = (tmp_path / "results" / "gauges" / "report.html").read_text(encoding="utf-8")
    assert page.count("data:image/png") == 3 and "Not drawn" not in page
    code, output = bayesda("assimilate", model, "--obs", "levels.csv", "--seed", 1)
    assert code == 1 and "random_seed" in output
    assert bayesda("assimilate", model, "--obs", "levels.csv", "--seed", 1, "--overwrite")[0] == 0
    code, output = bayesda("assimilate", "predator-prey", "--obs", "levels.csv")
    assert code == 1 and "must define settings" in output


LONE_UNKNOWN = """
import pymc as pm

def build(obs):
    with pm.Model(coords={{{dim!r}: ["a"]}}) as model:
        pm.Normal("y", pm.Normal({name!r}, dims={dim!r}), 1, observed=[1.0])
    return model
"""


@pytest.mark.parametrize(("name", "dim"), [("half", "term"), ("U10", "iteration"), ("minimum", "site")])
def test_one_unknown_of_any_name(bayesda, tmp_path, name, dim):
    (tmp_path / "own.py").write_text(LONE_UNKNOWN.format(name=name, dim=dim))
    assert bayesda("run", "own.py", "--out", "out", "--seed", 0, "--block", 300)[0] == 0
    assert "Not drawn" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    with xr.open_datatree(tmp_path / "out" / "analysis.nc") as stored:
        assert stored[name].sel({dim: "a"}).item() == pytest.approx(0.5)


def test_a_name_that_results_need_is_refused_before_the_run(bayesda, tmp_path):
    (tmp_path / "own.py").write_text(LONE_UNKNOWN.format(name="draw", dim="site"))
    code, output = bayesda("run", "own.py")
    assert code == 1 and "'draw'" in output and "Rename" in output


def test_a_figure_that_fails_does_not_cost_the_results(bayesda, tmp_path, monkeypatch):
    monkeypatch.setattr("bayesda.report._page.history", None)
    assert bayesda("run", "predator-prey", "--method", "map", "--out", "out")[0] == 0
    assert (tmp_path / "out" / "report.html").read_text(encoding="utf-8").count("Not drawn") == 1


def test_names_stay_text(bayesda, tmp_path):
    (tmp_path / "own.py").write_text(OWN_MODEL)
    (tmp_path / "obs.csv").write_text("time,level\n0,1.0\n1,0.61\n2,0.36\n3,0.23\n")
    assert bayesda("run", "own.py", "--obs", "obs.csv", "--out", "out", "--seed", 0)[0] == 0
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page and "&lt;script&gt;" in page and "<b>bold" not in page and "Not drawn" not in page
    assert pd.read_csv(tmp_path / "out" / "summary.csv")["variable"][1] == "'=cmd()[=1+1]"
    assert "--obs" in bayesda("run", "own.py")[1]
    (tmp_path / "obs.csv").write_text("time,depth\n0,1.0\n1,0.61\n")
    assert "asks for 'level', but the file holds" in bayesda("run", "own.py", "--obs", "obs.csv")[1]


def test_an_interrupted_command_resumes(bayesda, tmp_path, monkeypatch):
    advance, calls = samplers()["nuts"].advance, []

    def failing(*arguments):
        calls.append(arguments[3])
        if len(calls) == 9:
            raise bd.NumericalError("interrupted")
        return advance(*arguments)

    monkeypatch.setitem(samplers(), "nuts", replace(samplers()["nuts"], advance=failing))
    assert bayesda("run", "predator-prey")[0] == 1
    assert [file.name for file in (tmp_path / "results" / "predator-prey").iterdir()] == ["checkpoint.sqlite"]
    code, output = bayesda("run", "predator-prey")
    assert code == 0 and "Resuming" in output and len(calls) < 20
    with xr.open_datatree(tmp_path / "results" / "predator-prey" / "posterior.nc") as tree:
        assert tree.attrs["bayesda_format"] == 1 and tree["posterior"]["w"].notnull().all()


def test_a_dask_scheduler(bayesda, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as cluster:
        assert (
            bayesda("run", "predator-prey", "--seed", 2, "--out", "far", "--scheduler", cluster.scheduler_address)[0]
            == 0
        )
        assert cluster.scheduler.n_tasks >= 12
    bayesda("run", "predator-prey", "--seed", 2, "--out", "near")
    assert (tmp_path / "far" / "summary.csv").read_text() == (tmp_path / "near" / "summary.csv").read_text()


def test_list_obs_and_errors(bayesda, tmp_path):
    assert all(name in bayesda("list")[1] for name in ("predator-prey", "lynx-hare"))
    (tmp_path / "obs.csv").write_text("date;level\n01/02/2024;1,5\n03/02/2024;2,5\n")
    assert "--dayfirst" in bayesda("obs", "obs.csv")[1]
    code, output = bayesda("obs", "obs.csv", "--dayfirst")
    assert code == 0 and "2024-02-03" in output and "decimal comma" in output
    for arguments in (["run", "nothing"], ["run", "lynx-hare", "--obs", "absent.csv"], ["run", "obs.csv"]):
        code, output = bayesda(*arguments)
        assert code == 1 and output.startswith("Error: ")


@pytest.mark.parametrize("command", ["--help", "list"])
def test_help_does_not_import_pymc(command):
    imports = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bayesda", command], capture_output=True, text=True, check=True
    )
    assert "typer" in imports.stderr and "pymc" not in imports.stderr and "numpy" not in imports.stderr


SORTED_MODEL = """import numpy as np
import pymc as pm

def build(obs):
    table = obs.to_dataframe().reset_index().sort_values("level").dropna()
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("slope", 0, 3) * table["time"].values, 0.1, observed=table["level"].values)
    return model
"""


def test_a_run_validates_by_a_column_even_if_the_model_reorders_the_rows(bayesda, tmp_path):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"time": np.arange(40.0), "gauge": list("abcde") * 8})
    table["level"] = (0.02 * table["time"] + 0.1 * rng.normal(size=40)).mask(table.index == 7)
    table.to_csv(tmp_path / "obs.csv", index=False)
    (tmp_path / "line.py").write_text(SORTED_MODEL)
    common = "run", "line.py", "--obs", "obs.csv", "--method", "map", "--out", "out", "--overwrite"
    code, output = bayesda(*common, "--validate", "gauge")
    page, found = (
        (tmp_path / "out" / "report.html").read_text("utf-8"),
        pd.read_csv(tmp_path / "out" / "validation.csv"),
    )
    assert code == 0 and "On 39 withheld values of y" in output and "On 39 withheld values of y" in page
    assert "Withheld data" in page and "Not drawn" not in page
    own, rest = table[table["gauge"] == "a"], table[table["gauge"] != "a"].dropna()
    slope = rest["time"] @ rest["level"] / (rest["time"] @ rest["time"] + 0.01 / 9)
    assert found["rmse"][0] == pytest.approx(np.sqrt(((slope * own["time"] - own["level"]) ** 2).mean()), 1e-4)
    assert "On 9 withheld" in bayesda(*common, "--validate", "time", "--after", 30)[1]
    for options, message in [(("--validate", "site"), "no column 'site'"), (("--after", 3), "needs --validate")]:
        code, output = bayesda(*common, *options)
        assert code == 1 and message in output
