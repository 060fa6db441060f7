import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsta as sta
from experiments import quantum
from tests import paper

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("frame", ["lab", "rotating"])
def test_the_traps_flow_follows_the_move(seventh, frame):
    trap, times = (
        sta.PolarTrap(seventh, k=lambda t: 3000 + 500 * jnp.sin(3 * t), omega=8),
        np.linspace(0, 2.535, 9),
    )
    stiffness = [3000 + 500 * np.sin(3.0), 20 * 8**2]
    assert_allclose(
        trap.set_points(1), paper.reference(1)[0] + paper.nominal(1) / stiffness
    )
    assert_allclose(
        trap.flow(times, frame=frame), [paper.reference(t)[0] for t in times], atol=1e-8
    )


def test_only_a_polar_system_has_a_polar_trap():
    arm = sta.InputTable(
        sta.Transfer(sta.systems.two_link(), [0, 1], [1, 1]), [0, 1], [[0, 0]]
    )
    with pytest.raises(ValueError, match="polar coordinates"):
        sta.PolarTrap(arm)


def test_the_wave_packet_turns_classical_and_beats_the_ramp():
    trap = quantum.undamped_trap()
    found = quantum.packets(trap, (0.1, 0.01), (24, 16))
    classical = trap.protocol.reference(quantum.TIMES)[0]
    wide, narrow = (
        np.abs(x.mean_position - classical).max() for x in found["shortcut"]
    )
    assert wide / narrow == pytest.approx(10, rel=0.05)
    for shortcut, ramp in zip(found["shortcut"], found["linear ramp"]):
        assert 0 < shortcut.excitation < 0.01 * ramp.excitation
        assert shortcut.norm_error < 1e-5 and shortcut.on_rim < 1e-3
