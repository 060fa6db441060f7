"""Starts for a move of many swings, from Pontryagin's extremals.

A smooth first guess leads to an optimum with few switches. An extremal is a run whose
inputs follow its costates, so it switches as often as the dynamics ask. Many are run
from the start, and those that pass nearest to the target become starts.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ...compiler._backend import Backend
from ...compiler._cache import compiled
from ...compiler._scalars import join, split
from ...mechanics._transfer import end_states
from ...simulation._solver import fixed_step
from .._starts import BATCH
from ._first_guess import off_the_limits
from ._plan import Plan, evenly
from ._search import Seeds
from ._task import Task, acceleration_of

# Beyond this many coordinates, a sample of costates covers too little.
_MOST_COORDINATES = 2
# A move that spans less of its quickest swing has no room for another.
_FEWEST_RADIANS = 5.0
# Runs, their steps, and the share of those that they need if none is cut short.
_RUNS, _STEPS, _PLAIN = 512, 1024, 0.7
# A step spans no more of the quickest swing.
_RADIANS_IN_A_STEP = 0.15
# A run that misses the target by more than this, in natural units, leads nowhere. Else it
# is ranked as if it took longer, by its miss times this share of the duration.
_TOO_FAR, _DETOUR = 0.35, 0.5
# The target's velocity counts as met by a run that would pass it within this many steps.
_PASSING = 8
# A start this many times as slow as the best is not worth its steps.
_BEHIND = 1.25
# How far the starts keep from the inputs' limits.
_INSIDE = 0.03


def _rate(task: Task, backend: Backend, y: Array, u: Array) -> Float[Array, ""]:
    """Roughly, of the quickest swing about a state."""
    accelerate = lambda q: acceleration_of(task.plant(None), backend, q, y[1], u)
    return jnp.sqrt(jnp.abs(jnp.diag(jax.jacfwd(accelerate)(y[0]))).max())


@compiled(favour="compile")
def _radians(task: Task, duration: Array, *, backend: Backend) -> Float[Array, ""]:
    rates = jax.vmap(jax.vmap(_rate, (None, None, 0, None)), (None, None, None, 0))
    return duration * rates(task, backend, end_states(task.transfer), task.span).max()


def swings_often(task: Task, duration: Array) -> bool:
    """Whether a faster move with more switches may hide from the usual starts."""
    few = task.transfer.num_coordinates <= _MOST_COORDINATES
    suits = few and task.only_time and not task.form.insensitive
    return suits and bool(_radians(task, duration) > _FEWEST_RADIANS)


class _Run(NamedTuple):
    y: Float[Array, "2 coordinates"]
    costate: Float[Array, "2 coordinates"]


def _best_share(task: Task, backend: Backend, run: _Run) -> Float[Array, " inputs"]:
    """Each input on the limit that makes the Hamiltonian least."""
    push = lambda x: acceleration_of(task.plant(None), backend, *run.y, task.input(x))
    middle = jnp.full(task.transfer.num_inputs, 0.5)
    return 1.0 * (run.costate[1] @ jax.jacfwd(push)(middle) < 0)


def _advance(task: Task, backend: Backend, step: Array, u: Array, run: _Run) -> _Run:
    plant, held = split((task.plant(None), u))

    def cross(y: Array, length: Array) -> Array:
        end = fixed_step(plant, split((*y,)), length, lambda _: held, "rk4", backend)
        return jnp.stack(join(end))

    y = cross(run.y, step)
    # A costate goes forwards as a gradient goes through the step back.
    costate = jax.vjp(lambda y: cross(y, -step), y)[1](run.costate)[0]
    return _Run(y, costate)


def _directions(states: int) -> np.ndarray:
    if states == 2:
        angles = 2 * np.pi * (np.arange(_RUNS) + 0.5) / _RUNS
        return np.column_stack([np.cos(angles), np.sin(angles)])
    return np.random.default_rng(0).normal(size=(_RUNS, states))


class _Record(NamedTuple):
    t: Float[Array, "*steps"]
    y: Float[Array, "*steps 2 coordinates"]
    share: Float[Array, "*steps inputs"]
    rate: Float[Array, "*steps"]


def _follow(task: Task, backend: Backend, duration: Array, direction: Array) -> _Record:
    def record(carry: tuple[Array, _Run], _: None) -> tuple[tuple, _Record]:
        (t, run), share = carry, _best_share(task, backend, carry[1])
        u = task.input(share)
        rate = _rate(task, backend, run.y, u)
        step = jnp.minimum(duration / _STEPS / _PLAIN, _RADIANS_IN_A_STEP / rate)
        following = t + step, _advance(task, backend, step, u, run)
        return following, _Record(t, run.y, share, rate)

    costate = (direction / task.scales.state).reshape(2, -1)
    first = jnp.zeros(()), _Run(end_states(task.transfer)[0], costate)
    return lax.scan(record, first, length=_STEPS)[1]


def _best_arrival(
    task: Task, duration: Array, run: _Record
) -> tuple[Array, Array, Array]:
    """The step at which a run best ends, its rank there, and its switches until then."""
    change = jnp.abs(jnp.diff(run.y, axis=0, prepend=run.y[:1]))
    unit = jnp.maximum(task.scales.state.reshape(1, 2, -1), _PASSING * change)
    miss = jnp.abs((run.y - end_states(task.transfer)[1:]) / unit).max(axis=(1, 2))
    number = jnp.arange(_STEPS)
    usable = (miss < _TOO_FAR) & (number > 0)
    rank = jnp.where(usable, run.t / duration + _DETOUR * miss, jnp.inf)
    last = rank.argmin()
    switches = jnp.abs(jnp.diff(run.share, axis=0)).sum(axis=1) @ (number[1:] < last)
    return last, rank[last], switches


def _as_plan(task: Task, run: _Record, last: Array, coarse: int) -> Plan:
    y = jnp.where((jnp.arange(_STEPS) <= last)[:, None, None], run.y, run.y[last][None])
    times = jnp.fmin(run.t, run.t[last])
    plan = evenly(task, Plan.through(task, times, y[:, 0], y[:, 1], run.share), coarse)
    if not task.form.ramps:  # Their means, which place each switch.
        pulses = run.share * jnp.diff(times, append=times[-1:])[:, None]
        at_nodes = lambda x: jnp.interp(plan.times, times, jnp.cumsum(x) - x)
        totals = jax.vmap(at_nodes, 1, 1)(pulses)
        plan = plan._replace(shares=jnp.diff(totals, axis=0) * coarse / times[-1])
    return off_the_limits(task, plan, _INSIDE)


@compiled("coarse", favour="both")
def extremal_seeds(
    task: Task, duration: Array, *, coarse: int, backend: Backend
) -> tuple[Seeds, Array]:
    """A start for each number of switches, and the most radians that one of them spans."""
    directions = _directions(len(task.scales.state))
    runs = jax.vmap(lambda x: _follow(task, backend, duration, x), out_axes=1)(
        directions
    )
    last, rank, switches = jax.vmap(_best_arrival, (None, None, 1))(
        task, duration, runs
    )
    beaten = (switches[None] == switches[:, None]) & (rank[None] < rank[:, None])
    rank = jnp.where(beaten.any(axis=1), jnp.inf, rank)
    chosen = jnp.argsort(rank)[:BATCH]
    worthwhile = rank[chosen] < jnp.minimum(1, _BEHIND * rank.min())
    chosen = jnp.where(worthwhile, chosen, chosen[0])

    def seed(i: Array) -> tuple[Plan, Array]:
        run = jax.tree.map(lambda x: x[:, i], runs)
        rate = jnp.where(jnp.arange(_STEPS) <= last[i], run.rate, 0.0).max()
        return _as_plan(task, run, last[i], coarse), rate * run.t[last[i]]

    plans, radians = jax.vmap(seed)(chosen)
    return Seeds(plans, rank.min() < 1), radians.max()
