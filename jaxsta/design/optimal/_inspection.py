"""Replay a plan independently: does it land, and keep to its limits between the nodes?"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...compiler._backend import Backend
from ...compiler._cache import compiled
from ...mechanics._plant import AbstractPlant, State
from ...mechanics._transfer import end_states
from ...protocols._shapes import derivatives
from ...protocols._table import Path, Spline
from .._replay import Nodes, Table, path_through
from ._refine import Refined
from .transcription import (
    Plan,
    Points,
    Task,
    clear_of_clipping,
    gauges,
    own_limit_count,
    values_of,
)

# The fraction of the motion's range by which a replay may miss, or of a limit's size overstep.
TOLERANCE = 1e-6
# A coordinate that hardly moves counts as having this fraction of its natural range.
_STILL = 1e-2
# A limit with no size of its own gets at least this fraction of the expected range.
_LEAST_RANGE = 0.05
# The ulps of a state that a replay may lose, for a short move far from the origin.
_ROUNDING = 1e3
# Room in the replay for each of the optimiser's steps, counted on no fewer intervals.
_NODES_IN_A_STEP, _FEWEST_STAGES = 6, 96
# Where each interval of the replay is checked, and Boole's rule on those points.
_POINTS = np.linspace(0, 1, 9)
_QUADRATURE = np.array([7, 32, 12, 32, 14, 32, 12, 32, 7]) / 180
# A limit this near, as a fraction of its size, binds.
_BINDS = 1e-4
# So does one whose multiplier is this many times its slack.
_ACTIVE = 100.0


class Inspection(NamedTuple):
    replay: Nodes
    miss: Float[Array, ""]
    lands: Bool[Array, ""]
    # The most that a limit is overstepped, and the same for each of the plan's intervals
    # in the optimiser's units.
    violation: Float[Array, ""]
    overstep: Float[Array, " stages"]
    binds: Bool[Array, ""]
    cost: Float[Array, ""]

    @property
    def passes(self) -> Bool[Array, ""]:
        return self.lands & (self.violation <= TOLERANCE) & jnp.isfinite(self.cost)


def _points(
    task: Task,
    table: Table,
    path: Path | Spline,
    backend: Backend,
    row: Array,
    i: Array,
) -> Points:
    def at(s: Array) -> tuple:
        t = path.times[i] + s * (path.times[i + 1] - path.times[i])
        u, rate = derivatives(lambda t: table.input(row, t, clipped=False), t, 1)
        q, v, a = path.within(i, s)
        return t, State(q, v), task.dynamics.control(lambda: a, lambda: u), rate

    found = jax.vmap(at)(jnp.asarray(_POINTS))
    applied = functools.partial(task.dynamics.input, task.plant(), backend)
    return Points.of(applied, *found)


def _peak(over: Float[Array, "intervals points limits"]) -> Float[Array, " intervals"]:
    """Return the highest that parabolas through each three points rise."""
    before, middle, after = over[:, :-2], over[:, 1:-1], over[:, 2:]
    slope, curvature = (after - before) / 2, 2 * middle - before - after
    inside = jnp.abs(slope) < curvature
    rise = jnp.where(inside, slope**2 / jnp.where(inside, 2 * curvature, 1.0), 0.0)
    return jnp.maximum((middle + rise).max(axis=(1, 2)), over.max(axis=(1, 2)))


def _limits(
    task: Task,
    plan: Plan,
    path: Path | Spline,
    rows: Array,
    at: Points,
    backend: Backend,
) -> tuple[Array, Array, Array]:
    """Return the `violation`, `overstep` and `binds` of an inspection."""
    used = jnp.diff(path.times) > 0
    # A move may begin or end on a limit without being held back by it.
    inner = (path.times[:-1] > plan.times[2]) & (path.times[1:] < plan.times[-3])
    worst, own, binds = jnp.zeros(()), jnp.zeros(len(rows)), jnp.array(False)
    expected = gauges(task, task.gauge._replace(magnitude=task.ranges))
    whole = clear_of_clipping(task, 2 * TOLERANCE * task.dynamics.clearance)
    for quantity, limits in gauges(task, whole).items():
        find = lambda at, x=quantity: values_of(task, task.plant(), x, at, backend)
        values = jax.vmap(find)(at)
        values = jnp.where(used[:, None, None], values, values[:1])
        usual = expected[quantity].magnitude
        span = jnp.maximum(jnp.ptp(values, axis=(0, 1)), _LEAST_RANGE * usual)

        def peak(span: Array, limits=limits, values=values) -> Array:
            sized = limits.sized(span).with_rounding(jnp.zeros(()))
            over = jax.vmap(jax.vmap(sized.excess))(values)
            return jnp.where(used, _peak(over.reshape(*over.shape[:2], -1)), -1.0)

        over = peak(span)
        counts = inner | (quantity not in ("position", "velocity", "path"))
        if quantity != "input":
            binds |= jnp.any((over > -_BINDS) & counts) | (over.max() > TOLERANCE / 10)
        worst, own = jnp.maximum(worst, over.max()), jnp.maximum(own, peak(usual))
    return worst, jnp.zeros(len(plan.controls)).at[rows].max(own), binds


def _is_constrained(task: Task, found: Refined) -> Bool[Array, ""]:
    """Tell whether a limit holds the optimiser back, which keeps a little clear of a corner."""
    if not task.quantities:
        return jnp.array(False)
    inner = slice(2, -2), slice(own_limit_count(task), None)
    return jnp.any(
        found.solution.multipliers[inner] > _ACTIVE * found.solution.slacks[inner]
    )


def _lands(
    final: Array, states: Array, least_range: Array
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """Return the miss of the `final` state, and whether it is small beside the motion's range."""
    miss = jnp.abs(states[-1] - final)
    size = jnp.maximum(jnp.ptp(states, axis=0), least_range)
    allowed = jnp.clip(TOLERANCE, TOLERANCE / 10 * size, TOLERANCE * size)
    rounding = _ROUNDING * jnp.finfo(miss.dtype).eps * jnp.abs(states).max(axis=0)
    return miss.max(), jnp.all(miss <= allowed + rounding)


