"""On several devices: parameters that the user has placed, and the user's own mesh."""

import jax
import numpy as np
from jax.sharding import AxisType

import jaxsta as sta

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)


def rayleigh(q, v, p):
    """With a loop and a custom derivative, whose traces carry types of their own."""
    add = lambda total, x: (total + p["B"] * jax.nn.softplus(x) * x**2, None)
    return jax.lax.scan(add, 0.0, v)[0]


def ends(place=lambda x: x, transform=lambda f: f):
    system = sta.systems.pendulum()
    system = sta.System(system.lagrangian, rayleigh, params=place(system.params))
    move = sta.shortcut(
        sta.Transfer(system, jax.device_put(0.0, jax.devices()[0]), 1), 1.0
    )
    sweep = lambda key: sta.sweep(
        move, sta.Ensemble(sta.Gaussian(0.01), size=5000, key=key)
    )
    result = transform(sweep)(place(jax.random.key(1)))
    assert np.all(result.ok) and "none failed" in repr(result)
    return np.append(result.final_position, result.state_error.mean())


expected = ends()
np.testing.assert_array_equal(
    ends(lambda x: jax.device_put(x, jax.devices()[1])), expected
)
for kind in (AxisType.Auto, AxisType.Explicit):
    with jax.set_mesh(jax.make_mesh((2,), ("x",), axis_types=(kind,))):
        np.testing.assert_allclose(ends(lambda x: jax.device_put(x, jax.P())), expected)
        if kind == AxisType.Explicit:
            np.testing.assert_allclose(ends(transform=jax.jit), expected, atol=1e-6)
