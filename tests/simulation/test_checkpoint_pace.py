import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsta as sta
from jaxsta.formats import Folder
from jaxsta.simulation import _checkpoint
from jaxsta.simulation.dispatch import Engine

SIZE = 3000


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    monkeypatch.setattr(Engine, "round_size", lambda _: 800)
    swing = sta.shortcut(sta.Transfer(sta.systems.pendulum(), 0, 1), 1.0)
    errors = sta.Ensemble(sta.Gaussian(0.1), size=SIZE)
    return lambda checkpoint=tmp_path, **x: sta.sweep(
        swing, errors, checkpoint=checkpoint, **x
    )


@pytest.fixture
def written(monkeypatch):
    """The size of each block that is written. The program is stopped after the second."""
    sizes, write = [], Folder.write

    def spy(folder, number, identity, block):
        write(folder, number, identity, block)
        sizes.append(_checkpoint._size(block))
        if len(sizes) == 2:
            raise KeyboardInterrupt

    monkeypatch.setattr(Folder, "write", spy)
    return sizes


@pytest.mark.parametrize("summary_only", [False, True])
def test_slow_work_is_kept_before_its_block_is_full(
    sweep, written, summary_only, tmp_path, monkeypatch
):
    monkeypatch.setattr(_checkpoint, "_SECONDS_BETWEEN_WRITES", 0.0)
    with pytest.raises(KeyboardInterrupt):
        sweep(summary_only=summary_only)
    whole, kept = sweep(None).energy_error, sta.load(tmp_path)
    assert_allclose(kept.mean_energy_error, whole[:1600].mean(), rtol=1e-10)
    resumed = sweep(summary_only=summary_only)
    assert written == [800, 1600, 2400, SIZE]
    assert_allclose(resumed.mean_energy_error, whole.mean(), rtol=1e-10)
    if summary_only:
        assert resumed.energy_error.worst_member == np.argmax(whole)
    else:
        assert_allclose(resumed.energy_error, whole, rtol=1e-10)


def test_quick_work_is_written_once(sweep, written, monkeypatch):
    monkeypatch.setattr(_checkpoint, "_SECONDS_BETWEEN_WRITES", 1e6)
    sweep()
    assert written == [SIZE]


def test_unverified_blocks_never_pass_for_verified_ones(sweep, tmp_path):
    sweep(verify=0.1)
    assert sta.load(tmp_path).verified == sweep(verify=0.1).verified == 0.1
    with pytest.raises(ValueError, match="`verify`"):
        sweep()
