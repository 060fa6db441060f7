"""What each release saved opens whole."""

import json
import zipfile

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta
from jaxsta.formats import _schema
from tests import paper
from tests.storage.examples import FILES, needs, plain, stored

RELEASES = [1, 2]


def contents(path):
    """Each number and word in a file by its place, read without jaxsta."""
    with np.load(path) as archive:
        found, arrays = {}, dict(archive)

    def visit(node, place):
        if not isinstance(node, dict):
            found[place] = node
        elif "index" in node:
            found[place] = arrays[str(node["index"])]
        elif node["type"] == "dict":
            for key, x in (item["items"] for item in node["items"]):
                visit(x, (*place, key))
        else:
            found[*place, "class"] = (
                node.get("class") or node.get("name") or node.get("hex")
            )
            for key, x in (
                *node.get("fields", {}).items(),
                *enumerate(node.get("items", ())),
            ):
                # Version 3 gathers the outputs in a dict.
                visit(x, place if key == "outputs" else (*place, key))

    visit(json.loads(arrays["header.json"])["object"], ())
    return {
        tuple("trapped" if x == "_num_trapped" else x for x in place): value
        for place, value in found.items()
        if value is not None
    }


@pytest.mark.parametrize(
    "path",
    sorted(FILES.glob("version*/*.sta")),
    ids=lambda p: f"{p.parent.name}-{p.stem}",
)
def test_a_stored_file_opens_prints_and_saves_again_whole(path, tmp_path):
    first = sta.load(path, **needs(path.stem))
    assert type(first).__name__ in repr(first)
    if path.stem not in ("noises", "batch"):
        assert "<table>" in first._repr_html_()
    sta.save(tmp_path / "again", first)
    new = contents(tmp_path / "again")
    for place, value in contents(path).items():
        assert_array_equal(new[place], value, strict=True, err_msg=str(place))
    again = sta.load(tmp_path / "again", **needs(path.stem))
    jax.tree.map(lambda a, b: assert_array_equal(plain(a), plain(b)), again, first)


def test_the_stored_files_hold_every_class():
    def classes(version):
        files = FILES.glob(f"version{version}/*.sta")
        return {
            x for path in files for k, x in contents(path).items() if k[-1] == "class"
        }

    assert len(classes(1) & _schema.SAVED.keys()) == 24
    unreleased = {"Importance", "Moments", "Probability"}
    unreleased |= {"Concatenation", "LQG", "Ramp", "Staged", "Staging"}
    assert _schema.SAVED.keys() - classes(RELEASES[-1]) == unreleased


def test_each_record_has_one_class_and_all_of_its_fields():
    records = _schema.SAVED | _schema.CHECKPOINTED
    assert sorted(_schema.STORED_NAMES.values()) == sorted(records)
    for cls, name in _schema.STORED_NAMES.items():
        if cls is not sta.System:  # Its functions are probed, and not stored.
            attributes = records[name].attributes.values()
            assert set(attributes) == set(_schema.declared_fields(cls)), name


def test_a_class_and_its_fields_can_be_renamed(monkeypatch, tmp_path):
    class Flat(eqx.Module):
        reach: jax.Array

    sta.save(tmp_path / "file", before := sta.Uniform(0.25))
    digest = _schema.digest_of(before)
    monkeypatch.delitem(_schema.STORED_NAMES, sta.Uniform)
    monkeypatch.setitem(_schema.STORED_NAMES, Flat, "Uniform")
    monkeypatch.setitem(
        _schema._RECORDS, "Uniform", _schema._record("half_width=reach")
    )
    after = sta.load(tmp_path / "file")
    assert type(after) is Flat and after.reach == 0.25
    assert _schema.digest_of(after) == digest


def test_a_file_that_lacks_an_array_is_damaged(tmp_path):
    with zipfile.ZipFile(FILES / "version2/summary.sta") as old:
        with zipfile.ZipFile(tmp_path / "file", "w") as new:
            for name in old.namelist()[:-1]:
                new.writestr(name, old.read(name))
    with pytest.raises(ValueError, match="damaged"):
        sta.load(tmp_path / "file")


@pytest.mark.slow
@pytest.mark.parametrize("version", RELEASES)
def test_stored_files_still_work(version):
    result = stored("sweep", version)
    fresh = sta.sweep(result.protocol, result.ensemble)
    assert_allclose(fresh.final_position, result.final_position, atol=2e-6)
    paper.assert_valid(stored("time_optimal", version))
    t = np.linspace(0, 2, 777)
    torque = np.pi * np.sin(np.pi * t) + np.sin(t / 2 - np.sin(np.pi * t) / (2 * np.pi))
    assert_allclose(stored("own", version).input(t)[:, 0], torque, atol=1e-8)

    errors = np.sort(sta.sweep(result.protocol.protocol, result.ensemble).state_error)
    found = stored("summary", version).state_error.quantile([0.25, 0.5, 1])
    assert_allclose(found, errors[[0, 1, 3]], rtol=0.006)
