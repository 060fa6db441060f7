"""Seeded properties of random systems, with coupling, magnetic terms and quartic drag."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta
from tests import paper


def lagrangian(q, v, p):
    root = p["root"] + 0.3 * jnp.sin(p["twist"] @ q)[:, None] * jnp.eye(len(q))
    kinetic = (v @ v + jnp.sum((root @ v) ** 2)) / 2
    return kinetic + v @ p["field"] @ q - jnp.sum(jnp.cos(p["well"] @ q))


def rayleigh(q, v, p):
    return jnp.sum(p["drag"] * (v**2 + 0.1 * v**4))


@pytest.fixture(params=[(n, seed) for n in (1, 3) for seed in range(3)], ids=str)
def case(request):
    n, seed = request.param
    generator = np.random.default_rng([n, seed])
    params = {
        name: generator.normal(size=(n, n))
        for name in ("root", "twist", "field", "well")
    }
    system = sta.System(
        lagrangian, rayleigh, params=params | {"drag": generator.uniform(size=n)}
    )
    return system, *generator.normal(size=(3, n))


def test_energy_balance(case):
    system, q, v, u = case
    rate = jax.jvp(system.energy, (q, v), (v, system.acceleration(q, v, u)))[1]
    lost = v @ (system.params["drag"] * (2 * v + 0.4 * v**3))
    assert_allclose(rate, u @ v - lost, atol=1e-11)


def test_inverse_undoes_forward_dynamics(case):
    system, q, v, u = case
    assert_allclose(
        system.inverse_dynamics(q, v, system.acceleration(q, v, u)), u, atol=1e-11
    )


def test_a_shortcut_ends_on_its_target_and_loads_equal(case, tmp_path):
    system, start, target, _ = case
    protocol = sta.shortcut(sta.Transfer(system, start, target), 1.5)
    paper.assert_valid(protocol)
    sta.save(tmp_path / "file", protocol)
    jax.tree.map(
        assert_array_equal, sta.load(tmp_path / "file", system=system), protocol
    )
