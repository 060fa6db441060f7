import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsta as sta
from tests import paper

KINEMATIC = {
    "max_input": None,
    "max_velocity": [0.4, 1.5],
    "max_acceleration": [0.3, 1.2],
}


def test_shortest_durations_of_the_paper(move):
    quintic, seventh = sta.shortcut(move), sta.shortcut(move, shape=sta.shapes.seventh)
    assert_allclose(
        [quintic.duration, seventh.duration], [3.615045, 2.534564], atol=1e-6
    )
    peak = np.abs(
        seventh.input(np.linspace(0, seventh.duration, 200_001)) / paper.LIMIT
    ).max()
    assert 1 - 1e-8 < peak < 1 + 1e-8
    assert sta.shortcut(move, quintic.duration).ok


def test_the_input_is_the_hand_derived_one_and_holds_outside(seventh):
    for t in (0, 0.3, 1.7):
        assert_allclose(seventh.input(t), paper.nominal(t), atol=1e-10)
        assert_allclose(seventh.reference(t), paper.reference(t), atol=1e-12)
    assert_allclose(
        seventh.input([-1, np.inf]), [[196, 0], np.array([784, 196]) / np.sqrt(2)]
    )
    assert seventh.breakpoints.shape == (0,) and seventh.shape is sta.shapes.seventh


def slider(distance=3.0, mass=1.0, **limits):
    limits = (
        dict.fromkeys(
            [
                "max_input",
                "max_velocity",
                "max_acceleration",
                "max_jerk",
                "max_input_rate",
            ],
            np.inf,
        )
        | limits
    )
    return sta.Transfer(
        sta.systems.pendulum(m=mass, g=0, B=0), 0, distance, sta.Limits(**limits)
    )


@pytest.mark.parametrize(
    ("limits", "duration"),
    [
        ({"max_velocity": 2}, 15 / 8 * 3 / 2),
        ({"max_acceleration": 2}, (10 / 3**0.5 * 3 / 2) ** 0.5),
        ({"max_input": 2e12}, (10 / 3**0.5 * 3 / 2e12) ** 0.5),
        ({"max_input": 5e-8, "min_input": -2e-8}, (10 / 3**0.5 * 3 / 2e-8) ** 0.5),
        ({"max_jerk": 2, "max_velocity": 2}, (60 * 3 / 2) ** (1 / 3)),
        ({"max_input_rate": 5}, (60 * 3 / 5) ** (1 / 3)),
    ],
)
def test_each_limit_against_its_closed_form(limits, duration):
    assert_allclose(sta.shortcut(slider(**limits)).duration, duration, rtol=1e-8)


def test_the_shortest_duration_batches_and_differentiates():
    duration = lambda force: sta.shortcut(slider(max_input=force), throw=False).duration
    force = jnp.array([1.0, 4.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(duration)))(force)
    assert_allclose(values, (10 * 3**0.5 / force) ** 0.5, rtol=1e-8)
    assert_allclose(slopes, -values / force / 2, rtol=1e-6)


@pytest.mark.parametrize("limit", [0.5, 0.23])
def test_a_window_of_durations_where_slow_moves_fail(limit):
    # Swinging through the bottom, gravity helps only at about the pendulum's own speed.
    hill = sta.System(lambda q, v, p: v @ v / 2 + jnp.sum(jnp.cos(q)))
    protocol = sta.shortcut(sta.Transfer(hill, -np.pi, np.pi, sta.Limits(limit + 0.4)))
    s, durations = np.linspace(0, 1, 2001), np.arange(3, 20, 0.002)[:, None]
    q = np.pi * (2 * sta.shapes.quintic(s) - 1)
    torque = 120 * np.pi * s * (1 - s) * (1 - 2 * s) / durations**2 + np.sin(q)
    feasible = np.abs(torque).max(axis=1) <= limit + 0.4
    assert not feasible[-1]
    assert_allclose(protocol.duration, durations[feasible.argmax(), 0], atol=0.003)


def test_a_shape_for_each_coordinate(move):
    wave = lambda s: s - jnp.sin(2 * np.pi * s) / (2 * np.pi)
    protocol = sta.shortcut(
        move, 6, shape=lambda s: jnp.array([wave(s), sta.shapes.seventh(s)])
    )
    assert_allclose(
        protocol.reference(1.5)[0],
        paper.START
        + (paper.TARGET - paper.START) * [wave(0.25), sta.shapes.seventh(0.25)],
    )


