"""Shortcuts whose shapes are optimised: for duration, or for robustness."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._arguments import (
    as_count,
    as_positive,
    as_scalar,
    check_sign,
    has_tracer,
    on_device,
    require_float64,
)
from ..._progress import shows_progress
from ..._status import DesignError, Status
from ...compiler._backend import Backend, is_traced
from ...compiler._cache import compiled, quick_jit
from ...mechanics._limits import Limits
from ...mechanics._scales import natural_length, natural_scales
from ...mechanics._transfer import Transfer, bounds, check_transfer, is_no_move
from ...protocols._inverse import Shortcut
from ...simulation._ensemble import Ensemble
from ...simulation._members import Holds, Members, fit
from ...simulation._tolerance import Tolerance, as_tolerance
from ...solvers._dense import Dense
from ...solvers._interior_point import minimise
from .._ends import check_ends
from .._objectives import (
    as_objective,
    final_states,
    loss_of,
    scored,
    split_members,
    steps_for_poles,
)
from ._branch import check_fully_actuated
from ._polynomials import (
    as_shortcut,
    best_that_passes,
    first_swings,
    fixed_gauge,
    sample,
)

# Beyond this the tables of the basis lose their digits.
_MAX_DEGREE = 61
# Weighs the objective against the barrier, which has a term for every sample point.
_WEIGHT = 100.0
# Bounds on the duration, and on each swing, in natural units. They only stop a runaway.
_SHORTEST, _LONGEST, _WIDEST = 1e-3, 1e3, 30.0


_as_shortcut = quick_jit(as_shortcut)


@jax.custom_jvp
def _not_differentiable(arguments: Any) -> Any:
    return arguments


@_not_differentiable.defjvp
def _refuse(primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(
        "An optimised shape has no derivative. Differentiate "
        "sta.shortcut(transfer, shape=design.shape), which holds the shape fixed."
    )


def _check_request(designer: str, transfer: Transfer, degree: Any, throw: bool) -> int:
    """The number of free terms."""
    check_transfer(transfer)
    require_float64(f"`{designer}`")
    check_fully_actuated(transfer, designer)
    degree = as_count("degree", degree, 5)
    if degree > _MAX_DEGREE:
        raise ValueError(f"`degree` must be at most {_MAX_DEGREE}, but got {degree}.")
    if throw and not is_traced(transfer):
        check_ends(transfer)
    return degree - 5


def _larger_bound(transfer: Transfer) -> Array:
    """The unit of each input's effort: its larger finite bound, or else 1."""
    size = jnp.nan_to_num(jnp.abs(jnp.stack(bounds(transfer, "input"))), posinf=0).max(
        axis=0
    )
    return jnp.where(size > 0, size, 1.0)


@compiled("terms", "starts", favour="both")
def _fastest(
    transfer: Transfer,
    energy_weight: Array,
    *,
    terms: int,
    starts: int,
    backend: Backend,
) -> Shortcut:
    length, time = natural_scales(transfer)
    time = jnp.where(time > 0, time, 1.0)
    gauge = fixed_gauge(transfer, time)
    unpack = lambda z: (
        z[1:].reshape(terms, len(length)) * length[None],
        time * jnp.exp(z[0]),
    )

    def cost_and_limits(z: Array) -> tuple[Array, Array]:
        limits, inputs, weights = sample(transfer, gauge, *unpack(z))
        effort = weights @ jnp.sum(
            (inputs / _larger_bound(transfer)[None]) ** 2, axis=1
        )
        box = jnp.stack([np.log(_SHORTEST) - z[0], z[0] - np.log(_LONGEST)])
        box = jnp.concatenate([box, (z[1:] / _WIDEST) ** 2 - 1])
        cost = _WEIGHT * (z[0] + jnp.log1p(energy_weight * effort))
        return cost, jnp.concatenate([limits, box])

    def attempt(stretch: Array, swings: Array) -> tuple:
        z = jnp.append(jnp.log(1.3 * stretch), swings.ravel())
        found = minimise(
            Dense(cost_and_limits),
            z,
            jnp.zeros(0),
            barrier=0.1,
            final_barrier=1e-7,
            tolerance=1e-9,
            max_iterations=150,
        )
        return *unpack(found.z), found.values.objective

    swings, durations, costs = jax.vmap(attempt)(
        *first_swings(transfer, length, terms, starts)
    )
    no_move = is_no_move(transfer)
    unbounded = no_move | jnp.any(durations < 1.01 * _SHORTEST * time)
    status = jnp.where(unbounded, Status.NO_SHORTEST_DURATION, Status.OK)
    return best_that_passes(transfer, swings, durations, costs, status)


