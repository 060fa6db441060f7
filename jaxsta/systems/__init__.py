"""Ready-made systems, each written as you would write your own.

A function's keywords are the keys of its `params`. The Lagrangians are module-level
functions, by which files and pickle know them.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._arguments import as_count, as_scalar, per_channel
from ..mechanics._system import System

__all__ = [
    "cart_pole",
    "coupled_pendula",
    "crane",
    "hoisting_crane",
    "ion_pair",
    "moving_trap",
    "n_link",
    "pendulum",
    "polar_trap",
    "r_theta",
    "tunable_oscillator",
    "tweezer",
    "two_link",
    "two_masses",
]

Params = dict[str, Array]

# In SI units: the atomic mass unit, the elementary charge, and 1 / (4π ε₀).
_DALTON, _CHARGE, _COULOMB = 1.66053906892e-27, 1.602176634e-19, 8.9875517862e9


def _scalars(**values: Any) -> Params:
    return {name: as_scalar(name, value) for name, value in values.items()}


def _each(count: int, **values: Any) -> Params:
    return {
        name: per_channel(name, x, count, "coordinate") for name, x in values.items()
    }


def _numbered(label: str, count: int) -> list[str]:
    return [label.format(i + 1) for i in range(count)]


def _viscous(q: Array, v: Array, p: Params) -> Array:
    return 0.5 * jnp.sum(p["B"] * v**2)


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
        _viscous,
        params=_scalars(m=m, g=g) | _each(2, B=B),
        coordinate_labels=("θ [rad]", "r [m]"),
        input_labels=("τ [N m]", "f [N]"),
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
        _viscous,
        params=_scalars(g=g) | _each(n, m=m, length=length, B=B),
        coordinate_labels=_numbered("q{} [rad]", n),
        input_labels=_numbered("τ{} [N m]", n),
        drawing=_draw_n_link,
    )


def two_link(m: Any = 1.0, length: Any = 1.0, g: Any = 9.8, B: Any = 0.1) -> System:
    """`n_link` with two links. With h = m₂ l₁ l₂ and G₂ = g m₂ l₂ cos(q₁ + q₂):

    M₁₁ = (m₁ + m₂) l₁² + m₂ l₂² + 2 h cos q₂,  M₁₂ = m₂ l₂² + h cos q₂,  M₂₂ = m₂ l₂²
    (M q'')₁ - h sin q₂ (2 q₁' q₂' + q₂'²) + g (m₁ + m₂) l₁ cos q₁ + G₂ + B₁ q₁' = τ₁
    (M q'')₂ + h sin q₂ q₁'² + G₂ + B₂ q₂' = τ₂
    """
    return n_link(2, m, length, g, B)


def _pendula(q: Array, v: Array, p: Params) -> Array:
    swing = p["m"] * p["length"] * (0.5 * p["length"] * v**2 + p["g"] * jnp.cos(q))
    return jnp.sum(swing) - 0.5 * p.get("k", 0.0) * jnp.sum(jnp.diff(q) ** 2)


def _draw_pendula(q: Array, p: Params) -> Array:
    pivots = jnp.stack([jnp.arange(len(q)) * jnp.max(p["length"]), 0 * q], axis=1)
    bobs = pivots + jnp.stack([p["length"] * jnp.sin(q), -p["length"] * jnp.cos(q)], 1)
    # Each rod is drawn there and back, so that one chain visits them all.
    return jnp.stack([pivots, bobs, pivots], axis=1).reshape(-1, 2)[:-1]


def pendulum(m: Any = 1.0, length: Any = 1.0, g: Any = 9.8, B: Any = 0.1) -> System:
    """A pendulum, with θ from straight down and a torque at the pivot.

    m l² θ'' + B θ' + m g l sin θ = τ
    """
    return System(
        _pendula,
        _viscous,
        params=_scalars(m=m, length=length, g=g, B=B),
        coordinate_labels=("θ [rad]",),
        input_labels=("τ [N m]",),
        drawing=_draw_pendula,
    )


def _some_torques(q: Array, u: Array, p: Params) -> Array:
    return p["driven"] @ u


def _as_driven(driven: Any, n: int) -> list[int]:
    found = [
        as_count("driven", x, 0) for x in (driven if np.ndim(driven) else [driven])
    ]
    if not found or max(found) >= n or len(set(found)) < len(found):
        raise ValueError(
            f"`driven` must list some of the pendula 0 to {n - 1}, each once, but got {driven}."
        )
    return found


def coupled_pendula(
    n: int = 2,
    m: Any = 1.0,
    length: Any = 1.0,
    k: Any = 2.0,
    g: Any = 9.8,
    B: Any = 0.1,
    driven: Sequence[int] | None = None,
) -> System:
    """A row of `n` pendula, joined by torsion springs.

    mᵢ lᵢ² θᵢ'' + Bᵢ θᵢ' + mᵢ g lᵢ sin θᵢ + k Σⱼ (θᵢ - θⱼ) = τᵢ, over the neighbours j

    `driven` lists those that have a torque, from 0, in the order of the inputs; all by
    default. Otherwise `params` has it as the matrix from the inputs to the torques.
    """
    n = as_count("n", n)
    driven = list(range(n)) if driven is None else _as_driven(driven, n)
    some = {} if driven == list(range(n)) else {"driven": np.eye(n)[:, driven]}
    return System(
        _pendula,
        _viscous,
        params=_scalars(k=k, g=g) | _each(n, m=m, length=length, B=B) | some,
        actuation=_some_torques if some else None,
        num_inputs=len(driven) if some else None,
        coordinate_labels=_numbered("θ{} [rad]", n),
        input_labels=[f"τ{i + 1} [N m]" for i in driven],
        drawing=_draw_pendula,
    )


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
        _viscous,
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
    """A trolley of mass M with a hanging load m; θ is from straight down. One input.

    (M + m) x'' + m l (θ'' cos θ - θ'² sin θ) + B₁ x' = F
    m l² θ'' + m l x'' cos θ + m g l sin θ + B₂ θ' = 0
    """
    return _trolley_system(
        _crane, _draw_crane, _scalars(M=M, m=m, length=length, g=g) | _each(2, B=B)
    )


def cart_pole(
    M: Any = 1.0, m: Any = 0.2, length: Any = 0.5, g: Any = 9.81, B: Any = 0.0
) -> System:
    """A cart of mass M with a mass m on a pole; θ is from straight up. One input.

    (M + m) x'' + m l (θ'' cos θ - θ'² sin θ) + B₁ x' = F
    m l² θ'' + m l x'' cos θ - m g l sin θ + B₂ θ' = 0
    """
    return _trolley_system(
        _cart_pole,
        _draw_cart_pole,
        _scalars(M=M, m=m, length=length, g=g) | _each(2, B=B),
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
    """A `crane` with a winch; q = (x, θ, l), and u = (F, T), with T the rope's tension.

    (M + m) x'' + m (l sin θ)'' + B₁ x' = F
    m l (l θ'' + 2 l' θ' + x'' cos θ + g sin θ) + B₂ θ' = 0
    m (l'' - l θ'² + x'' sin θ - g cos θ) + B₃ l' = -T

    A rope cannot push, so give T a lower limit of 0 or more.
    """
    return System(
        _hoisting_crane,
        _viscous,
        params=_scalars(M=M, m=m, g=g) | _each(3, B=B),
        actuation=_push_and_hoist,
        num_inputs=2,
        coordinate_labels=("x [m]", "θ [rad]", "l [m]"),
        input_labels=("F [N]", "T [N]"),
        drawing=_draw_hoisting_crane,
    )


def _two_masses(q: Array, v: Array, p: Params) -> Array:
    return 0.5 * (jnp.sum(p["m"] * v**2) - p["k"] * (q[0] - q[1]) ** 2)


def two_masses(m: Any = 1.0, k: Any = 1.0, B: Any = 0.0) -> System:
    """A flexible load: two masses on a spring, with a force on the first. One input.

    m₁ x₁'' + B₁ x₁' + k (x₁ - x₂) = F
    m₂ x₂'' + B₂ x₂' + k (x₂ - x₁) = 0
    """
    return System(
        _two_masses,
        _viscous,
        params=_scalars(k=k) | _each(2, m=m, B=B),
        actuation=_push_first,
        num_inputs=1,
        coordinate_labels=("x₁ [m]", "x₂ [m]"),
        input_labels=("F [N]",),
    )


def _ion_pair(q: Array, v: Array, p: Params) -> Array:
    repulsion = _COULOMB * p["charge"] * (p["charge"] / jnp.abs(q[1] - q[0]))
    return 0.5 * jnp.sum(p["m"] * v**2) - repulsion


def _shared_trap(q: Array, u: Array, p: Params) -> Array:
    return p["m"][0] * p["omega"] ** 2 * (u[0] - q)


def ion_pair(
    m: Any = (9.012 * _DALTON, 23.985 * _DALTON),
    omega: Any = 2 * math.pi * 2e6,
    charge: Any = _CHARGE,
) -> System:
    """Two ions in one harmonic trap, whose centre x₀ is the input; by default ⁹Be⁺ and ²⁴Mg⁺.

    `omega` is the first ion's frequency on its own, and both feel the spring k = m₁ ω².
    With C = charge² / (4π ε₀) and x₁ < x₂:

    m₁ x₁'' = k (x₀ - x₁) - C / (x₂ - x₁)²
    m₂ x₂'' = k (x₀ - x₂) + C / (x₂ - x₁)²

    They rest at x₀ ∓ (C / 4k)^⅓. The trap acts as the input, so it is not in the energy.
    """
    return System(
        _ion_pair,
        params=_scalars(omega=omega, charge=charge) | _each(2, m=m),
        actuation=_shared_trap,
        num_inputs=1,
        coordinate_labels=("x₁ [m]", "x₂ [m]"),
        input_labels=("x₀ [m]",),
    )


def _free_particle(q: Array, v: Array, p: Params) -> Array:
    return 0.5 * p["m"] * jnp.sum(v**2)


def _trap_force(q: Array, u: Array, p: Params) -> Array:
    return p["m"] * p["omega"] ** 2 * (u - q)


def moving_trap(m: Any = 1.0, omega: Any = 1.0, B: Any = 0.0) -> System:
    """A particle in a harmonic trap whose centre x₀ is the input.

    m x'' + B x' = m ω² (x₀ - x)

    The trap acts as the input, so the system's own energy is only kinetic.
    """
    return System(
        _free_particle,
        _viscous,
        params=_scalars(m=m, omega=omega, B=B),
        actuation=_trap_force,
        coordinate_labels=("x [m]",),
        input_labels=("x₀ [m]",),
    )


def _beam_potential(q: Array, u: Array, p: Params) -> Array:
    return -u[1] * jnp.exp(-2 / p["waist"] ** 2 * (q[0] - u[0]) ** 2)


def _beam_force(q: Array, u: Array, p: Params) -> Array:
    return _beam_potential(q, u, p) * (4 / p["waist"] ** 2 * (q - u[0]))


def _in_the_beam(q: Array, v: Array, u: Array, p: Params) -> Array:
    return _free_particle(q, v, p) + _beam_potential(q, u, p) < 0


def tweezer(m: Any = 86.909 * _DALTON, waist: Any = 1e-6, B: Any = 0.0) -> System:
    """An atom, by default ⁸⁷Rb, across a Gaussian beam; u = (x₀, U), its position and depth.

    m x'' + B x' = -dV/dx,  V = -U exp(-2 (x - x₀)² / w²)

    w is the `waist`, and U is in joules: 1 mK is 1.38e-26 J. Small motions have
    ω² = 4 U / (m w²). The atom is `trapped` while ½ m x'² + V < 0. Any depth holds it, so
    give the transfer its `start_input` and `target_input`, each as (x, U).
    """
    return System(
        _free_particle,
        _viscous,
        params=_scalars(m=m, waist=waist, B=B),
        actuation=_beam_force,
        num_inputs=2,
        coordinate_labels=("x [m]",),
        input_labels=("x₀ [m]", "U [J]"),
        trapped=_in_the_beam,
    )


def _ermakov(q: Array, v: Array, p: Params) -> Array:
    return 0.5 * (v[0] ** 2 - (p["omega0"] / q[0]) ** 2)


def _squeeze(q: Array, u: Array, p: Params) -> Array:
    return -(u**2) * q


def _squeeze_by_square(q: Array, u: Array, p: Params) -> Array:
    return -u * q


def tunable_oscillator(omega0: Any = 1.0, *, squared: bool = False) -> System:
    """The width b of an oscillator whose frequency ω is the input: Ermakov's equation.

    b'' + ω² b = ω₀² / b³

    It rests at b = √(ω₀ / ω), so frictionless cooling from ω₀ to ω is the move from 1
    to there. With `squared` the input is ω², which may then turn negative.
    """
    return System(
        _ermakov,
        params=_scalars(omega0=omega0),
        actuation=_squeeze_by_square if squared else _squeeze,
        coordinate_labels=("b",),
        input_labels=("ω² [1/s²]" if squared else "ω [1/s]",),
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
        _viscous,
        params=_scalars(m=m, k=k, omega=omega, g=g) | _each(2, B=B),
        actuation=_polar_trap_force,
        coordinate_labels=("θ [rad]", "r [m]"),
        input_labels=("φ [rad]", "r₀ [m]"),
        drawing=_draw_r_theta,
    )
