"""This module takes the step from held inputs on a mesh to their bang-bang arcs."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .transcription import Plan, Task, interval_of, regrid

# An input within this fraction of its range from a limit counts as on it.
ON_LIMIT = 2e-3
# More intervals than this off the limits, in a row, are a singular or riding arc.
_LONGEST_SWITCH = 3


def _between_limits(plan: Plan) -> Bool[Array, "stages inputs"]:
    return (plan.controls > ON_LIMIT) & (plan.controls < 1 - ON_LIMIT)


def _round_to_limits(plan: Plan) -> tuple[Array, Array, Array]:
    """Return each interval's first level, last level and switching time, keeping its mean."""
    between, high = _between_limits(plan), plan.controls > 0.5

    def advance(level: Array, interval: tuple) -> tuple:
        between, high = interval
        first = jnp.where(between, level, high)
        return first ^ between, first

    # A move that opens off the limits does so on its way to the first level it holds.
    lead = jnp.argmin(between, axis=0)
    opening = jnp.take_along_axis(high, lead[None], axis=0)[0] ^ (lead % 2 == 1)
    _, first = lax.scan(advance, opening, (between, high))
    fraction = jnp.where(first, plan.controls, 1 - plan.controls)
    switch = plan.times[:-1, None] + fraction * jnp.diff(plan.times)[:, None]
    return first, first ^ between, switch


def _crossings(task: Task, plan: Plan) -> Array:
    """Tell when each kink is crossed in each interval; the duration if it is not."""
    first, last = plan.at_both_ends(task, task.request.indicators)
    crosses = first * last < 0
    fraction = first / jnp.where(crosses, first - last, 1.0)
    times = plan.times[:-1, None] + fraction * jnp.diff(plan.times)[:, None]
    return jnp.where(crosses, times, plan.times[-1])


def bang_bang(task: Task, plan: Plan) -> tuple[Plan, Bool[Array, ""]]:
    """Return the plan with its inputs on their limits and nodes at their switches, if it fits."""
    stages, end = len(plan.controls), plan.times[-1]
    first, last, inner = _round_to_limits(plan)
    switches = jnp.concatenate(
        [
            jnp.where(first != last, inner, end).ravel(),
            jnp.where(first[1:] != last[:-1], plan.times[1:-1, None], end).ravel(),
            _crossings(task, plan).ravel(),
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
    old = interval_of(plan, middle)
    levels = jnp.where(middle[:, None] < inner[old], first[old], last[old])
    between = _between_limits(plan)
    runs = [
        between[i : stages - _LONGEST_SWITCH + i] for i in range(_LONGEST_SWITCH + 1)
    ]
    fits &= ~jnp.any(jnp.all(jnp.stack(runs), axis=0))
    return regrid(task, plan, times)._replace(
        controls=levels.astype(end.dtype), begins_arc=place == 0
    ), fits
