"""Seeded random programs, rewritten and compared with plain JAX.

`python -m tests.compiler.random_programs FIRST LAST` checks a range of seeds.
"""

import gc
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsta.compiler._cache import compiled
from jaxsta.compiler._function import Function
from jaxsta.compiler._program import in_kernels
from jaxsta.compiler._scalars import join, split

SIZE = 3


@jax.custom_jvp
def slanted(x):
    return jnp.tanh(x)


# Not the true derivative, so that a rewriter that ignores it is caught.
slanted.defjvps(lambda tangent, _, x: tangent * (0.5 + jnp.cos(x) ** 2))


@jax.custom_vjp
def cubed(x):
    return x**3 / 9


cubed.defvjp(lambda x: (x**3 / 9, x), lambda x, cotangent: (cotangent * x**2 / 4,))


def definite(x, c):
    return jnp.outer(x, x) + c @ c.T + jnp.eye(SIZE)


# Each maps two vectors, a constant matrix and constant indices to a vector.
OPERATIONS = {
    "arithmetic": lambda x, y, c, i: c[0] * x * y - x / (1.5 + y**2) + 3 * x - 2 * x,
    "factors": lambda x, y, c, i: (1e-9 * x) * (1e12 * y) / 1e3 + 0 * y - (x - x),
    "functions": lambda x, y, c, i: jnp.sin(x) * jnp.cos(c[0] * y) + jnp.exp(-(x**2)),
    "powers": lambda x, y, c, i: (
        (1 + x**2) ** 0.7 + (2 + y**2) ** -2 + jnp.arctan2(x, 9)
    ),
    "maximum": lambda x, y, c, i: jnp.maximum(c[0] * x + c[1], y * x + c[2]),
    "minimum": lambda x, y, c, i: jnp.minimum(x * y + c[0], 0.3) * jnp.abs(y + c[1]),
    "max": lambda x, y, c, i: y * jnp.max(c[0] * x + c[1]) + jnp.min(c @ y + x),
    "cummax": lambda x, y, c, i: lax.cummax(c[0] * x + c[1]) * y,
    "where": lambda x, y, c, i: jnp.where((x > c[0]) | (y < c[1]), x * y, jnp.sin(x)),
    "clip": lambda x, y, c, i: jnp.clip(c[0] * x + c[1], -0.5, 0.1 + y**2),
    "hypot": lambda x, y, c, i: jnp.hypot(c[0] * x + c[1], x * y + c[2]),
    "norms": lambda x, y, c, i: (
        x / jnp.linalg.norm(y + c[0], [1, 2, np.inf][i[0]]) + jnp.linalg.norm(c * x)
    ),
    "logsumexp": lambda x, y, c, i: jax.nn.logsumexp(c * x[None] + y[:, None], axis=1),
    "activations": lambda x, y, c, i: (
        jax.nn.softmax(x) + jax.nn.softplus(y) + jax.nn.relu(x + c[0]) * jax.nn.elu(y)
    ),
    "index": lambda x, y, c, i: (
        x[i] * y[::-1] + jnp.roll(x, i[0]) * y[jnp.argmax(x + c[0])]
    ),
    "at": lambda x, y, c, i: (
        x.at[i].add(y).at[i[0]].set(y[1] ** 2).at[1:].multiply(y[0])
    ),
    "out of range": lambda x, y, c, i: (
        x.at[i + 1].get(mode="fill", fill_value=2.0) + y.at[i + 2].add(x, mode="drop")
    ),
    "reshape": lambda x, y, c, i: (
        jnp.pad(jnp.concatenate([x, y]), (1, 2)).reshape(3, 3).T @ jnp.cumsum(y)
    ),
    "sort": lambda x, y, c, i: jnp.sort(x + c[0]) * jnp.prod(y) + jnp.cumprod(y),
    "products": lambda x, y, c, i: (
        jnp.cross(x, c @ y) + jnp.einsum("ij,j,k->i", c, x, y)
    ),
    "solve": lambda x, y, c, i: jnp.linalg.solve(definite(x, c), y),
    "factorise": lambda x, y, c, i: (
        jnp.linalg.cholesky(definite(x, c)) @ y / jnp.linalg.det(definite(y, c))
    ),
    "cond": lambda x, y, c, i: lax.cond(
        x[0] > c[0, 0], lambda: jnp.maximum(x * y + c[1], y), lambda: jnp.sin(x)
    ),
    "scan": lambda x, y, c, i: lax.scan(
        lambda s, z: (jnp.hypot(0.5 * s + z[0], z[1]),) * 2, x[0], (y, c[0])
    )[1],
    "vmap": lambda x, y, c, i: jax.vmap(lambda a, row: jnp.tanh(a * row @ y))(x, c),
    "interp": lambda x, y, c, i: y * jnp.interp(x, np.linspace(-3, 3, 9), c.ravel()),
    "rounding": lambda x, y, c, i: (
        jnp.floor(x / (1 + y**2) + c[0]) * y + (x + c[1]) % 0.7
    ),
    "complex": lambda x, y, c, i: jnp.abs(jnp.exp(1j * x) + 2 + y**2),
    "jit": lambda x, y, c, i: jax.jit(jax.checkpoint(lambda a: jnp.sin(c @ a) * y))(x),
    "custom_jvp": lambda x, y, c, i: slanted(x) * y,
    "custom_vjp": lambda x, y, c, i: cubed(jnp.tanh(x)) + y,
}


