"""Seeded random systems, each as a Lagrangian for jaxsta and as equations derived by hand.

Both are written in natural units, x = q / length, with a time and an energy of 1.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, softmax

import jaxsta as sta

# Of z = W x + b: the energy in JAX, and its gradient in NumPy.
POTENTIALS = {
    "cosine": (lambda z: jnp.sum(jnp.cos(z)), lambda z: -np.sin(z)),
    "quartic": (lambda z: jnp.sum(z**4) / 8, lambda z: z**3 / 2),
    "softplus": (lambda z: jnp.sum(jax.nn.softplus(z)), expit),
    "logsumexp": (jax.nn.logsumexp, softmax),
    "wall": (lambda z: jnp.sum(jax.nn.relu(z) ** 2) / 2, lambda z: np.maximum(z, 0)),
    "spring": (
        lambda z: (jnp.hypot(z[0], 2 + z[1] ** 2) - 1) ** 2 / 8,
        lambda z: (
            (1 - 1 / np.hypot(z[0], 2 + z[1] ** 2))
            / 4
            * np.array([z[0], (2 + z[1] ** 2) * 2 * z[1]])
        ),
    ),
}
# Of a speed: the dissipation in JAX, and its derivative.
DAMPINGS = {
    "none": None,
    "linear": (lambda w: w**2 / 2, lambda w: w),
    "cubic": (lambda w: w**4 / 4, lambda w: w**3),
    "quadratic": (lambda w: jnp.abs(w) ** 3 / 3, lambda w: w * np.abs(w)),
}
# Of (x, u, A), with `xp` for either library: the force, and the input that gives a force.
ACTUATIONS = {
    "direct": (lambda xp, x, u, A: u, lambda x, f, A: f),
    "mixed": (lambda xp, x, u, A: A @ u, lambda x, f, A: np.linalg.solve(A, f)),
    "trap": (lambda xp, x, u, A: 9 * (u - x), lambda x, f, A: x + f / 9),
    "sinh": (
        lambda xp, x, u, A: (2 + xp.cos(x)) * xp.sinh(u),
        lambda x, f, A: np.arcsinh(f / (2 + np.cos(x))),
    ),
}


class Form(NamedTuple):
    """Which terms a system has."""

    coordinates: int
    potentials: tuple[str, ...]
    damping: str
    actuation: str
    varying_mass: bool

    @staticmethod
    def draw(seed: int) -> "Form":
        generator = np.random.default_rng([seed, 0])
        pick = lambda names, count=None: (
            generator.choice([*names], count, False).tolist()
            if count is not None
            else [*names][generator.integers(len(names))]
        )
        potentials = tuple(pick(POTENTIALS, generator.integers(3)))
        return Form(
            1 + seed % 4,
            potentials,
            pick(DAMPINGS),
            pick(ACTUATIONS),
            generator.random() < 0.6,
        )


def draw_params(form: Form, generator: np.random.Generator) -> dict[str, Any]:
    n, normal = form.coordinates, generator.normal
    mass, length, time = (
        10 ** generator.uniform(-25, 25, 3) if generator.random() < 0.7 else np.ones(3)
    )
    # Some coordinates are angles, and so have no unit.
    lengths, energy = (
        np.where(generator.random(n) < 0.7, length, 1.0),
        mass * (length / time) ** 2,
    )
    like_force = form.actuation in ("direct", "mixed")
    return {
        **{"length": lengths, "time": time, "energy": energy, "mass": 1.0},
        "input": energy / lengths if like_force else lengths,
        **{"root": normal(0, 0.6, (n, n)), "twist": normal(size=(n, n))},
        **{"field": normal(0, 0.3, (n, n)), "drag": generator.uniform(0, 1, n)},
        "W": normal(0, 0.7, (len(form.potentials), 2, n)),
        "b": normal(0, 0.5, (len(form.potentials), 2)),
        "weight": generator.choice([0.0, 0.0, 1.0, 30.0], n),
        "A": np.eye(n) + generator.uniform(-0.2, 0.2, (n, n)),
    }


def _root(xp: Any, form: Form, p: dict, x: Any) -> Any:
    """The mass matrix is 1 + R' R."""
    return (
        p["root"] + xp.diag(0.4 * xp.sin(p["twist"] @ x))
        if form.varying_mass
        else p["root"]
    )


def _lagrangian(form: Form, q: Any, v: Any, p: dict) -> Any:
    x, w = q / p["length"], v * p["time"] / p["length"]
    total = p["mass"] * (w @ w + jnp.sum((_root(jnp, form, p, x) @ w) ** 2)) / 2
    total += w @ p["field"] @ x - p["weight"] @ x
    for i, name in enumerate(form.potentials):
        total -= POTENTIALS[name][0](p["W"][i] @ x + p["b"][i])
    return p["energy"] * total


def _rayleigh(form: Form, q: Any, v: Any, p: dict) -> Any:
    lost = DAMPINGS[form.damping][0](v * p["time"] / p["length"])
    return p["energy"] / p["time"] * (p["drag"] @ lost)


def _actuation(form: Form, q: Any, u: Any, p: dict) -> Any:
    force = ACTUATIONS[form.actuation][0](jnp, q / p["length"], u / p["input"], p["A"])
    return p["energy"] / p["length"] * force


def system(form: Form, params: dict) -> sta.System:
    own = lambda function, wanted: functools.partial(function, form) if wanted else None
    return sta.System(
        own(_lagrangian, True),
        own(_rayleigh, form.damping != "none"),
        actuation=own(_actuation, form.actuation != "direct"),
        params=params,
    )


def by_hand(
    form: Form, p: dict, x: np.ndarray, w: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """M and b in M x'' + b = force."""
    root = _root(np, form, p, x)
    bias = (p["field"] - p["field"].T) @ w + p["weight"]
    if form.varying_mass:
        slope, bent = 0.4 * np.cos(p["twist"] @ x), root @ w
        rate = slope * (p["twist"] @ w)
        turning = rate * bent + root.T @ (rate * w) - p["twist"].T @ (slope * w * bent)
        bias = bias + p["mass"] * turning
    for i, name in enumerate(form.potentials):
        bias = bias + p["W"][i].T @ POTENTIALS[name][1](p["W"][i] @ x + p["b"][i])
    if form.damping != "none":
        bias = bias + p["drag"] * DAMPINGS[form.damping][1](w)
    return p["mass"] * (np.eye(len(x)) + root.T @ root), bias
