"""This module runs a plan's table independently of the solver, and samples that run.

Both take the table a few rows at a time, so that their code serves every mesh.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...._arrays import on_host, xp
from ...._numerics import straight_through
from ....compiler._backend import Backend
from ....mechanics._equations import Phase
from ....mechanics._plant import AbstractPlant, State
from ....protocols._shapes import derivatives
from ....protocols._table import Path, Spline
from ..._replay import BLOCK, Nodes, Table, Walk, in_blocks, in_fixed_steps
from ..transcription import Plan, Points, Task, TaskCode, values_of
from ._obstacles import Summit, has_fixed_obstacles, summit

# Room in the replay for each of the optimiser's steps, counted on no fewer intervals. The host
# can afford to give a hard case this many times more.
_NODES_IN_A_STEP, _FEWEST_STAGES, _SPARE = 6, 96, 8
# Where each interval of the replay is checked, and Boole's rule on those points.
_POINTS = np.linspace(0, 1, 9)
_QUADRATURE = np.array([7, 32, 12, 32, 14, 32, 12, 32, 7]) / 180


class _Rows(NamedTuple):
    """These are consecutive rows of a plan's table. The last of the `times` is the duration."""

    times: Float[Array, " rows+1"]
    inputs: Float[Array, "rows 2 inputs"]
    # Where the motion is prescribed, its states at the rows' starts.
    planned: Float[Array, "rows 2 coordinates"]
    carried: Float[Array, " carried"]

    @staticmethod
    def of(task: Task, plan: Plan) -> "_Rows":
        inputs, motion = plan.inputs(task), task.motion(plan.states)[:, 0]
        planned = task.dynamics.planned(motion, plan.times, inputs)
        is_held = len(inputs) < len(plan.times)
        ends = (inputs, inputs) if is_held else (inputs[:-1], inputs[1:])
        carried = task.carried(plan.states[0])
        return _Rows(plan.times, xp.stack(ends, axis=1), planned[:-1], carried)

    def window(self, first: Array, count: int) -> "_Rows":
        """Take so many rows after each of `first`, and one more that lasts to the end."""
        rows, last = first[..., None] + np.arange(count + 2), len(self.inputs)
        times = self.times[
            xp.minimum(rows + last * (np.arange(count + 2) > count), last)
        ]
        rows = xp.minimum(rows[..., :-1], last - 1)
        return _Rows(times, self.inputs[rows], self.planned[rows], self.carried)

    def table(self, task: Task) -> Table:
        polynomial = task.controls.polynomial(task, self.carried)
        table = Table.of(task.transfer, self.times, self.inputs[:, 0], polynomial)
        return table._replace(inputs=self.inputs)


def _slopes(
    task: Task, table: Table, walk: Walk, nodes: Nodes, backend: Backend
) -> Array:
    """Carry the derivatives in the insensitive parameters along a block of nodes."""

    def interval(carry: tuple, node: Nodes) -> tuple:
        def cross(plant: AbstractPlant, y: Phase) -> Phase:
            own, end = table._replace(plant=plant), jnp.stack(node.state.phase)
            moved = in_fixed_steps(
                own, node.row, carry[0], node.time, State(y[0], y[1], carry[2]), backend
            )
            return straight_through(jnp.stack(moved.phase), end)

        motion = task.with_derivatives(cross, table.plant, carry[1])
        return (node.time, motion, node.state.auxiliary), motion[1:]

    first = jnp.concatenate([jnp.stack(walk.y.phase)[None], walk.extra])
    return lax.scan(interval, (walk.t, first, walk.y.auxiliary), nodes)[1]


def _advance(task: Task, common: tuple, _: tuple, *, backend: Backend) -> tuple:
    rows, walk = common
    table, own = rows.table(task), walk._replace(row=jnp.int32(0), extra=None)
    system = task.input_bounds, task.rate
    moved, nodes = task.dynamics.replay(table, rows.planned, own, backend, *system)
    slopes = jnp.broadcast_to(walk.extra, (BLOCK, *walk.extra.shape))
    if task.request.insensitive:
        slopes = _slopes(task, table, walk, nodes, backend)
    moved = moved._replace(row=walk.row + moved.row, extra=slopes[-1])
    return moved, nodes._replace(row=walk.row + nodes.row, extra=slopes)


class RunSamples(NamedTuple):
    """This is what happens within each interval of a run."""

    acceleration: Float[Array, "intervals 2 coordinates"]
    input: Float[Array, "intervals points inputs"]
    # Of the task's limited quantities.
    values: Float[Array, "intervals points channels"]
    # The mean of the running cost.
    cost: Float[Array, " intervals"]
    summit: Summit | None


