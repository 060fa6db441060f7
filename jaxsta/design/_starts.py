"""The natural scales of a move, and first guesses spread over them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import shapes
from ..compiler._backend import quick_jit
from ..mechanics._actuation import input_jacobian
from ..mechanics._equations import inverse_dynamics, mass_matrix
from ..mechanics._system import linearize
from ..mechanics._transfer import Transfer, bounds, holding_inputs
from ..protocols._shapes import bumps

# How many starts an optimiser runs at once.
BATCH = 8
# With more coordinates than this, optimisers must step with care.
FEW_COORDINATES = 2


class Scales(NamedTuple):
    length: Float[Array, " coordinates"]
    time: Float[Array, ""]

    @property
    def state(self) -> Float[Array, " states"]:
        return jnp.concatenate([self.length, self.length / self.time])


def natural_scales(transfer: Transfer) -> Scales:
    """A typical excursion of each coordinate, and a rough duration."""
    system, travel = transfer.system, transfer.target - transfer.start
    rest = jnp.zeros_like(travel)
    points = transfer.start + jnp.outer(jnp.linspace(0, 1, 5), travel)
    mass = jax.vmap(lambda q: mass_matrix(system, q, rest))(points).mean(axis=0)
    # A coordinate that barely travels may still swing, with a like share of the energy.
    alike = jnp.sqrt(travel @ mass @ travel / jnp.diag(mass))
    length = jnp.where(alike > 0, jnp.maximum(jnp.abs(travel), 0.3 * alike), 1.0)

    low, high = bounds(transfer, "input")
    response = input_jacobian(system, transfer.start, holding_inputs(transfer)[0][0])
    through = lambda u: jnp.sum(
        jnp.where(response != 0, jnp.abs(response) * u[None], 0.0), axis=1
    )
    force = through((high - low) / 2)
    force_rate = through(bounds(transfer, "input_rate")[1])
    coasting = lambda v: inverse_dynamics(system, points[2], v, rest)
    drag = jnp.abs(coasting(travel) - coasting(-travel)) / 2
    per = lambda x: jnp.where(x > 0, 1 / x, 0.0)
    per_force, per_force_rate = per(force), per(force_rate)
    pushed = 2 * jnp.sqrt(jnp.abs(mass @ travel) * per_force) + drag * per_force
    # Coordinates with no input of their own are moved by the others' work.
    worked = 2 * jnp.sqrt(travel @ mass @ travel / (force @ length))
    distance = jnp.abs(travel)
    times = [
        pushed.max(),
        worked,
        jnp.max(distance / bounds(transfer, "velocity")[1]),
        jnp.max(2 * jnp.sqrt(distance / bounds(transfer, "acceleration")[1])),
        jnp.max(jnp.cbrt(32 * distance / bounds(transfer, "jerk")[1])),
        jnp.max(jnp.cbrt(32 * jnp.abs(mass @ travel) * per_force_rate)),
    ]
    return Scales(length, jnp.stack(times).max())


def _poles(transfer: Transfer) -> Array:
    ends = jnp.stack([transfer.start, transfer.target])
    return jax.vmap(lambda q: linearize(transfer.system, q).poles)(ends).ravel()


@quick_jit
def time_scales(transfer: Transfer) -> tuple[Scales, Array]:
    """The scales of the search, and the fastest rate of the system's own motion."""
    scales, rates = natural_scales(transfer), jnp.abs(_poles(transfer))
    fastest = rates.max()
    if transfer.num_inputs < transfer.num_coordinates:
        # However strong the inputs, they must wait for the free coordinates to swing.
        slowest = jnp.min(jnp.where(rates > 0.2 * fastest, rates, jnp.inf))
        scales = scales._replace(
            time=jnp.maximum(scales.time, jnp.minimum(2 / slowest, 10 * scales.time))
        )
    return scales, fastest


def start_patterns(count: int, coordinates: int) -> tuple[np.ndarray, np.ndarray]:
    """Each start's duration and its swings off the straight path, in natural units.

    Swings come in opposite pairs, since a local optimum is mostly a choice of side.
    """
    generator = np.random.default_rng(0)
    swings = np.zeros((count + 1, 3, coordinates))
    for pair, i in enumerate(range(2, count, 2)):
        if pair < min(coordinates, 2):
            swings[i, 0, pair] = 1.0
        else:
            swings[i] = generator.normal(size=(3, coordinates)) * [[0.7], [1.5], [0.7]]
        swings[i + 1] = -swings[i]
    stretch = np.exp(generator.uniform(np.log(1.2), np.log(10), count))
    stretch[:BATCH] = [1.3, 3.0, 1.6, 1.6, 1.6, 1.6, 2.2, 2.2][:count]
    return stretch, swings[:count]


def swung_position(transfer: Transfer, swings: Array, s: Array) -> Array:
    travel = transfer.target - transfer.start
    return transfer.start + travel * shapes.quintic(s) + bumps(swings, s)


def clear_of_singularities(transfer: Transfer, swings: Array) -> Array:
    """The swings, shrunk if they pass where some coordinate has almost no inertia."""

    def inertia(size: Array, s: Array) -> Array:
        q = swung_position(transfer, size * swings, s)
        return jnp.diag(mass_matrix(transfer.system, q, jnp.zeros_like(q)))

    sizes = jnp.array([1, 0.7, 0.5, 0.3, 0.1, 0])
    along = jax.vmap(inertia, (None, 0))
    least = jax.vmap(along, (0, None))(sizes, jnp.linspace(0, 1, 65)).min(axis=1)
    clear = jnp.all(least > 0.1 * least[-1:], axis=1)
    return swings * jnp.max(jnp.where(clear, sizes, 0.0))