def _is_insensitive(
    task: Task, table: Table, nodes: Nodes, unit: Array, backend: Backend
) -> Bool[Array, ""]:
    def states(plant: AbstractPlant, _: Array) -> Array:
        path = path_through(table._replace(plant=plant), nodes, backend)
        return jnp.stack([path.position, path.velocity], axis=1)

    slopes = task.with_derivatives(states, table.plant, jnp.zeros(task.motion_shape))[
        1:
    ]
    size = jnp.maximum(jnp.abs(slopes).max(axis=1), unit[None])
    return jnp.all(jnp.abs(slopes[:, -1]) <= TOLERANCE * size)


@compiled("substeps", small=True)
def inspect_plan(
    task: Task, found: Refined, *, substeps: int, backend: Backend
) -> Inspection:
    plan, exact, inputs = found.plan, backend.exact(), found.plan.inputs(task)
    table = Table.of(task.transfer, plan.times, inputs, plan.polynomial(task))
    least_range = _STILL * found.units.scales.state.reshape(2, -1)
    planned = jnp.maximum(jnp.ptp(task.motion(plan.states)[:, 0], axis=0), least_range)
    capacity = _NODES_IN_A_STEP * substeps * max(len(plan.controls), _FEWEST_STAGES)
    nodes = task.dynamics.replay(table, inputs, planned, capacity, backend)
    path = task.dynamics.path(table, inputs, nodes, backend)
    states = jnp.stack([path.position, path.velocity], axis=1)
    miss, lands = _lands(end_states(task.transfer)[1], states, least_range)
    if task.request.insensitive:
        lands &= _is_insensitive(task, table, nodes, least_range, backend)
    points = functools.partial(_points, task, table, path, backend)
    at = jax.vmap(points)(nodes.row, jnp.arange(len(nodes.row)))
    cost = plan.times[-1]
    if not task.only_time:
        rates = (
            jax.vmap(jax.vmap(task.request.running_cost))(*at.y.phase, at.u)
            @ _QUADRATURE
        )
        lengths = jnp.diff(path.times)
        cost = jnp.where(lengths > 0, rates, 0.0) @ lengths
    violation, overstep, binds = _limits(task, plan, path, nodes.row, at, exact)
    binds |= _is_constrained(task, found)
    return Inspection(nodes, miss, lands, violation, overstep, binds, cost)