@shows_progress
def fastest_shortcut(
    transfer: Transfer,
    *,
    degree: int,
    energy_weight: Any = 0.0,
    starts: int = 8,
    throw: bool = True,
) -> Shortcut:
    """The polynomial of this degree for each coordinate that makes the move soonest.

    It honours all of `Limits`, and its input is continuous.

    Args:
        energy_weight: minimise the duration plus this times the integral of the summed
            squares of the inputs, each as a share of its larger bound.
        starts: how many starts to try. The problem has local optima.
        throw: as for `shortcut`.

    Needs float64. Works under `jit` and `vmap`; it has no derivative.
    """
    terms = _check_request("fastest_shortcut", transfer, degree, throw)
    weight = as_scalar("energy_weight", energy_weight)
    check_sign("energy_weight", weight, allow_zero=True)
    result = _fastest(
        *_not_differentiable((transfer, weight)),
        terms=terms,
        starts=as_count("starts", starts),
    )
    if not throw or has_tracer(result) or result.ok:
        return result
    if result.status == Status.NO_SHORTEST_DURATION:
        raise DesignError(
            "There is no shortest duration: the move has no length, or no limit bounds "
            "its speed. Give `limits` on the inputs, velocity, acceleration or jerk."
        )
    raise DesignError(
        f"`fastest_shortcut` found no polynomial of `degree` {degree} inside the limits, "
        "at any duration. Raise `degree` or `starts`, or widen the limits."
    )


@compiled("terms", "starts", "steps", favour="both")
def _most_robust(
    transfer: Transfer,
    duration: Array,
    members: Members,
    holds: Holds,
    tolerance: Tolerance,
    objective: Callable,
    *,
    terms: int,
    starts: int,
    steps: int,
    backend: Backend,
) -> Shortcut:
    length, gauge = natural_length(transfer, duration), fixed_gauge(transfer, duration)
    unpack = lambda z: z.reshape(terms, len(length)) * length[None]
    quintic = as_shortcut(transfer, jnp.zeros((terms, len(length))), duration)

    # Saturation would put kinks in the objective at iterates outside the limits.
    unlimited = eqx.tree_at(lambda x: x.limits, transfer, Limits())

    def cost_and_limits(z: Array) -> tuple[Array, Array]:
        limits = sample(transfer, gauge, unpack(z), duration).limits
        return jnp.zeros(()), jnp.concatenate([limits, (z / _WIDEST) ** 2 - 1])

    def outputs(z: Array) -> Array:
        return final_states(
            as_shortcut(unlimited, unpack(z), duration), members, holds, steps, backend
        )

    raw_loss = lambda final: loss_of(
        objective, scored(quintic, members, tolerance, final)
    )
    unit = jnp.abs(raw_loss(outputs(jnp.zeros(terms * len(length)))))
    unit = jnp.where(unit > 0, unit, 1.0)
    problem = Dense(
        cost_and_limits, outputs, lambda final: _WEIGHT * raw_loss(final) / unit
    )

    def attempt(swings: Array) -> tuple:
        found = minimise(
            problem,
            swings.ravel(),
            jnp.zeros(0),
            barrier=0.01,
            final_barrier=1e-5,
            tolerance=1e-9,
            max_iterations=80,
        )
        return unpack(found.z), found.values.objective

    swings, costs = jax.vmap(attempt)(first_swings(transfer, length, terms, starts)[1])
    return best_that_passes(transfer, swings, jnp.full(starts, duration), costs)


@shows_progress
def robust_shortcut(
    transfer: Transfer,
    ensemble: Ensemble,
    *,
    duration: Any,
    degree: int,
    objective: Any = "squared_state_error",
    starts: int = 8,
    training_size: int = 32,
    steps: int | None = None,
    throw: bool = True,
) -> Shortcut:
    """The polynomials inside the limits that, at this duration, best resist the errors.

    The other arguments are as for `tune`. Sweep the result to judge it.

    Needs float64. Works under `jit` and `vmap`; it has no derivative.
    """
    terms = _check_request("robust_shortcut", transfer, degree, throw)
    if terms == 0:
        raise ValueError("`degree` must be at least 6: a quintic has no freedom left.")
    starts = as_count("starts", starts)
    steps = None if steps is None else as_count("steps", steps)
    duration = as_positive("duration", duration)
    transfer, duration = _not_differentiable((transfer, duration))
    plain = _as_shortcut(
        transfer, on_device(np.zeros((terms, transfer.num_coordinates))), duration
    )
    members, holds = fit(plain, ensemble, steps)
    split = split_members(
        members, ensemble.size, as_count("training_size", training_size), False
    )
    steps = steps or steps_for_poles(transfer, duration)
    training = lax.stop_gradient(members.take(split.training))
    result = _most_robust(
        transfer,
        duration,
        training,
        holds,
        as_tolerance(None, plain, training),
        lax.stop_gradient(as_objective(objective, plain, training)),
        terms=terms,
        starts=starts,
        steps=steps,
    )
    if not throw or has_tracer(result) or result.ok:
        return result
    raise DesignError(
        f"`robust_shortcut` found no polynomial of `degree` {degree} that keeps inside the "
        f"limits in `duration` = {float(duration):g} s with a finite `objective`. "
        "sta.fastest_shortcut gives the shortest feasible duration."
    )
