"""Control allocation finds, among spare inputs, the nearest to a wanted input that
gives a force.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics import rounding_of
from ..formats import stored_as
from ..mechanics._actuation import gives_force, input_jacobian, is_affine
from ..mechanics._equations import Input, Vector, applied_force, inertia
from ..mechanics._scales import natural_length
from ..mechanics._system import System
from ..mechanics._transfer import Transfer, bounds
from ._shapes import quintic

# Powers of the precision. A limit gives way by the first, so that a force beyond reach still
# has an input, which shows by how much. Newton's method stops at a step below the second.
_GIVE, _SETTLED = 0.8, 0.5
# It takes at most so many steps, and one for each limit.
_MOST_STEPS = 26
# A step is cut to a quarter, up to so many times, until the conditions stray from their lines
# by less than this fraction of their change, or this much. Or it could leap the peak of a force.
_CUTS, _NONLINEARITY, _NEGLIGIBLE = 8, 0.3, 1e-4
# An input has no effect on a held system, as a trap's depth has none, if it has this many
# times as much once the system is off by this fraction of the move.
_IDLE, _OFF = 100.0, 1e-3
# Such an input's unit is this fraction of its value: it stays put until the force needs it.
_RELUCTANCE = 0.03
# The peak acceleration of a smooth move, in its length over its squared duration.
_PEAK = 6.0


def _newton_step(function: Callable, x: Array) -> Array:
    """Take a Newton step by elimination in order: the inputs' rows lead, so none needs a pivot."""
    slopes, values = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    rows = jnp.column_stack([slopes, -values])
    for k in range(len(x)):
        own = rows[k] / rows[k, k]
        rows = jnp.where(
            np.eye(len(x), dtype=bool)[:, k, None],
            own[None],
            rows - jnp.outer(rows[:, k], own),
        )
    return rows[:, -1]


def _trusted(function: Callable, x: Array, step: Array) -> Array:
    """Return the fraction of a step over which each entry of a function is about linear."""
    slopes, fractions = (
        jax.jacfwd(function)(x),
        0.25 ** jnp.arange(_CUTS, dtype=x.dtype),
    )

    def is_near(fraction: Array) -> Array:
        remainder = (
            function(x + fraction * step) - function(x) - fraction * slopes @ step
        )
        allowed = _NONLINEARITY * fraction * jnp.abs(slopes) @ jnp.abs(step)
        return jnp.all(jnp.abs(remainder) <= allowed + _NEGLIGIBLE)

    return jnp.max(jnp.where(jax.vmap(is_near)(fractions), fractions, fractions[-1]))


