"""The input that holds an end, norms at rest, and copies with one argument changed."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta
from jaxsta.mechanics._transfer import holding_inputs
from tests.atom import DEPTH, MASS, WAIST

FORCES = {
    "quartic": lambda x: x**3 - x,
    "lattice": lambda x: -jnp.sin(3 * x),
    "beam under gravity": lambda x: -x * jnp.exp(-(x**2)) - 0.2,
}


@pytest.mark.parametrize("name", FORCES)
def test_an_end_is_held_in_the_well_and_not_on_its_rim(name):
    """The input is a voltage that places the trap, so no guess at its size is near."""
    generator = np.random.default_rng(0)
    force = lambda q, u, p: 1e-20 * FORCES[name]((q - p["gain"] * u) / p["width"])
    for width, gain, start in 10 ** generator.uniform(
        [-6.5, -7, -7], [-5.5, -4, -6], (12, 3)
    ):
        params = {"width": width, "gain": gain}
        atom = sta.System(
            lambda q, v, p: MASS * v @ v / 2, actuation=force, params=params
        )
        (u, _), exist = holding_inputs(sta.Transfer(atom, start, start))
        assert exist.all() and jax.jacfwd(force)(np.array([start]), u, params) < 0
        if name == "quartic":
            assert_allclose(atom.linearize(start).K, 1e-20 / width)


def test_linearize_takes_the_holding_input_and_refuses_to_pick_one_that_matters():
    tweezer = sta.systems.tweezer(MASS)
    assert_allclose(tweezer.linearize(1e-6, [1e-6, DEPTH]).K, 4 * DEPTH / WAIST**2)
    springs = sta.System(
        lambda q, v, p: v @ v / 2,
        actuation=lambda q, u, p: u[0] - u[1] * q,
        num_inputs=2,
    )
    for system in (tweezer, springs):
        with pytest.raises(ValueError, match="Several inputs hold.*`u`"):
            system.linearize(1e-6)
    assert np.isnan(jax.jit(springs.linearize)(1.0).K).all()
    with pytest.raises(ValueError, match="`u` = .* does not hold"):
        springs.linearize(1.0, [1, 3])
    motors = sta.System(
        lambda q, v, p: v @ v - q @ q,
        actuation=lambda q, u, p: u[0] + 3 * u[1],
        num_inputs=2,
    )
    assert_allclose(motors.linearize(1.0).K, 2)


NORMS = {
    "norm": jnp.linalg.norm,
    "power": lambda x: (x @ x) ** 0.5,
    "hypot": lambda x: jnp.hypot(*x),
}


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", NORMS)
def test_powers_of_a_norm_are_smooth_at_rest(name, x64):
    norm = NORMS[name]
    with jax.enable_x64(x64):
        drone = sta.System(
            lambda q, v, p: norm(v) * norm(v) - 3 * norm(q) ** 2,
            lambda q, v, p: norm(v) ** 3 / 6 + 2 * norm(v) ** 2 + (v @ v) ** 1.5,
        )
        linear = drone.linearize([0, 0])
        assert_allclose(
            [linear.M, linear.D, linear.K],
            np.kron([[[2]], [[4]], [[6]]], np.eye(2)),
            atol=1e-5,
        )
        assert_allclose(drone.acceleration([0, 0], [0, 0], [1, 0]), [0.5, 0], atol=1e-6)


def test_a_comparison_sees_a_norm_of_zero_and_a_pole_is_named():
    guarded = lambda r: jnp.where(r > 0, 1 / r, 7.0)
    system = sta.System(lambda q, v, p: v @ v / 2 - guarded(jnp.linalg.norm(q)))
    assert system.energy([0, 0], 0) == 7
    with pytest.raises(sta.DesignError, match="not finite at rest at the `start`"):
        sta.shortcut(
            sta.Transfer(sta.System(lambda q, v, p: v @ v - 1 / q[0]), 0, 1), 1.0
        )


def test_a_dataclass_is_replaced_through_its_constructor():
    replace, path = dataclasses.replace, lambda q, v, p: q - 3
    limits = replace(sta.Limits(1, path=path), max_input=2, max_jerk=5)
    assert (limits.min_input, limits.max_jerk, limits.path) == (-2, 5, path)
    for low in (-1, 0):
        assert replace(sta.Limits(1, low), max_input=2).min_input == low
    pendulum = sta.systems.pendulum()
    heavy = replace(pendulum, params=sta.systems.pendulum(m=2.0).params)
    assert heavy.mass_matrix(0) == 2 and heavy.input_labels == pendulum.input_labels
    table = sta.InputTable(sta.Transfer(heavy, 0, 0), [0, 1], [1.0])
    assert_array_equal(replace(table, inputs=[0.0]).reference(1.0)[0], [0])
    with pytest.raises(ValueError, match="crossed"):
        replace(limits, min_input=3)
    with pytest.raises(TypeError, match="positional"):
        sta.Gaussian(10.0, 1.0)
