"""This module provides planar arms."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._arguments import as_count
from ..mechanics._system import System
from ._parts import Params, each, numbered, scalars, viscous


def _r_theta(q: Array, v: Array, p: Params) -> Array:
    theta, r = q
    return p["m"] * (0.5 * (r**2 * v[0] ** 2 + v[1] ** 2) - p["g"] * r * jnp.sin(theta))


def _draw_r_theta(q: Array, p: Params) -> Array:
    return jnp.array([[0, 0], [q[1] * jnp.cos(q[0]), q[1] * jnp.sin(q[0])]])


def r_theta(m: Any = 20.0, g: Any = 9.8, B: Any = (100.0, 50.0)) -> System:
    r"""Make the extending arm of Shi, Pan, Ban and Chen; q = (θ, r), u = (τ, f).

    $$m r^2 \ddot θ + 2 m r \dot r \dot θ + B_1 \dot θ + m g r \cos θ = τ$$

    $$m \ddot r - m r \dot θ^2 + B_2 \dot r + m g \sin θ = f$$
    """
    return System(
        _r_theta,
        viscous,
        params=scalars(m=m, g=g) | each(2, B=B),
        coordinate_labels=("θ [rad]", "r [m]"),
        input_labels=("τ [N m]", "f [N]"),
        drawing=_draw_r_theta,
    )


def _polar_trap_force(q: Array, u: Array, p: Params) -> Array:
    return jnp.array([p["k"], p["m"] * p["omega"] ** 2]) * (u - q)


def polar_trap(
    m: Any = 20.0, k: Any = 5000.0, omega: Any = 10.0, g: Any = 9.8, B: Any = 0.0
) -> System:
    r"""Make the r-θ arm driven by a trap's set points, u = (φ, r₀); see `PolarTrap`.

    $$m r^2 \ddot θ + 2 m r \dot r \dot θ + B_1 \dot θ + m g r \cos θ = k (φ - θ)$$

    $$m \ddot r - m r \dot θ^2 + B_2 \dot r + m g \sin θ = m ω^2 (r_0 - r)$$
    """
    return System(
        _r_theta,
        viscous,
        params=scalars(m=m, k=k, omega=omega, g=g) | each(2, B=B),
        actuation=_polar_trap_force,
        coordinate_labels=("θ [rad]", "r [m]"),
        input_labels=("φ [rad]", "r₀ [m]"),
        drawing=_draw_r_theta,
    )


def _n_link(q: Array, v: Array, p: Params) -> Array:
    angle, rate = jnp.cumsum(q), jnp.cumsum(v)
    x, y = p["length"] * jnp.cos(angle), p["length"] * jnp.sin(angle)
    squared_speed = jnp.cumsum(y * rate) ** 2 + jnp.cumsum(x * rate) ** 2
    return jnp.sum(p["m"] * (0.5 * squared_speed - p["g"] * jnp.cumsum(y)))


def _draw_n_link(q: Array, p: Params) -> Array:
    angle = jnp.cumsum(q)
    links = p["length"][:, None] * jnp.stack([jnp.cos(angle), jnp.sin(angle)], axis=1)
    return jnp.cumsum(jnp.concatenate([jnp.zeros((1, 2)), links]), axis=0)


def n_link(
    n: int, m: Any = 1.0, length: Any = 1.0, g: Any = 9.8, B: Any = 0.1
) -> System:
    r"""Make a planar arm of `n` massless links, each with a mass at its tip; u = torques.

    $q_i$ is the angle of link $i$ from the one before, and $q_1$ is from the horizontal.
    With $a_i = q_1 + … + q_i$ and $l$ the `length`, tip $k$ is at

    $$(x_k, y_k) = \sum_{i=1}^k l_i (\cos a_i, \sin a_i)$$

    $$L = \sum_k \frac{m_k}{2} (\dot x_k^2 + \dot y_k^2 - 2 g y_k), \quad
    P = \sum_k \frac{B_k}{2} \dot q_k^2$$
    """
    n = as_count("n", n)
    return System(
        _n_link,
        viscous,
        params=scalars(g=g) | each(n, m=m, length=length, B=B),
        coordinate_labels=numbered("q{} [rad]", n),
        input_labels=numbered("τ{} [N m]", n),
        drawing=_draw_n_link,
    )


def two_link(m: Any = 1.0, length: Any = 1.0, g: Any = 9.8, B: Any = 0.1) -> System:
    r"""Make an `n_link` with two links. With $h = m_2 l_1 l_2$ and $G = g m_2 l_2 \cos(q_1 + q_2)$:

    $$M_{11} = (m_1 + m_2) l_1^2 + m_2 l_2^2 + 2 h \cos q_2, \quad
    M_{12} = m_2 l_2^2 + h \cos q_2, \quad M_{22} = m_2 l_2^2$$

    $$(M \ddot q)_1 - h (2 \dot q_1 \dot q_2 + \dot q_2^2) \sin q_2
    + g (m_1 + m_2) l_1 \cos q_1 + G + B_1 \dot q_1 = τ_1$$

    $$(M \ddot q)_2 + h \dot q_1^2 \sin q_2 + G + B_2 \dot q_2 = τ_2$$
    """
    return n_link(2, m, length, g, B)
