"""An optimal-control problem as the solver takes it: its state, its rates and its cost.

A rate limit, an insensitivity or a fixed duration adds to the state, which is, in order:
(q, v); their derivatives in each insensitive parameter; the inputs' shares, if those
ramp, or their terms, if they are polynomials; and a clock, if the duration is fixed.

Where the motion is prescribed, the solver's inputs are the accelerations. The system's own
then follow from the inverse dynamics, and are limited as the motion is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ....compiler._backend import Backend
from ....compiler._function import Function
from ....compiler._program import in_kernels
from ....compiler._scalars import join, split
from ....compiler._sides import Sides
from ....mechanics._allowance import Gauge
from ....mechanics._equations import Input, Vector, inverse_dynamics
from ....mechanics._scales import Scales
from ....mechanics._transfer import Transfer, bounds, end_states, limited, may_move
from ....protocols._underactuated import PolynomialInput
from ....simulation.integration import accelerate
from ..._insensitivity import directions
from ._kinks import Kinks, Sided, arguments_of, indicators_of, with_sides
from ._polynomial import node_shares

# The limits that are not on the inputs' own values.
_MOTION_LIMITS = ("position", "velocity", "acceleration", "jerk", "input_rate", "path")


class Form(NamedTuple):
    """What the solver's code depends on."""

    # Whether the inputs are joined by lines between the nodes, and not held.
    ramps: bool
    # Whether they must also begin and end at the holding inputs.
    continuous: bool
    # Parameters, named as `parameter_name` does.
    insensitive: tuple[str, ...]
    kinks: Kinks
    # Whether the accelerations stand for the inputs. They then ramp.
    prescribed: bool
    # Of the inputs, if they are polynomials, and else 0. They count as continuous ramps,
    # but the intervals have no inputs of their own, and the nodes cannot move.
    degree: int = 0

    @property
    def bounds_shares(self) -> bool:
        """Whether the inputs' limits are bounds on the solver's own variables."""
        return not (self.prescribed or self.degree)


class Penalty(Protocol):
    """A pytree for a cost of polynomial inputs: the `loss` of a costly simulation."""

    # About what it comes to. If that is 0, it is not worked out.
    weight: Float[Array, ""]

    def outputs(self, inputs: PolynomialInput, backend: Backend) -> Array: ...

    def loss(self, outputs: Array) -> Float[Array, ""]: ...


class Request(eqx.Module):
    """Minimise the integral of `cost`, plus `time_weight` times the duration, plus `penalty`."""

    transfer: Transfer
    cost: Function | None
    time_weight: Float[Array, ""]
    duration: Float[Array, ""] | None
    form: Form = eqx.field(static=True)
    penalty: Penalty | None = None

    @property
    def quantities(self) -> tuple[str, ...]:
        """Those that are limited all along each interval."""
        inputs = () if self.form.bounds_shares else ("input",)
        return limited(self.transfer, inputs + _MOTION_LIMITS)

    def running_cost(
        self, q: Vector, v: Vector, u: Input, sides: dict | None = None
    ) -> Float[Array, ""]:
        """With the weight of the time."""
        if self.cost is None:
            return self.time_weight
        arguments = q, v, u, self.transfer.system.params
        value = self.cost(*arguments, sides=with_sides(sides, "cost") or Sides())
        return self.time_weight + jnp.reshape(value, ())

    def indicators(self, q: Vector, v: Vector, u: Input) -> Float[Array, " kinks"]:
        system = self.transfer.system
        functions: dict = system._functions | {"cost": self.cost}
        found = [
            indicators_of(functions[role], *arguments_of(role, q, v, u), system.params)
            for role, _ in self.form.kinks
        ]
        return jnp.concatenate([jnp.zeros(0), *found])


