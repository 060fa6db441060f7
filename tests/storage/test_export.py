"""What is exported, and what is drawn, is what was simulated."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import loadmat

import jaxsta as sta
from tests import paper


def swing(**limits):
    return sta.Transfer(sta.systems.pendulum(), 0, 1, sta.Limits(**limits))


class Chirp(sta.AbstractProtocol):
    """It has no reference, takes one time only, and asks for more than the limit allows."""

    transfer: sta.Transfer
    duration: float

    def input(self, t):
        return jnp.array([8 + 9 * jnp.sin(600 * t**2)])

    def reference(self, t):
        raise NotImplementedError


class Stairs(sta.AbstractFeedback):
    """It counts its samples, and measures nothing."""

    protocol: sta.AbstractProtocol

    def sample_times(self):
        return jnp.array([0.1, 0.33333, 0.7])

    def initial_state(self):
        return jnp.zeros(1)

    def update(self, state, t, q, v):
        return state + 0.5

    def command(self, state, t, segment):
        return self.nominal(t, segment) + state


def table(interpolation, seed):
    """Random rows, some of which are far closer than a thousandth of the move."""
    generator = np.random.default_rng(seed)
    times = np.cumsum([0, *10 ** generator.uniform(-4.5, -1, 40)])
    return sta.InputTable(swing(), times, generator.normal(0, 30, 41), interpolation)


PROTOCOLS = {
    "held": lambda: table("hold", 0),
    "linear": lambda: table("linear", 1),
    "smooth": lambda: sta.shortcut(swing(), 1.3),
    "jumps": lambda: sta.bang_off_bang(swing(max_velocity=1.1, max_acceleration=7)),
    "clipped": lambda: Chirp(swing(max_input=12), 1.0),
    "corrected": lambda: Stairs(sta.shortcut(swing(), 1.3)),
}


def exported(protocol, folder, **options):
    sta.export(folder / "table.csv", protocol, **options)
    return np.loadtxt(folder / "table.csv", delimiter=",", skiprows=1).T


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", PROTOCOLS)
def test_the_default_table_lands_where_the_protocol_does(name, x64, tmp_path):
    run = sta.simulate(PROTOCOLS[name](), times=2)
    with jax.enable_x64(x64):
        t, u, q, v, _ = exported(protocol := PROTOCOLS[name](), tmp_path)
        again = sta.InputTable(
            protocol.transfer, t, u, "hold" if name == "held" else "linear"
        )
        ends = np.ravel(again.reference(again.duration)[:2]), [q[-1], v[-1]]
    for end in ends:
        assert_allclose(
            end, [*run.final_position, *run.final_velocity], atol=2e-4 if x64 else 2e-3
        )


@pytest.mark.parametrize("x64", [True, False])
def test_a_held_table_exports_its_own_rows_at_its_own_period(x64, tmp_path):
    with jax.enable_x64(x64):
        for times in (np.arange(101) * 3 / 100, np.cumsum([0] + [0.03] * 100)):
            held = sta.InputTable(swing(), times, np.arange(101) / 10)
            for options in (
                {"dt": 0.03},
                {"times": 101},
                {"times": 0.03 * np.arange(101)},
            ):
                found = exported(held, tmp_path, **options)[1]
                assert_array_equal(found[:100], np.arange(100) / 10)
                rows = (tmp_path / "table.csv").read_text().splitlines()[1:]
                assert [x.split(",")[0] for x in rows] == [
                    str(3 * k / 100) for k in range(101)
                ]


def test_a_smooth_move_has_its_thousand_rows(seventh, tmp_path):
    assert_allclose(
        exported(seventh, tmp_path)[0], np.linspace(0, 2.535, 1001), atol=1e-15
    )
    t, _, force, *_ = exported(seventh, tmp_path, dt=0.5)
    sta.export(tmp_path / "move.mat", seventh, dt=0.5)
    matlab = loadmat(tmp_path / "move.mat")
    assert_array_equal(t, [0, 0.5, 1, 1.5, 2, 2.5, 2.535])
    assert_allclose(matlab["u"], [paper.nominal(x) for x in t], atol=1e-9)
    assert_array_equal(force, matlab["u"][:, 1])
    with pytest.raises(TypeError, match="depends on what it measures"):
        sta.export(tmp_path / "shot.csv", sta.SingleShot(seventh))


def test_the_plot_has_every_peak_and_none_beyond_the_limits():
    pulses, chirp = PROTOCOLS["linear"](), PROTOCOLS["clipped"]()
    drawn = lambda x: sta.plot.inputs(x)[0].lines[0].get_ydata()
    assert_allclose(np.ptp(drawn(pulses)), np.ptp(pulses.inputs))
    assert_allclose([drawn(chirp).min(), drawn(chirp).max()], [-1, 12], atol=1e-3)
    plt.close("all")
