"""The figures of `python -m experiments`."""

import importlib
import re

import pytest
from matplotlib.figure import Figure

STUDIES = (
    "protocols",
    "initial_error",
    "input_noise",
    "tracking",
    "single_shot",
    "damping",
)


@pytest.mark.slow
@pytest.mark.parametrize("study", STUDIES)
def test_every_panel_is_used_and_every_axis_has_one_unit(study, tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, path: figures.append(figure))
    importlib.import_module(f"experiments.{study}").run(tmp_path)
    assert figures
    for axis in (x for figure in figures for x in figure.axes):
        assert axis.has_data()
        # A colour bar has no x axis, and a twin has its sibling's.
        has_x = axis.get_label() != "<colorbar>" and axis.xaxis.get_visible()
        for label in [axis.get_ylabel()] + [axis.get_xlabel()] * has_x:
            assert re.fullmatch(r"[^\[]+ \[[^\]]+\]", label), label
