"""The checkpoints of each release resume, or are refused and can still be read."""

import json
import multiprocessing
import shutil
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta
from jaxsta._files import atomic_write
from jaxsta.formats import _folder
from jaxsta.formats._folder import Folder
from jaxsta.simulation import _sweep
from jaxsta.simulation._checkpoint import SweepData
from jaxsta.simulation.ensembles._binding import bind_ensemble
from tests.storage import examples
from tests.storage.examples import BLOCK, FILES, SIZE

STORED = [x for x in sorted(FILES.glob("checkpoints*/*")) if x.is_dir()]
each = lambda folders: pytest.mark.parametrize(
    "kept", folders, ids=lambda path: f"{path.parent.name}-{path.name}"
)


def stamps(folder):
    return {x.name: x.stat().st_mtime_ns for x in folder.iterdir()}


def assert_alike(found, fresh):
    if isinstance(fresh, sta.SweepResult):
        assert_allclose(found.final_velocity, fresh.final_velocity, atol=2e-6)
        assert_allclose(found.excitation, fresh.excitation, atol=1e-4)
        assert_array_equal(found.trapped, fresh.trapped)
        assert found.ok.all()
        return
    assert (found.size, found.trapped) == (fresh.size, fresh.trapped)
    figures = lambda x: [x.count, x.mean, x.rms, x.worst, x.worst_member]
    for name in ("energy_error", "state_error"):
        old, new = getattr(found, name), getattr(fresh, name)
        assert_allclose(figures(old), figures(new), atol=1e-6)
        assert_allclose(
            old.quantile([0, 0.3, 0.9]), new.quantile([0, 0.3, 0.9]), rtol=0.011
        )


@pytest.mark.slow
@each([x for x in STORED if x.name not in ("designed", "heated", "counted")])
def test_a_stored_checkpoint_resumes(kept, tmp_path):
    example = getattr(examples, kept.name)
    protocol, ensemble, options = example()
    folder = shutil.copytree(kept, tmp_path / "folder")
    fresh = sta.sweep(protocol, ensemble, **options)
    # Finished; with a block to redo; and with blocks of two versions.
    for lost in ("none", "block-00000001.npz", "none"):
        (folder / lost).unlink(missing_ok=True)
        before = stamps(folder)
        found = sta.sweep(protocol, ensemble, checkpoint=folder, **options)
        assert before.items() <= stamps(folder).items() and len(stamps(folder)) == 3
        assert_alike(found, fresh)
        if not options.get("summary_only"):
            with np.load(kept / "block-00000000.npz") as block:
                assert_array_equal(found.final_position[:BLOCK], block["arr_0"])
            assert_array_equal(sta.load(folder).state_error, found.state_error)
    if example in (examples.members, examples.summary):
        with pytest.raises(ValueError, match="different problem"):
            sta.sweep(*example(gravity=9.81)[:2], checkpoint=folder, **options)


@pytest.mark.parametrize("version", [1, 2])
def test_every_saved_protocol_has_the_digest_that_its_release_gave_it(version):
    def digest(protocol):
        members, holds = bind_ensemble(protocol, examples.one_member(protocol))
        return SweepData(protocol, members, holds, 1, None, None, False).digest(version)

    found = {name: digest(x) for name, x in examples.saved_protocols(version)}
    assert found == json.loads(
        (FILES / f"checkpoints{version}/digests.json").read_text()
    )


def test_other_data_is_noticed_though_the_probe_members_end_alike(tmp_path):
    folder = shutil.copytree(FILES / "checkpoints1/members", tmp_path / "folder")
    protocol, ensemble, _ = examples.members()
    rows = np.array(ensemble.position_error)
    rows[1] += 0.5  # Not one of the members that probe the code.
    for other, tol in (
        (sta.Ensemble(rows, params=ensemble.params), None),
        (ensemble, 1e-8),
    ):
        with pytest.raises(ValueError, match="different problem"):
            sta.sweep(protocol, other, tol=tol, checkpoint=folder)


