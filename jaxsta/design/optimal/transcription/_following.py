"""This module replays a prescribed motion: the forward dynamics, under the clipped inputs that the
inverse dynamics give.

An arm is unstable under gravity, so rounding alone would carry a long move off. The replay is
therefore put back on the motion whenever it has strayed by a thousandth of what is allowed, and
those errors are added up.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ....mechanics._equations import Phase
from ....mechanics._plant import State, plant_of, required_force
from ....protocols._base import saturate
from ....protocols._table import Spline
from ....simulation.integration import integrate
from ..._replay import BLOCK, Nodes, Table, Walk

# As fractions of the motion's range: each step's error, and the error that is taken back.
_ACCURACY, _STRAYED = 1e-11, 1e-9
# The error is looked at after so many radians of the fastest motion, but not too often in a row.
_RADIANS, _MOST_PIECES = 4.0, 64


def follow_block(
    table: Table,
    planned: Float[Array, "rows 2 coordinates"],
    walk: Walk,
    limits: tuple[Array, Array],
    rate: Array,
) -> tuple[Walk, Nodes]:
    """Replay a block of rows, whose inputs are accelerations. In place of a state, each node has
    the errors that were taken back in its row.
    """
    plant = plant_of(table.plant.system, unroll=False)

    def row(y: Phase, i: Array) -> tuple[Phase, Nodes]:
        times = lax.dynamic_slice_in_dim(table.times, i, 2)
        path = Spline(times, planned[i, :1], planned[i, 1:], table.inputs[i])
        length = times[1] - times[0]
        pieces = jnp.clip(jnp.ceil(rate * length / _RADIANS), 1, _MOST_PIECES)

        def piece(k: Array, carry: tuple[Phase, Phase]) -> tuple[Phase, Phase]:
            def field(s: Array, y: Phase) -> Phase:
                q, v, a = path.within(0, fraction := (k + s) / pieces)
                t = times[0] + fraction * length
                u = saturate(required_force(plant, t, State(q, v), a), *limits)
                felt = plant.rate(t, State(*y), u).acceleration
                return length / pieces * jnp.stack([y[1], felt])

            y = integrate(field, carry[0], _ACCURACY * walk.range)
            meant = jnp.stack(path.within(0, (k + 1) / pieces)[:2])
            error = jnp.abs(y - meant)
            is_kept = jnp.all(error < _STRAYED * walk.range) & (
                times[1] < table.times[-1]
            )
            return jnp.where(is_kept, y, meant), carry[1] + jnp.where(is_kept, 0, error)

        count = jnp.where(length > 0, pieces, 0).astype(int)
        y, errors = lax.fori_loop(0, count, piece, (y, jnp.zeros_like(y)))
        return y, Nodes(i, times[1], State(*errors))

    rows = jnp.arange(BLOCK, dtype=walk.row.dtype)
    y, nodes = lax.scan(row, jnp.stack(walk.y.phase), rows)
    return walk._replace(row=rows[-1] + 1, t=nodes.time[-1], y=State(*y)), nodes
