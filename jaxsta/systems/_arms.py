"""Planar arms."""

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
    """The extending arm of Shi, Pan, Ban and Chen; q = (θ, r), u = (τ, f).

    m r² θ'' + 2 m r r' θ' + B₁ θ' + m g r cos θ = τ
    m r'' - m r θ'² + B₂ r' + m g sin θ = f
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
    """The r-θ arm driven by a trap's set points, u = (φ, r₀); see `PolarTrap`.

    m r² θ'' + 2 m r r' θ' + B₁ θ' + m g r cos θ = k (φ - θ)
    m r'' - m r θ'² + B₂ r' + m g sin θ = m ω² (r₀ - r)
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
    """A planar arm of `n` massless links, each with a mass at its tip; u = torques.

    qᵢ is the angle of link i from the one before, and q₁ is from the horizontal. With
    aᵢ = q₁ + … + qᵢ, tip k is at (xₖ, yₖ) = Σᵢ₌₁…ₖ lengthᵢ (cos aᵢ, sin aᵢ), and

    L = Σ mₖ (½ (xₖ'² + yₖ'²) - g yₖ),  P = ½ Σ Bₖ qₖ'²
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
    """`n_link` with two links. With h = m₂ l₁ l₂ and G₂ = g m₂ l₂ cos(q₁ + q₂):

    M₁₁ = (m₁ + m₂) l₁² + m₂ l₂² + 2 h cos q₂,  M₁₂ = m₂ l₂² + h cos q₂,  M₂₂ = m₂ l₂²
    (M q'')₁ - h sin q₂ (2 q₁' q₂' + q₂'²) + g (m₁ + m₂) l₁ cos q₁ + G₂ + B₁ q₁' = τ₁
    (M q'')₂ + h sin q₂ q₁'² + G₂ + B₂ q₂' = τ₂
    """
    return n_link(2, m, length, g, B)
