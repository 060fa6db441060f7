"""A user's function means what it traced to, and its rewritten code equals plain JAX."""

import functools
import gc
import weakref
from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsta as sta
from jaxsta.compiler import _backend, _cache
from jaxsta.compiler._program import Program
from jaxsta.compiler._scalars import join
from tests.compiler import random_programs
from tests.feedback import MeasuresOnce


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(0, len(random_programs.OPERATIONS), 2))
def test_random_programs_equal_plain_jax(seed):
    assert random_programs.mismatch(seed) <= 1


def own_hypot(x, y):
    big, small = (f(jnp.abs(x), jnp.abs(y)) for f in (jnp.maximum, jnp.minimum))
    return big * jnp.sqrt(1 + (small / big) ** 2)


@pytest.mark.parametrize("hypot", [jnp.hypot, own_hypot])
def test_forces_through_a_maximum(hypot):
    spring = sta.System(lambda q, v, p: v @ v / 2 - 5 * (hypot(q[0], q[1]) - 1) ** 2)
    # The second move crosses |x| = |y| at one of the times, to rounding.
    for target in ([0.3, 2.1], [0.4, 1.3]):
        move = sta.shortcut(sta.Transfer(spring, [1.3, 0.4], target), 2.0)
        t = np.linspace(0, 2, 1001)
        q, _, a = map(np.asarray, move.reference(t))
        r = np.hypot(*q.T)[:, None]
        assert_allclose(move.input(t), a + 10 * (r - 1) * q / r, atol=1e-10)


def test_the_stiffness_of_a_hypot_on_the_diagonal():
    cone = sta.System(lambda q, v, p: v @ v / 2 - jnp.hypot(*q))
    assert_allclose(cone.linearize([1, 1]).K, np.array([[1, -1], [-1, 1]]) / 8**0.5)


def test_rewriting_keeps_range_and_the_last_bit_of_a_quotient():
    tiny = lambda x: (1e-20 * x) * (1e-20 * x)
    assert_allclose(Program(tiny, np.float32(3e20)).run(), 9, rtol=1e-6)
    count = lambda t, dt: jnp.floor(t / dt)
    assert join(Program(count, 49.0, 49.0).run()) == 1  # 49 * (1 / 49) is below 1.


@pytest.mark.slow
def test_debug_calls_happen():
    seen = []

    def lagrangian(q, v, p):
        jax.debug.callback(lambda q: seen.append(float(q[0])), q)
        return v @ v / 2

    push = sta.shortcut(sta.Transfer(sta.System(lagrangian), 0, 1), 1.0)
    seen.clear()
    sta.simulate(push, position_error=5.0, times=70, steps=3)
    jax.effects_barrier()
    assert any(5.2 < q < 5.8 for q in seen)


class World:
    gravity = 9.8

    def lagrangian(self, q, v, p):
        return v @ v / 2 - self.gravity * q[0]


def ways_to_read(world):
    helper = jax.jit(lambda x: world.gravity * x)
    body = lambda total, x: (total + world.gravity * x, None)
    ruled = jax.custom_jvp(lambda x: 0 * x)
    ruled.defjvps(lambda tangent, *_: world.gravity * tangent)
    potential = lambda function: lambda q, v, p: v @ v / 2 - function(q[0])
    return {
        "method": world.lagrangian,
        "partial": functools.partial(World.lagrangian, world),
        "attribute": potential(lambda x: world.gravity * x),
        "jitted helper": potential(helper),
        "loop body": potential(lambda x: jax.lax.scan(body, 0.0, x[None])[0]),
        "custom derivative": potential(ruled),
    }


@pytest.mark.parametrize("way", ways_to_read(World()))
def test_a_system_keeps_the_values_of_its_first_use(way, compilations):
    lagrangian = ways_to_read(world := World())[way]
    weight = lambda system: system.inverse_dynamics(0, 0, 0).item()
    first, unused = sta.System(lagrangian), sta.System(lagrangian)
    assert weight(first) == 9.8
    compilations.clear()
    assert weight(sta.System(ways_to_read(World())[way])) == 9.8 and compilations == []
    world.gravity = 1.6
    assert [weight(x) for x in (sta.System(lagrangian), unused, first)] == [
        1.6,
        1.6,
        9.8,
    ]
    assert (
        first.acceleration(0, 0, 0).item() == -9.8
    )  # In code compiled after the change.


def test_a_system_keeps_an_array_that_is_edited_later():
    slope = np.ones(1)
    system = sta.System(lambda q, v, p: v @ v / 2 - jax.jit(lambda q: slope @ q)(q))
    assert system.inverse_dynamics(0, 0, 0) == 1
    slope[0] = 5
    assert system.acceleration(0, 0, 0) == -1


