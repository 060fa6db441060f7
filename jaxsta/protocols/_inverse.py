"""This module provides protocols that prescribe the motion and work out the input from it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox import AbstractVar
from jax import lax
from jaxtyping import Array, Float, Int, PyTree

from .._arguments import float_type, on_device
from .._numerics import tree_where
from ..compiler._cache import compiled, quick_jit
from ..compiler._function import Function, call_traced
from ..formats import stored_as
from ..mechanics._actuation import TO_A_ROOT, invert_actuation
from ..mechanics._equations import Input, Time, inverse_dynamics
from ..mechanics._system import System
from ..mechanics._transfer import Transfer, end_states, may_move
from ..mechanics.model._friction import contact_count, contacts_of, slip_speeds
from ..mechanics.model._schedule import edge_count, schedule_edges
from ._allocation import Allocation
from ._base import AbstractProtocol, Free, Motion, as_times, at_each_time, command_for
from ._shapes import derivatives, input_series, launch_and_arrival, shape_series

# This fraction of a move inside its ends, a contact's speed is clear of its rounding.
_MOVING = {"float64": 1e-3, "float32": 3e-2}


@quick_jit
def _schedule_edges(protocol: AbstractProtocol) -> Array:
    return jnp.minimum(schedule_edges(protocol.transfer.system), protocol.duration)


class AbstractInverseProtocol(AbstractProtocol):
    """This gives the input that makes the system follow `_motion` exactly."""

    # For an actuation that is not affine: the input on an even grid of times, which
    # picks the branch and starts Newton's method. With spare inputs, seeds of their search.
    branch: AbstractVar[Float[Array, "points inputs"] | None]
    _allocation: AbstractVar[Allocation | None]

    @abc.abstractmethod
    def _motion(self, t: Time, segment: Time) -> Motion:
        """Return the position, velocity and acceleration at a time inside the move."""

    def _wanted(self, s: Array, q: Array) -> Input:
        """Return what spare inputs keep near to."""
        assert self._allocation is not None
        return self._allocation.blend(self.transfer, s, q)

    def _seed(self, branch: Array, t: Time) -> Array:
        cells = len(branch) - 1
        place = lax.stop_gradient(t / self.duration * cells)
        i = jnp.clip(place.astype(int), 0, cells - 1)
        return branch[i] + (place - i) * (branch[i + 1] - branch[i])

    def _system_at(self, motion: Motion, t: Time, segment: Time) -> System:
        """Return the system on the motion. At the move's ends its friction already slides."""
        system, slip = self.transfer.system, None
        if contact_count(system, motion[0]):
            margin = _MOVING[t.dtype.name] * self.duration
            inside = lax.stop_gradient(jnp.clip(t, margin, self.duration - margin))
            is_outside = (segment < 0) | (segment > self.duration)
            moving = tree_where(
                is_outside, motion[:2], self._motion(inside, inside)[:2]
            )
            slip = jnp.sign(slip_speeds(system._at(time=t), *moving))
        return system._at(time=t, segment=segment, velocity=motion[1], slip=slip)

    def _input_for(self, motion: Motion, t: Time, segment: Time) -> Input:
        system, q, branch = self._system_at(motion, t, segment), motion[0], self.branch
        if system._has("schedule"):
            t = jnp.clip(t, 0, self.duration)
        force = inverse_dynamics(system, *motion)

        if self._allocation is not None:
            demand = system, q, force, self._wanted(t / self.duration, q)
            if branch is None:
                return self._allocation.nearest(
                    *demand, jnp.zeros(len(q) + self.transfer.num_inputs), 1
                )
            return self._allocation.nearest(*demand, self._seed(branch, t), 2)
        if branch is None:
            return invert_actuation(system, q, force, jnp.zeros_like(force))
        return invert_actuation(system, q, force, self._seed(branch, t), TO_A_ROOT)

    def _delivered(self, t: Time, segment: Time) -> Input:
        late, system = segment > self.duration, self.transfer.system
        within = jnp.where(late, self.duration, t)
        q, v, a = self._motion(within, segment)
        if contacts_of(system, q):  # Rounding must leave no speed for the friction.
            v = jnp.where(late, end_states(self.transfer)[1, 1], v)
        t = t if system._has("schedule") else within
        return self._input_for((q, v, jnp.where(late, 0.0, a)), t, segment)

    def command(self, state: PyTree, t: Time, segment: Time) -> Input:
        return command_for(self.transfer, lambda t: self._delivered(t, segment), t)

    def segment_edges(self) -> Float[Array, " edges"]:
        is_timed = np.ndim(self.duration) == 0 and edge_count(self.transfer.system)
        return _schedule_edges(self) if is_timed else super().segment_edges()

    def input(self, t: Any) -> Float[Array, "*times inputs"]:
        return _evaluate(self, as_times(t), wants_input=True)

    def reference(self, t: Any) -> Motion:
        return _evaluate(self, as_times(t), wants_input=False)

    def avoids_kinks(self, state: Any) -> bool:
        return True

    def free_parameters(self) -> dict[str, Free]:
        return {}


