"""The names and arguments that a release documented still stand."""

import functools
import inspect
import re
from pathlib import Path

import jaxsta as sta

FILES = Path(__file__).parent / "files"
# Each is in the changelog, and the old value may still be given.
NEW_DEFAULTS = {
    ("time_optimal", "*intervals=96"): "*intervals=None",
    ("load_urdf", "*dry_friction=False"): "*dry_friction=None",
}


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
        old = [NEW_DEFAULTS.get((name, x), x) for x in old]
        parameters = inspect.signature(found).parameters.values()
        new = [written(x) for x in parameters if x.name != "self"]
        positional = [x for x in old if not x.startswith("*")]
        assert new[: len(positional)] == positional, name
        assert set(old) <= set(new), name
        assert all("=" in x for x in set(new) - set(old)), name


def test_status_numbers_stand():
    names = re.findall(r"^Status\.(\w+)", (FILES / "released.txt").read_text(), re.M)
    assert [sta.Status[name] for name in names] == list(range(len(names)))
