"""Draw from the Boltzmann distribution of a true well, over its bound states, by Gibbs sampling.

Each coordinate is drawn by inverting its conditional distribution, tabulated along a line. So a
draw is a smooth function of its normals, and exact after one pass if there is one coordinate.
Positions are in standard deviations of the well's harmonic part, and energies in kT.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import erf, ndtr
from jaxtyping import Array, Bool, Float

from ..._numerics import safe_root, straight_through
from ...mechanics._equations import (
    Input,
    Matrix,
    Phase,
    Vector,
    is_trapped,
    mass_matrix,
    restoring_force,
)
from ...mechanics._stops import gaps
from ...mechanics._system import System
from ...mechanics._wells import whitening

Number = Float[Array, ""]

# A line's ends are looked for at these distances, and then by halving.
_MARCH = 2.0 ** np.r_[-20:-2:2, -2:6:0.5, 6:11]
_HALVINGS = 22
# No state above this energy is ever drawn.
_HIGHEST = 25.0
# The well has ended where the potential grows by less than this power of the distance.
_FLAT = 1e-3
# A line is tabulated at these fractions, in the inverse sinh of its coordinate.
_NODES = np.linspace(0, 1, 65)
# For several coordinates. Each pass leaves about a third of the last one's error, or far less.
PASSES = 8


def _bisect(holds: Callable, inside: Array, outside: Array) -> Array:
    """Return the last value at which a condition is known to hold."""

    def halve(_: int, ends: tuple) -> tuple:
        middle = (ends[0] + ends[1]) / 2
        is_in = holds(middle)
        return jnp.where(is_in, middle, ends[0]), jnp.where(is_in, ends[1], middle)

    return lax.fori_loop(0, _HALVINGS, halve, lax.stop_gradient((inside, outside)))[0]


def _chi(n: int, speed: Array) -> Array:
    """Return the chance that n standard normals have a norm below `speed`."""
    tail = jnp.exp(-(speed**2) / 2)
    total = erf(speed / math.sqrt(2)) if n % 2 else -jnp.expm1(-(speed**2) / 2)
    for k in range(2 - n % 2, n, 2):
        total -= tail * (speed / math.sqrt(2)) ** k / math.gamma(k / 2 + 1)
    return jnp.maximum(total, 0.0)


def _quantile(
    x: Array, energies: Array, masses: Array, z: Number
) -> tuple[Number, Number]:
    """Return the place, and its energy, below which a normal `z` has as much of the cells' mass."""
    below = jnp.cumsum(masses)
    wanted = jnp.minimum(ndtr(z), 1 - jnp.finfo(x.dtype).eps) * below[-1]
    i = jnp.sum(below[:-1] < wanted)
    part = jnp.clip(1 - (below[i] - wanted) / masses[i], 0.0, 1.0)
    # Inside a cell the density is exponential.
    rise = energies[i + 1] - energies[i]
    slope = jnp.where(jnp.abs(rise) < 1e-4, 1e-4, jnp.clip(rise, -10.0, 10.0))
    fraction = -jnp.log1p(part * jnp.expm1(-slope)) / slope
    return x[i] + fraction * (x[i + 1] - x[i]), energies[i] + fraction * rise


class Rim(NamedTuple):
    """These are the energies at which a member leaves its well; infinite if none can."""

    # Over a barrier or onto a plateau.
    height: Number
    # The same, only for a plateau; and by the system's `trapped`.
    plateau: Number
    escape: Number

    @property
    def depth(self) -> Number:
        return jnp.minimum(self.height, self.escape)