def test_results_hold_the_callers_own_functions():
    for _ in range(2):
        lagrangian, shape = lambda q, v, p: v @ v, lambda s: sta.shapes.quintic(s)
        move = sta.shortcut(sta.Transfer(sta.System(lagrangian), 0, 1), 1, shape=shape)
        assert move.transfer.system.lagrangian is lagrangian and move.shape is shape


def test_systems_stack_and_enter_jit_before_their_first_use(compilations):
    energy = jax.jit(jax.vmap(lambda system: system.energy(0, 0)))
    stack = lambda *masses: jax.tree.map(
        lambda *x: np.stack(x), *map(sta.systems.pendulum, masses)
    )
    assert_allclose(energy(stack(1, 2)), [-9.8, -19.6])
    compilations.clear()
    assert_allclose(energy(stack(3, 4)), [-29.4, -39.2])
    assert compilations == []


def spring_class(stiffness):
    class Spring(MeasuresOnce):
        def update(self, state, t, q, v):
            return -stiffness() * q

        def command(self, state, t, segment):
            return state

    return Spring


@pytest.fixture(scope="module")
def still():
    return sta.shortcut(sta.Transfer(sta.System(lambda q, v, p: v @ v / 2), 0, 0), 1.0)


def test_a_controller_keeps_the_values_of_its_first_use(still, compilations):
    world, errors = World(), sta.Ensemble([1.0])
    Spring = spring_class(lambda: world.gravity)
    speed = lambda x: sta.sweep(x, errors).final_velocity.item()
    first = Spring(still)
    assert_allclose(speed(first), -9.8)
    compilations.clear()
    assert speed(Spring(still)) == speed(first) and compilations == []
    world.gravity = 1.6
    assert_allclose([speed(Spring(still)), speed(first)], [-1.6, -9.8])
    assert_allclose(sta.simulate(first, position_error=1).final_velocity, -9.8)


def test_closed_over_values_are_differentiated_and_batched(still):
    def torque(g, skew=0.0):
        system = sta.System(lambda q, v, p: v @ v / 2 + g * jnp.cos(q[0]))
        shape = lambda s: sta.shapes.quintic(s) + skew * (s * (1 - s)) ** 3
        return sta.shortcut(sta.Transfer(system, 0, 1), 1.0, shape=shape).input(0.5)[0]

    slopes = [np.sin(0.5), 9.8 * np.cos(0.5) / 64 - 3 / 8]
    assert_allclose(jax.grad(torque, (0, 1))(9.8, 0.0), slopes)
    assert_allclose(
        jax.vmap(torque)(np.array([1.0, 2.0])), np.sin(0.5) * np.array([1, 2])
    )
    speed = lambda k: sta.sweep(
        spring_class(lambda: k)(still), sta.Ensemble([0.5]), steps=2
    ).final_velocity[0, 0]
    assert_allclose(jax.grad(speed)(3.0), -0.5)


def test_code_that_falls_out_of_use_is_freed(monkeypatch):
    monkeypatch.setattr(_cache, "_CACHES", {x: OrderedDict() for x in _cache._CACHES})
    monkeypatch.setattr(_cache, "_MOST_PROGRAMS", 3)
    client, counts = jax.devices()[0].client, []
    for k in range(8):
        assert sta.System(lambda q, v, p, k=k: k * v @ v).energy(0, 1) == k
        if k == 0:
            first = weakref.ref([*_cache._CACHES[False]][-1].value)
        if k in (3, 7):
            gc.collect()
            counts.append(len(client.live_executables()))
    assert first() is None and counts[1] <= counts[0]


def test_an_unknown_compiler_option_is_dropped(monkeypatch):
    options = {"xla_backend_optimization_level": 1}
    monkeypatch.setitem(_backend._OPTIONS, "trial", options | {"xla_no_such_option": 1})
    assert _cache.compiled(favour="trial")(lambda x: 2 * x)(1.5) == 3
    assert _backend._known_options("trial") == options


def test_keys_whose_equality_changes_do_not_break_the_cache():
    """Users' functions compare by the traces that they have so far."""
    rng = np.random.default_rng(0)

    class Fickle:
        def __hash__(self):
            return 0

        def __eq__(self, other):
            return self is other or rng.random() < 0.1

    cache = OrderedDict()
    for i in range(300):
        assert i - 100 < _cache._cached(cache, (Fickle(),), lambda i=i: i, 4) <= i
    assert len(cache) == 4
