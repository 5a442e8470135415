"""The Python in the README and docs/ runs without a warning, and the reference is whole."""

import re
import runpy
from pathlib import Path

import pytest

import bayesda as bd

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_the_examples_run_cleanly(page, tmp_path, monkeypatch, recwarn):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)), {})
    assert [str(w.message) for w in recwarn if not issubclass(w.category, DeprecationWarning | ResourceWarning)] == []


def test_links_lead_somewhere():
    links = [
        page.parent / target for page in PAGES for target in re.findall(r"\]\(([\w./-]+)\)", page.read_text("utf-8"))
    ]
    assert len(links) > 10 and [link for link in links if not link.exists()] == []


def test_every_public_name_is_in_the_reference_and_has_a_docstring():
    reference = (ROOT / "docs" / "reference.md").read_text("utf-8")
    for namespace in (bd, bd.cov, bd.dynamics, bd.ocean, bd.plot):
        for name in namespace.__all__:
            assert f"`{name}`" in reference and getattr(namespace, name).__doc__


@pytest.mark.parametrize("number", [1, 2, 7])
def test_the_quick_notebooks_run_without_warnings(number):
    pytest.importorskip("nbclient")
    notebook = runpy.run_path(ROOT / "notebooks" / "execute.py")["execute"](
        next(ROOT.glob(f"notebooks/{number}_*.ipynb"))
    )
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert [output for output in outputs if output.get("name") == "stderr"] == []


def test_the_loops_on_the_architecture_page_are_those_printed(capsys):
    code, shown = re.findall(
        r"```(?:python|text)\n(.*?)```", (ROOT / "docs" / "architecture.md").read_text("utf-8"), re.DOTALL
    )
    exec(code, {})
    assert shown in capsys.readouterr().out
