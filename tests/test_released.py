"""What earlier releases offered, and the checkpoints that they wrote, still work."""

import functools
import inspect
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta

from . import checkpoint_examples
from .checkpoint_examples import BLOCK

FILES = Path(__file__).parent / "files"


def written(parameter):
    """As in released.txt, where a star marks a keyword-only argument."""
    stars = {parameter.KEYWORD_ONLY: "*", parameter.VAR_KEYWORD: "**"}
    text, default = stars.get(parameter.kind, "") + parameter.name, parameter.default
    if default is parameter.empty:
        return text
    return (
        f"{text}={default.__name__ if inspect.isfunction(default) else repr(default)}"
    )


def test_released_names_and_signatures_stand():
    for line in (FILES / "released.txt").read_text().splitlines():
        name, _, arguments = line.partition("(")
        found = functools.reduce(getattr, name.split("."), sta)
        if not arguments:
            continue
        old = re.split(r", (?![^(]*\))", arguments[:-1]) if arguments != ")" else []
        parameters = inspect.signature(found).parameters.values()
        new = [written(x) for x in parameters if x.name != "self"]
        positional = [x for x in old if not x.startswith("*")]
        assert new[: len(positional)] == positional, name
        assert set(old) <= set(new), name
        assert all("=" in x for x in set(new) - set(old)), name


def test_status_numbers_stand():
    names = re.findall(r"^Status\.(\w+)", (FILES / "released.txt").read_text(), re.M)
    assert [sta.Status[name] for name in names] == list(range(len(names)))


@pytest.mark.filterwarnings("ignore:.*from an earlier jaxsta")
@pytest.mark.parametrize(
    "kept",
    sorted(FILES.glob("checkpoints*/*")),
    ids=lambda path: f"{path.parent.name}-{path.name}",
)
def test_kept_checkpoints_resume(kept, tmp_path):
    example = getattr(checkpoint_examples, kept.name.split("-")[0])
    folder = shutil.copytree(kept, tmp_path / "folder")
    stamps = lambda: {x.name: x.stat().st_mtime_ns for x in folder.iterdir()}
    before, (protocol, ensemble, options) = stamps(), example()
    fresh = sta.sweep(protocol, ensemble, **options)
    for _ in range(2):  # The second time, old and new blocks may be mixed.
        found = sta.sweep(protocol, ensemble, checkpoint=folder, **options)
        assert before.items() <= stamps().items() and len(stamps()) == 3
        before = stamps()
        if options.get("summary_only"):
            figures = lambda x: [x.count, x.mean, x.rms, x.worst, x.worst_member]
            for name in ("energy_error", "state_error"):
                old, new = getattr(found, name), getattr(fresh, name)
                assert_allclose(figures(old), figures(new), atol=1e-6)
                shares = [0, 0.3, 0.9]
                assert_allclose(old.quantile(shares), new.quantile(shares), rtol=0.011)
        else:
            with np.load(kept / "block-00000000.npz") as block:
                assert_array_equal(found.final_position[:BLOCK], block["arr_0"])
            assert_allclose(found.final_velocity, fresh.final_velocity, atol=2e-6)
            assert found.ok.all()
    with pytest.raises(ValueError, match="different problem"):
        sta.sweep(*example(gravity=9.81)[:2], checkpoint=folder, **options)


def test_an_old_checkpoint_still_notices_other_data(tmp_path):
    folder = shutil.copytree(FILES / "checkpoints1/members-half", tmp_path / "folder")
    protocol, ensemble, _ = checkpoint_examples.members()
    rows = np.array(ensemble.position_error)
    rows[1] += 0.5  # Not one of the members that probe the code.
    for other, tol in (
        (sta.Ensemble(rows, params=ensemble.params), None),
        (ensemble, 1e-8),
    ):
        with pytest.raises(ValueError, match="different problem"):
            sta.sweep(protocol, other, tol=tol, checkpoint=folder)


def test_an_old_checkpoint_of_a_design_says_how_it_was_recognised(tmp_path):
    folder = shutil.copytree(FILES / "checkpoints1/designed-half", tmp_path / "folder")
    problem = checkpoint_examples.designed()[:2]
    with pytest.raises(ValueError, match="different problem"):
        sta.sweep(*problem, checkpoint=folder, summary_only=True)
    with pytest.warns(UserWarning, match="earlier jaxsta"):
        sta.sweep(*problem, checkpoint=folder)
