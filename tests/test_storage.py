import json
import os
import zipfile

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import jaxsta as sta
from jaxsta.storage._save import VERSION

from . import paper
from .saved_examples import FOLDER, own_system


def kept(name, version=VERSION):
    system = own_system() if name == "own" else None
    return sta.load(FOLDER / f"version{version}" / f"{name}.sta", system=system)


def plain(x):
    return (
        jax.random.key_data(x)
        if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        else x
    )


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("*/*.sta")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_kept_files_open_print_and_save_again(path, tmp_path):
    first = kept(path.stem, path.parent.name.removeprefix("version"))
    assert type(first).__name__ in repr(first) and "<table>" in first._repr_html_()
    sta.save(tmp_path / "again", first)
    again = sta.load(
        tmp_path / "again", system=first.transfer.system if path.stem == "own" else None
    )
    jax.tree.map(lambda a, b: assert_array_equal(plain(a), plain(b)), again, first)


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_kept_files_still_work(version):
    result = kept("sweep", version)
    assert_allclose(
        sta.sweep(result.protocol, result.ensemble).final_position,
        result.final_position,
        atol=2e-6,
    )
    paper.assert_valid(kept("time_optimal", version))
    t = np.linspace(0, 2, 777)
    torque = np.pi * np.sin(np.pi * t) + np.sin(t / 2 - np.sin(np.pi * t) / (2 * np.pi))
    assert_allclose(kept("own", version).input(t)[:, 0], torque, atol=1e-8)


def test_a_users_system_is_needed_and_checked():
    path = FOLDER / "version1" / "own.sta"
    with pytest.raises(ValueError, match="system="):
        sta.load(path)
    for other in (own_system(2.00001), sta.systems.pendulum()):
        with pytest.raises(ValueError, match="not the one"):
            sta.load(path, system=other)
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        kept("sweep")


def test_damage_never_loads_as_something_else(seventh, tmp_path):
    path = tmp_path / "move.sta"
    sta.save(path, seventh)
    good, refused = path.read_bytes(), 0
    for place in range(0, len(good), 53):
        path.write_bytes(good[:place] + bytes([good[place] ^ 0x55]) + good[place + 1 :])
        try:
            jax.tree.map(assert_array_equal, sta.load(path), seventh)
        except ValueError as error:
            assert "damaged" in str(error)
            refused += 1
    assert refused > 20
    for content in (b"", b"t,u\n0,1\n", good[:-30]):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged, or is not a jaxsta file"):
            sta.load(path)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "header.json", json.dumps({"format": "jaxsta", "version": VERSION + 1})
        )
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        sta.load(path)


def test_a_failed_save_keeps_the_old_file(seventh, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError("disk full")

    (tmp_path / "move").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        sta.save(tmp_path / "move", seventh)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]


def test_export(seventh, tmp_path):
    for name in ("move.csv", "move.mat"):
        sta.export(tmp_path / name, seventh, dt=0.5)
    table, matlab = (
        np.genfromtxt(tmp_path / "move.csv", delimiter=",", names=True),
        loadmat(tmp_path / "move.mat"),
    )
    assert_array_equal(table["t"], [0, 0.5, 1, 1.5, 2, 2.5, 2.535])
    assert_allclose(matlab["u"], [paper.nominal(t) for t in table["t"]], atol=1e-9)
    assert_array_equal(table["u1"], matlab["u"][:, 1])
    with pytest.raises(TypeError, match="depends on what it measures"):
        sta.export(tmp_path / "pid.csv", paper.pid(seventh))