def test_a_design_with_other_last_digits_is_refused_and_can_be_read(tmp_path):
    folder = shutil.copytree(FILES / "checkpoints1/designed", tmp_path / "folder")
    problem, before = examples.designed()[:2], stamps(folder)
    with pytest.raises(ValueError, match=r"last digits.*sta\.load\('.*folder'\)"):
        sta.sweep(*problem, checkpoint=folder)
    assert stamps(folder) == before
    held = sta.load(folder)
    assert_allclose(held.final_position, sta.sweep(*problem).final_position, atol=2e-6)
    with pytest.raises(ValueError, match="read from a checkpoint"):
        sta.plot.final_states(held)


def test_a_start_that_was_drawn_beyond_its_trap_is_refused_and_stays(tmp_path):
    folder = shutil.copytree(FILES / "checkpoints2/heated", tmp_path / "folder")
    (protocol, ensemble, options), before = examples.heated(), stamps(folder)
    with pytest.raises(ValueError, match="above the depth"):
        sta.sweep(protocol, ensemble, checkpoint=folder, **options)
    assert stamps(folder) == before


@each(STORED)
def test_load_reads_all_that_a_folder_holds(kept, tmp_path):
    folder = shutil.copytree(kept, tmp_path / "folder")
    blocks = [dict(np.load(x)) for x in sorted(kept.glob("block-*"))]
    whole = sta.load(folder)
    assert f"{SIZE}, none failed" in repr(whole)
    sta.save(tmp_path / "file", whole)
    jax.tree.map(assert_array_equal, sta.load(tmp_path / "file"), whole)
    (folder / "block-00000000.npz").write_bytes(b"PK")
    with pytest.raises(ValueError, match="damaged block, number 0"):
        sta.load(folder)
    (folder / "block-00000000.npz").unlink()
    part = sta.load(folder)
    if isinstance(whole, sta.SweepSummary):
        assert (
            part.size == SIZE - BLOCK and part.energy_error.mean == blocks[1]["arr_3"]
        )
        return
    names = "final_position final_velocity energy_error state_error ok scaled_error"
    for i, name in enumerate(f"{names} excitation trapped".split()):
        if f"arr_{i}" in blocks[0]:
            rows = np.concatenate([x[f"arr_{i}"] for x in blocks])
            assert_array_equal(getattr(whole, name), rows)
    assert_array_equal(part.ok, np.arange(SIZE) >= BLOCK)
    assert_array_equal(part.state_error, np.where(part.ok, whole.state_error, np.nan))


