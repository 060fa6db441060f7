"""Starts for a move of many swings, from Pontryagin's extremals.

A smooth first guess leads to an optimum with few switches. An extremal is a run whose
inputs follow its costates, so it switches as often as the dynamics ask. Many are run
from the start, and those that pass nearest to the target become starts.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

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
_RUNS, _STEPS = 512, 1024
# Each start arrives by its own share of the best duration so far.
_DEADLINES = np.geomspace(0.3, 0.98, BATCH)
# One that misses the target by more than this, in natural units, leads nowhere.
_TOO_FAR = 0.35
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


def _advance(
    task: Task, backend: Backend, step: Array, run: _Run
) -> tuple[_Run, Array]:
    """One step, with each input on the limit that makes the Hamiltonian least."""
    system, middle = task.plant(None), jnp.full(task.transfer.num_inputs, 0.5)
    push = lambda x: acceleration_of(system, backend, *run.y, task.input(x))
    share = 1.0 * (run.costate[1] @ jax.jacfwd(push)(middle) < 0)
    plant, held = split((system, task.input(share)))

    def cross(y: Array, length: Array) -> Array:
        end = fixed_step(plant, split((*y,)), length, lambda _: held, "rk4", backend)
        return jnp.stack(join(end))

    y = cross(run.y, step)
    # A costate goes forwards as a gradient goes through the step back.
    costate = jax.vjp(lambda y: cross(y, -step), y)[1](run.costate)[0]
    return _Run(y, costate), share


def _directions(states: int) -> np.ndarray:
    if states == 2:
        angles = 2 * np.pi * (np.arange(_RUNS) + 0.5) / _RUNS
        return np.column_stack([np.cos(angles), np.sin(angles)])
    return np.random.default_rng(0).normal(size=(_RUNS, states))


@compiled("coarse", favour="both")
def extremal_seeds(
    task: Task, duration: Array, *, coarse: int, backend: Backend
) -> tuple[Seeds, Array]:
    """The starts, and the most radians of its quickest swing that one of them spans."""
    (start, target), step = end_states(task.transfer), duration / _STEPS
    unit = task.scales.state.reshape(2, -1)

    def run(direction: Array) -> tuple[Array, Array]:
        def record(run: _Run, _: None) -> tuple[_Run, tuple]:
            following, share = _advance(task, backend, step, run)
            return following, (run.y, share)

        first = _Run(start, direction.reshape(2, -1) / unit)
        return lax.scan(record, first, length=_STEPS)[1]

    states, shares = jax.vmap(run, out_axes=1)(_directions(unit.size))
    # In one step a fast run can pass through the target's velocity, so that counts less.
    spread = jnp.maximum(
        unit[None, None], jnp.abs(jnp.diff(states, axis=0, prepend=states[:1])) * 8
    )
    miss = jnp.abs((states - target[None, None]) / spread).max(axis=(2, 3))
    miss = jnp.where(jnp.isnan(miss), jnp.inf, miss)
    nearest, which, number = miss.min(axis=1), miss.argmin(axis=1), jnp.arange(_STEPS)

    def seed(deadline: Array) -> tuple[Plan, Bool[Array, ""], Any]:
        allowed = (number > coarse) & (number <= deadline * _STEPS)
        last = jnp.where(allowed, nearest, jnp.inf).argmin()
        y, share = states[:, which[last]], shares[:, which[last]]
        y = jnp.where((number <= last)[:, None, None], y, y[last][None])
        fine = Plan.through(
            task, jnp.minimum(number, last) * step, y[:, 0], y[:, 1], share
        )
        plan = evenly(task, fine, coarse)
        if not task.form.ramps:  # Their means, which place each switch.
            totals = jax.vmap(jnp.interp, (None, None, 1), 1)(
                plan.times / step, 1.0 * number, jnp.cumsum(share, axis=0) - share
            )
            plan = plan._replace(shares=jnp.diff(totals, axis=0) * coarse / last)
        rates = jax.vmap(lambda y, x: _rate(task, backend, y, task.input(x)))(y, share)
        near = nearest[last] < _TOO_FAR
        radians = jnp.where(near, rates.max() * last * step, 0.0)
        return off_the_limits(task, plan, _INSIDE), near, radians

    plans, near, radians = jax.vmap(seed)(_DEADLINES)
    return Seeds(plans, near.any()), radians.max()
