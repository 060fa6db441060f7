"""Friction that sticks, against closed forms and SciPy's events."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxsta as sta
from jaxsta.mechanics.model._friction import contact_count
from tests.machines.models import idle, mass, slider, stick_slip

slow = pytest.mark.slow


def pushed(system, force, **ends):
    return sta.InputTable(sta.Transfer(system, 0, 0, **ends), [0, 2], [[force]])


@pytest.mark.parametrize(
    "friction, force, moved",
    [
        (3, 1, 0),
        (3, 3, 0),
        (3, 3.5, 1),
        (3, -6, -6),
        (0, 3, 6),
        (0, 0, 0),
        (1e12, 3, 0),
    ],
)
def test_it_holds_up_to_its_limit(friction, force, moved):
    table = pushed(slider(friction), force)
    run = sta.simulate(table)
    assert run.ok
    assert_allclose([run.final_position, table.reference(2.0)[0]], moved, rtol=1e-9)
    assert_allclose(table.transfer.system.acceleration(0, 0, force), moved / 2)


def test_an_end_is_held_with_no_friction():
    move = sta.shortcut(sta.Transfer(slider(3.0), 0, -0.1), 0.2)
    assert_allclose(move.input([-1, 0, 0.2, 1.0])[:, 0], [0, -3, -3, 0], atol=1e-9)


@slow
def test_an_oscillator_sticks_where_it_should_with_the_right_gradients():
    system = slider(0.1).replace(lagrangian=lambda q, v, p: (v @ v - q @ q) / 2)
    table = idle(system, 1.05, 20)
    run = sta.simulate(table, times=[5 * np.pi - 0.01, 5 * np.pi + 1e-4, 20])
    assert_allclose(run.position[1:], -0.05, atol=1e-6)
    assert run.velocity[0] < 0 and not run.velocity[1:].any()
    end = lambda x: sta.sweep(
        table, sta.Ensemble(x[:1], params={"f": x[1:]})
    ).final_position[0, 0]
    assert_allclose(jax.grad(end)(jnp.array([0, 0.1])), [-1, 10], rtol=1e-6)


@slow
def test_two_bodies_stick_and_slip_as_by_scipys_events():
    system = sta.System(
        lambda q, v, p: v @ v / 2 - q[0] ** 2 / 2 - (q[1] - q[0]) ** 2 / 4,
        lambda q, v, p: 0.2 * jnp.abs(v[0]) + 0.3 * jnp.abs(v[1] - v[0]),
        actuation=lambda q, u, p: jnp.array([0, u[0]]),
        num_inputs=1,
    )
    times, inputs = [0, 4, 9, 15], [0, 1.5, -1, 0.2]
    table = sta.InputTable(
        sta.Transfer(system, [0, 0], [0, 0]), times, inputs, "linear"
    )
    starts = (
        np.random.default_rng(0).normal(size=(300, 4)) * (np.arange(300) > 0)[:, None]
    )
    result = sta.sweep(table, sta.Ensemble(starts[:, :2], starts[:, 2:]))
    spring = np.array([[-1.5, 0.5], [0.5, -0.5]])
    forces = lambda t, q, v: spring @ q + [0, np.interp(t, times, inputs)]
    exact, changes = zip(
        *(stick_slip(forces, [[1, 0], [-1, 1]], [0.2, 0.3], x, 15) for x in starts[:5])
    )
    assert result.ok.all() and min(changes) > 4
    assert_allclose(
        np.hstack([result.final_position, result.final_velocity])[:5], exact, atol=1e-6
    )
    assert_allclose(np.ravel(table.reference(15.0)[:2]), exact[0], atol=1e-7)


@slow
def test_a_stribeck_curve_that_differs_each_way_in_si_units():
    def rayleigh(q, v, p):
        extra = 1e-20 * 1e-7 * (1 - jnp.exp(-jnp.abs(v[0] / 1e-7)))
        return jnp.where(v[0] > 0, 2e-20 * v[0], -1e-20 * v[0]) + extra

    system = sta.System(lambda q, v, p: 3e-14 * v @ v / 2, rayleigh)
    assert_allclose(system.inverse_dynamics(0, 0, 0), 0, atol=1e-35)
    for force, sliding in ((2.9, None), (-1.9, None), (3.1, 2), (-2.1, 1)):
        run, exact = sta.simulate(pushed(system, force * 1e-20)), 0
        if sliding:
            field = lambda t, y, x: [y[1], (x - np.exp(-10 * y[1])) / 3]
            exact = (
                np.sign(force)
                * solve_ivp(
                    field,
                    (0, 2),
                    [0, 0],
                    args=(abs(force) - sliding,),
                    rtol=1e-11,
                    atol=1e-13,
                ).y[0, -1]
            )
        assert run.ok
        assert_allclose(run.final_position, exact * 1e-6, rtol=2e-6)


@slow
def test_a_block_rests_against_a_wall_and_leaves_it():
    system = slider(3.0, gaps=lambda q, p: 1 - q, restitution=0.5)
    table = sta.InputTable(sta.Transfer(system, 0, 0), [0, 3, 4, 5, 6], [5, 1, 5, -5])
    run = sta.simulate(table, times=[1.125, 3.5, 5, 6])
    # It strikes at 2 m/s, and is thrown back against 8 N.
    assert_allclose(run.position[:, 0], [1 - 1 / 16, 1, 1, 0], atol=1e-6)
    assert_allclose(table.reference(run.times)[0], run.position, atol=1e-6)


def test_only_a_jump_in_the_force_is_dry_friction():
    def count(rayleigh):
        return contact_count(
            mass(lambda q, v, p: rayleigh(q, v))._used_on(2), jnp.zeros(2)
        )

    huber = lambda x: jnp.where(jnp.abs(x) < 0.1, 5 * x**2, jnp.abs(x) - 0.05)
    assert (
        count(
            lambda q, v: (
                jnp.sum(jnp.abs(v) ** 3) + huber(v[0]) + jnp.abs(q[0]) * v[1] ** 2
            )
        )
        == 0
    )
    # On the floor, twice; on a belt; and on a patch that lies far off.
    patch = lambda q, v: jnp.maximum(q[1] - 50, 0) * jnp.abs(v[1])
    both = lambda v: jnp.maximum(v[0], 0) + jnp.maximum(-2 * v[0], 0)
    assert count(lambda q, v: both(v) + jnp.abs(v[0] - 1) + patch(q, v)) == 3
