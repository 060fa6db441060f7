"""This module provides adaptive Tsit5: for one run, which should compile quickly, and for a tile of
members.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from ..._arrays import product
from ..._numerics import tree_where
from ...compiler._anywhere import until_done
from ...compiler._backend import Backend
from ...compiler._gpu_loop import in_short_kernels
from ...compiler._program import Program
from ...compiler._scalars import Scalars, join, split
from ...mechanics._equations import Phase, Time
from ...mechanics._plant import AbstractPlant, State
from ._runge_kutta import estimated_step, order_of, rate_in_kernels

# An adaptive solve that needs more steps than this for one segment has met a singularity.
_MOST_ADAPTIVE_STEPS = 20_000
# No step, and no error, is asked to be finer than this many ulps.
_FINEST = 10
# The usual control of step sizes: aim a little short, and change within these factors.
_SAFETY, _CHANGE = 0.9, (0.2, 10.0)
# A kink within this fraction of a step's ends is not why the step failed.
_AT_THE_END = 1e-7


def _finest(x: Array) -> float:
    return _FINEST * float(jnp.finfo(x.dtype).eps)


def _tsit5_step(field: Callable, s: Array, y: Array, rate: Array, step: Array) -> tuple:
    """Return the state a step later, its rate, and the error. The stages are a loop, so that the
    field is compiled once.
    """
    from ._explicit import TABLEAUS

    tableau = TABLEAUS["tsit5"]
    matrix = np.array([np.pad(x, (0, 7 - len(x))) for x in tableau.a_lower], y.dtype)
    combined = lambda weights, rates: product(
        weights[None], rates.reshape(7, -1)
    ).reshape(y.shape)

    def stage(carry: tuple, row: tuple) -> tuple:
        at = y + step * combined(row[2], carry[1])
        rate = field(s + row[1] * step, at)
        return (at, lax.dynamic_update_index_in_dim(carry[1], rate, row[0], 0)), None

    rows = np.arange(1, 7, dtype=np.int32), tableau.c.astype(y.dtype), matrix
    (end, rates), _ = lax.scan(stage, (y, jnp.stack([rate] * 7)), rows)
    return end, rates[-1], step * combined(tableau.b_error.astype(y.dtype), rates)


def integrate(
    field: Callable[[Any, Array], Array],
    start: Array,
    tolerance: Array,
    wanted: Any = True,
) -> Array:
    """Solve y' = field(s, y) from s = 0 to 1 by adaptive Tsit5, which `diffeqsolve` would take
    several times as long to trace and to run.

    `tolerance` is absolute, for each entry of y. A solve that fails gives NaN.
    """
    finest, field = _finest(start), jax.jit(field)

    def attempt(carry: tuple) -> tuple:
        s, y, rate, step, count = carry
        step = jnp.minimum(step, 1 - s)
        end, following, error = _tsit5_step(field, s, y, rate, step)
        fractions = error / (tolerance + finest * jnp.maximum(jnp.abs(y), jnp.abs(end)))
        norm = lax.stop_gradient(jnp.sqrt(jnp.mean(fractions**2)))
        change = jnp.clip(_SAFETY * jnp.nan_to_num(norm, nan=jnp.inf) ** -0.2, *_CHANGE)
        moved = jnp.where(step < 1 - s, s + step, 1), end, following
        return *tree_where(norm <= 1, moved, (s, y, rate)), step * change, count + 1

    # A member that has failed stands still, so that its batch need not wait.
    alive = jnp.all(jnp.isfinite(start)) & wanted
    going = lambda x: (x[0] < 1) & (x[3] >= finest) & (x[4] < _MOST_ADAPTIVE_STEPS)
    s = 1 - alive.astype(start.dtype)
    first = s, start, field(0 * s, start), jnp.ones_like(s), 0
    s, end = lax.while_loop(going, attempt, first)[:2]
    return jnp.where(s == 1, end, jnp.nan)


def _for_each_state(plant: AbstractPlant, t: Time, y: State, tolerance: Phase) -> tuple:
    """Extend a tolerance to the auxiliary states, most of which leave the steps to the motion."""
    huge = jnp.finfo(tolerance.dtype).max ** 0.5
    problem = lax.stop_gradient((plant, t, y, tolerance))
    own = Program(_auxiliary_tolerance, *problem).run() if y.auxiliary else {}
    others = jax.tree.map(lambda x: jnp.full_like(x, huge), y.auxiliary)
    return *tolerance, others | jax.tree.map(lambda x: jnp.fmin(x, huge), join(own))


def _auxiliary_tolerance(plant: AbstractPlant, *at: Any) -> dict:
    return plant.auxiliary_tolerance(*at)


def adaptive_solve(
    plant: AbstractPlant,
    t: Time,
    y: State,
    length: Time,
    input_at: Callable[[Array], Scalars],
    tolerance: Phase,
    backend: Backend,
) -> State:
    """Cross a segment adaptively, in arrays and with XLA's own sine, as a second opinion."""
    start, unravel = ravel_pytree(y.continuous)

    def field(s: Array, x: Array) -> Array:
        at = y.with_continuous(*unravel(x))
        rate = rate_in_kernels(
            plant, t + s * length, split(at), input_at(s), backend=backend.exact()
        )
        return length * ravel_pytree((at.velocity, join(rate)))[0]

    most = ravel_pytree(_for_each_state(plant, t, y, tolerance))[0]
    return y.with_continuous(*unravel(integrate(field, start, most, length > 0)))


