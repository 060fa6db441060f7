"""This module finds what is settled before a request is solved: whether it can be, and on what
scales.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._status import Status, first_failure
from ...compiler._backend import Backend
from ...compiler._cache import quick_jit
from ...compiler._program import cost_of
from ...compiler._scalars import split
from ...mechanics._actuation import is_affine
from ...mechanics._allowance import gauge, in_order
from ...mechanics._equations import Input, applied_force
from ...mechanics._plant import State, plant_of, rate_of
from ...mechanics._scales import Scales, linear_force, natural_length, time_scales
from ...mechanics._transfer import (
    Transfer,
    bounds,
    channel_count,
    end_states,
    held_ends,
    holding_inputs,
    is_no_move,
    moving_ends,
)
from ...mechanics.model._drive import lags
from .._ends import ends_status, nearest_holding
from .._insensitivity import count_numbers, parameter_units
from .._starts import FEW_COORDINATES
from .starts._first_guess import between, linear_input, smooth_motion
from .transcription import MOST_WALLS, Request, Task, Walls

# Where the straight move is sampled.
_ALONG = (np.arange(12) + 0.5) / 12
# The durations, in any units, among which the best for a running cost is looked for.
_DURATIONS = np.geomspace(1e-18, 1e18, 361)
# The fractions of the way to each bound at which an actuation is tried.
_TRIED = np.geomspace(1e-5, 1, 101)
# A force that falls back by this fraction of its range has turned.
_TURNED = 0.02
# In multiplications: the cost of an acceleration, times an interval's variables.
_LIGHT = 1500


class Preflight(NamedTuple):
    status: Int[Array, ""]
    task: Task


def _tried_forces(
    transfer: Transfer, low: Array, high: Array
) -> Float[Array, "inputs points coordinates"]:
    """Return what each input adds to the force at the start, from `low` to `high`."""
    u = holding_inputs(transfer)[0][0]
    room = jnp.nan_to_num(jnp.stack([low - u, high - u]), posinf=0, neginf=0)
    steps = jnp.hstack(
        [room[0, :, None] * _TRIED[None, ::-1], room[1, :, None] * _TRIED[None]]
    )
    force = lambda u: applied_force(transfer.system, transfer.start, u)
    change = lambda direction, step: force(u + step * direction) - force(u)
    found = jax.vmap(jax.vmap(change, (None, 0)))(jnp.eye(len(u)), steps)
    return jnp.nan_to_num(found, posinf=0, neginf=0)


@quick_jit
def force_turns_back(transfer: Transfer) -> Bool[Array, ""]:
    """Tell whether some force is strongest at an input that lies between its limits."""
    forces = _tried_forces(transfer, *bounds(transfer, "input"))
    travelled = jnp.abs(jnp.diff(forces, axis=1)).sum(axis=1)
    return jnp.any(travelled > (1 + _TURNED) * jnp.abs(forces[:, -1] - forces[:, 0]))


def _half_range(transfer: Transfer, low: Array, high: Array) -> Array | None:
    """Return half the range of each force; None if they are affine in the inputs."""
    if is_affine(transfer.system, transfer.num_coordinates):
        return None
    return jnp.ptp(_tried_forces(transfer, low, high), axis=1).sum(axis=0) / 2


def _strongest_force(transfer: Transfer) -> Array:
    force = linear_force(transfer)
    if (tried := _half_range(transfer, *bounds(transfer, "input"))) is None:
        return force
    bounded = jnp.isfinite(jnp.stack(bounds(transfer, "input"))).all()
    return jnp.where(
        bounded & (tried > 0) & ((tried < force) | (force == 0)), tried, force
    )


def _straight(transfer: Transfer, duration: Array) -> tuple[Array, ...]:
    """Return (q, v, a, u) along the straight move."""
    holding = nearest_holding(transfer)[0]
    none = jnp.zeros((0, transfer.num_coordinates))

    def at(s: Array) -> tuple[Array, ...]:
        motion = smooth_motion(transfer, none, duration, s)
        return *motion, linear_input(transfer, between(holding, s), motion)

    return jax.vmap(at)(jnp.asarray(_ALONG))


def costs_on_the_way(request: Request, duration: Array) -> tuple[Array, Array]:
    """Return positions along the straight move, and the running cost at each."""
    q, v, _, u = _straight(request.transfer, duration)
    return q, jax.vmap(request.running_cost)(q, v, u)


def _scales(request: Request) -> tuple[Scales, Array, Array]:
    transfer, time = request.transfer, request.duration
    scales, rate, frequency = time_scales(transfer, _strongest_force(transfer))
    scales = scales._replace(
        time=request.controls.rough_duration(transfer, scales.time, rate)
    )
    if request.cost is None:
        return scales, rate, frequency
    if time is None:
        total = lambda x: x * costs_on_the_way(request, x)[1].mean()
        totals = jax.vmap(total)(_DURATIONS)
        totals = jnp.where(totals > 0, totals, jnp.inf)
        best = jnp.asarray(_DURATIONS)[totals.argmin()]
        best = jnp.where((best > _DURATIONS[0]) & (best < _DURATIONS[-1]), best, 0.0)
        # The starts stretch it.
        time = jnp.maximum(scales.time, best / 1.6)
    return Scales(natural_length(transfer, time), time), rate, frequency


def _ranges(request: Request, scales: Scales, u: Input, *motion: Array) -> Array:
    """Return what to expect of each limited quantity."""
    transfer, quantities, (length, time) = request.transfer, request.quantities, scales
    q, v, a, jerk = (length / time**k for k in range(4))

    others = tuple(x for x in quantities if x != "path")
    sizes = in_order(transfer, others, q, v, a, u, jerk, u / time)
    path = jax.vmap(lambda *x: in_order(transfer, quantities[len(others) :], *x))(
        *motion
    )
    return jnp.append(
        sizes, jnp.abs(jnp.nan_to_num(path, posinf=0, neginf=0)).max(axis=0)
    )


def _is_light(request: Request) -> bool:
    transfer, n = request.transfer, request.transfer.num_coordinates
    if request.dynamics.is_expanded or n > FEW_COORDINATES:
        return False
    plant, u = plant_of(transfer.system), jnp.zeros(transfer.num_inputs)
    state = State(transfer.start, transfer.start, plant.initial_auxiliary(lambda: u))
    at = split((plant, jnp.zeros(()), state, u))
    cost = cost_of(*at, function=rate_of, backend=Backend(True, fast_trig=False))
    copies = 1 + count_numbers(transfer.system.params, request.insensitive)
    width = 1 + 2 * n * copies + len(u) + request.controls.num_carried(len(u))
    return cost * copies * width <= _LIGHT


@quick_jit
def preflight(given: Request) -> Preflight:
    request = lax.stop_gradient(given)
    transfer = request.transfer
    scales, rate, frequency = _scales(request)
    q, v, _, u = _straight(transfer, scales.time)
    own_holding, holds = nearest_holding(given.transfer)
    own, span, holding, inputs = given.dynamics.scaling(
        given.controls, given.transfer, own_holding, scales, u
    )
    given = dataclasses.replace(given, transfer=own)
    fixed_span = lax.stop_gradient(span)
    rates = jnp.abs(costs_on_the_way(request, scales.time)[1])
    cost = scales.time * jnp.nan_to_num(rates, posinf=0).mean()
    cost += 0.0 if request.penalty is None else request.penalty.weight
    force, used = _half_range(transfer, *fixed_span), jnp.clip(u, *fixed_span[:, None])
    task = Task(
        request=given,
        scales=scales,
        typical_cost=jnp.where(cost > 0, cost, 1.0),
        span=span,
        holding=holding,
        held=held_ends(transfer) & holds,
        gauge=gauge(given.transfer, request.quantities),
        ranges=_ranges(request, scales, inputs, q, v),
        parameter_units=parameter_units(
            transfer.system, request.insensitive, scales, q, v, used
        ),
        per_force=None if force is None else jnp.where(force > 0, 1 / force, 0.0),
        rate=rate,
        frequency=frequency,
        is_light=_is_light(request),
        ends=end_states(own),
        bounds=jnp.stack(given.dynamics.bounds(own)),
        input_bounds=jnp.stack(bounds(own, "input")),
        quantities=request.quantities,
        channels=tuple(channel_count(own, x) for x in request.quantities),
        walls=Walls.none(
            MOST_WALLS * ("path" in request.quantities), own.num_coordinates
        ),
        holding_inputs=own_holding,
        lagging=lags(transfer.system, own.num_inputs)[
            : own.num_inputs * transfer.system._has("lag")
        ]
        > 0,
    )
    no_time = ~(scales.time > 0)
    if request.duration is None:
        no_time |= is_no_move(transfer)
    if request.cost is None:
        no_time |= request.controls.takes_no_time(transfer)
    at_ends, invalid = costs_at_ends(request), ~(scales.time > 0)
    if request.duration is None:
        invalid = ~(request.time_weight >= 0) | waits_for_free(request, at_ends).all()
    # A shortcut's input is continuous, and so begins by holding the start.
    ends = ends_status(transfer, start_is_held=not request.controls.is_complete)
    status = first_failure(
        (invalid | ~jnp.isfinite(at_ends).all(), Status.INVALID_VALUE),
        (no_time & (ends != Status.INVALID_VALUE), Status.NO_SHORTEST_DURATION),
        (True, ends),
    )
    return Preflight(status, task)


def costs_at_ends(request: Request) -> Float[Array, " 2"]:
    transfer = request.transfer
    at = lambda state, u: request.running_cost(state[0], state[1], jnp.nan_to_num(u))
    return jax.vmap(at)(end_states(transfer), nearest_holding(transfer)[0])


def waits_for_free(request: Request, at_ends: Array) -> Bool[Array, " 2"]:
    """Tell at which ends the system can rest at no cost, if the time has no weight."""
    can_rest = nearest_holding(request.transfer)[1] & ~moving_ends(request.transfer)
    return can_rest & (at_ends <= 0) & (request.time_weight == 0)
