"""Held-input plans, and the step from one on a mesh to its bang-bang arcs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...mechanics._transfer import Transfer
from ...solvers._interior_point import Solution
from ._shooting import Shooting

# An input within this share of its range from a limit counts as on it.
ON_LIMIT = 2e-3
# More intervals than this off the limits, in a row, are a singular or riding arc.
_LONGEST_SWITCH = 3


class Plan(NamedTuple):
    """Held inputs, with the states and costates at their nodes, in physical units."""

    times: Float[Array, " stages+1"]
    # From 0 at an input's lower limit to 1 at its upper.
    shares: Float[Array, "stages inputs"]
    states: Float[Array, "stages+1 states"]
    # At the end of each interval.
    costates: Float[Array, "stages states"]
    begins_arc: Bool[Array, " stages"]

    @staticmethod
    def empty(transfer: Transfer, stages: int, batch: tuple[int, ...]) -> "Plan":
        inputs, states = transfer.num_inputs, 2 * transfer.num_coordinates
        shapes = (stages + 1,), (stages, inputs), (stages + 1, states), (stages, states)
        floats: list[Any] = [np.zeros(batch + shape) for shape in shapes]
        return Plan._make([*floats, np.zeros((*batch, stages), bool)])

    @staticmethod
    def from_rows(problem: Shooting, z: Array, y: Array) -> "Plan":
        _, lengths, q, v = jax.vmap(problem.physical)(z)
        target = problem.transfer.target
        last = jnp.concatenate([target, jnp.zeros_like(target)])
        unit = problem.scales.time / problem.stages / problem.scales.state
        return Plan(
            jnp.append(0.0, jnp.cumsum(lengths)),
            z[:, : problem.transfer.num_inputs],
            jnp.concatenate([jnp.concatenate([q, v], axis=1), last[None]]),
            y * unit[None],
            problem.layout.begins_arc,
        )

    @staticmethod
    def from_solution(problem: Shooting, solution: Solution) -> "Plan":
        return Plan.from_rows(problem, solution.z, solution.y)

    def rows(self, problem: Shooting) -> tuple[Array, Array]:
        """The problem's variables and multipliers."""
        step = problem.scales.time / problem.stages
        states = jax.vmap(problem.scaled)(*jnp.split(self.states[:-1], 2, axis=1))
        z = jnp.column_stack(
            [self.shares, jnp.diff(self.times) / step, states.at[0].set(0.0)]
        )
        return z, self.costates * (problem.scales.state / step)[None]


def _interpolate(t: Array, times: Array, rows: Array) -> Array:
    i = jnp.clip(
        jnp.searchsorted(times, t, method="compare_all") - 1, 0, len(times) - 2
    )
    gap = times[i + 1] - times[i]
    share = jnp.where(gap > 0, (t - times[i]) / gap, 0.0)
    return rows[i] + share[:, None] * (rows[i + 1] - rows[i])


def _interval_of(plan: Plan, t: Array) -> Array:
    return jnp.clip(
        jnp.searchsorted(plan.times, t, method="compare_all") - 1,
        0,
        len(plan.shares) - 1,
    )


def regrid(plan: Plan, times: Array) -> Plan:
    """The plan on other nodes, as one arc."""
    return Plan(
        times,
        plan.shares[_interval_of(plan, (times[1:] + times[:-1]) / 2)],
        _interpolate(times, plan.times, plan.states),
        _interpolate(times[1:], plan.times[1:], plan.costates),
        jnp.arange(len(times) - 1) == 0,
    )


def _between_limits(plan: Plan) -> Bool[Array, "stages inputs"]:
    return (plan.shares > ON_LIMIT) & (plan.shares < 1 - ON_LIMIT)


def _round_to_limits(plan: Plan) -> tuple[Array, Array, Array]:
    """Each interval's first level, last level and switching time, keeping its mean."""
    between, high = _between_limits(plan), plan.shares > 0.5

    def advance(level: Array, interval: tuple) -> tuple:
        between, high = interval
        first = jnp.where(between, level, high)
        return first ^ between, first

    # A move that opens off the limits does so on its way to the first level it holds.
    lead = jnp.argmin(between, axis=0)
    opening = jnp.take_along_axis(high, lead[None], axis=0)[0] ^ (lead % 2 == 1)
    _, first = lax.scan(advance, opening, (between, high))
    share = jnp.where(first, plan.shares, 1 - plan.shares)
    switch = plan.times[:-1, None] + share * jnp.diff(plan.times)[:, None]
    return first, first ^ between, switch


def bang_bang(plan: Plan) -> tuple[Plan, Bool[Array, ""]]:
    """The plan with its inputs on their limits and nodes at their switches, if it fits."""
    stages, end = len(plan.shares), plan.times[-1]
    first, last, inner = _round_to_limits(plan)
    switches = jnp.concatenate(
        [
            jnp.where(first != last, inner, end).ravel(),
            jnp.where(first[1:] != last[:-1], plan.times[1:-1, None], end).ravel(),
        ]
    )
    most = stages // 3
    fits = jnp.sum(switches < end) < most
    edges = jnp.append(0.0, jnp.sort(switches)[:most])
    # Arcs that have shrunk to nothing go.
    edges = jnp.sort(
        jnp.where(
            jnp.append(True, jnp.diff(edges) > 1e-6 * end) & (edges < end * (1 - 1e-6)),
            edges,
            end,
        )
    )
    lengths = jnp.diff(edges)

    # Every arc gets one interval, and the rest are shared out by length.
    arcs = jnp.cumsum(lengths > 0)
    ends = arcs + jnp.round((stages - arcs[-1]) * edges[1:] / end).astype(int)
    counts, stage = jnp.diff(ends, prepend=0), jnp.arange(stages)
    arc = jnp.searchsorted(ends, stage, side="right", method="compare_all")
    place = stage - (ends - counts)[arc]
    times = jnp.append(edges[arc] + lengths[arc] * place / counts[arc], end)

    middle = (edges[arc] + edges[arc + 1]) / 2
    old = _interval_of(plan, middle)
    levels = jnp.where(middle[:, None] < inner[old], first[old], last[old])
    between = _between_limits(plan)
    runs = [
        between[i : stages - _LONGEST_SWITCH + i] for i in range(_LONGEST_SWITCH + 1)
    ]
    fits &= ~jnp.any(jnp.all(jnp.stack(runs), axis=0))
    return regrid(plan, times)._replace(
        shares=levels.astype(end.dtype), begins_arc=place == 0
    ), fits
