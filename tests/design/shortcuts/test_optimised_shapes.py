import numpy as np
import pytest
from scipy.integrate import quad

import jaxsta as sta
from tests import paper

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("degree", "floor", "best"),
    [
        (11, -np.inf, 1.9154),
        (21, -np.inf, 1.6101),
        (21, 0, 1.8084),
    ],
)
def test_fastest_shortcut_on_the_papers_problem(degree, floor, best):
    result = sta.fastest_shortcut(
        paper.move(min_position=[floor, -np.inf]), degree=degree, starts=2
    )
    assert 0.9999 * best < result.duration < 1.001 * best
    assert result.breakpoints.size == 0
    paper.assert_valid(result)


def test_jerk_bandwidth_and_energy():
    def design(weight=0.0, jerk=np.inf, rate=np.inf):
        limits = sta.Limits(10, max_jerk=jerk, max_input_rate=rate)
        protocol = sta.fastest_shortcut(
            sta.Transfer(sta.systems.pendulum(m=2, g=0, B=0), 0, 1, limits),
            degree=11,
            energy_weight=weight,
        )
        t = np.linspace(0, protocol.duration, 20_001)
        u = np.asarray(protocol.input(t))[:, 0]
        return (
            t[-1],
            np.abs(np.diff(u) / np.diff(t)).max(),
            np.trapezoid((u / 10) ** 2, t),
        )

    floor = (32 / 3) ** (1 / 3)  # The jerk-limited optimum over all shapes.
    for duration, rate, _ in (design(jerk=3), design(rate=6)):
        assert floor < duration < 1.06 * floor and 5.99 < rate < 6 * (1 + 1e-6)
    (fast, _, costly), (slow, _, frugal) = design(), design(weight=100)
    assert slow > fast and frugal < costly
    # For any one shape the energy goes as T^-3, so the optimum spends a third of T on it.
    assert 100 * frugal == pytest.approx(slow / 3, rel=1e-4)


def test_robust_shortcut_on_the_papers_problem(move):
    result = sta.robust_shortcut(
        move, paper.grid(), duration=2.535, degree=15, starts=1
    )
    summary = sta.sweep(result, paper.grid()).summary()
    assert summary.mean_energy_error < 0.012 and summary.state_error.rms < 0.06
    paper.assert_valid(result)
    with pytest.raises(sta.DesignError, match="fastest_shortcut"):
        sta.robust_shortcut(move, paper.grid(), duration=1.0, degree=15, starts=1)


@pytest.mark.parametrize(
    ("degree", "error"), [(4, ValueError), (7.5, TypeError), (999, ValueError)]
)
def test_degree_is_checked(move, degree, error):
    with pytest.raises(error, match="`degree`"):
        sta.fastest_shortcut(move, degree=degree)


@pytest.mark.parametrize(("omega", "distance"), [(1.0, 1.0), (6e5, 1e-5)])
def test_a_trap_is_moved_insensitively_to_its_frequency(omega, distance):
    """The atom is left with the Fourier transform of the centre's velocity, at omega."""
    move = sta.Transfer(sta.systems.moving_trap(1e-25, omega), 0, distance)
    found = sta.shortcut(move, 8 / omega, insensitive_to="omega")
    t = np.linspace(0, 8, 101)
    speed = np.polynomial.Legendre.fit(
        t, found.input(t / omega)[:, 0] / distance, 9
    ).deriv()
    for power in (0, 1):
        moment = lambda t, power=power: speed(t) * t**power * np.exp(1j * t)
        assert abs(quad(moment, 0, 8, complex_func=True)[0]) < 1e-6
    with pytest.raises(ValueError, match="insensitive.*`shape`"):
        sta.shortcut(move, 8, shape=sta.shapes.seventh, insensitive_to="omega")


def test_the_fastest_shape_that_is_insensitive_to_friction():
    move = sta.Transfer(sta.systems.pendulum(), 0, 1, sta.Limits(15))
    found = sta.fastest_shortcut(move, degree=11, insensitive_to="B")
    paper.assert_valid(found)
    off = sta.sweep(found, sta.Ensemble(params={"B": [0.102, 0.104]}), tol=1e-11)
    assert off.state_error[1] / off.state_error[0] == pytest.approx(4, rel=0.05)