class Well(NamedTuple):
    """This is the well that the input `u` makes about its `bottom`, at the temperature `root`²."""

    system: System
    bottom: Phase
    u: Input
    # A root of the inverse of its stiffness.
    axes: Matrix
    root: Number

    def position(self, x: Vector) -> Vector:
        return self.bottom[0] + self.root * (self.axes * x[None]).sum(axis=1)

    def _slopes(self, x: Vector) -> Vector:
        force = lambda q: restoring_force(self.system, q, self.bottom[1], self.u)
        excess = force(self.position(x)) - force(self.bottom[0])
        return (self.axes * excess[:, None]).sum(axis=0) / jnp.where(
            self.root > 0, self.root, 1
        )

    def _speed_axes(self, q: Vector) -> Matrix:
        return whitening(mass_matrix(self.system, q, self.bottom[1]))[0]

    def admits(self, q: Vector, v: Vector) -> Bool[Array, ""]:
        """Tell whether a state is clear of the stops, and bound."""
        system, found = self.system, jnp.array(True)
        if system._has("gaps"):
            found &= gaps(system, q).min() >= 0
        return (
            found & is_trapped(system, q, v, self.u)
            if system._has("trapped")
            else found
        )

    def _end(
        self, x: Vector, energy: Number, way: Vector, rim: Number
    ) -> tuple[Number, Array]:
        """Return how far the well goes on from `x`, and whether a barrier or a plateau ends it."""
        self, x, energy, rim = lax.stop_gradient((self, x, energy, rim))
        march = np.append(0, _MARCH).astype(x.dtype)

        def look(t: Array) -> tuple[Array, Array, Array]:
            slopes, q = self._slopes(x + t * way), self.position(x + t * way)
            return slopes @ way, slopes @ (x + t * way), self.admits(q, 0 * q)

        slope, outward, is_in = jax.vmap(look)(jnp.asarray(march))
        energies = energy + jnp.cumsum(np.diff(march) * (slope[1:] + slope[:-1]) / 2)
        # A curved valley's wall may face outwards too, but lies far below the rim.
        is_high = lax.cummax(energies) > rim / 2
        is_over = is_high & ~(outward[1:] > _FLAT * jnp.abs(energies))
        is_out = is_over | ~is_in[1:] | ~(energies < _HIGHEST)
        i = jnp.argmax(is_out.at[-1].set(True))
        level = jnp.append(energy, energies)[i]

        def is_inside(t: Array) -> Array:
            _, outward, is_in = look(t)
            return is_in & (~is_high[i] | (outward > _FLAT * jnp.abs(level)))

        return _bisect(is_inside, *lax.dynamic_slice_in_dim(march, i, 2)), is_over[i]

    def _line(self, x: Vector, energy: Number, axis: Vector, rim: Number) -> tuple:
        """Tabulate the well through `x` along a unit `axis`: nodes, slopes, energies and ends."""
        signs = np.array([-1, 1], x.dtype)
        ends, are_over = jax.vmap(lambda s: self._end(x, energy, s * axis, rim))(signs)
        here, rest = x @ axis, x * (1 - axis)
        ends = lax.stop_gradient(here) + signs * ends
        # For the derivatives, each end stays where it is in space.
        places = jax.vmap(lambda t: self.position(rest + t * axis))(ends)
        dual = lax.stop_gradient(jnp.linalg.inv(self.axes).T @ axis)
        unit = lax.stop_gradient(jnp.where(self.root > 0, self.root, 1.0))
        ends -= (places - lax.stop_gradient(places)) @ dual / unit
        core = lax.stop_gradient(jnp.clip((ends[1] - ends[0]) / 8, 1e-15, 2.0))
        first, last = jnp.arcsinh(ends / core)
        nodes = core * jnp.sinh(first + (last - first) * _NODES.astype(x.dtype))
        slopes = jax.vmap(lambda t: self._slopes(rest + t * axis) @ axis)(nodes)
        rises = jnp.diff(nodes) * (slopes[1:] + slopes[:-1]) / 2
        energies = jnp.append(0.0, jnp.cumsum(rises))
        i = jnp.clip(jnp.sum(nodes < here) - 1, 0, len(rises) - 1)
        at_x = (
            energies[i] + (here - nodes[i]) * (slopes[i] + self._slopes(x) @ axis) / 2
        )
        return nodes, slopes, energy + energies - at_x, are_over

    def _escape_speed(self, q: Vector, way: Vector) -> Number:
        """Return the speed, in a unit direction, up to which the system is `trapped` at `q`."""
        self, q, way = lax.stop_gradient((self, q, way))
        step = self.root * (self._speed_axes(q) * way[None]).sum(axis=1)
        most = math.sqrt(2 * _HIGHEST + 2 * len(q))
        speed = jnp.zeros((), q.dtype)
        for k in range(
            1, _HALVINGS + 1
        ):  # Written out, so that the potential is found once.
            trial = speed + most / 2**k
            speed = jnp.where(
                is_trapped(self.system, q, trial * step, self.u), trial, speed
            )
        return speed

    def rim(self) -> Rim:
        """Survey the well along each of its axes."""
        zero, axes = 0 * self.bottom[0], jnp.eye(len(self.axes), dtype=self.axes.dtype)

        def along(axis: Vector) -> tuple[Array, ...]:
            nodes, _, energies, are_over = self._line(
                zero, zero[0], axis, zero[0] - jnp.inf
            )
            ends, heights = nodes[np.array([0, -1])], energies[np.array([0, -1])]
            beyond = jax.vmap(lambda t: self._slopes(t * axis) @ axis * t)(1.37 * ends)
            is_flat = are_over & (jnp.abs(beyond) <= _FLAT * heights)
            is_loose = jnp.zeros(2, bool)
            if self.system._has("trapped"):
                bound = lambda t: is_trapped(
                    self.system, self.position(t * axis), zero, self.u
                )
                is_loose = ~jax.vmap(bound)(1.001 * ends)
            return tuple(
                jnp.where(x, heights, jnp.inf) for x in (are_over, is_flat, is_loose)
            )

        height, plateau, escape = (x.min() for x in lax.map(along, axes))
        if self.system._has("trapped"):
            kinetic = self._escape_speed(self.bottom[0], axes[0]) ** 2 / 2
            escape = jnp.minimum(
                escape, jnp.where(kinetic < _HIGHEST, kinetic, jnp.inf)
            )
        return Rim(height, plateau, escape)

    def _top_speed(self, q: Vector, way: Vector, energy: Number, rim: Rim) -> Number:
        """Return the speed up to which a state is bound: `trapped`, or below any plateau."""
        most = _HIGHEST + len(q)
        if not self.system._has("trapped"):
            return safe_root(
                2 * jnp.clip(jnp.minimum(rim.plateau, 2 * most) - energy, 0.0, most)
            )
        # A boolean has no slope. That is the rim's, if they agree, and else a fixed energy's.
        is_rim = jnp.abs(rim.height / rim.escape - 1) < 0.05
        fixed = lax.stop_gradient(jnp.minimum(rim.escape, most) * self.root**2)
        top = jnp.where(
            is_rim, rim.height, fixed / jnp.where(self.root > 0, self.root**2, 1.0)
        )
        kinetic = self._escape_speed(q, way) ** 2 / 2
        return safe_root(2 * straight_through(top - energy, kinetic))

    def _redrawn(
        self, x: Vector, energy: Number, axis: Vector, z: Number, rim: Rim
    ) -> tuple:
        nodes, slopes, energies, _ = self._line(x, energy, axis, rim.height)

        def weight(t: Number, energy: Number) -> Number:
            """Integrate over the bound velocities."""
            q = self.position(x * (1 - axis) + t * axis)
            sizes = jnp.diag(self._speed_axes(self.bottom[0])) / jnp.diag(
                self._speed_axes(q)
            )
            return jnp.prod(sizes) * _chi(len(x), self._top_speed(q, axis, energy, rim))

        weights, lengths = jax.vmap(weight)(nodes, energies), jnp.diff(nodes)
        weights = jnp.where(jnp.isfinite(weights), weights, 0.0)
        # A cell's mean of exp(-energy), for a parabola.
        half = jnp.clip(jnp.abs(jnp.diff(energies)) / 2, 1e-4, 10.0)
        middle = (energies[1:] + energies[:-1]) / 2 - lengths * jnp.diff(slopes) / 12
        masses = (
            jnp.exp(lax.stop_gradient(middle.min()) - middle) * jnp.sinh(half) / half
        )
        masses *= (
            lengths * (weights[1:] + weights[:-1]) + jnp.finfo(x.dtype).tiny ** 0.5
        )
        place, energy = _quantile(nodes, energies, masses, z)
        return x * (1 - axis) + place * axis, energy

    def drawn(
        self, for_position: Float[Array, "passes coordinates"], for_speed: Vector
    ) -> Phase:
        """Return a state, from standard normals."""
        n, rim = len(for_speed), self.rim()
        axes = np.tile(np.eye(n, dtype=for_speed.dtype), (len(for_position), 1))
        first = jnp.zeros(n, axes.dtype), jnp.zeros((), axes.dtype)
        if len(axes) == 1:  # Members of the same parameters then share the table.
            x, energy = self._redrawn(
                first[0], first[1], jnp.asarray(axes[0]), for_position[0, 0], rim
            )
        else:
            step = jax.checkpoint(
                lambda at, row: (self._redrawn(at[0], at[1], row[0], row[1], rim), None)
            )
            (x, energy), _ = lax.scan(step, first, (axes, for_position.ravel()))
        q, speed = self.position(x), jnp.linalg.norm(for_speed)
        top = self._top_speed(q, for_speed / speed, energy, rim)
        wanted = _chi(n, speed) * _chi(n, top)
        fixed = lax.stop_gradient(wanted)
        found = _bisect(
            lambda s: _chi(n, s) <= fixed, 0 * speed, jnp.minimum(speed, top)
        )
        slope = jax.grad(_chi, 1)(n, found)
        found += (wanted - fixed) / jnp.where(slope > 1e-12, slope, jnp.inf)
        v = (
            self.root
            * found
            / speed
            * (self._speed_axes(q) * for_speed[None]).sum(axis=1)
        )
        return jnp.stack([q, self.bottom[1] + v])
