"""The tricks behind the sweep's speed, each against the plain code that it replaces."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal

import jaxsta as sta
from jaxsta.compiler import _trig
from jaxsta.compiler._kernels import store
from jaxsta.compiler._program import Program
from jaxsta.compiler._scalars import join, split
from jaxsta.simulation.ensembles._random import _log, _normals, threefry
from jaxsta.simulation.integration._explicit import UnrolledSolver

MATRIX = np.arange(9.0).reshape(3, 3) - 2 * np.eye(3)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x @ MATRIX @ jnp.sin(x) / x[0] - 3 / x[1] ** 2,
        lambda x: jnp.cumsum(x[::-1] ** 3) @ jnp.roll(jnp.cos(x), 1),
        lambda x: jnp.einsum("ij,kj,i->", jnp.outer(x, x), MATRIX, x),
        lambda x: x.at[1].set(x[0] * x[2]).at[np.array([0, 0])].add(x[1:]).prod(),
        lambda x: jnp.sum(x[np.array([2, 0, 2])] ** 2) * x[jnp.argmax(x)],
        lambda x: jnp.where(x > 0.5, jnp.sqrt(x), -x).sum() * jnp.abs(x - 1).max(),
        lambda x: jnp.linalg.solve(MATRIX + jnp.diag(x), x)[0] + jnp.linalg.norm(x),
        lambda x: jnp.sum(jax.nn.relu(x - 0.5) ** 2 + jax.nn.softplus(x) ** 1.5),
        lambda x: jnp.pad(x, (1, 2)) @ jnp.tile(jnp.diff(x), 3) + jnp.cross(x, x**2)[1],
        lambda x: jnp.interp(x[0], np.linspace(0, 1, 99), np.arange(99.0) ** 2) * x[1],
        lambda x: jnp.abs(jnp.exp(1j * x).sum()) ** 2 + (x[0] - x[0]) * x[1],
        lambda x: jax.lax.fori_loop(0, 3, lambda i, y: y * jnp.tanh(x[i]), x[0]),
    ],
)
def test_scalar_code_equals_array_code(function):
    both = lambda x: (function(x), jax.grad(function)(x))
    scalar = lambda x: join(Program(both, split(x), max_size=64, fast_trig=True).run())
    x = np.random.default_rng(0).uniform(0.1, 1, (5, 3))
    found, expected = jax.jit(jax.vmap(lambda x: (scalar(x), both(x))))(x)
    jax.tree.map(
        lambda a, b: assert_allclose(a, b, rtol=1e-11, atol=1e-12), found, expected
    )


def test_store_changes_no_bit():
    x = np.array([-0.0, 0.0, np.inf, -np.inf, np.nan, 1e-300, np.pi])
    tree = x, x[::-1], np.float32(x), x[:2], np.arange(3), np.True_
    for found, given in zip(jax.jit(store)(tree), tree):
        assert np.asarray(found).tobytes() == np.asarray(given).tobytes()


def test_store_changes_no_derivative():
    def function(x, y, store):
        x, y, constant = store((x, y, jnp.ones(2)), cotangents=True)
        a, b, _, c = store((jnp.sin(x) * y, x @ x, y**2, constant))
        return a @ c * b

    x, y = np.random.default_rng(0).normal(size=(2, 3, 2))
    found, expected = (
        jax.jit(
            jax.vmap(jax.hessian(function, (0, 1)), (0, None, None)), static_argnums=2
        )(x, y[0], f)
        for f in (store, lambda tree, **_: tree)
    )
    assert_allclose(found, expected, rtol=1e-13)


@pytest.mark.parametrize("name", ["sin", "cos"])
def test_polynomial_trig_error_bound(name):
    spread = np.random.default_rng(0).uniform(-1, 1, 100_000)
    x = np.concatenate(
        [7 * spread, _trig.MAX_ANGLE * spread, np.arange(-999, 999) * np.pi / 2]
    )
    function = jax.jit(getattr(_trig, name))
    assert np.abs(function(x) - getattr(np, name)(x)).max() < 3e-15
    if jax.default_backend() == "cpu":
        assert np.isnan(function(np.array([1e9, -1e300, np.inf, np.nan]))).all()


def test_a_sweep_is_right_for_huge_angles():
    system = sta.System(lambda q, v, p: v @ v / 2 + q[0] * jnp.sin(p), params=1.0)
    protocol = sta.shortcut(sta.Transfer(system, 0, 1), 1.0)
    phases = np.array([2.0, 1e15, -3e300])
    result = sta.sweep(protocol, sta.Ensemble(params=phases))
    assert result.ok.all()
    assert_allclose(result.final_velocity[:, 0], np.sin(phases) - np.sin(1), atol=1e-7)


def test_vectorised_log():
    x = np.exp(np.random.default_rng(0).uniform(-23, 0, 100_000))
    assert_allclose(jax.jit(_log)(x), np.log(x), rtol=1e-15)


@pytest.mark.parametrize(("x64", "error"), [(True, 3e-14), (False, 5e-6)])
def test_normal_draws_are_box_and_mullers(x64, error):
    words = np.random.default_rng(0).integers(2**32, size=(2, 10**5), dtype=np.uint32)
    words[:, :4] = [[0, 0, 1, 2**31], [0, 2**31, 2**31 - 1, 2**32 - 1]]
    # Near a radius of 0, the rounding of the uniform draw itself would show.
    words[0] = np.minimum(words[0], 2**32 - 2**26)
    first, second = (words + 0.5) / 2**32
    expected = np.sqrt(-2 * np.log(first)) * np.exp(2j * np.pi * second)
    with jax.enable_x64(x64):
        cos, sin = map(np.asarray, jax.jit(_normals)(tuple(words)))
        assert np.isfinite(_normals((np.uint32(2**32 - 1),) * 2)).all()
    assert_allclose(cos + 1j * sin, expected, rtol=0, atol=error)


def test_threefry_is_jaxs():
    key, counter = np.random.default_rng(0).integers(
        2**32, size=(2, 2), dtype=np.uint32
    )
    found = jax.jit(threefry)(tuple(key), tuple(counter))
    assert_array_equal(found, threefry_2x32(key, counter))


def solve(solver, steps):
    force = lambda t, q, v: jnp.cos(t) - jnp.sin(q) - 0.3 * v * q
    terms = diffrax.ODETerm(lambda t, y, _: (y[1], force(t, *y)))
    if isinstance(solver, UnrolledSolver):
        terms = (
            diffrax.ODETerm(lambda t, v, _: v),
            diffrax.ODETerm(lambda t, v, args: force(t, args[0], v)),
        )
    dt = jnp.array(4 / steps)
    return np.ravel(
        diffrax.diffeqsolve(terms, solver, 0.0, 4.0, dt, (1.0, 0.0), (0.0,)).ys
    )


@pytest.mark.parametrize(
    ("name", "solver"), [("tsit5", diffrax.Tsit5), ("dopri8", diffrax.Dopri8)]
)
def test_unrolled_solver_equals_diffraxs(name, solver):
    assert_allclose(solve(UnrolledSolver(name), 4), solve(solver(), 4), rtol=1e-12)


@pytest.mark.parametrize("order", [3, 4])
def test_the_low_methods_have_their_order(order):
    exact = solve(diffrax.Dopri8(), 128)
    coarse, fine = (
        np.abs(solve(UnrolledSolver(f"rk{order}"), n) - exact).max() for n in (32, 64)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.2)


def test_the_unrolled_error_estimate_is_diffraxs():
    force = lambda t, q, v: jnp.cos(t) - jnp.sin(q) - 0.3 * v * q
    whole = diffrax.ODETerm(lambda t, y, _: (y[1], force(t, *y)))
    parts = (
        diffrax.ODETerm(lambda t, v, _: v),
        diffrax.ODETerm(lambda t, v, args: force(t, args[0], v)),
    )
    step = 0.2, 0.9, (jnp.array(1.0), jnp.array(0.5)), None
    theirs = diffrax.Tsit5()
    expected = theirs.step(whole, *step, theirs.init(whole, *step), False)[1]
    found = UnrolledSolver("tsit5", True).step(parts, *step, None, False)[1]
    assert_allclose(found, expected, rtol=1e-8)
