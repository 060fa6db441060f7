"""The README's and the manual's examples, and the notebooks, as a reader runs them."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
PAGES = [
    x for x in sorted(ROOT.glob("docs/*.md")) if BLOCK.search(x.read_text("utf-8"))
]
# As conftest.py does, so that a kernel also finds what the tests have compiled.
COMPILE_QUICKLY = """
from jaxsta.compiler._backend import _OPTIONS
_OPTIONS["both"] = _OPTIONS["compile"]
"""


def run(page):
    names = {"__name__": "__main__"}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")
    return names


def test_readme(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert run(ROOT / "README.md")["fastest"].duration == pytest.approx(1.570116)
    plain, corrected = map(
        float, re.findall(r"energy error +mean ([\d.]+) %", capsys.readouterr().out)
    )
    assert plain == pytest.approx(3.37, abs=0.005) and corrected < 0.2


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "sta" in run(page)


# Each takes over a minute, and a page of the manual runs much the same code.
SLOW = ("5_a_robot_arm", "6_a_crane")
NOTEBOOKS = [
    pytest.param(x, id=x.stem, marks=[pytest.mark.slow] * (x.stem in SLOW))
    for x in sorted(ROOT.glob("experiments/notebooks/*.ipynb"))
]


@pytest.mark.parametrize("path", NOTEBOOKS)
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(COMPILE_QUICKLY))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    assert any(
        "image/png" in x.get("data", {})
        for cell in notebook.cells
        for x in cell.get("outputs", ())
    )