class Task(eqx.Module):
    """A request, with what the solver needs to scale it."""

    request: Request
    # A typical excursion and a rough duration, and the cost of such a move.
    scales: Scales
    typical_cost: Float[Array, ""]
    # The inputs at shares of 0 and 1: their limits, where those are within reach.
    span: Float[Array, "2 inputs"]
    holding: Float[Array, "2 inputs"]
    held: Bool[Array, " 2"]
    # Of the `quantities`, and the range to expect of each.
    gauge: Gauge
    ranges: Float[Array, " channels"]
    # A change of each insensitive parameter that would upset the move by its own size.
    parameter_units: Float[Array, " directions"]
    # One over half the range of each force, unless they are affine in the inputs.
    per_force: Vector | None

    @property
    def transfer(self) -> Transfer:
        return self.request.transfer

    @property
    def form(self) -> Form:
        return self.request.form

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.request.quantities

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Of the solver's inputs."""
        low, high = bounds(self.transfer, "input")
        none = jnp.full_like(low, jnp.inf)
        return (-none, none) if self.form.prescribed else (low, high)

    @property
    def only_time(self) -> bool:
        return self.request.cost is None

    @property
    def may_open_ends(self) -> bool:
        """Whether the inputs are part of the state, and can be free at an end."""
        form = self.form
        is_free = not form.continuous or may_move(self.transfer)
        return bool(form.degree) or (form.ramps and is_free)

    @property
    def own_inputs(self) -> int:
        """How many of an interval's variables are inputs."""
        return 0 if self.form.degree else self.transfer.num_inputs

    @property
    def _carried(self) -> int:
        """How many entries of the state describe the inputs."""
        form = self.form
        return self.transfer.num_inputs * (
            form.degree - 1 if form.degree else form.ramps
        )

    def node_shares(self, stages: int) -> np.ndarray:
        """Of the duration, on a mesh whose nodes have not moved."""
        return (
            node_shares(stages) if self.form.degree else np.linspace(0, 1, stages + 1)
        )

    @property
    def motion_shape(self) -> tuple[int, int, int]:
        return 1 + len(self.parameter_units), 2, self.transfer.num_coordinates

    def input(self, share: Array) -> Input:
        return self.span[0] * (1 - share) + self.span[1] * share

    def share(self, u: Input) -> Array:
        return (u - self.span[0]) / (self.span[1] - self.span[0])

    def state(self, motion: Any, share: Any, clock: Any) -> Array:
        parts = [jnp.broadcast_to(motion, self.motion_shape).ravel()]
        if self._carried:
            parts.append(jnp.broadcast_to(share, (self._carried,)))
        if self.request.duration is not None:
            parts.append(jnp.reshape(clock, 1))
        return jnp.concatenate(parts)

    def plain_state(self, q: Vector, v: Vector, share: Array, clock: Any) -> Array:
        """A state whose derivatives in the parameters are 0."""
        motion = jnp.zeros(self.motion_shape).at[0].set(jnp.stack([q, v]))
        return self.state(motion, share, clock)

    def motion(self, state: Array) -> Float[Array, "*rows 1+directions 2 coordinates"]:
        size = self.motion_shape[0] * 2 * self.motion_shape[2]
        return state[..., :size].reshape(*state.shape[:-1], *self.motion_shape)

    def shares(self, state: Array) -> Float[Array, "*rows carried"]:
        first = self.motion_shape[0] * 2 * self.motion_shape[2]
        return state[..., first : first + self._carried]

    def polynomial(self, shares: Float[Array, " carried"]) -> PolynomialInput:
        terms = shares.reshape(self.form.degree - 1, -1)
        return PolynomialInput(self.holding, terms * jnp.diff(self.span, axis=0))

    def end_state(self, end: int) -> Array:
        duration = self.request.duration
        clock = 0.0 if duration is None else end * duration
        q, v = end_states(self.transfer)[end]
        share = jnp.zeros(()) if self.form.degree else self.share(self.holding[end])
        return self.plain_state(q, v, share, clock)

    def is_open(self, end: int) -> Bool[Array, " states"]:
        """The entries of the state that are free at an end."""
        pinned = self.held[end] & (self.form.continuous and not self.form.degree)
        return self.state(False, ~pinned, False)

    def state_unit(self, scales: Scales) -> Array:
        return self.state(scales.state.reshape(2, -1), 1.0, scales.time)

    def plant(self, sides: dict | None) -> Any:
        """The system, with its kinks held or rounded off."""
        system = self.transfer.system
        own = {role: x for role, x in (sides or {}).items() if role != "cost"}
        return Sided(system, own) if own else system  # pyright: ignore[reportCallIssue]

    def applied(self, plant: Any, backend: Backend, *state_and_own: Array) -> Input:
        """The system's input, from the state and the solver's own."""
        if not self.form.prescribed:
            return state_and_own[-1]
        arguments = split((plant, *state_and_own))
        return join(in_kernels(*arguments, function=inverse_dynamics, backend=backend))

    def accelerated(
        self, plant: Any, backend: Backend, *state_and_own: Array
    ) -> Vector:
        if self.form.prescribed:
            return state_and_own[-1]
        return acceleration_of(plant, backend, *state_and_own)

    def with_derivatives(self, function: Callable, plant: Any, motion: Array) -> Array:
        """`function(plant, (q, v))`, and its derivatives as the rest of `motion` has them."""
        if len(motion) == 1:
            return function(plant, motion[0])[None]

        def along(change: PyTree, unit: Array, offset: Array) -> tuple:
            varied = lambda params, y: function(plant._with_params(params), y)
            change = jax.tree.map(lambda x: unit * x, change)
            return jax.jvp(varied, (plant.params, motion[0]), (change, offset))

        changes = directions(self.transfer.system.params, self.form.insensitive)
        value, slopes = jax.vmap(along, out_axes=(None, 0))(
            changes, self.parameter_units, motion[1:]
        )
        return jnp.concatenate([value[None], slopes])


def acceleration_of(plant: Any, backend: Backend, *state_and_input: Array) -> Vector:
    return join(accelerate(*split((plant, *state_and_input)), backend=backend))
