"""Run a table of inputs adaptively, into a path that is accurate between its nodes too."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..compiler._backend import Backend
from ..compiler._scalars import join, split
from ..mechanics._system import System
from ..mechanics._transfer import Transfer, bounds, end_states
from ..protocols._base import saturate
from ..protocols._shapes import derivatives, hermite
from ..protocols._table import Path
from ..protocols._underactuated import PolynomialInput
from ..simulation._adaptive import adaptive_solve
from ..simulation._solver import accelerate, fixed_step

# An interval's quintic is tested at this share of it. At the middle, the velocity's error
# would vanish.
_TESTED_AT = 0.382
# No interval is longer than the move over this, so that none leaps a brief feature.
_FEWEST_INTERVALS = 64
# The last bits of a position that interpolating it costs; and of a time, in an interval.
_ROUNDING, _SHORTEST = 16, 16
# The usual control of step sizes: aim a little short, and change within these factors.
_SAFETY, _CHANGE = 0.8, (0.1, 4.0)
# RK4 steps in each interval for the derivatives, which makes them stable on stiff motion.
_SUBSTEPS = 16
# A replay stops after the block of this many intervals in which it ends.
_BLOCK = 32


def _accuracies(dtype: jnp.dtype) -> tuple[float, float]:
    """Of the interpolation and of each adaptive step, as shares of the motion's range."""
    return (1e-9, 1e-12) if dtype == jnp.float64 else (1e-5, 1e-6)


class Table(NamedTuple):
    """A run with inputs that are linear within each row, or else a `polynomial`."""

    system: System
    start: Float[Array, "2 coordinates"]
    times: Float[Array, " rows+1"]
    inputs: Float[Array, "rows 2 inputs"]
    # With the limits that clip it.
    polynomial: tuple[PolynomialInput, Array, Array] | None

    @staticmethod
    def of(
        transfer: Transfer,
        times: Array,
        inputs: Array,
        polynomial: PolynomialInput | None = None,
    ) -> "Table":
        """From inputs that are held or, given one for each time, joined by lines."""
        held = len(inputs) < len(times)
        ends = (inputs, inputs) if held else (inputs[:-1], inputs[1:])
        start = end_states(transfer)[0]
        clipped = (
            None if polynomial is None else (polynomial, *bounds(transfer, "input"))
        )
        return Table(transfer.system, start, times, jnp.stack(ends, axis=1), clipped)

    def input(self, row: Array, t: Array, clipped: bool = True) -> Array:
        if self.polynomial is not None:
            u = self.polynomial[0](t / self.times[-1])
            return saturate(u, *self.polynomial[1:]) if clipped else u
        length = self.times[row + 1] - self.times[row]
        share = (t - self.times[row]) / jnp.where(length > 0, length, 1.0)
        return self.inputs[row, 0] + share * (self.inputs[row, 1] - self.inputs[row, 0])

    def accelerations(
        self, row: Array, times: Array, states: Array, backend: Backend
    ) -> Array:
        """At both ends of an interval of a row."""
        rate = lambda t, y: join(
            accelerate(
                *split((self.system, *y, self.input(row, t))), backend=backend.exact()
            )
        )
        return jax.vmap(rate)(times, states)


class Nodes(NamedTuple):
    """Where each interval ends, and the row that it lies in. Spare ones pad the end."""

    row: Int[Array, " intervals"]
    time: Float[Array, " intervals"]
    state: Float[Array, "intervals 2 coordinates"]

    def reach(self, end: Array) -> Bool[Array, ""]:
        return self.time[-1] >= end * (1 - _SHORTEST * jnp.finfo(end.dtype).eps)


class _Walk(NamedTuple):
    row: Array
    t: Array
    y: Array
    length: Array
    # The largest distance from the start so far.
    range: Array
    accepted: Array


def _cross(table: Table, walk: _Walk, end: Array, backend: Backend) -> Array:
    """The states at the tested point of the next interval, and at its `end`."""
    floats, length = jnp.finfo(end.dtype), end - walk.t
    tolerance = _accuracies(end.dtype)[1] * walk.range
    tolerance += floats.eps * jnp.abs(walk.y) + floats.tiny

    def piece(y: Array, shares: Array) -> tuple:
        begin, part = walk.t + shares[0] * length, (shares[1] - shares[0]) * length
        input_at = lambda s: split(table.input(walk.row, begin + s * part))
        y = adaptive_solve(table.system, y, part, input_at, tolerance, backend)
        return y, y

    return lax.scan(piece, walk.y, jnp.array([[0, _TESTED_AT], [_TESTED_AT, 1]]))[1]


def _misfit(
    table: Table, walk: _Walk, moved: _Walk, inside: Array, backend: Backend
) -> Array:
    """The error of the quintic between two nodes, as a share of what is allowed."""
    floats, length = jnp.finfo(walk.t.dtype), moved.t - walk.t
    ends = jnp.stack([walk.y, moved.y])
    a = table.accelerations(walk.row, jnp.stack([walk.t, moved.t]), ends, backend)
    quintic = functools.partial(hermite, (*walk.y, a[0]), (*moved.y, a[1]), length)
    found = jnp.stack(derivatives(quintic, jnp.asarray(_TESTED_AT, length.dtype), 1))
    # Times its length, the velocity is a difference of positions, and as noisy as they are.
    as_positions = jnp.array([[1.0], [length]])
    noise = _ROUNDING * (floats.eps * jnp.abs(ends[:, :1]).max(axis=0) + floats.tiny)
    allowed = _accuracies(length.dtype)[0] * moved.range * as_positions + noise
    error = jnp.abs(found - inside * as_positions) / allowed
    return jnp.max(jnp.where(jnp.isnan(error), jnp.inf, error))