@compiled("wants_input")
def _evaluate(protocol: AbstractInverseProtocol, t: Array, *, wants_input: bool) -> Any:
    def one(t: Time) -> Any:
        early, late = t < 0, t > protocol.duration
        within = jnp.where(early, 0.0, jnp.where(late, protocol.duration, t))
        q, v, a = protocol._motion(within, within)
        start, target = end_states(protocol.transfer)
        q, v = jnp.where(early, start, jnp.where(late, target, jnp.stack([q, v])))
        motion = q, v, jnp.where(early | late, 0.0, a)
        if not wants_input:
            return motion
        system = protocol.transfer.system
        if not (system._has("lag") or system._has("schedule")):
            return protocol._input_for(motion, within, t)
        first = protocol._input_for(motion, 0 * within, jnp.minimum(t, 0))
        return jnp.where(
            early, first, protocol.command(None, jnp.where(early, 0.0, t), t)
        )

    return at_each_time(one, t)


def carried(transfer: Transfer, s: Array) -> Array:
    """Return what the ends' velocities add to a smooth move's position, over its duration."""
    (first, last), (launch, arrival) = end_states(transfer)[:, 1], launch_and_arrival(s)
    return first * launch + last * arrival


def as_function(shape: Callable) -> Function:
    return Function.of(shape).used_on(np.zeros((), float_type()))


@stored_as("Shortcut")
class Shortcut(AbstractInverseProtocol):
    """This is a smooth move, `q = start + (target - start) * shape(t / duration)`.

    Made by `shortcut`, `fastest_shortcut` and `robust_shortcut`. The last two may swing
    a coordinate that ends where it starts, which no fraction of its travel can describe;
    `detour` then holds that swing, as `shapes.Polynomial` terms in its own units.
    Where an end moves, a quintic is added that has its velocity there.
    """

    transfer: Transfer
    duration: Time
    _shape: Any
    detour: Float[Array, "terms coordinates"] | None
    branch: Float[Array, "points inputs"] | None
    status: Int[Array, ""]
    _allocation: Allocation | None
    # In the spare inputs' units. Only limits on their rates can make them leave the blend.
    _input_coefficients: Float[Array, "terms inputs"] | None

    def __init__(
        self,
        transfer: Transfer,
        duration: Time,
        shape: Callable,
        detour: Array | None = None,
    ):
        self.transfer, self.duration, self.detour = transfer, duration, detour
        is_data = all(map(eqx.is_array, jax.tree.leaves(shape)))
        self._shape = shape if is_data else as_function(shape)
        self.branch, self.status = None, on_device(np.int32(0))
        self._allocation = self._input_coefficients = None

    def _wanted(self, s: Array, q: Array) -> Input:
        if self._allocation is None or self._input_coefficients is None:
            return super()._wanted(s, q)
        return super()._wanted(s, q) + self._allocation.units * input_series(
            self._input_coefficients, s
        )

    @property
    def shape(self) -> Callable:
        shape = self._shape
        return shape.original if isinstance(shape, Function) else shape

    def _motion(self, t: Time, segment: Time) -> Motion:
        transfer = self.transfer

        def position(s: Array) -> Array:
            progress = call_traced("shape", self._shape, s).squeeze()
            q = transfer.start + (transfer.target - transfer.start) * progress
            if may_move(transfer):
                q += self.duration * carried(transfer, s)
            return q if self.detour is None else q + shape_series(self.detour, s)

        q, slope, curvature = derivatives(position, t / self.duration, 2)
        return q, slope / self.duration, curvature / self.duration**2


@stored_as("BangOffBang")
class BangOffBang(AbstractInverseProtocol):
    """In this move each coordinate accelerates for its `ramp_time`, coasts, and brakes as long."""

    transfer: Transfer
    duration: Time
    ramp_time: Float[Array, " coordinates"]
    branch: Float[Array, "points inputs"] | None
    status: Int[Array, ""]
    _allocation: ClassVar[None] = None

    def segment_edges(self) -> Float[Array, " edges"]:
        end = jnp.expand_dims(self.duration, -1)
        edges = [self.ramp_time, end - self.ramp_time, super().segment_edges()]
        return jnp.concatenate(edges, axis=-1)

    def _motion(self, t: Time, segment: Time) -> Motion:
        start, target = self.transfer.start, self.transfer.target
        ramp, left = self.ramp_time, self.duration - t
        speed = (target - start) / (self.duration - ramp)
        rate = speed / jnp.where(ramp > 0, ramp, 1.0)
        rising = (start + rate * t**2 / 2, rate * t, rate)
        coasting = (start + speed * (t - ramp / 2), speed, jnp.zeros_like(rate))
        braking = (target - rate * left**2 / 2, rate * left, -rate)
        early, late = segment < ramp, segment >= self.duration - ramp
        q, v, a = (
            jnp.where(early, first, jnp.where(late, last, middle))
            for first, middle, last in zip(rising, coasting, braking)
        )
        return q, v, a
