"""This module states an optimal-control problem as the solver takes it: its state, its rates and
its cost.

The solver's state is, in order: (q, v); their derivatives in each insensitive parameter; what
the control parametrisation carries; the inputs that a lag delivers; and a clock, if the duration
is fixed or the system has a schedule.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Protocol, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...._arrays import xp
from ....compiler._backend import Backend
from ....compiler._function import Function
from ....compiler._sides import Sides, indicators_of
from ....mechanics._allowance import Gauge
from ....mechanics._equations import Input, Time, Vector
from ....mechanics._holding import still_holding
from ....mechanics._plant import AbstractPlant, State, plant_of
from ....mechanics._scales import Scales
from ....mechanics._transfer import Transfer, has_open_arrival, limited
from ..._insensitivity import directions
from ._controls import AbstractControls
from ._dynamics import Dynamics
from ._kinks import Kinks, Sided, arguments_of, with_sides
from ._scaling import Scaling
from ._walls import Walls

# The limits that are not on the inputs' own values.
_MOTION_LIMITS = ("position", "velocity", "acceleration", "jerk", "input_rate", "path")
_T = TypeVar("_T")


# Plain dataclasses, as the host reads them often, and an Equinox module's attributes are slow.
@dataclass_transform(frozen_default=True)
def _pytree(cls: type[_T]) -> type[_T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def _static() -> Any:
    return dataclasses.field(metadata={"static": True})


class Penalty(Protocol):
    """This is a pytree for a cost of polynomial inputs: the `loss` of a costly simulation."""

    # About what it comes to. If that is 0, it is not worked out.
    weight: Float[Array, ""]

    def outputs(self, inputs: Any, backend: Backend) -> Array: ...

    def loss(self, outputs: Array) -> Float[Array, ""]: ...


@_pytree
class Request:
    """Minimise the integral of `cost`, plus `time_weight` times the duration, plus `penalty`."""

    transfer: Transfer
    cost: Function | None
    time_weight: Float[Array, ""]
    duration: Float[Array, ""] | None
    controls: AbstractControls = _static()
    dynamics: Dynamics = _static()
    # Parameters, named as `parameter_name` does.
    insensitive: tuple[str, ...] = _static()
    kinks: Kinks = _static()
    penalty: Penalty | None = None

    @property
    def num_bounded(self) -> int:
        return self.dynamics.num_bounded(self.controls)

    @property
    def num_kinks(self) -> int:
        return sum(count for _, count in self.kinks)

    @property
    def quantities(self) -> tuple[str, ...]:
        """List the quantities that are limited all along each interval."""
        inputs = () if self.num_bounded else ("input",)
        return limited(self.transfer, inputs + _MOTION_LIMITS)

    def running_cost(
        self, q: Vector, v: Vector, u: Input, t: Any = None, sides: dict | None = None
    ) -> Float[Array, ""]:
        """Return the running cost, with the weight of the time."""
        if self.cost is None:
            return self.time_weight
        arguments = q, v, u, self.transfer.system._at(time=t)._values()
        value = self.cost(*arguments, sides=with_sides(sides, "cost") or Sides())
        return self.time_weight + jnp.reshape(value, ())

    def indicators(
        self, q: Vector, v: Vector, u: Input, t: Time
    ) -> Float[Array, " kinks"]:
        system = self.transfer.system._at(time=t, velocity=v)
        found = [
            indicators_of(self.cost, q, v, u, system._values())  # pyright: ignore[reportArgumentType]
            if role == "cost"
            else indicators_of(
                functools.partial(system._call, role), *arguments_of(role, q, v, u)
            )
            for role, _ in self.kinks
        ]
        return jnp.concatenate([jnp.zeros(0), *found])


@_pytree
class Task(Scaling):
    """This is a request, with what the solver needs to scale it."""

    request: Request
    # A typical excursion and a rough duration, and the cost of such a move.
    scales: Scales
    typical_cost: Float[Array, ""]

    ends: Float[Array, "ends=2 2 coordinates"]
    # On the controls, and on the system's own inputs.
    bounds: Float[Array, "2 inputs"]
    input_bounds: Float[Array, "2 inputs"]
    # Of the `quantities`, and the range to expect of each.
    gauge: Gauge
    ranges: Float[Array, " channels"]
    # A change of each insensitive parameter that would upset the move by its own size.
    parameter_units: Float[Array, " directions"]
    # One over half the range of each force, unless they are affine in the inputs.
    per_force: Vector | None
    # Of the system's own fastest motion, and of its quickest swing.
    rate: Float[Array, ""]
    frequency: Float[Array, ""]
    # The system's own inputs, where `holding` has the controls.
    holding_inputs: Float[Array, "2 inputs"]
    # If there is a lag, whether each input has one.
    lagging: Bool[Array, " delivered"]
    # Those thin obstacles of the `path` that have been found.
    walls: Walls
    # The quantities that are limited all along each interval, and their numbers of channels.
    quantities: tuple[str, ...] = _static()
    channels: tuple[int, ...] = _static()
    # Whether an interval's derivatives take little arithmetic.
    is_light: bool = _static()

    @property
    def transfer(self) -> Transfer:
        return self.request.transfer

    @property
    def controls(self) -> AbstractControls:
        return self.request.controls

    @property
    def dynamics(self) -> Dynamics:
        return self.request.dynamics

    @property
    def num_coordinates(self) -> int:
        return self.ends.shape[-1]

    @property
    def num_inputs(self) -> int:
        return self.span.shape[-1]

    @property
    def num_controls(self) -> int:
        return self.controls.num_controls(self.num_inputs)

    @property
    def _num_carried(self) -> int:
        return self.controls.num_carried(self.num_inputs)

    @property
    def may_open_ends(self) -> bool:
        """Tell whether any part of the state can be free at an end of the move."""
        return self._num_carried + len(self.lagging) > 0 or has_open_arrival(
            self.transfer
        )

    @property
    def only_time(self) -> bool:
        return self.request.cost is None

    @property
    def motion_shape(self) -> tuple[int, int, int]:
        return 1 + len(self.parameter_units), 2, self.num_coordinates

    @property
    def num_states(self) -> int:
        further = self._num_carried + len(self.lagging) + self.has_clock
        return math.prod(self.motion_shape) + further

    @property
    def has_clock(self) -> bool:
        return self.request.duration is not None or self.transfer.system._has(
            "schedule"
        )

    @property
    def exact_ends(self) -> Bool[Array, " 2"]:
        return self.held & np.array([True, not has_open_arrival(self.transfer)])

    def state(
        self, motion: Any, carried: Any, clock: Any, delivered: Any = False
    ) -> Array:
        """Join the parts of a state, or of one for each entry of `clock`."""
        rows = np.shape(clock)
        parts = [xp.broadcast_to(motion, rows + self.motion_shape).reshape(*rows, -1)]
        if self._num_carried:
            parts.append(xp.broadcast_to(carried, (*rows, self._num_carried)))
        if len(self.lagging):
            parts.append(xp.broadcast_to(delivered, (*rows, len(self.lagging))))
        if self.has_clock:
            parts.append(xp.reshape(clock, (*rows, 1)))
        return xp.concatenate(parts, axis=-1)

    def plain_state(self, q: Array, v: Array, *further: Any) -> Array:
        """Return a state whose derivatives in the parameters are 0."""
        motion = xp.stack([q, v], axis=-2)[..., None, :, :]
        if directions := len(self.parameter_units):
            slopes = xp.zeros_like(motion).repeat(directions, axis=-3)
            motion = xp.concatenate([motion, slopes], axis=-3)
        return self.state(motion, *further)

    def motion(self, state: Array) -> Float[Array, "*rows 1+directions 2 coordinates"]:
        size = self.motion_shape[0] * 2 * self.motion_shape[2]
        return state[..., :size].reshape(*state.shape[:-1], *self.motion_shape)

    def carried(self, state: Array) -> Float[Array, "*rows carried"]:
        return state[..., math.prod(self.motion_shape) :][..., : self._num_carried]

    def delivered(self, state: Array) -> Float[Array, "*rows delivered"]:
        first = math.prod(self.motion_shape) + self._num_carried
        return state[..., first : first + len(self.lagging)]

    def auxiliary(self, state: Array) -> dict[str, Array]:
        """Give the plant's further states."""
        return {"delivered": self.delivered(state)} if len(self.lagging) else {}

    def plant_state(self, state: Array) -> State:
        y = self.motion(state)[..., 0, :, :]
        return State(y[..., 0, :], y[..., 1, :], self.auxiliary(state))

    def time(self, state: Array) -> Time:
        """Read the clock, if there is one."""
        return state[-1] if self.has_clock else jnp.zeros(())

    def end_state(self, end: int) -> Array:
        duration = self.request.duration
        clock = 0.0 if duration is None else end * duration
        carried = self.controls.carried_at(self, end)
        return self.plain_state(
            *self.ends[end], carried, clock, self.holding_inputs[end]
        )

    def target_shift(self, t: Time) -> Array | float:
        """Return how the last state differs from `end_state`, if the target is reached at `t`."""
        is_pinned = self.controls.continuous and self.controls.is_complete
        if not (has_open_arrival(self.transfer) and (is_pinned or len(self.lagging))):
            return 0.0
        system, usual = self.transfer.system._at(time=t), self.holding_inputs[1]
        change = still_holding(system, self.ends[1, 0], self.ends[1, 1], usual) - usual
        carried = change / (self.span[1] - self.span[0]) if is_pinned else 0.0
        return self.state(0.0, carried, 0.0, change)

    def is_open(self, end: int) -> Bool[Array, " states"]:
        """Return the entries of the state that are free at an end."""
        carried, is_last = ~self.controls.is_pinned(self, end), bool(end)
        clock = is_last and self.request.duration is None
        return self.state(
            False, carried, clock, is_last & ~(self.lagging & self.held[1])
        )

    def plant(self, sides: dict | None = None) -> AbstractPlant:
        """Return the plant, with its kinks held or rounded off."""
        system = self.transfer.system
        own = {role: x for role, x in (sides or {}).items() if role != "cost"}
        return plant_of(Sided(system, own) if own else system)  # pyright: ignore[reportCallIssue]

    def with_derivatives(
        self, function: Callable, plant: AbstractPlant, motion: Array
    ) -> Any:
        """Give `function(plant, (q, v))`, and its derivatives as the rest of `motion` has them."""
        if len(motion) == 1:
            return jax.tree.map(lambda x: x[None], function(plant, motion[0]))

        system: Any = plant.system

        def along(change: PyTree, unit: Array, offset: Array) -> tuple:
            varied = lambda params, y: function(
                plant_of(system._with_params(params)), y
            )
            change = jax.tree.map(lambda x: unit * x, change)
            return jax.jvp(varied, (system.params, motion[0]), (change, offset))

        changes = directions(self.transfer.system.params, self.request.insensitive)
        value, slopes = jax.vmap(along, out_axes=(None, 0))(
            changes, self.parameter_units, motion[1:]
        )
        return jax.tree.map(lambda x, y: jnp.concatenate([x[None], y]), value, slopes)
