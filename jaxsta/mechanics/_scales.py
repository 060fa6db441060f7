"""This module provides the sizes of a move and of a motion, which stand in for units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._arrays import xp
from ..compiler._cache import quick_jit
from ._actuation import input_jacobian, input_per_force
from ._equations import (
    Input,
    Phase,
    Time,
    Vector,
    inertia,
    inverse_dynamics,
    mass_matrix,
    tree_of,
)
from ._linearization import linearize
from ._rates import fastest_rates
from ._transfer import (
    Transfer,
    arriving,
    at_each_end,
    bounds,
    end_states,
    holding_inputs,
    may_move,
)
from .model._drive import lag_rate
from .model._schedule import schedule_rate

# A coordinate that barely travels may still swing, with about a tenth of the energy.
_SWING = 0.3
# The fraction of its speed times the duration by which an end that moves carries the motion.
_CARRIED = 0.25
# An input's far bound counts for no more than this many times the room to its near one.
_MOST_LOPSIDED = 10.0
# A pole this much slower than the move is rounding on a pole at 0.
_NO_POLE = 1e-3
# A move takes about this many lags longer.
_LAGS = 1.5
# A range of fewer ulps than this is rounding, and not motion.
_STILL = 100
# A coordinate that moves by less than this fraction of a like motion has no scale of its own. What
# an undriven one does is the dynamics' doing, and counts however light it is.
_STILL_IF_DRIVEN, _STILL_IF_FREE = 1e-3, 1e-7


class Scales(NamedTuple):
    length: Float[Array, " coordinates"]
    time: Float[Array, ""]

    @property
    def state(self) -> Float[Array, " states"]:
        return xp.concatenate([self.length, self.length / self.time])


def mean_mass(transfer: Transfer) -> Float[Array, "coordinates coordinates"]:
    travel = transfer.target - transfer.start
    points = transfer.start[None] + jnp.outer(jnp.linspace(0, 1, 5), travel)
    mass = lambda q: mass_matrix(transfer.system, q, jnp.zeros_like(q))
    return jax.vmap(mass)(points).mean(axis=0)


def _excursions(travel: Vector, mass: Array) -> Vector:
    root = jnp.sqrt(jnp.diag(mass))
    # In units of the largest term, or the squares could underflow in float32.
    unit = jnp.max(root * jnp.abs(travel))
    relative = root * travel / jnp.where(unit > 0, unit, 1.0)
    alike = (
        unit
        * jnp.sqrt(relative @ (mass / root[:, None] / root[None]) @ relative)
        / root
    )
    return jnp.where(alike > 0, jnp.maximum(jnp.abs(travel), _SWING * alike), 1.0)


def _longest(transfer: Transfer) -> Vector:
    """Bound a robot's turns: a light wrist would take many to hold as much energy as the arm."""
    tree = tree_of(transfer.system)
    turns = False if tree is None else tree.at_zero.spin.any(axis=1)
    return jnp.where(turns, 1.0, jnp.full_like(transfer.start, jnp.inf))


def natural_length(transfer: Transfer, duration: Any = 0.0) -> Vector:
    """Return a typical excursion of each coordinate; 1 for a move of no length.

    Given a `duration`, it takes in how far the ends' velocities carry.
    """
    travel = transfer.target - transfer.start
    if may_move(transfer):
        carried = _CARRIED * duration * jnp.abs(end_states(transfer)[:, 1]).max(axis=0)
        travel = jnp.where(carried > jnp.abs(travel), carried, travel)
    length = _excursions(travel, mean_mass(transfer))
    return jnp.minimum(length, jnp.maximum(jnp.abs(travel), _longest(transfer)))


def _input_reach(transfer: Transfer) -> Input:
    """Return how far each input can go from the holding inputs."""
    low, high = bounds(transfer, "input")
    holding = holding_inputs(transfer)[0]
    room = jnp.minimum(high - holding.min(axis=0), holding.max(axis=0) - low)
    return jnp.minimum(
        (high - low) / 2, jnp.where(room > 0, _MOST_LOPSIDED * room, jnp.inf)
    )


def _through_inputs(transfer: Transfer, change: Input) -> Vector:
    """Return the force that this change of the inputs makes, to first order."""
    u = holding_inputs(transfer)[0][0]
    response = input_jacobian(transfer.system, transfer.start, u)
    return jnp.where(response != 0, jnp.abs(response) * change[None], 0.0).sum(axis=1)