def test_a_folder_that_is_no_checkpoint_is_refused(tmp_path):
    with pytest.raises(ValueError, match="`path` folder .* no readable sweep.json"):
        sta.load(tmp_path)
    shutil.copy(FILES / "checkpoints2/members/sweep.json", tmp_path)
    with pytest.raises(ValueError, match="no finished block"):
        sta.load(tmp_path)
    (tmp_path / "sweep.json").write_text(
        '{"format": "jaxsta checkpoint", "version": 99}'
    )
    with pytest.raises(ValueError, match="newer jaxsta"):
        sta.load(tmp_path)


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("name", ["members", "summary"])
def test_no_flipped_bit_in_a_block_goes_unnoticed(name, version, tmp_path):
    if version < 3:
        shutil.copytree(
            FILES / f"checkpoints{version}/{name}", tmp_path, dirs_exist_ok=True
        )
    else:
        protocol, ensemble, options = getattr(examples, name)()
        with mock.patch.object(_sweep, "_block_size", lambda *_: BLOCK):
            sta.sweep(protocol, ensemble, checkpoint=tmp_path, **options)
    folder, path = Folder(tmp_path, "checkpoint"), tmp_path / "block-00000001.npz"
    identity = folder.identity()
    good, expected, noticed = path.read_bytes(), folder.read(1, identity), 0
    # The first entry's headers, and the archive's directory.
    places = np.r_[: 8 * 200, 8 * (len(good) - 150) : 8 * len(good)]
    for place in places[:: 1 if name == "members" else 7]:
        damaged = bytearray(good)
        damaged[place // 8] ^= 1 << place % 8
        path.write_bytes(damaged)
        if (found := folder.read(1, identity)) is None:
            noticed += 1
        else:
            jax.tree.map(assert_array_equal, found, expected)
    assert noticed > 200


@pytest.mark.parametrize("version", [1, 2])
def test_a_block_in_the_wrong_place_is_redone(version, tmp_path):
    folder = shutil.copytree(
        FILES / f"checkpoints{version}/members", tmp_path / "folder"
    )
    right = sta.load(folder).final_position
    shutil.copy(folder / "block-00000000.npz", folder / "block-00000001.npz")
    found = sta.sweep(*examples.members()[:2], checkpoint=folder)
    assert_allclose(found.final_position, right, atol=2e-6)


def far_spring(stiffness):
    """Only members that start over three deviations out ever reach it."""
    wall = lambda q: stiffness * jnp.maximum(q - 0.23, 0) ** 4
    system = sta.System(lambda q, v, p: (v @ v - 2 * q @ q) / 2 - wall(q[0]))
    errors = sta.Ensemble(velocity_error=sta.Gaussian(0.1), size=20_000)
    return sta.shortcut(sta.Transfer(system, 0, 0), 3.0), errors


@pytest.mark.slow
@pytest.mark.parametrize("summary_only", [False, True])
def test_code_that_only_rare_members_reach_is_compared(summary_only, tmp_path):
    run = lambda k: sta.sweep(
        *far_spring(k), checkpoint=tmp_path, summary_only=summary_only
    )
    run(1.0)
    for traced_by in (None, "an earlier JAX"):
        header = json.loads((tmp_path / "sweep.json").read_text())
        header["code"][0] = traced_by or header["code"][0]
        (tmp_path / "sweep.json").write_text(json.dumps(header))
        before = stamps(tmp_path)
        run(1.0)
        with pytest.raises(ValueError, match="different problem"):
            run(1e4)
        assert stamps(tmp_path) == before


def begin_together(folder, key):
    jax.config.update("jax_enable_x64", True)
    move = sta.shortcut(sta.Transfer(sta.systems.moving_trap(), 0, 1), 1.0)
    errors = sta.Ensemble(sta.Gaussian(0.1), size=5, key=key)
    try:
        return np.asarray(sta.sweep(move, errors, checkpoint=folder).final_position)
    except ValueError as error:
        return str(error)


def meeting_at(barrier):
    """Make two sweeps wait for each other, once both have found the folder empty."""

    def write(path, **options):
        barrier.wait(300)
        return atomic_write(path, **options)

    return mock.patch.object(_folder, "atomic_write", write)


def in_a_process(folder, key, barrier):
    with meeting_at(barrier):
        return begin_together(folder, key)


@pytest.mark.parametrize(
    "kind", ["threads", pytest.param("processes", marks=pytest.mark.slow)]
)
def test_of_two_sweeps_that_begin_one_folder_together_one_is_refused(kind, tmp_path):
    if kind == "threads":
        with meeting_at(threading.Barrier(2)), ThreadPoolExecutor(2) as pool:
            found = list(pool.map(begin_together, [tmp_path] * 2, (0, 1)))
    else:
        context = multiprocessing.get_context("spawn")
        with context.Manager() as manager, ProcessPoolExecutor(2, context) as pool:
            barriers = [manager.Barrier(2)] * 2
            found = list(pool.map(in_a_process, [tmp_path] * 2, (0, 1), barriers))
    accepted, refusal = sorted(found, key=lambda x: isinstance(x, str))
    assert "different problem" in refusal
    assert_array_equal(sta.load(tmp_path).final_position, accepted)