def _try_interval(table: Table, backend: Backend, walk: _Walk) -> _Walk:
    """Go on by about `walk.length` if a quintic fits that well, and choose the next length."""
    edge, duration = table.times[walk.row + 1], table.times[-1]
    pieces = jnp.ceil((edge - walk.t) / walk.length)
    end = jnp.where(pieces > 1, walk.t + (edge - walk.t) / pieces, edge)
    inside, y = _cross(table, walk, end, backend)
    reached = jnp.fmax(walk.range, jnp.abs(y - table.start))
    moved = walk._replace(t=end, y=y, range=reached)
    error = _misfit(table, walk, moved, inside, backend)

    length, eps = end - walk.t, jnp.finfo(end.dtype).eps
    shortest, diverged = (
        _SHORTEST * eps * (end + eps * duration),
        ~jnp.isfinite(walk.y).all(),
    )
    accepted = (error <= 1) | ~(length > shortest) | diverged
    # The velocity's error goes as the fifth power of the length.
    change = jnp.clip(_SAFETY * error**-0.2, *_CHANGE)
    # An interval that a row's end cut short says nothing against longer ones.
    planned = jnp.where(accepted, jnp.minimum(change, 1) * walk.length, 0)
    following = jnp.maximum(change * length, planned)
    following = jnp.clip(following, shortest / 2, duration / _FEWEST_INTERVALS)
    result = jax.tree.map(functools.partial(jnp.where, accepted), moved, walk)
    return result._replace(
        length=jnp.where(diverged, duration, following), accepted=accepted
    )


def replay(
    table: Table,
    least_range: Float[Array, "2 coordinates"],
    capacity: int,
    backend: Backend,
) -> Nodes:
    """At most `capacity` intervals. A component's range counts as at least `least_range`."""
    table, least_range = lax.stop_gradient((table, least_range))
    duration, last_row = table.times[-1], len(table.inputs) - 1

    def interval(walk: _Walk, _: None) -> tuple[_Walk, Nodes]:
        row = jnp.minimum(walk.row + (walk.t >= table.times[walk.row + 1]), last_row)
        walk = walk._replace(row=row, accepted=~(walk.t < duration))
        attempt = functools.partial(_try_interval, table, backend)
        walk = lax.while_loop(lambda x: ~x.accepted, attempt, walk)
        return walk, Nodes(walk.row, walk.t, walk.y)

    y = table.start
    length, no = duration / _FEWEST_INTERVALS, jnp.array(False)
    first = _Walk(jnp.int32(0), jnp.zeros_like(duration), y, length, least_range, no)
    blocks = -(-capacity // _BLOCK)

    def block(carry: tuple) -> tuple:
        walk, count, nodes = carry
        walk, new = lax.scan(interval, walk, length=_BLOCK)
        return (
            walk,
            count + 1,
            jax.tree.map(lambda x, y: x.at[count].set(y), nodes, new),
        )

    blank = Nodes(*(jnp.broadcast_to(x, (blocks, _BLOCK, *x.shape)) for x in first[:3]))
    going = lambda carry: (carry[0].t < duration) & (carry[1] < blocks)
    _, count, nodes = lax.while_loop(going, block, (first, 0, blank))
    filled = jnp.minimum(jnp.arange(capacity), jnp.maximum(count * _BLOCK - 1, 0))
    return jax.tree.map(lambda x: x[jnp.divmod(filled, _BLOCK)], nodes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(2,))
def _ends(table: Table, nodes: Nodes, backend: Backend) -> tuple[Array, Array]:
    """The nodes' times and states, as functions of the table."""
    return nodes.time, nodes.state


def _retraced(table: Table, nodes: Nodes, backend: Backend) -> tuple[Array, Array]:
    """The same values, with the derivatives of fixed steps, which also work in reverse."""
    mend = lambda x, value: value + (x - lax.stop_gradient(x))
    first, length = table.times[nodes.row], jnp.diff(table.times)[nodes.row]
    share = lax.stop_gradient((nodes.time - first) / jnp.where(length > 0, length, 1.0))
    times, plant = mend(first + share * length, nodes.time), split(table.system)

    @jax.checkpoint
    def cross(carry: tuple, node: tuple) -> tuple:
        (t, y), (row, end, state) = carry, node
        step = (end - t) / _SUBSTEPS

        def advance(k: Array, y: tuple) -> tuple:
            input_at = lambda s: split(table.input(row, t + (k + s) * step))
            return fixed_step(plant, y, step, input_at, "rk4", backend.exact())

        y = mend(
            jnp.stack(join(lax.fori_loop(0, _SUBSTEPS, advance, split((*y,))))), state
        )
        return (end, y), y

    first = table.times[0], table.start
    return times, lax.scan(cross, first, (nodes.row, times, nodes.state))[1]


@_ends.defjvp
def _ends_jvp(backend: Backend, primals: tuple, tangents: tuple) -> tuple:
    return jax.jvp(
        lambda x: _retraced(x, primals[1], backend), primals[:1], tangents[:1]
    )


def path_through(table: Table, nodes: Nodes, backend: Backend) -> Path:
    """The replayed path. Any part of the move that the nodes do not reach is NaN."""
    times, states = _ends(table, nodes, backend)
    complete = nodes.reach(table.times[-1])
    times = jnp.append(
        table.times[0],
        times.at[-1].set(jnp.where(complete, times[-1], table.times[-1])),
    )
    states = jnp.concatenate(
        [table.start[None], states.at[-1].multiply(jnp.where(complete, 1, jnp.nan))]
    )
    both = lambda x: jnp.stack([x[:-1], x[1:]], axis=1)
    rates = jax.vmap(functools.partial(table.accelerations, backend=backend))
    return Path(
        times, states[:, 0], states[:, 1], rates(nodes.row, both(times), both(states))
    )
