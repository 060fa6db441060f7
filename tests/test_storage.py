import json
import os
import shutil
import zipfile

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import jaxsta as sta
from jaxsta.simulation._checkpoint import Checkpoint
from jaxsta.storage._save import VERSION

from . import checkpoint_examples, paper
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


@pytest.mark.parametrize("write", [sta.save, sta.export])
@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_writing_goes_through_a_link_and_keeps_the_mode(write, link, seventh, tmp_path):
    real, other = tmp_path / "real.csv", tmp_path / "latest.csv"
    real.touch()
    real.chmod(0o640)
    link(real, other)
    write(other, seventh)
    assert other.samefile(real) and real.stat().st_size > 0
    assert real.stat().st_mode & 0o777 == 0o640 and len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("make", [sta.systems.pendulum, own_system])
def test_a_batch_saves_and_loads_whole(make, tmp_path):
    shape = lambda s: s**3 * (10 + s * (6 * s - 15))

    def design(mass, target):
        return sta.PID(
            sta.shortcut(sta.Transfer(make(mass), 0, target), 2.0, shape=shape),
            5,
            num_samples=200,
        )

    batch = jax.vmap(jax.vmap(design, (None, 0)), (0, None))(
        np.array([1.0, 2, 3]), np.array([0.5, 1])
    )
    sta.save(tmp_path / "file", batch)
    again = sta.load(
        tmp_path / "file", system=own_system() if make is own_system else None
    )
    inputs = jax.vmap(jax.vmap(lambda x: x.input(0.7)))
    assert_allclose(inputs(again), inputs(batch), atol=1e-8)
    jax.tree.map(assert_array_equal, again.transfer, batch.transfer)
    other = sta.System(lambda q, v, p: p * v @ v / 2, params=2.0)
    with pytest.raises(ValueError, match="not the one"):
        sta.load(tmp_path / "file", system=other)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", ["members", "summary"])
def test_no_flipped_bit_in_a_block_goes_unnoticed(name, version, tmp_path, monkeypatch):
    protocol, ensemble, options = getattr(checkpoint_examples, name)()
    folder = shutil.copytree(
        FOLDER / f"checkpoints{version}/{name}-finished", tmp_path / "x"
    )
    stores, load = [], Checkpoint.load
    monkeypatch.setattr(
        Checkpoint, "load", lambda self, *x: stores.append(self) or load(self, *x)
    )
    sta.sweep(protocol, ensemble, checkpoint=folder, **options)
    path, read = folder / "block-00000001.npz", lambda: load(stores[0], 1, 8)
    good, expected, noticed = path.read_bytes(), read(), 0
    # The first entry's headers, and the archive's directory.
    places = np.r_[: 8 * 200, 8 * (len(good) - 150) : 8 * len(good)]
    for place in places[:: 1 if name == "members" else 7]:
        damaged = bytearray(good)
        damaged[place // 8] ^= 1 << place % 8
        path.write_bytes(damaged)
        if (found := read()) is None:
            noticed += 1
        else:
            jax.tree.map(assert_array_equal, found, expected)
    assert noticed > 200
    shutil.copy(folder / "block-00000000.npz", path)
    assert read() is None
