"""This module provides starts for a move of many swings, from Pontryagin's extremals.

A smooth first guess leads to an optimum with few switches. An extremal is a run whose
inputs follow its costates, so it switches as often as the dynamics ask. Many are run
from the start, and those that pass nearest to the target become starts.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ...._arrays import choose, using
from ...._numerics import steps_for
from ....compiler._backend import Backend
from ....compiler._cache import compiled
from ....compiler._scalars import join, split
from ....mechanics._equations import Input, Phase, Time, Vector
from ....mechanics._plant import State, plant_of
from ....mechanics._transfer import bounds
from ....simulation.integration import fixed_step
from ....solvers._driver import as_numpy, driven
from ..._starts import BATCH
from ..transcription import Plan, Task, evenly
from ._first_guess import off_the_limits

# Beyond this many coordinates, a sample of costates covers too little.
_MOST_COORDINATES = 2
# A move that spans less of its quickest swing has no room for another.
_FEWEST_RADIANS = 5.0
# Runs, their steps, and the fraction of those that they need if none is cut short.
_RUNS, _STEPS, _PLAIN = 512, 1024, 0.7
# A step spans no more of the quickest swing.
_RADIANS_IN_A_STEP = 0.15
# A longer move gets more steps, for this much of the swing at its ends in each.
_PER_STEP, _MOST_STEPS = 0.2, 16 * _STEPS
# The search's intervals, on average.
_IN_AN_ARC = 6
# It is tried again, shorter, if the step back is this far off, in natural units.
_ROUND_TRIP = 1e-4
# The least and the most of the velocities' costates, over the positions'.
_VELOCITY_PARTS = 1e-3, 30.0
# A run is ranked as if it took longer, by its miss in natural units times a fraction of the
# duration, and by far more where that miss is too large to lead anywhere.
_DETOUR, _TOO_FAR, _LOST = 0.5, 0.3, 8.0
# A swing about the target is measured in this fraction of the move's length.
_IN_A_WELL = 0.2
# A second pass scatters about the best costates, by this fraction of each entry.
_SPREAD = 0.12
# A start this many times as slow as the best is not worth its steps.
_BEHIND = 1.12
# How far the starts keep from the inputs' limits.
_INSIDE = 0.03


def _acceleration(task: Task, backend: Backend, t: Time, y: Any, u: Input) -> Vector:
    return task.dynamics.rate(task.plant(), backend, t, State(*y), u).acceleration


def _rate(
    task: Task, backend: Backend, t: Time, y: Phase, u: Input
) -> Float[Array, ""]:
    """Estimate the rate of the quickest swing about a state."""
    accelerate = lambda q: _acceleration(task, backend, t, (q, y[1]), u)
    return jnp.sqrt(jnp.abs(jnp.diag(jax.jacfwd(accelerate)(y[0]))).max())


@compiled(favour="compile")
def _radians(task: Task, duration: Array, *, backend: Backend) -> Float[Array, ""]:
    at = jax.vmap(functools.partial(_rate, task, backend), (0, 0, None))
    ends = jnp.array([0, duration]), task.ends
    return duration * jax.vmap(lambda u: at(*ends, u))(task.span).max()


class _Extremal(NamedTuple):
    y: Phase
    costate: Phase


def _best_control(
    task: Task, backend: Backend, t: Time, run: _Extremal
) -> Float[Array, " inputs"]:
    """Put each input on the limit that makes the Hamiltonian least."""
    accelerate = lambda x: _acceleration(task, backend, t, run.y, task.input(x))
    middle = jnp.full(task.num_inputs, 0.5)
    return 1.0 * (run.costate[1] @ jax.jacfwd(accelerate)(middle) < 0)


def _advance(
    task: Task, backend: Backend, t: Time, step: Array, u: Array, run: _Extremal
) -> tuple[_Extremal, Bool[Array, ""]]:
    """Return the run a step later, and whether the step back returns to where it was."""
    plant, held = split((plant_of(task.transfer.system._without("lag")), u))

    def cross(t: Time, y: Phase, length: Time) -> Phase:
        end = fixed_step(
            plant, t, split(State(*y)), length, lambda _: held, "rk4", backend
        )
        return jnp.stack(join(end.phase))

    y = cross(t, run.y, step)
    # A costate goes forwards as a gradient goes through the step back.
    back, pull = jax.vjp(lambda y: cross(t + step, y, -step), y)
    error = jnp.abs(back - run.y).ravel() / task.scales.state
    return _Extremal(y, pull(run.costate)[0]), jnp.all(error < _ROUND_TRIP)


def _directions(coordinates: int) -> np.ndarray:
    """Draw the first costates. The longer a move, the less of them lies with the velocities."""
    ratios = np.geomspace(*_VELOCITY_PARTS, _RUNS // 4).repeat(4)[:, None]
    if coordinates == 1:
        rows = np.resize([[1, 1], [1, -1], [-1, 1], [-1, -1]], (_RUNS, 2))
    else:
        rows = np.random.default_rng(0).normal(size=(_RUNS, 2 * coordinates))
    return np.hstack([rows[:, :coordinates], ratios * rows[:, coordinates:]])


class _History(NamedTuple):
    t: Float[Array, "*steps"]
    y: Float[Array, "*steps 2 coordinates"]
    control: Float[Array, "*steps inputs"]
    rate: Float[Array, "*steps"]


def _extremal(
    task: Task, backend: Backend, duration: Array, direction: Array, steps: int
) -> _History:
    def record(
        carry: tuple[Array, Array, _Extremal], _: None
    ) -> tuple[tuple, _History]:
        t, most, run = carry
        control = _best_control(task, backend, t, run)
        u = task.input(control)
        rate = _rate(task, backend, t, run.y, u)
        step = jnp.minimum(duration / steps / _PLAIN, _RADIANS_IN_A_STEP / rate)
        step = jnp.minimum(step, most)
        moved, sound = _advance(task, backend, t, step, u, run)
        following = choose(sound, (t + step, 2 * step, moved), (t, step / 3, run))
        return following, _History(t, run.y, control, rate)

    costate = (direction / task.scales.state).reshape(2, -1)
    first = jnp.zeros(()), duration, _Extremal(task.ends[0], costate)
    return lax.scan(record, first, length=steps)[1]


def _units_of_a_miss(task: Task, backend: Backend, duration: Array) -> Array:
    """Give the units of a miss. A wrong speed at the target costs only the time that it takes to
    brake.
    """
    target = task.ends[1]
    (length, speed) = task.scales.state.reshape(2, -1)
    accelerate = jax.vmap(lambda u: _acceleration(task, backend, duration, target, u))
    braking = jnp.ptp(accelerate(task.span), axis=0)
    unit = jnp.stack([length, jnp.maximum(speed, _DETOUR * duration * braking)])
    # In a well, it must swing until it has lost that speed.
    at_rest = lambda q: _acceleration(
        task, backend, duration, (q, target[1]), task.holding[1]
    )
    rate = jnp.sqrt(jnp.maximum(-jnp.diag(jax.jacfwd(at_rest)(target[0])), 0))
    in_a_well = _IN_A_WELL * jnp.stack([length, length * rate])
    return jnp.where((rate * duration > 2 * _FEWEST_RADIANS)[None], in_a_well, unit)


def _best_arrival(
    unit: Phase, task: Task, duration: Array, run: _History
) -> tuple[Array, Array, Array]:
    """Return the step at which a run best ends, its rank there, and its switches until then."""
    miss = jnp.abs((run.y - task.ends[1:]) / unit[None]).max(axis=(1, 2))
    number = jnp.arange(len(miss))
    rank = run.t / duration + _DETOUR * miss + _LOST * jnp.maximum(miss - _TOO_FAR, 0)
    rank = jnp.where((number > 0) & ~jnp.isnan(rank), rank, jnp.inf)
    last = rank.argmin()
    switches = jnp.abs(jnp.diff(run.control, axis=0)).sum(axis=1) @ (number[1:] < last)
    return last, rank[last], switches


@compiled("steps", favour="both")
def _best_extremals(
    task: Task, duration: Array, *, steps: int, backend: Backend
) -> tuple[_History, Array, Array]:
    """Return the best run for each number of switches, the step at which it ends, and its rank."""
    size = 2 * task.num_coordinates
    scatter = np.random.default_rng(1).uniform(-1, 1, (1, _RUNS // BATCH, size))
    scatter[:, 0] = 0

    unit = _units_of_a_miss(task, backend, duration)

    def sample(directions: Array, _: None) -> tuple:
        one = lambda x: _extremal(task, backend, duration, x, steps)
        runs = jax.vmap(one, out_axes=1)(directions)
        arrivals = jax.vmap(_best_arrival, (None, None, None, 1))
        last, rank, switches = arrivals(unit, task, duration, runs)
        beaten = (switches[None] == switches[:, None]) & (rank[None] < rank[:, None])
        rank = jnp.where(beaten.any(axis=1), jnp.inf, rank)
        chosen = jnp.argsort(rank)[:BATCH]
        nearby = directions[chosen, None] * np.exp(_SPREAD * scatter)
        best = jax.tree.map(lambda x: x[:, chosen], runs), last[chosen], rank[chosen]
        return nearby.reshape(_RUNS, size), best

    first = jnp.asarray(_directions(task.num_coordinates))
    return jax.tree.map(lambda x: x[-1], lax.scan(sample, first, length=2)[1])


@driven("coarse")
def _as_plan(task: Task, run: _History, *, coarse: int) -> Plan:
    t, control = np.asarray(run.t), np.asarray(run.control)
    plan = Plan.through(
        task, run.t, run.y[:, 0], run.y[:, 1], run.control, lambda: control[:-1]
    )
    plan = evenly(task, plan, coarse)
    # Held inputs take their means, which place each switch.
    pulses = control * np.diff(t, append=t[-1:])[:, None]
    totals = [np.interp(plan.times, t, np.cumsum(x) - x) for x in pulses.T]
    means: Any = np.diff(totals).T * coarse / t[-1]
    controls = task.controls.regridded(means, task.carried(plan.states))
    return off_the_limits(task, plan._replace(controls=controls), _INSIDE)


def extremal_seeds(
    task: Task, duration: float, coarse: int
) -> tuple[Plan, float] | None:
    """Return a start for each number of switches that might beat this duration, on a mesh of at
    least `coarse` intervals, and the most radians that one of them spans.
    """
    suits = task.controls.is_complete and not task.request.insensitive
    if not suits or task.num_coordinates > _MOST_COORDINATES:
        return None
    if not (radians := float(_radians(task, np.float64(duration)))) > _FEWEST_RADIANS:
        return None
    steps = steps_for(radians, _PER_STEP, least=_STEPS, most=_MOST_STEPS, growth=4)
    runs, ends, rank = as_numpy(
        _best_extremals(task, np.float64(duration), steps=steps)
    )
    chosen = np.flatnonzero(rank < min(1, _BEHIND * rank.min()))
    runs = [_History._make(x[: ends[i] + 1, i] for x in runs) for i in chosen]
    with using(np):
        low, high = bounds(as_numpy(task.transfer), "velocity")
    # Extremals know nothing of a limit on the speed, and are no start if they go far beyond it.
    if not (
        runs := [
            x for x in runs if np.all((x.y[:, 1] >= 2 * low) & (x.y[:, 1] <= 2 * high))
        ]
    ):
        return None
    switches = max(np.abs(np.diff(x.control, axis=0)).sum() for x in runs)
    coarse = max(coarse, _IN_AN_ARC * int(switches + 1))
    plans = [_as_plan(task, x, coarse=coarse) for x in runs]
    radians = max(float(x.rate.max() * x.t[-1]) for x in runs)
    return jax.tree.map(lambda *x: np.array(x), *plans), radians