def typical_input(transfer: Transfer, length: Vector, time: Time, u: Input) -> Input:
    """Estimate the change of the input `u` that would carry the start so far in this time."""
    force = inertia(transfer.system, transfer.start) * length / time**2
    return jnp.abs(input_per_force(transfer.system, transfer.start, u)) @ force


def linear_force(transfer: Transfer) -> Vector:
    """Return the most that the inputs can add to the force, if it is linear in them."""
    return _through_inputs(transfer, _input_reach(transfer))


def _per(x: Array) -> Array:
    return jnp.where(x > 0, 1 / x, 0.0)


def _with_velocities(
    transfer: Transfer, time: Array, per_acceleration: Vector
) -> Array:
    """Return a rough duration between ends that move, from that between ends at rest."""
    mass, travel = mean_mass(transfer), transfer.target - transfer.start
    first, last = end_states(transfer)[:, 1]
    along = (first + last) / 2 @ mass @ travel
    cruise = travel @ mass @ travel / jnp.where(along > 0, along, 1.0)
    change = jnp.where(along > 0, jnp.abs(last - first), jnp.abs(last) + jnp.abs(first))
    time = jnp.where(along > 0, jnp.minimum(time, cruise), time)
    return jnp.maximum(time, jnp.max(change * per_acceleration))


def natural_scales(transfer: Transfer, force: Vector | None = None) -> Scales:
    """Return a typical excursion of each coordinate, and a rough duration; 0 with no limits.

    `force` is the most that the inputs can add, where it is not linear in them.
    """
    system, travel = transfer.system, transfer.target - transfer.start
    rest, distance = jnp.zeros_like(travel), jnp.abs(travel)
    middle, mass = transfer.start + travel / 2, mean_mass(transfer)
    force = linear_force(transfer) if force is None else force
    force_rate = _through_inputs(transfer, bounds(transfer, "input_rate")[1])
    pushed = 2 * jnp.sqrt(jnp.abs(mass @ travel) * _per(force))
    # Coordinates with no input of their own are moved by the others' work.
    worked = 2 * jnp.sqrt(travel @ mass @ travel / (force @ natural_length(transfer)))
    per_limit = lambda x: sum(_per(jnp.abs(side)) for side in bounds(transfer, x)) / 2
    slowest, fastest = bounds(transfer, "velocity")
    times = [
        pushed.max(),
        worked,
        jnp.max(distance * _per(jnp.where(travel > 0, fastest, -slowest))),
        jnp.max(2 * jnp.sqrt(distance * per_limit("acceleration"))),
        jnp.max(jnp.cbrt(32 * distance * per_limit("jerk"))),
        jnp.max(jnp.cbrt(32 * jnp.abs(mass @ travel) * _per(force_rate))),
    ]
    time = jnp.stack(times).max()
    # Drag need not be linear, so it is taken at about the move's own speed.
    unit = lax.stop_gradient(jnp.where((time > 0) & jnp.isfinite(time), time, 1.0))
    coasting = lambda way: inverse_dynamics(system, middle, way * travel / unit, rest)
    drag = unit * jnp.abs(coasting(1) - coasting(-1)) / 2
    time = jnp.maximum(time, jnp.max(pushed + drag * _per(force)))
    if may_move(transfer):
        inertia, speeds = jnp.diag(mass), end_states(transfer)[:, 1]
        per_jerk = jnp.maximum(per_limit("jerk"), inertia * _per(force_rate))
        per = [inertia * _per(force), per_limit("acceleration") + rest]
        per.append(2 * jnp.sqrt(per_jerk * _per(jnp.abs(speeds).sum(axis=0))))
        time = _with_velocities(transfer, time, jnp.stack(per).max(axis=0))
    return Scales(natural_length(transfer, time), time)


def _poles(transfer: Transfer) -> Array:
    poles = lambda at, y, u: linearize(at.system, y[0], u).poles
    return at_each_end(poles, transfer, holding_inputs(transfer)[0]).ravel()


