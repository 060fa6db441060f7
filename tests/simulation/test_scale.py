import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta
from tests.simulation import scale_worker
from tests.simulation.scale_worker import problem


@pytest.fixture
def launch():
    children = []

    def start(*arguments):
        command = [sys.executable, scale_worker.__file__, *map(str, arguments)]
        environment = {
            k: x for k, x in os.environ.items() if not k.lower().endswith("_proxy")
        }
        children.append(
            subprocess.Popen(command, env=environment | {"JAX_PLATFORMS": "cpu"})
        )
        return children[-1]

    yield start
    for child in children:
        child.kill()
        child.wait()


@pytest.fixture(scope="module")
def alone():
    return scale_worker.work()


def assert_same(path, devices, alone):
    with np.load(path) as found:
        assert found["devices"] == devices
        for name, expected in alone.items():
            assert_allclose(found[name], expected, rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_four_devices(launch, alone, tmp_path):
    assert launch("devices", tmp_path / "out.npz").wait(400) == 0
    assert_same(tmp_path / "out.npz", 4, alone)


@pytest.mark.slow
def test_two_processes(launch, alone, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    children = [launch("processes", tmp_path / f"{i}.npz", port, i) for i in range(2)]
    assert [child.wait(400) for child in children] == [0, 0]
    for i in range(2):
        assert_same(tmp_path / f"{i}.npz", 2, alone)


@pytest.mark.slow
def test_a_killed_sweep_resumes(launch, tmp_path):
    size = 5 * 2**16 + 7
    child, deadline = launch("checkpoint", tmp_path, size), time.monotonic() + 300
    while not list(tmp_path.glob("block-*1.npz")):
        assert child.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)
    child.kill()
    child.wait()
    first, second, *later = sorted(tmp_path.glob("block-*.npz"))
    assert len(later) < 4
    written = first.stat().st_mtime_ns
    second.write_bytes(second.read_bytes()[:1000])
    resumed = sta.sweep(*problem(size), checkpoint=tmp_path)
    assert first.stat().st_mtime_ns == written
    assert_allclose(
        resumed.final_position, sta.sweep(*problem(size)).final_position, atol=1e-12
    )
    for other in (problem(size, key=1), problem(size, mass=1.001), problem(size + 1)):
        with pytest.raises(ValueError, match="different problem"):
            sta.sweep(*other, checkpoint=tmp_path)


@pytest.mark.slow
def test_a_checkpoint_notices_changed_code(tmp_path):
    def run(stiffness):
        system = sta.System(lambda q, v, p: v @ v / 2 - stiffness * q @ q)
        protocol = sta.InputTable(sta.Transfer(system, 0, 0), [0, 1], [1])
        return sta.sweep(
            protocol, sta.Ensemble([0.1, 0.2]), checkpoint=tmp_path, summary_only=True
        )

    assert_array_equal(run(1.0).state_error.mean, run(1.0).state_error.mean)
    with pytest.raises(ValueError, match="different problem"):
        run(1.001)
