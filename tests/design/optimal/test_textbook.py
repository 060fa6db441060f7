"""Problems with known answers, each of a kind that a plain transcription gets wrong."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsta as sta
from tests.design.optimal.test_optimal import replayed

pytestmark = pytest.mark.slow

FREE = sta.System(lambda q, v, p: v @ v / 2)
SPRING = sta.System(lambda q, v, p: (v @ v - q @ q) / 2)


# The last takes 1.00204 s for 1.002 s: so near the root's corner, that is 4e-8 in the distance.
@pytest.mark.parametrize(
    ("distance", "rtol"),
    [(0.5, 1e-5), (0.5001, 1e-5), (0.4999, 1e-5), (0.499999, 1e-4)],
)
def test_a_move_that_only_brakes_or_nearly_so(distance, rtol):
    move = sta.Transfer(FREE, 0, distance, sta.Limits(1), start_velocity=1)
    # It speeds up first if there is room, and else overshoots and comes back.
    if distance >= 0.5:
        exact = 2 * np.sqrt(distance + 0.5) - 1
    else:
        exact = 1 + 2 * np.sqrt(0.5 - distance)
    assert_allclose(sta.time_optimal(move).duration, exact, rtol=rtol)


def test_a_fastest_move_is_planned_again_from_any_point_on_it(move):
    whole = sta.time_optimal(move)
    for time in (1.0, 1.52):
        q, v, _ = whole.reference(time)
        rest = sta.Transfer(move.system, q, move.target, move.limits, start_velocity=v)
        assert_allclose(
            sta.time_optimal(rest).duration, whole.duration - time, atol=1e-5
        )


@pytest.mark.parametrize(
    ("start", "exact"),
    [
        (3, np.arccos(31 / 32) + np.pi + np.arccos(1 / 8)),
        (2, np.pi),
        (20, 10 * np.pi),
    ],
)
def test_bushaws_spring_is_stopped_from_where_no_input_holds_it(start, exact):
    fastest = sta.time_optimal(sta.Transfer(SPRING, start, 0, sta.Limits(1)))
    assert_allclose(fastest.duration, exact, rtol=1e-5)
    assert_allclose(
        replayed(fastest, lambda q, v, u: u - q, [start, 0])[-1], 0, atol=3e-5
    )
    assert sta.simulate(fastest).state_error < 1e-4


def test_a_start_that_cannot_be_held_is_refused_for_a_shortcut():
    with pytest.raises(sta.DesignError, match="hold"):
        sta.shortcut(sta.Transfer(SPRING, 3, 0, sta.Limits(1)))


def test_a_lander_needs_no_price_on_time():
    height, speed, gravity, thrust = 500.0, 20.0, 1.62, 4.0
    lander = sta.System(lambda q, v, p: v[0] ** 2 / 2 - gravity * q[0])
    move = sta.Transfer(lander, height, 0, sta.Limits(thrust, 0), start_velocity=-speed)
    landing = sta.optimal(move, cost=lambda q, v, u, p: u[0])
    # It falls freely, and then burns at full thrust.
    fuel = np.sqrt((speed**2 + 2 * gravity * height) * thrust / (thrust - gravity))
    assert_allclose(landing.cost, fuel, rtol=1e-4)


def test_a_long_horizon_is_meshed_where_the_move_happens():
    cost = lambda q, v, u, p: q @ q + v @ v + u @ u
    move = sta.optimal(sta.Transfer(FREE, 2, -1), 3000.0, cost=cost)
    # By Riccati's equation each end costs √3 x².
    assert_allclose(move.cost, 5 * np.sqrt(3), rtol=3e-4)
    assert len(move.times) < 1000


def test_a_long_cruise_keeps_its_short_ramps():
    move = sta.Transfer(FREE, 0, 1e4, sta.Limits(2, max_velocity=1))
    assert_allclose(sta.time_optimal(move).duration, 1e4 + 0.5, rtol=1e-4)


def test_a_swing_up_of_many_swings():
    pendulum = sta.System(lambda q, v, p: v[0] ** 2 / 2 + 9.81 * jnp.cos(q[0]))
    move = sta.optimal(sta.Transfer(pendulum, 0, np.pi, sta.Limits(1)), 20.0)
    assert move.cost < 4.461  # IPOPT's best on 800 intervals.
    end = replayed(move, lambda q, v, u: u - 9.81 * np.sin(q), [0, 0])[-1]
    assert_allclose(end, [np.pi, 0], atol=1e-4)


@pytest.mark.parametrize("is_flat", [False, True])
def test_a_thin_wall_is_gone_round(is_flat):
    place, half = 0.61, 1e-4

    def depth(x, y, xp):
        squared = ((x - place) / half) ** 2 + ((y - 0.05) / 0.3) ** 2
        # Away from the wall a Gaussian shows no sign of it.
        return xp.exp(-squared) - np.exp(-1) if is_flat else 1 - squared

    limits = sta.Limits(path=lambda q, v, p: depth(*q, jnp))
    move = sta.optimal(sta.Transfer(FREE, [0, 0], [1, 0], limits), 1.0)
    x, y = replayed(move, lambda q, v, u: u, np.zeros(4))[:, :2].T
    across = np.linspace(place - half, place + half, 201)
    assert depth(across, np.interp(across, x, y), np).max() < 1e-3
    # Each of x and y alone costs at least 12.
    assert 24 < move.cost < 26


def test_small_steps_of_the_input_are_no_switches():
    dragged = sta.System(
        lambda q, v, p: v @ v / 2, lambda q, v, p: q[0] * v[0] ** 2 / 2
    )
    move = sta.time_optimal(
        sta.Transfer(dragged, 0, 1, sta.Limits(2, max_velocity=0.5))
    )
    # While it cruises, the force follows the growing drag.
    assert len(move.breakpoints) > 20
    before, after = (move.input(move.switch_times + x) for x in (-1e-9, 1e-9))
    assert 2 <= len(before) <= 4 and np.abs(after - before).min() > 0.04


def test_the_host_and_a_trace_find_one_optimum():
    def solve(distance):
        move = sta.Transfer(SPRING, 0, distance, sta.Limits(1))
        return sta.time_optimal(move, starts=8, intervals=24)

    on_host, traced = solve(0.5), jax.jit(solve)(0.5)
    assert_allclose(traced.duration, on_host.duration, rtol=1e-9)
    assert_allclose(traced.switch_times[0], on_host.switch_times[0], rtol=1e-8)


def test_another_mesh_compiles_nothing_of_the_model(compilations):
    move = sta.Transfer(FREE, 0, 1)
    sta.optimal(move, 1.0, intervals=40)
    compilations.clear()
    assert_allclose(sta.optimal(move, 1.0, intervals=70).cost, 12, rtol=1e-6)
    assert not [x for x in compilations if "tile" in x]


@pytest.mark.parametrize("second", [1e-9, 1.0, 1e12])
def test_quadratic_drag_in_any_unit_of_time(second):
    """Under x'' = ±1 - x'², the speed peaks where v² = tanh(distance)."""
    body = sta.System(
        lambda q, v, p: (p * v) @ (p * v) / 2,
        lambda q, v, p: jnp.sum((p * v) ** 3) / (3 * p),
        params=second,
    )
    peak = np.tanh(1.0) ** 0.5
    move = sta.time_optimal(sta.Transfer(body, 0, 1, sta.Limits(1)))
    assert_allclose(move.duration / second, np.arctanh(peak) + np.arctan(peak), 1e-6)


def test_a_long_chain_is_searched_beyond_its_first_agreement():
    """Six of the first eight starts agree on a local optimum of 0.8190 s."""
    ends = [-0.5, 0.6, 0.3], [0.9, -0.4, 0.5]
    move = sta.Transfer(sta.systems.n_link(3), *ends, sta.Limits([90, 45, 16]))
    assert sta.time_optimal(move).duration < 0.804