def test_failures_name_their_cause(move):
    with pytest.raises(
        sta.DesignError, match=r"f \[N\].*`max_input`.*shortest.* 3\.61504"
    ):
        sta.shortcut(move, 3)
    failed = sta.shortcut(move, 3, throw=False)
    assert (
        not failed.ok
        and np.isnan(failed.duration)
        and failed.status == sta.Status.BREAKS_LIMIT
    )
    with pytest.raises(sta.DesignError, match="failed design"):
        sta.simulate(failed)
    with pytest.raises(sta.DesignError, match="cannot hold the `target`.*gravity"):
        sta.shortcut(paper.move(target=[0, 4]))
    with pytest.raises(sta.DesignError, match="singular"):
        sta.shortcut(paper.move(target=[0.1, -1]), 10)
    with pytest.raises(sta.DesignError, match="No duration is feasible"):
        sta.shortcut(paper.move(target=[3.1, 1], max_input=[200, 20]))
    with pytest.raises(sta.DesignError, match="no shortest duration"):
        sta.shortcut(slider())
    with pytest.raises(sta.DesignError, match="underactuated.*time_optimal"):
        sta.bang_off_bang(sta.Transfer(sta.systems.crane(), [0, 0], [1, 0]))
    for duration in (0, -1, np.nan, [1, 2]):
        with pytest.raises(ValueError, match="`duration`"):
            sta.shortcut(move, duration)


@pytest.mark.parametrize(
    ("shape", "text"),
    [
        (lambda s: s, "first derivative at s = 0"),
        (lambda s: s**2 * (3 - 2 * s), "second derivative"),
        (lambda s: 2 * sta.shapes.quintic(s), "value at s = 1"),
        (lambda s: jnp.where(s < 0.5, 0.0, 1.0), "continuous"),
        (lambda s: jnp.full(3, s), "each of the 2"),
    ],
)
def test_shapes_are_checked(move, shape, text):
    with pytest.raises(ValueError, match=text):
        sta.shortcut(move, 5, shape=shape)


def test_kinematic_limits_of_the_paper():
    move = paper.move(**KINEMATIC)
    assert_allclose(sta.shortcut(move).duration, 3.887801, atol=1e-6)
    protocol = sta.bang_off_bang(move)
    assert_allclose(protocol.duration, np.pi / 1.6 + 4 / 3)
    assert_allclose(protocol.reference(0.1)[2], [0.3, 1.2])
    assert len(protocol.breakpoints) == 4
    paper.assert_valid(protocol)


def test_bang_off_bang_with_no_coast_and_a_still_coordinate():
    protocol = sta.bang_off_bang(paper.move(target=[0, 0.7], **KINEMATIC))
    assert_allclose(protocol.duration, 1)
    assert_allclose(protocol.breakpoints, [0.5])
    paper.assert_valid(protocol)


@pytest.mark.parametrize(
    ("limits", "text"),
    [
        ({}, "max_acceleration"),
        ({"max_acceleration": 1, "max_jerk": 9}, "max_jerk"),
        ({"max_acceleration": 2, "max_input": 1}, "max_input"),
    ],
)
def test_bang_off_bang_ignores_no_limit(limits, text):
    with pytest.raises(sta.DesignError, match=text):
        sta.bang_off_bang(slider(**limits))


def quintic(s, distance, duration):
    return distance * sta.shapes.quintic(s), 60 * distance * s * (1 - s) * (
        1 - 2 * s
    ) / duration**2


def test_trap_transport():
    protocol = sta.shortcut(
        sta.Transfer(sta.systems.moving_trap(m=2, omega=3), 0, 5), 2
    )
    s = np.linspace(0, 1, 41)
    x, a = quintic(s, 5, 2)
    assert_allclose(protocol.input(2 * s)[:, 0], x + a / 9, atol=1e-12)


def test_frictionless_cooling():
    s = np.linspace(0, 1, 997)
    cooling = lambda **kind: sta.Transfer(
        sta.systems.tunable_oscillator(2, **kind), 1, 2
    )

    def squared_frequency(duration):
        b, bend = quintic(s, 1, duration)
        return 4 / (1 + b) ** 4 - bend / (1 + b)

    slow = sta.shortcut(cooling(), 4)
    assert_allclose(slow.input(4 * s)[:, 0], np.sqrt(squared_frequency(4)), atol=1e-10)
    paper.assert_valid(slow)
    fast = sta.shortcut(cooling(squared=True), 1)
    assert_allclose(fast.input(s)[:, 0], squared_frequency(1), atol=1e-10)
    with pytest.raises(sta.DesignError, match="no solution") as caught:
        sta.shortcut(cooling(), 1)
    where = float(str(caught.value).split("t = ")[1].split()[0])
    assert_allclose(where, s[np.argmax(squared_frequency(1) < 0)], atol=3e-3)


def test_a_new_shortcut_sees_a_shapes_changed_variables():
    move = sta.Transfer(sta.systems.pendulum(), 0, 1)
    shape = lambda s: sta.shapes.quintic(s) + lead * (s * (1 - s)) ** 3
    lead = 0.0
    assert_allclose(sta.shortcut(move, 1, shape=shape).reference(0.5)[0], 0.5)
    lead = 6.4
    assert_allclose(sta.shortcut(move, 1, shape=shape).reference(0.5)[0], 0.6)