def _cubic(s: Array, ends: Array, rises: Array) -> Array:
    """Interpolate between two values, which have these slopes in the fraction `s`."""
    change = ends[1] - ends[0]
    return (
        ends[0]
        + s * change
        + s * (1 - s) * ((rises[0] - change) * (1 - s) - (rises[1] - change) * s)
    )


def _sample(task: Task, carried: Array, rows: tuple, *, backend: Backend) -> RunSamples:
    plant, dynamics = task.plant(), task.dynamics.for_few_points()

    def interval(own: _Rows, times: Array, ends: State) -> RunSamples:
        table = own._replace(carried=carried).table(task)
        path = dynamics.piece(table, times, ends, backend)
        rises = {}
        if ends.auxiliary:
            rates = jax.vmap(lambda t, y: plant.rate(t, y, table.input(0, t)).auxiliary)
            rises = jax.tree.map(
                lambda x: x * (times[1] - times[0]), rates(times, ends)
            )

        def at(s: Array) -> tuple:
            t = times[0] + s * (times[1] - times[0])
            u, rate = derivatives(lambda t: table.input(0, t, clipped=False), t, 1)
            q, v, a = path.within(0, s)
            further = jax.tree.map(functools.partial(_cubic, s), ends.auxiliary, rises)
            return t, State(q, v, further), dynamics.control(lambda: a, lambda: u), rate

        applied = functools.partial(dynamics.input, plant, backend)
        points = Points.of(applied, *jax.vmap(at)(jnp.asarray(_POINTS)))
        values = [
            values_of(task, dynamics, plant, x, points, backend)
            for x in task.quantities
        ]
        rates = jax.vmap(task.request.running_cost)(*points.y.phase, points.u, points.t)
        return RunSamples(
            path.acceleration.reshape(2, -1),
            points.u,
            jnp.concatenate([points.u[:, :0], *values], axis=1),
            jnp.sum(rates * _QUADRATURE),
            summit(task, path, own.times[-1]) if has_fixed_obstacles(task) else None,
        )

    return jax.vmap(interval)(*rows)


class Rerun(NamedTuple):
    # Their `extra` is the derivatives in the insensitive parameters.
    nodes: Nodes
    path: Path | Spline
    # The row of the plan in which each interval of the path lies.
    rows: Array
    sampled: RunSamples


def path_capacity(code: TaskCode, stages: int) -> int:
    return _NODES_IN_A_STEP * code.substeps * max(stages, _FEWEST_STAGES)


def _first_walk(task: Task, duration: Array, least_range: Phase) -> Walk:
    slopes = xp.zeros(task.motion_shape)[1:]
    return Walk.first(
        task.plant_state(task.end_state(0)), duration, least_range, slopes
    )


def _intervals(rows: _Rows, numbers: Array, times: Array, states: State) -> tuple:
    pairs = lambda x: xp.stack([x[:-1], x[1:]], axis=1)
    own = rows.window(numbers, 1)._replace(carried=None)  # pyright: ignore[reportArgumentType]
    return own, pairs(times), jax.tree.map(pairs, states)


def _programs(code: TaskCode) -> tuple[Any, Any]:
    tile = 3 * code.task.dynamics.tile
    return code.tiled(_advance, None), code.tiled(_sample, tile, seldom=True)


def prepare_rerun(code: TaskCode, plan: Plan) -> None:
    task, (advance, sample) = code.task, _programs(code)
    rows, y = _Rows.of(task, plan), task.motion(plan.states)[:, 0]
    walk = _first_walk(task, plan.times[-1], y[0])
    advance.prepare((rows.window(walk.row, BLOCK + 1), walk), ())
    numbers, states = np.arange(len(rows.inputs)), task.plant_state(plan.states)
    sample.prepare(rows.carried, _intervals(rows, numbers, plan.times, states))  # pyright: ignore[reportArgumentType]


def rerun(code: TaskCode, plan: Plan, least_range: Phase) -> Rerun:
    """Replay a plan. A component's range counts as at least `least_range`."""
    task, (advance, sample) = code.task, _programs(code)
    rows, duration = _Rows.of(task, plan), plan.times[-1]
    walk, stages = _first_walk(task, duration, least_range), len(plan.controls)
    capacity = task.dynamics.replay_nodes(path_capacity(code, stages), stages)
    step = lambda walk: advance((rows.window(walk.row, BLOCK + 1), walk), ())
    nodes = in_blocks(step, walk, duration, capacity * (_SPARE if on_host() else 1))
    numbers, times, states = task.dynamics.course(
        walk.y, plan.times, plan.inputs(task), nodes
    )
    numbers = xp.minimum(numbers, stages - 1)
    sampled = sample(rows.carried, _intervals(rows, numbers, times, states))
    path = task.dynamics.joined(times, states, sampled.acceleration)
    return Rerun(nodes, path, numbers, sampled)
