"""This module provides atoms and ions in traps, which act through the input."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..mechanics._system import System
from ._parts import Params, each, scalars, viscous

# In SI units: the atomic mass unit, the elementary charge, and 1 / (4π ε₀).
_DALTON, _CHARGE, _COULOMB = 1.66053906892e-27, 1.602176634e-19, 8.9875517862e9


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
    r"""Make two ions in one harmonic trap, whose centre x₀ is the input; by default ⁹Be⁺ and ²⁴Mg⁺.

    `omega` is the first ion's frequency on its own, and both feel the spring $k = m_1 ω^2$.
    With $e$ the `charge`, $C = e^2 / (4π ε_0)$ and $x_1 < x_2$:

    $$m_1 \ddot x_1 = k (x_0 - x_1) - \frac{C}{(x_2 - x_1)^2}, \quad
    m_2 \ddot x_2 = k (x_0 - x_2) + \frac{C}{(x_2 - x_1)^2}$$

    They rest at $x_0 ∓ (C / 4k)^{1/3}$. The trap acts as the input, so it is not in the energy.
    """
    return System(
        _ion_pair,
        params=scalars(omega=omega, charge=charge) | each(2, m=m),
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
    r"""Make a particle in a harmonic trap whose centre x₀ is the input.

    $$m \ddot x + B \dot x = m ω^2 (x_0 - x)$$

    The trap acts as the input, so the system's own energy is only kinetic.
    """
    return System(
        _free_particle,
        viscous,
        params=scalars(m=m, omega=omega, B=B),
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
    r"""Make an atom, by default ⁸⁷Rb, across a Gaussian beam; u = (x₀, U), its position and depth.

    $$m \ddot x + B \dot x = -\frac{dV}{dx}, \quad V = -U e^{-2 (x - x_0)^2 / w^2}$$

    $w$ is the `waist`, and $U$ is in joules: 1 mK is 1.38e-26 J. Small motions have
    $ω^2 = 4 U / (m w^2)$. The atom is `trapped` while $m \dot x^2 / 2 + V < 0$. Any depth holds
    it, so give the transfer its `start_input` and `target_input`, each as (x, U).
    """
    return System(
        _free_particle,
        viscous,
        params=scalars(m=m, waist=waist, B=B),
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
    r"""Describe the width b of an oscillator whose frequency ω is the input: Ermakov's equation.

    $$\ddot b + ω^2 b = \frac{ω_0^2}{b^3}$$

    It rests at $b = \sqrt{ω_0 / ω}$, so frictionless cooling from $ω_0$ to $ω$ is the move from
    1 to there. With `squared` the input is $ω^2$, which may then turn negative.
    """
    return System(
        _ermakov,
        params=scalars(omega0=omega0),
        actuation=_squeeze_by_square if squared else _squeeze,
        coordinate_labels=("b",),
        input_labels=("ω² [1/s²]" if squared else "ω [1/s]",),
    )
