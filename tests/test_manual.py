"""The README's and the manual's examples, as a reader runs them."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsta as sta
from tests.manual import PAGES, ROOT, blocks, picture_of, run

pytestmark = pytest.mark.slow

NAVIGATION = (ROOT / "mkdocs.yml").read_text("utf-8")
TASKS = re.findall(r"[\w-]+\.md", NAVIGATION.split("Tasks:")[1].split("Reference:")[0])


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def test_readme(capsys):
    names = run(blocks(ROOT / "README.md"))
    assert float(names["fastest"].duration) == pytest.approx(1.570116)
    plain, corrected = map(
        float, re.findall(r"energy error +mean ([\d.]+) %", capsys.readouterr().out)
    )
    assert plain == pytest.approx(3.37, abs=0.005) and corrected < 0.2


@pytest.mark.parametrize("name", TASKS)
def test_a_task_starts_with_an_example_and_ends_with_its_limits(name):
    page = ROOT / "docs" / name
    text = page.read_text("utf-8")
    assert "```python\n" in text.split("\n## ")[0]
    assert re.findall(r"^## (.*)", text, re.M)[-1] == "What it cannot do"
    assert f"({name})" in (ROOT / "docs/index.md").read_text("utf-8")
    run(blocks(page))
    assert picture_of(page).exists() == bool(plt.get_fignums())


@pytest.mark.parametrize(
    "page", [x for x in PAGES if blocks(x, "py")], ids=lambda x: x.name
)
def test_the_further_examples(page, capsys):
    run(blocks(page, "python|py"))
    assert not re.search(r"\bnan\b|\d failed", capsys.readouterr().out)


def test_the_examples_of_adding_things():
    names = run(blocks(ROOT / "docs/architecture.md"))
    # The quintic's speed peaks at 15/8 of its mean, and the limit is a speed of 1.
    assert float(names["smooth"].duration) == pytest.approx(15 / 8, rel=1e-6)
    assert names["hummed"].ok.all()

    # At resonance the hum's force, of variance σ², gives σ² T² / 4m on average.
    still = sta.shortcut(sta.Transfer(names["duffing"](k=np.pi**2, k3=0.0), 0, 1), 8.0)
    heating = sta.sweep(still, names["hum"]).mean_excitation
    assert_allclose(heating, 0.01**2 * 8.0**2 / 4, rtol=0.05)