@stored_as("Spare")
class Allocation(eqx.Module):
    """This tells how a move shares its forces among the inputs."""

    holding: Float[Array, "2 inputs"]
    limits: Float[Array, "2 inputs"]
    # Distances between inputs are measured in these. They give about the typical force.
    units: Input
    force: Vector
    length: Vector

    @staticmethod
    def of(
        transfer: Transfer, duration: Float[Array, ""], holding: Array
    ) -> "Allocation":
        system = transfer.system
        length = natural_length(transfer, duration)
        force = _PEAK * inertia(system, transfer.start) * length / duration**2
        ends = jnp.stack([transfer.start, transfer.target])

        def effect(offset: Vector) -> Input:
            slopes = jax.vmap(lambda q, u: input_jacobian(system, q + offset, u))
            return jnp.abs(slopes(ends, holding) / force[None, :, None]).max(
                axis=(0, 1)
            )

        held = effect(0 * length)
        acts, size = _IDLE * held > effect(_OFF * length), jnp.abs(holding).max(axis=0)
        idle = jnp.where(size > 0, _RELUCTANCE * size, 1.0)
        units = jnp.where(acts, 1 / jnp.where(acts, held, 1.0), idle)
        return Allocation(
            holding, jnp.stack(bounds(transfer, "input")), units, force, length
        )

    def blend(self, transfer: Transfer, s: Float[Array, ""], q: Vector) -> Input:
        """Blend the holding inputs. It keeps pace with the motion, as a trap's centre must."""
        travel, done = (
            (x - transfer.start) / self.length for x in (transfer.target, q)
        )
        whole = travel @ travel
        fraction = done @ travel / jnp.where(whole > 0, whole, 1.0)
        fraction = jnp.where(whole > 0, fraction, quintic(s))
        return self.holding[0] * (1 - fraction) + self.holding[1] * fraction

    def _clipped(self, wanted: Input, x: Array, side: Array) -> tuple[Input, Input]:
        """Return the input at `x`, which is clipped on this `side`, and with its limits' give."""
        free = wanted + self.units * x[: len(wanted)]
        limit = jnp.where(side < 0, self.limits[0], self.limits[1])
        u = jnp.where(side == 0, free, limit)
        return u, u + jnp.finfo(u.dtype).eps ** _GIVE * (free - u)

    def _edges(self, wanted: Input) -> Float[Array, "2 inputs"]:
        return (self.limits - wanted[None]) / self.units[None]

    def _side(self, wanted: Input, x: Array) -> Array:
        (low, high), own = self._edges(wanted), x[: len(wanted)]
        return 1.0 * (own > high) - 1.0 * (own < low)

    def _kkt_conditions(
        self, residual: Callable, wanted: Input, side: Array, x: Array
    ) -> Array:
        """Evaluate the KKT conditions, which are 0 at the nearest input."""
        lacking, pull = jax.vjp(residual, self._clipped(wanted, x, side)[1])
        own, multipliers = jnp.split(x, [len(wanted)])
        return jnp.append(own - self.units * pull(multipliers)[0], lacking)

    def _to_the_next_limit(
        self, wanted: Input, x: Array, step: Array, side: Array
    ) -> Array:
        (low, high) = self._edges(wanted)
        own = x[: len(side)]
        change = step[: len(side)]
        edge = jnp.where(jnp.where(side == 0, change > 0, side > 0), high, low)
        room = jnp.minimum(high - low, 1.0) + jnp.abs(own)
        past = jnp.abs(edge - own) + 4 * rounding_of(x.dtype) * room
        fractions = jnp.where(side * change > 0, jnp.inf, past / jnp.abs(change))
        return jnp.minimum(fractions.min(), 1.0)

    def _lacking(self, system: System, q: Vector, force: Vector) -> Callable:
        return lambda u: (applied_force(system, q, u) - force) / self.force

    def search(
        self, system: System, q: Vector, force: Vector, wanted: Input, seed: Array
    ) -> Array:
        """Return the inputs' unclipped offsets from `wanted`, and a multiplier for each force.

        Each step ends just past the first limit that it meets, which cannot cycle. It is NaN
        if there is no such input.
        """
        self, system, q, force, wanted, seed = lax.stop_gradient(
            (self, system, q, force, wanted, seed)
        )
        residual, eps = self._lacking(system, q, force), jnp.finfo(seed.dtype).eps
        is_linear = is_affine(system, len(q))

        def improve(carry: tuple) -> tuple:
            x, _, count = carry
            side = self._side(wanted, x)
            conditions = functools.partial(self._kkt_conditions, residual, wanted, side)
            step = _newton_step(conditions, x)
            at = lambda fraction: self._clipped(wanted, x + fraction * step, side)[1]
            fraction = self._to_the_next_limit(wanted, x, step, side)
            if is_linear:
                return x + fraction * step, fraction < 1, count + 1
            rounding = 4 * rounding_of(x.dtype) * jnp.max(jnp.abs(at(0.0)) / self.units)
            change = jnp.max(jnp.abs(at(1.0) - at(0.0)) / self.units)
            moves = change > eps**_SETTLED + rounding
            trusted = jnp.where(moves, _trusted(conditions, x, fraction * step), 1.0)
            return x + trusted * fraction * step, moves | (fraction < 1), count + 1

        going = lambda carry: carry[1] & (carry[2] < _MOST_STEPS + 2 * len(wanted))
        x, unsettled, _ = lax.while_loop(going, improve, (seed, jnp.array(True), 0))
        return jnp.where(unsettled, jnp.nan, x)

    def nearest(
        self,
        system: System,
        q: Vector,
        force: Vector,
        wanted: Input,
        seed: Array,
        steps: int,
    ) -> Input:
        """Find the nearest input. It is beyond the limits only if none inside them gives the force.

        Each of the last `steps` doubles the orders of derivative that are right.
        """
        x = self.search(system, q, force, wanted, seed)
        side, residual = self._side(wanted, x), self._lacking(system, q, force)
        for _ in range(steps):
            x += _newton_step(
                functools.partial(self._kkt_conditions, residual, wanted, side), x
            )
        inside, beyond = self._clipped(wanted, x, side)
        return jnp.where(gives_force(system, q, force, inside), inside, beyond)
