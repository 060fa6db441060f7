"""This module provides loads that are moved through something else: a rope, a pole or a spring."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..mechanics._system import System
from ._parts import Params, each, scalars, viscous


def _trolley(q: Array, v: Array, p: Params, up: int) -> Array:
    arm = p["m"] * p["length"]
    kinetic = 0.5 * (p["M"] + p["m"]) * v[0] ** 2 + 0.5 * arm * p["length"] * v[1] ** 2
    return kinetic + arm * jnp.cos(q[1]) * (v[0] * v[1] - up * p["g"])


def _draw_trolley(q: Array, p: Params, up: int) -> Array:
    x, y = p["length"] * jnp.sin(q[1]), up * p["length"] * jnp.cos(q[1])
    return jnp.array([[q[0], 0], [q[0] + x, y]])


def _push_first(q: Array, u: Array, p: Params) -> Array:
    return jnp.array([u[0], 0.0])


def _crane(q: Array, v: Array, p: Params) -> Array:
    return _trolley(q, v, p, -1)


def _draw_crane(q: Array, p: Params) -> Array:
    return _draw_trolley(q, p, -1)


def _cart_pole(q: Array, v: Array, p: Params) -> Array:
    return _trolley(q, v, p, 1)


def _draw_cart_pole(q: Array, p: Params) -> Array:
    return _draw_trolley(q, p, 1)


def _trolley_system(lagrangian: Callable, drawing: Callable, params: Params) -> System:
    return System(
        lagrangian,
        viscous,
        params=params,
        actuation=_push_first,
        num_inputs=1,
        coordinate_labels=("x [m]", "θ [rad]"),
        input_labels=("F [N]",),
        drawing=drawing,
    )


def crane(
    M: Any = 10.0, m: Any = 5.0, length: Any = 2.0, g: Any = 9.81, B: Any = (2.0, 0.0)
) -> System:
    r"""Make a trolley of mass M with a hanging load m; θ is from straight down. One input.

    $$(M + m) \ddot x + m l (\ddot θ \cos θ - \dot θ^2 \sin θ) + B_1 \dot x = F$$

    $$m l^2 \ddot θ + m l \ddot x \cos θ + m g l \sin θ + B_2 \dot θ = 0$$
    """
    return _trolley_system(
        _crane, _draw_crane, scalars(M=M, m=m, length=length, g=g) | each(2, B=B)
    )


def cart_pole(
    M: Any = 1.0, m: Any = 0.2, length: Any = 0.5, g: Any = 9.81, B: Any = 0.0
) -> System:
    r"""Make a cart of mass M with a mass m on a pole; θ is from straight up. One input.

    $$(M + m) \ddot x + m l (\ddot θ \cos θ - \dot θ^2 \sin θ) + B_1 \dot x = F$$

    $$m l^2 \ddot θ + m l \ddot x \cos θ - m g l \sin θ + B_2 \dot θ = 0$$
    """
    return _trolley_system(
        _cart_pole,
        _draw_cart_pole,
        scalars(M=M, m=m, length=length, g=g) | each(2, B=B),
    )


def _hoisting_crane(q: Array, v: Array, p: Params) -> Array:
    length, sin, cos = q[2], jnp.sin(q[1]), jnp.cos(q[1])
    along, across = v[2] + v[0] * sin, length * v[1] + v[0] * cos
    load = 0.5 * (along**2 + across**2) + p["g"] * length * cos
    return 0.5 * p["M"] * v[0] ** 2 + p["m"] * load


def _push_and_hoist(q: Array, u: Array, p: Params) -> Array:
    return jnp.array([u[0], 0.0, -u[1]])


def _draw_hoisting_crane(q: Array, p: Params) -> Array:
    return _draw_crane(q, {"length": q[2]})


def hoisting_crane(
    M: Any = 10.0, m: Any = 5.0, g: Any = 9.81, B: Any = (2.0, 0.0, 0.0)
) -> System:
    r"""Make a `crane` with a winch; q = (x, θ, l), and u = (F, T), with T the rope's tension.

    $$(M + m) \ddot x + m \frac{d^2}{dt^2} (l \sin θ) + B_1 \dot x = F$$

    $$m l (l \ddot θ + 2 \dot l \dot θ + \ddot x \cos θ + g \sin θ) + B_2 \dot θ = 0$$

    $$m (\ddot l - l \dot θ^2 + \ddot x \sin θ - g \cos θ) + B_3 \dot l = -T$$

    A rope cannot push, so give T a lower limit of 0 or more.
    """
    return System(
        _hoisting_crane,
        viscous,
        params=scalars(M=M, m=m, g=g) | each(3, B=B),
        actuation=_push_and_hoist,
        num_inputs=2,
        coordinate_labels=("x [m]", "θ [rad]", "l [m]"),
        input_labels=("F [N]", "T [N]"),
        drawing=_draw_hoisting_crane,
    )


def _two_masses(q: Array, v: Array, p: Params) -> Array:
    return 0.5 * (jnp.sum(p["m"] * v**2) - p["k"] * (q[0] - q[1]) ** 2)


def two_masses(m: Any = 1.0, k: Any = 1.0, B: Any = 0.0) -> System:
    r"""Make a flexible load: two masses on a spring, with a force on the first. One input.

    $$m_1 \ddot x_1 + B_1 \dot x_1 + k (x_1 - x_2) = F$$

    $$m_2 \ddot x_2 + B_2 \dot x_2 + k (x_2 - x_1) = 0$$
    """
    return System(
        _two_masses,
        viscous,
        params=scalars(k=k) | each(2, m=m, B=B),
        actuation=_push_first,
        num_inputs=1,
        coordinate_labels=("x₁ [m]", "x₂ [m]"),
        input_labels=("F [N]",),
    )