class _StepControl(NamedTuple):
    y: tuple
    seen: Any
    # As fractions of the segment: what is done, which is NaN after a failure; the step that
    # the controller asks for; and the one to try, which may end earlier, at a kink.
    done: Float[Array, ""]
    wanted: Float[Array, ""]
    step: Float[Array, ""]


def _first_zero(before: list[Array], after: list[Array]) -> Float[Array, ""]:
    """Return the fraction of a step at which the first of these numbers changes sign, or else 1."""
    fractions = [jnp.where(a * b < 0, a / (a - b), 1.0) for a, b in zip(before, after)]
    return functools.reduce(jnp.minimum, fractions, jnp.ones(()))


def _error_norm(y: tuple, error: tuple, tolerance: tuple) -> Float[Array, ""]:
    fraction = lambda y, error, most: (error / (most + _finest(y) * jnp.abs(y))) ** 2
    fractions = jax.tree.leaves(jax.tree.map(fraction, y, error, tolerance))
    norm = jnp.sqrt(functools.reduce(lax.add, fractions) / len(fractions))
    return jnp.where(jnp.isnan(norm), jnp.inf, norm)


def adaptive_tile(
    plant: AbstractPlant,
    t: Time,
    y: State,
    length: Float[Array, ""],
    input_at: Callable[[Array], tuple[Scalars, list[Array]]],
    tolerance: Phase,
    slack: Float[Array, ""],
    longest_step: Float[Array, ""],
    spare_steps: Float[Array, ""],
    block: int,
    seen: Any,
    observed: Callable,
    backend: Backend,
) -> tuple[State, Any]:
    """Do as `adaptive_solve` does, for a member of a tile. `longest_step` is a fraction of the
    segment.

    `observed` adds a step to what has been `seen`, as in `Stepper`. `input_at` also gives
    numbers that pass through 0 at the input's kinks. This steps
    diffrax's controller by hand, as the state must stay in scalars to vectorise.
    """
    import diffrax

    controller = diffrax.PIDController(rtol=0.0, atol=1.0, norm=jnp.abs)
    most, finest = split(_for_each_state(plant, t, y, tolerance)), _finest(length)

    def attempt(at: _StepControl) -> _StepControl:
        step = jnp.minimum(at.step, 1 - at.done)
        stage = functools.cache(lambda fraction: input_at(at.done + fraction * step))
        problem = plant, t + at.done * length, y.with_continuous(*at.y), step * length
        felt = lambda fraction: stage(fraction)[0]
        found = estimated_step(*problem, felt, backend=backend)
        end, error = found.end.continuous, found.error.continuous
        more = observed(at.seen, *problem[1:], felt, "tsit5", found)
        kink = _first_zero(stage(0.0)[1], stage(1.0)[1])
        is_finest = at.wanted <= finest
        allowed = jax.tree.map(lambda x: x * jnp.where(is_finest, slack, 1.0), most)
        end, norm, kink = backend.store((end, _error_norm(end, error, allowed), kink))
        good, begin, following, *_ = controller.adapt_step_size(
            0.0, step, 0.0, 0.0, None, norm, order_of("tsit5"), (1.0, 1.0, False)
        )
        keep = good & (at.done < 1)
        done = jnp.where(step < 1 - at.done, at.done + step, 1.0)
        done = jnp.where(keep, done, at.done)
        # The controller alone would take a dozen steps to close in on a kink.
        cut = ~good & (kink > _AT_THE_END) & (kink < 1 - _AT_THE_END)
        was_cut = at.step < at.wanted
        wanted = jnp.minimum(following - begin, longest_step)
        wanted = jnp.where(cut | (good & was_cut), at.wanted, wanted)
        # Halved, so that cuts cannot creep up on a jump.
        wanted = jnp.maximum(jnp.where(cut & was_cut, wanted / 2, wanted), finest)
        step = jnp.minimum(jnp.where(cut, kink * step, wanted), wanted)
        done = jnp.where(is_finest & ~good & (done < 1), jnp.nan, done)

        end, more = tree_where(keep, (end, more), (at.y, at.seen))
        return backend.store(_StepControl(end, more, done, wanted, step))

    # A member that has failed, or has no way to go, stands still, so that no other waits.
    idle = ~jnp.all(jnp.isfinite(jnp.stack(join(y.phase)))) | (length == 0)
    first = _StepControl(
        y.continuous, seen, idle.astype(length.dtype), longest_step, longest_step
    )
    attempt = attempt if backend.cpu else in_short_kernels(attempt, first, crowded=True)
    most_attempts = _MOST_ADAPTIVE_STEPS + spare_steps
    last = until_done(attempt, first, lambda x: ~(x.done < 1), most_attempts, block)
    end = jax.tree.map(lambda x: jnp.where(last.done == 1, x, jnp.nan), last.y)
    return y.with_continuous(*end), last.seen