def random_program(seed):
    generator = np.random.default_rng(seed)
    # The first operation goes by the seed, so that any 31 seeds in a row use them all.
    names = [[*OPERATIONS][seed % len(OPERATIONS)], *generator.choice([*OPERATIONS], 2)]
    names = generator.permutation(names).tolist()
    constants = generator.normal(size=(len(names) + 1, SIZE, SIZE))
    indices = generator.integers(SIZE, size=(len(names), SIZE))

    def program(x):
        values = [x, constants[-1, 0] * x[::-1] + constants[-1, 1]]
        for name, c, i in zip(names, constants, indices):
            values.append(
                OPERATIONS[name](values[-1], values[i[1] % len(values)], c, i)
            )
        return values[-1] @ constants[-1, 2]

    return program, names


def derivatives(value_and_gradient, x):
    """The value, the gradient, and the Hessian along a direction."""
    first, (_, second) = jax.jvp(value_and_gradient, (x,), (jnp.cos(x),))
    return jnp.concatenate([first[0][None], first[1], second])


def _value_and_gradient(function, x):
    return jax.value_and_grad(function)(x)


def rewritten(function, points, *, backend):
    """As in a sweep's gradient: one derivative is rewritten, and one is taken through that."""
    options = {"function": _value_and_gradient, "backend": backend}
    scalar = lambda x: join(in_kernels(function, split(x), **options))
    return jax.vmap(lambda x: derivatives(scalar, x))(points)


# As sweeps compile it, and as the optimisers do.
MODES = compiled()(rewritten), compiled(favour="both")(rewritten)


def mismatch(seed):
    """The largest difference from plain JAX, as a share of what rounding could explain."""
    program, _ = random_program(seed)
    points = np.random.default_rng([seed, 1]).normal(size=(64, SIZE))
    # One operation at a time, as compiling them together breaks JAX's derivative of `max`.
    plain = jax.vmap(lambda x: derivatives(jax.value_and_grad(program), x))
    both = np.concatenate([points, points * (1 + 1e-11)])
    expected, nearby = np.split(np.asarray(plain(both)), 2)
    found = np.asarray(MODES[seed // 2 % 2](Function.of(program), points))
    largest = lambda x: np.abs(x).max(axis=1, keepdims=True)
    # An ill-conditioned program amplifies rounding, in plain JAX too. One nearby point
    # shows only the order of magnitude of that.
    allowed = 1e-8 * (1 + largest(expected)) + 10 * largest(nearby - expected)
    return np.max(np.abs(found - expected) / allowed)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    # As in the tests: most of the time goes into compiling and collecting.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    gc.set_threshold(100_000)
    seeds, failed = range(*map(int, sys.argv[1:3])), 0
    for seed in seeds:
        if not (found := mismatch(seed)) <= 1:
            failed += 1
            print(f"seed {seed}, {random_program(seed)[1]}: {found:.3g}", flush=True)
        if seed % 100 == 99:
            print(f"up to seed {seed}: {failed} differ", flush=True)
    sys.exit(f"{failed} of {len(seeds)} differ" if failed else 0)
