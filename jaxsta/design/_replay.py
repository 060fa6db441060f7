"""Check a design with a solver that had no part in making it."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..compiler._backend import Backend
from ..compiler._program import join, split
from ..mechanics._system import System
from ..protocols._table import Path
from ..simulation._solver import accelerate, adaptive_solve


def path_through(
    system: System,
    times: Float[Array, " nodes"],
    q: Float[Array, "nodes coordinates"],
    v: Float[Array, "nodes coordinates"],
    inputs: Float[Array, "intervals 2 inputs"],
    backend: Backend,
) -> Path:
    """The path through known states, given the input at both ends of each interval."""
    exact = backend.exact()
    rate = lambda *state: join(accelerate(*split((system, *state)), backend=exact))
    at_ends = (jnp.stack([x[:-1], x[1:]], axis=1) for x in (q, v))
    return Path(times, q, v, jax.vmap(jax.vmap(rate))(*at_ends, inputs))


def replay(
    system: System,
    start: Float[Array, " coordinates"],
    times: Float[Array, " nodes"],
    inputs: Float[Array, "intervals 2 inputs"],
    tolerance: Float[Array, ""],
    backend: Backend,
) -> Path:
    """Run from rest, adaptively, with inputs that are linear within each interval."""
    plant = split(system)

    def cross(y: tuple, interval: tuple) -> tuple:
        length, (first, last) = interval
        input_at = lambda s: split(first + s * (last - first))
        y = adaptive_solve(plant, y, length, input_at, tolerance, 1.0, backend)
        return y, join(y)

    rest = jnp.zeros_like(start)
    _, (q, v) = lax.scan(cross, split((start, rest)), (jnp.diff(times), inputs))
    q, v = jnp.concatenate([start[None], q]), jnp.concatenate([rest[None], v])
    return path_through(system, times, q, v, inputs, backend)
