"""Shortcuts with more inputs than coordinates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxsta as sta
from tests.paper import assert_valid

pytestmark = pytest.mark.slow

MOTORS = sta.System(
    lambda q, v, p: v @ v - p["weight"] * q[0],
    params={"weight": 0.0, "gain": 1.0},
    actuation=lambda q, u, p: u[:1] + p["gain"] * u[1:],
    num_inputs=2,
)
# The quintic's greatest acceleration, for a unit move in a unit time.
PEAK = 10 / np.sqrt(3)


def lift(most, least=None, **params):
    system = sta.System(
        MOTORS.lagrangian,
        params=MOTORS.params | params,
        actuation=MOTORS.actuation,
        num_inputs=2,
    )
    return sta.Transfer(system, 0, 1, sta.Limits(most, least))


def test_two_motors_share_the_force_until_one_meets_its_limit(tmp_path):
    sta.save(tmp_path / "lift.sta", sta.shortcut(lift([1, 3]), 2.0))
    found, t = sta.load(tmp_path / "lift.sta", system=MOTORS), np.linspace(0, 2, 201)
    force = 2 * 60 * (t / 2) * (1 - t / 2) * (1 - t) / 4
    weaker = np.clip(force / 2, -1, 1)
    assert_allclose(found.input(t), np.stack([weaker, force - weaker], 1), atol=1e-10)
    assert_valid(found)
    in_other_units = sta.shortcut(lift([1, 3e9], gain=1e-9), 2.0)
    assert_allclose(
        in_other_units.input(t) / np.array([[1, 1e9]]), found.input(t), atol=1e-10
    )


@pytest.mark.parametrize(
    ("most", "least", "weight", "room"),
    [
        ([1, 3], [-1, -3], 0, 4),
        ([1e-3, 3], [-1e-3, -3], 0, 3.001),
        ([1, 12], [-1, -12], 9, 4),
        ([5, 0], [0, -np.inf], 0, 5),
    ],
)
def test_the_shortest_duration_uses_both(most, least, weight, room):
    found = sta.shortcut(lift(most, least, weight=weight))
    assert_allclose(found.duration, np.sqrt(2 * PEAK / room), rtol=1e-8)
    assert_allclose(found.input([0, found.duration]).sum(axis=1), weight, atol=1e-12)


def test_optimised_shapes_and_gradients():
    one = sta.Transfer(sta.System(lambda q, v, p: v @ v), 0, 1, sta.Limits(4))
    both, alone = (sta.fastest_shortcut(x, degree=9) for x in (lift([1, 3]), one))
    assert_allclose(both.duration, alone.duration, rtol=1e-5)
    assert_valid(both)
    slopes = jax.grad(lambda x: sta.shortcut(lift(x)).duration)(jnp.array([1.0, 3.0]))
    assert_allclose(slopes, -np.sqrt(2 * PEAK / 4) / 8, rtol=1e-6)


def test_cables_only_pull():
    anchors = np.array([[0, 2.0], [2, 2], [1, -1]])

    def directions(q):
        lines = anchors - q[None]
        return lines / jnp.linalg.norm(lines, axis=1, keepdims=True)

    robot = sta.System(
        lambda q, v, p: v @ v / 2 - 9.81 * q[1],
        actuation=lambda q, u, p: u @ directions(q),
        num_inputs=3,
    )
    move = sta.Transfer(robot, [0.6, 0.8], [1.3, 1.2], sta.Limits(20, 0))
    found = sta.shortcut(move, 0.6)
    assert_valid(found)
    for t in np.linspace(0, 0.6, 13):
        (q, _, a), wanted = (
            found.reference(t),
            np.asarray(found._wanted(t / 0.6, found.reference(t)[0])),
        )
        pulls, units = np.asarray(directions(q)), np.asarray(found._allocation.units)
        nearest = minimize(
            lambda u, wanted=wanted, units=units: np.sum(((u - wanted) / units) ** 2),
            wanted,
            bounds=[(0, 20)] * 3,
            constraints={
                "type": "eq",
                "fun": lambda u, x=pulls, a=a: u @ x - np.asarray(a) - [0, 9.81],
            },
            tol=1e-14,
        )
        assert_allclose(found.input(t), nearest.x, atol=1e-5)


def test_a_beam_deepens_only_when_the_force_needs_it():
    mass, waist, depth, distance = 1.44e-25, 1e-6, 1.38e-26, 1e-5
    well = lambda q, u: u[1] * jnp.exp(-2 * (q[0] - u[0]) ** 2 / waist**2)
    atom = sta.System(
        lambda q, v, p: mass * v @ v / 2,
        actuation=lambda q, u, p: jax.grad(well)(q, u),
        num_inputs=2,
    )
    limits = sta.Limits([np.inf, 2 * depth], [-np.inf, 0])
    move = sta.Transfer(
        atom,
        0,
        distance,
        limits,
        start_input=[0, depth],
        target_input=[distance, depth],
    )
    # The depth at which the beam's greatest force is the move's.
    needed = lambda duration: (
        mass * PEAK * distance / duration**2 * waist * np.exp(0.5) / 2
    )
    for duration in (0.1, 1e-4, 2e-5):
        found = sta.shortcut(move, duration)
        inputs = np.asarray(found.input(np.linspace(0, duration, 2001)))
        assert_allclose(
            inputs[[0, -1]] / [distance, depth], [[0, 1], [1, 1]], atol=1e-9
        )
        assert_allclose(inputs[:, 1].max(), max(needed(duration), depth), rtol=2e-3)
    assert sta.shortcut(move, 1.5e-5, throw=False).status == sta.Status.NO_INPUT
