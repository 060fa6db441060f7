"""A quantum particle in the appendix's moving trap, propagated with diffrax.

The wave function lives on a polar grid that travels with the classical path, in both
position and momentum, and shrinks with the packet as the square root of hbar. That
change of variables is exact, and lets one small grid serve every hbar. With
u = sqrt(r) psi, the Hamiltonian is

    H = p_r^2 / 2m + (L_z^2 - hbar^2 / 4) / (2 m r^2) + V(theta, r, t).
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np


class Trap(NamedTuple):
    mass: float
    gravity: float
    k: float
    omega: float
    # t -> (phi, r0)
    set_points: Callable

    def potential(self, theta: jax.Array, r: jax.Array, centre: jax.Array) -> jax.Array:
        held = (
            self.k * (theta - centre[0]) ** 2
            + self.mass * (self.omega * (r - centre[1])) ** 2
        )
        return held / 2 + self.mass * self.gravity * r * jnp.sin(theta)

    def classical_energy(
        self, q: jax.Array, p: jax.Array, centre: jax.Array
    ) -> jax.Array:
        return ((p[0] / q[1]) ** 2 + p[1] ** 2) / (2 * self.mass) + self.potential(
            q[0], q[1], centre
        )


class Grid(NamedTuple):
    """Offsets from the classical path, in (theta, r) and in their momenta."""

    hbar: jax.Array
    x: tuple[jax.Array, jax.Array]
    k: tuple[jax.Array, jax.Array]

    @staticmethod
    def around(
        trap: Trap, hbar: jax.Array, radius: float, points: tuple[int, int]
    ) -> "Grid":
        """Balanced in position and momentum for the trap's ground state at `radius`."""
        impedance = (radius * (trap.k * trap.mass) ** 0.5, trap.mass * trap.omega)
        x, k = [], []
        for count, z, shape in zip(points, impedance, [(-1, 1), (1, -1)]):
            step = jnp.sqrt(2 * np.pi * hbar / (z * count))
            x.append(((np.arange(count) - count // 2) * step).reshape(shape))
            k.append((2 * np.pi * hbar * np.fft.fftfreq(count) / step).reshape(shape))
        return Grid(hbar, tuple(x), tuple(k))

    def in_momentum(self, factor: jax.Array, u: jax.Array, axis: int) -> jax.Array:
        return jnp.fft.ifft(factor * jnp.fft.fft(u, axis=axis), axis=axis)


def _beyond_linear(trap: Trap, grid: Grid, q, p, centre, u: jax.Array) -> jax.Array:
    """H about (q, p), less its value and its slopes there, applied to u."""
    r, inertia = q[1] + grid.x[1], trap.mass * (q[1] + grid.x[1]) ** 2
    value, slope = jax.value_and_grad(trap.classical_energy)(q, p, centre)
    level = trap.classical_energy((q[0] + grid.x[0], r), p, centre) - value
    level -= slope[0] * grid.x[0] + slope[1] * grid.x[1] + grid.hbar**2 / (8 * inertia)
    shear = p[0] * (1 / inertia - 1 / (trap.mass * q[1] ** 2))
    angular = grid.in_momentum(grid.k[0] ** 2 / (2 * inertia) + shear * grid.k[0], u, 0)
    return (
        level * u + angular + grid.in_momentum(grid.k[1] ** 2 / (2 * trap.mass), u, 1)
    )


def _ground_state(trap: Trap, grid: Grid, q: jax.Array, centre: jax.Array) -> tuple:
    """The lowest state of the trap at rest about `q`, and its energy, by imaginary time."""
    apply = lambda u: _beyond_linear(trap, grid, q, jnp.zeros(2), centre, u).real
    normalised = lambda u: u / jnp.linalg.norm(u)

    def cool(t, u, _):
        return (jnp.vdot(u, apply(u)) / jnp.vdot(u, u) * u - apply(u)) / grid.hbar

    slowest = jnp.minimum(trap.omega, (trap.k / trap.mass) ** 0.5 / q[1])
    guess = jnp.exp(
        -(
            (
                grid.x[0] ** 2 * q[1] * (trap.k * trap.mass) ** 0.5
                + grid.x[1] ** 2 * trap.mass * trap.omega
            )
            / (2 * grid.hbar)
        )
    )
    u = normalised(
        _solve(cool, 12 / slowest, normalised(guess), diffrax.SaveAt(t1=True))[0]
    )
    return u, jnp.vdot(u, apply(u))


def _solve(field: Callable, end, y0, saveat: diffrax.SaveAt):
    controller = diffrax.PIDController(rtol=1e-8, atol=1e-10)
    term = diffrax.ODETerm(field)
    return diffrax.diffeqsolve(
        term,
        diffrax.Tsit5(),
        0.0,
        end,
        None,
        y0,
        saveat=saveat,
        stepsize_controller=controller,
        max_steps=200_000,
    ).ys


class Packet(NamedTuple):
    mean_position: jax.Array
    # The final energy above the ground state of the final trap.
    excitation: jax.Array
    # Checks on the numerics: the norm's drift, and the probability on the grid's rim.
    norm_error: jax.Array
    on_rim: jax.Array


@eqx.filter_jit
def propagate(
    trap: Trap,
    hbar: jax.Array,
    start: jax.Array,
    target: jax.Array,
    times: jax.Array,
    points: tuple[int, int],
) -> Packet:
    """From the ground state about `start`; `target` is the final trap's equilibrium."""
    grid = Grid.around(trap, hbar, jnp.sqrt(start[1] * target[1]), points)
    as_complex = lambda parts: parts[0] + 1j * parts[1]

    def field(t, y, _):
        (q, p, parts), centre = y, trap.set_points(t)
        force, speed = jax.grad(trap.classical_energy, (0, 1))(q, p, centre)
        rate = _beyond_linear(trap, grid, q, p, centre, as_complex(parts)) / hbar
        return speed, -force, jnp.stack([rate.imag, -rate.real])

    first, _ = _ground_state(trap, grid, start, trap.set_points(times[0]))
    y0 = (start, jnp.zeros(2), jnp.stack([first, 0 * first]))
    q, p, parts = _solve(field, times[-1], y0, diffrax.SaveAt(ts=times))
    density = jnp.sum(parts**2, axis=1)
    offsets = jnp.stack(
        [jnp.sum(density * x[None], axis=(1, 2)) for x in grid.x], axis=1
    )

    u, centre = as_complex(parts[-1]), trap.set_points(times[-1])
    mean = lambda applied: jnp.vdot(u, applied).real
    momenta = jnp.stack([mean(grid.in_momentum(grid.k[i], u, i)) for i in (0, 1)])
    value, (force, speed) = jax.value_and_grad(trap.classical_energy, (0, 1))(
        q[-1], p[-1], centre
    )
    energy = (
        value
        + force @ offsets[-1]
        + speed @ momenta
        + mean(_beyond_linear(trap, grid, q[-1], p[-1], centre, u))
    )
    lowest = (
        trap.classical_energy(target, jnp.zeros(2), centre)
        + _ground_state(trap, grid, target, centre)[1]
    )
    total = density.sum(axis=(1, 2))
    rim = total - density[:, 2:-2, 2:-2].sum(axis=(1, 2))
    return Packet(q + offsets, energy - lowest, jnp.abs(total - 1).max(), rim.max())