@quick_jit
def time_scales(
    transfer: Transfer, force: Vector | None = None
) -> tuple[Scales, Array, Array]:
    """Return the scales of the search, the fastest rate of the system's own motion, and the highest
    frequency at which it swings.
    """
    scales, poles = natural_scales(transfer, force), _poles(transfer)
    fastest = (rates := jnp.abs(poles)).max()
    if transfer.num_inputs < transfer.num_coordinates:
        # However strong the inputs, they must wait for the free coordinates to swing.
        slowest = jnp.min(jnp.where(rates > 0.2 * fastest, rates, jnp.inf))
        scales = scales._replace(
            time=jnp.maximum(scales.time, jnp.minimum(2 / slowest, 10 * scales.time))
        )
    swing, system = poles.imag.max(), transfer.system
    if system._has("schedule"):
        time = system._moment.get("arrival", scales.time)
        driven = jnp.nan_to_num(schedule_rate(system, time), posinf=0)
        fastest, swing = jnp.maximum(fastest, driven), jnp.maximum(swing, driven)
    if system._has("lag"):
        rate = lag_rate(system, transfer.num_inputs)
        wait = jnp.where((scales.time > 0) & (rate > 0), _LAGS / rate, 0.0)
        scales, fastest = (
            scales._replace(time=scales.time + wait),
            jnp.maximum(fastest, rate),
        )
    return scales, fastest, swing


class MotionScales(NamedTuple):
    """These are sizes for each component of a state, with positions and velocities in two rows."""

    # Along the motion; 0 for a component that stays still.
    range: Phase
    # Of the numbers whose rounding reaches the component.
    magnitude: Phase
    # The roots of the mass matrix's diagonal, over the largest.
    weights: Vector
    # The system's quickest, or else one over the duration.
    rate: Float[Array, ""]
    # Roughly its quickest if it had no damping.
    undamped_rate: Float[Array, ""]
    # The fraction of a like motion below which each coordinate is as good as still, and the most
    # that a like motion may be.
    stillness: Vector
    longest: Vector


def _extreme(x: Array, pick: Array) -> Array:
    # By position, as the derivative of `max` compares values that rounding may part.
    return jnp.take_along_axis(x, pick[None], axis=0)[0]


def motion_scales(
    transfer: Transfer,
    states: Float[Array, "points 2 coordinates"],
    inputs: Float[Array, "2 inputs"],
    duration: Float[Array, ""],
) -> MotionScales:
    """Return the scales of a motion through `states`, which has these `inputs` at its ends."""
    states = jnp.where(jnp.isfinite(states), states, states[:1])
    spread = _extreme(states, states.argmax(0)) - _extreme(states, states.argmin(0))
    transfer, states, inputs, duration = lax.stop_gradient(
        (transfer, states, inputs, duration)
    )
    system = transfer.system
    start = transfer.start
    rest = jnp.zeros_like(transfer.start)
    own = lambda at, y, u: fastest_rates(at.system, y[0], u)
    rates = at_each_end(own, arriving(transfer, duration), inputs).max(axis=0)
    rate, undamped = jnp.maximum(rates, schedule_rate(system, duration))
    rate = jnp.maximum(rate, lag_rate(system, transfer.num_inputs))
    rate = jnp.where(rate * duration > _NO_POLE, rate, 1 / duration)
    time = jnp.minimum(1 / rate, duration)
    inertia = jnp.diag(mass_matrix(system, start, rest))
    sag = jnp.abs(inverse_dynamics(system, start, rest, rest)) / inertia * time**2
    largest = jnp.abs(states).max(axis=0)
    position = largest[0] + jnp.nan_to_num(sag, posinf=0)
    magnitude = jnp.stack([position, largest[1] + position / time])
    moves = spread > _STILL * jnp.finfo(spread.dtype).eps * magnitude
    weights = jnp.sqrt(inertia) / jnp.sqrt(inertia.max())
    is_driven = jnp.any(input_jacobian(system, start, inputs[0]) != 0, axis=1)
    stillness = jnp.where(is_driven, _STILL_IF_DRIVEN, _STILL_IF_FREE).astype(
        start.dtype
    )
    return MotionScales(
        jnp.where(moves, spread, 0.0),
        magnitude,
        weights,
        rate,
        undamped,
        stillness,
        _longest(transfer),
    )


def with_partners(scale: Phase, rate: Array) -> Array:
    """Let a position with no scale borrow from its velocity, and the reverse."""
    return jnp.where(scale > 0, scale, jnp.stack([scale[1] / rate, scale[0] * rate]))


def of_like_energy(scale: Phase, weights: Vector) -> Array:
    """Return the scale at which each coordinate would hold as much energy as the liveliest."""
    return jnp.max(scale * weights[None], axis=1, keepdims=True) / weights[None]
