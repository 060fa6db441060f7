import os
import stat
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import platformdirs
import pytest

from jaxsta import _cache_folder, _sources
from jaxsta._cache_folder import cache_folder, read, write
from jaxsta.compiler._disk import Entry
from jaxsta.compiler._function import Function

posix = pytest.mark.skipif(os.name != "posix", reason="Windows has no file modes.")


def test_the_folder_needs_no_setting_and_can_be_moved_or_turned_off(
    monkeypatch, tmp_path
):
    monkeypatch.delenv("JAXSTA_CACHE_DIR", raising=False)
    shared = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    try:
        assert cache_folder() == platformdirs.user_cache_path("jaxsta", appauthor=False)
    finally:
        jax.config.update("jax_compilation_cache_dir", shared)
    monkeypatch.setenv("JAXSTA_CACHE_DIR", str(tmp_path))
    assert cache_folder() == tmp_path
    monkeypatch.setenv("JAXSTA_CACHE_DIR", "")
    assert cache_folder() is None


@posix
def test_entries_are_private_whatever_the_umask(tmp_path):
    folder, usual = tmp_path / "new", os.umask(0)
    try:
        write(folder, "a", b"code")
    finally:
        os.umask(usual)
    (file,) = folder.iterdir()
    assert [stat.S_IMODE(x.stat().st_mode) for x in (folder, file)] == [0o700, 0o600]
    assert read(folder, "a") == b"code"
    file.chmod(0o666)
    assert read(folder, "a") is None


@pytest.mark.parametrize(
    "damage", [lambda x: x[:-1], lambda x: x[:-1] + b"?", lambda x: b""]
)
def test_a_damaged_entry_is_not_read(tmp_path, damage):
    write(tmp_path, "a", b"code")
    (file,) = tmp_path.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert read(tmp_path, "a") is None


def test_no_entry_passes_for_another(tmp_path):
    write(tmp_path, "a", b"code")
    (file,) = tmp_path.iterdir()
    file.rename(file.with_stem("b"))
    assert read(tmp_path, "b") is None


def test_the_least_used_entries_make_room_and_other_files_stay(monkeypatch, tmp_path):
    monkeypatch.setattr(_cache_folder, "MOST_BYTES", 3500)
    (tmp_path / "notes.txt").write_bytes(bytes(9000))
    for age, name in enumerate("abc"):
        write(tmp_path, name, bytes(1000))
        os.utime(next(tmp_path.glob(f"{name}.*")), (age, age))
    assert read(tmp_path, "a")
    write(tmp_path, "d", bytes(1000))
    assert sorted(x.stem for x in tmp_path.iterdir()) == ["a", "c", "d", "notes"]


def test_a_reader_sees_a_whole_entry_while_others_write_it(tmp_path):
    versions = [bytes([i]) * 200_000 for i in range(4)]

    def rewrite(data):
        write(tmp_path, "a", data)
        return read(tmp_path, "a") in versions

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(rewrite, 20 * versions))
    assert len(list(tmp_path.iterdir())) == 1


def test_nothing_is_kept_once_the_package_changes_under_a_process(
    monkeypatch, tmp_path
):
    monkeypatch.setenv("JAXSTA_CACHE_DIR", str(tmp_path / "cache"))
    (source := tmp_path / "module.py").write_text("old")
    monkeypatch.setattr(_sources, "_FILES", [source])
    monkeypatch.setattr(_sources, "_STAMPS", _sources._stamps())

    def kept(key):
        (entry := Entry(key)).confirm()
        entry.save(lambda: "code")
        return len(list((tmp_path / "cache").iterdir()))

    assert kept("before") == 1 and Entry("before").load() == "code"
    source.write_text("upgraded")
    assert kept("after") == 1


@pytest.mark.parametrize(
    "helper",
    [
        jnp.linalg.norm,
        jnp.cumsum,
        jax.nn.softplus,
        jax.nn.relu,
        jax.scipy.special.erf,
        jax.checkpoint(jnp.sin),
        lambda x: jnp.where(x > 0, x, jnp.clip(x, -1, 0)),
        lambda x: jnp.interp(x, jnp.arange(3.0), jnp.ones(3)),
        lambda x: jnp.linalg.solve(jnp.eye(2) + jnp.diag(x), x),
        lambda x: jnp.polyval(x, x) + jnp.hypot(*x),
        lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * x, x),
    ],
)
def test_a_function_that_calls_jaxs_helpers_is_kept_by_what_it_does(
    monkeypatch, tmp_path, helper
):
    monkeypatch.setenv("JAXSTA_CACHE_DIR", str(tmp_path))

    def name(factor):
        function = Function.of(lambda x: factor * helper(x)).used_on(jnp.ones(2))
        return Entry(function.cache).name

    assert None is not name(2.0) == name(2.0) != name(3.0)
