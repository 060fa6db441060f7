import errno
import json
import os
import zipfile

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta
from jaxsta.formats._schema import FILE_VERSION
from tests.storage.examples import FILES, Offset, own_system, stored


def test_a_users_system_is_needed_and_checked():
    path = FILES / "version1" / "own.sta"
    with pytest.raises(ValueError, match="system="):
        sta.load(path, classes=[Offset])
    for other in (own_system(2.00001), sta.systems.pendulum()):
        with pytest.raises(ValueError, match="not the one"):
            sta.load(path, system=other, classes=[Offset])
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        stored("sweep", 2)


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
            "header.json", json.dumps({"format": "jaxsta", "version": FILE_VERSION + 1})
        )
    with pytest.raises(ValueError, match="newer.*Upgrade"):
        sta.load(path)


@pytest.mark.parametrize("write", [sta.save, sta.export])
def test_writing_goes_through_a_symbolic_link_and_spares_a_hard_one(
    write, seventh, tmp_path
):
    real, latest, backup = (tmp_path / f"{x}.csv" for x in ("real", "latest", "backup"))
    real.write_text("old")
    real.chmod(0o640)
    os.symlink(real, latest)
    os.link(real, backup)
    write(latest, seventh)
    assert (
        latest.is_symlink()
        and real.stat().st_size > 100
        and backup.read_text() == "old"
    )
    assert real.stat().st_mode & 0o777 == 0o640 and len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("write", [sta.save, sta.export])
def test_errors_name_the_users_path_and_lose_nothing(
    write, seventh, tmp_path, monkeypatch
):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    (path := tmp_path / "kept.csv").write_text("old")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match="kept.csv, is write-protected"):
        write(path, seventh)
    with pytest.raises(FileNotFoundError, match="absent.new.csv"):
        write(tmp_path / "absent" / "new.csv", seventh)
    path.chmod(0o644)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="as it was. No space.*kept.csv"):
        write(path, seventh)
    assert [x.read_text() for x in tmp_path.iterdir()] == ["old"]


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
