"""This module has a move between two states, and its limits in the form that designers need."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arguments import (
    as_vector,
    check_channels,
    check_type,
    float_type,
    has_tracer,
    per_channel,
)
from .._arrays import xp
from .._numerics import rounding_of
from .._report import digits_apart, numbers
from ..compiler._cache import quick_jit
from ..compiler._function import call_traced
from ..compiler._sides import Sides
from ..formats import stored_as
from . import _equations as equations
from ._equations import Input, Vector
from ._holding import holding_input, typed_input_holds
from ._limits import BOUNDED, QUANTITIES, Limits
from ._machine import check_machine
from ._stops import check_impulses, check_stops, gaps
from ._system import System, singular_message
from .model._friction import slip_speeds

ENDS = ("start", "target")
# Designs keep this fraction of a gap's size open. That is more than they may overstep a limit, or
# a run may err, since the least overlap makes an impact of the order of its root.
_CLEARANCE = {"float64": 2e-6, "float32": 2e-3}


@stored_as("Transfer")
class Transfer(eqx.Module):
    """This is a move of `system` from `start` to `target`, inside `limits`.

    Args:
        start_velocity, target_velocity: for an end that moves; rest by default.
        start_input, target_input: the inputs that hold each end, where several would
            do. At an end that moves, to hold is to leave with no acceleration.

    Attributes:
        num_coordinates: the length of q.
        num_inputs: the length of u.
    """

    system: System
    start: Vector
    target: Vector
    limits: Limits
    start_velocity: Vector | None
    target_velocity: Vector | None
    start_input: Input | None
    target_input: Input | None

    def __init__(
        self,
        system: System,
        start: Any,
        target: Any,
        limits: Limits | None = None,
        *,
        start_velocity: Any = None,
        target_velocity: Any = None,
        start_input: Any = None,
        target_input: Any = None,
    ):
        check_type("system", system, System, "Wrap the Lagrangian in sta.System.")
        limits = Limits() if limits is None else limits
        check_type("limits", limits, Limits, "Use sta.Limits(max_input=...).")
        self.start, self.target = as_vector("start", start), as_vector("target", target)
        self.system = system._used_on(len(self.start))
        self.limits = with_path_traced(limits, self.system, len(self.start))

        def optional(name: str, value: Any, *channels: Any) -> Array | None:
            return None if value is None else per_channel(name, value, *channels)

        each = self.num_coordinates, "coordinate"
        self.start_velocity = optional("start_velocity", start_velocity, *each)
        self.target_velocity = optional("target_velocity", target_velocity, *each)
        each = self.num_inputs, "input"
        self.start_input = optional("start_input", start_input, *each)
        self.target_input = optional("target_input", target_input, *each)
        self._check_shapes()
        self._check_ends()

    @property
    def num_coordinates(self) -> int:
        return self.start.shape[-1]

    @property
    def num_inputs(self) -> int:
        return self.system.num_inputs or self.num_coordinates

    def _check_shapes(self) -> None:
        if self.start.shape != self.target.shape:
            raise ValueError(
                "`start` and `target` must have the same shape, but have "
                f"{self.start.shape} and {self.target.shape}."
            )
        system = self.system
        if system.actuation is None and self.num_inputs != self.num_coordinates:
            raise ValueError(
                f"`num_inputs` is {self.num_inputs} for {self.num_coordinates} "
                "coordinates, so the system needs an `actuation(q, u, p)`."
            )
        for quantity in BOUNDED:
            channel = "input" if quantity.startswith("input") else "coordinate"
            for side, limit in zip(("max", "min"), self.limits._given(quantity)[::-1]):
                if limit is not None:
                    count = channel_count(self, quantity)
                    check_channels(f"{side}_{quantity}", limit.shape, count, channel)

    def _check_ends(self) -> None:
        singular = _singular_ends(self.system, self.start, self.target)
        labels = self.system.input_labels
        if labels is not None and len(labels) != self.num_inputs:
            raise ValueError(
                f"`input_labels` must name {self.num_inputs} inputs, but got {labels}."
            )
        if not has_tracer(singular):
            for name in np.compress(singular, ENDS):
                raise ValueError(singular_message(name, getattr(self, name)))
        check_impulses(self.system, self.start)
        check_machine(self.system, self.start, self.num_inputs)
        for end in ENDS:
            fix = "Move it, or change `gaps`."
            if end == "start" or not has_open_arrival(self):
                check_stops(self.system, getattr(self, end), f"The `{end}`", fix)
            self._check_inside(end, "position")
            self._check_inside(f"{end}_velocity", "velocity")
            self._check_inside(f"{end}_input", "input")
        if self.limits._path is not None or has_given_inputs(self):
            self._check_functions_at_ends()
        if self.system._has("trapped") and self.num_inputs > self.num_coordinates:
            self._check_found_inputs()

    def _check_found_inputs(self) -> None:
        """Check the inputs that were found. A trap that is switched off holds the system too, and
        is not what was meant.
        """
        free = [end for end in ENDS if getattr(self, f"{end}_input") is None]
        if not free or has_tracer(is_loose := _rests_untrapped(self)):
            return
        for end, loose, u in zip(ENDS, is_loose, holding_inputs(self)[0]):
            if loose and end in free:
                raise ValueError(
                    f"Several inputs hold the `{end}`, and the one that was found, "
                    f"{numbers(u)}, does not trap the system. Give `start_input` and "
                    "`target_input`, such as a beam's position and depth."
                )

    def _check_inside(self, name: str, quantity: str) -> None:
        value, (low, high) = getattr(self, name), self.limits._given(quantity)
        if has_tracer((value, low, high)) or (value is None and quantity == "input"):
            return
        value = np.zeros(self.num_coordinates) if value is None else np.asarray(value)
        sides = [("min", -1, low), ("max", 1, high)]
        if low is None and high is not None and quantity != "position":
            sides[0] = "max", -1, -np.asarray(high)
        rounding = rounding_of(value.dtype) * np.abs(value)
        for side, sign, limit in sides:
            if limit is not None and np.any(
                sign * (value - np.asarray(limit)) > rounding
            ):
                digits = digits_apart(value, limit)
                raise ValueError(
                    f"`{name}` = {numbers(value, digits)} lies beyond `{side}_{quantity}` "
                    f"= {numbers(limit, digits)}. Move it, or widen the limit."
                )

    def _check_functions_at_ends(self) -> None:
        if has_tracer(found := (*path_at_ends(self), given_inputs_hold(self))):
            return
        for end, values, broken, holds in zip(ENDS, *map(np.asarray, found)):
            where = f"the `{end}`, {numbers(getattr(self, end))}"
            for i in np.flatnonzero(broken):
                raise ValueError(
                    f"`path` must be finite and at most 0, but its entry {i} is "
                    f"{values[i]:.6g} at {where}. Move that end, or change `path`."
                )
            if not holds:
                raise ValueError(
                    f"`{end}_input` = {numbers(getattr(self, f'{end}_input'))} does not "
                    f"hold {where}: the system accelerates under it. Correct it, or "
                    "leave it out to have one found."
                )


def with_path_traced(limits: Limits, system: System, coordinates: int) -> Limits:
    if limits._path is None:
        return limits
    q = np.zeros(coordinates, float_type())
    u = [np.zeros(system.num_inputs or coordinates, q.dtype)] * len(
        limits._path.keywords
    )
    traced = limits._path.used_on(q, q, system.params, *u)
    return eqx.tree_at(lambda x: x._path, limits, traced)


@quick_jit
def _singular_ends(system: System, start: Vector, target: Vector) -> Bool[Array, " 2"]:
    equations.check_coordinate_count(system, len(start), "start")
    inputs = jnp.zeros(system.num_inputs or len(start))
    equations.applied_force(system, start, inputs)  # Checks the shape of its result.
    if system._has("trapped"):
        equations.is_trapped(system, start, start, inputs)
    mass = lambda q: equations.mass_matrix(system, q, jnp.zeros_like(q))
    return jax.vmap(lambda q: equations.is_singular(mass(q)))(
        jnp.stack([start, target])
    )


def check_transfer(transfer: Any) -> None:
    fix = "Use sta.Transfer(system, start, target, limits)."
    check_type("transfer", transfer, Transfer, fix)


def channel_count(transfer: Transfer, quantity: str) -> int:
    if quantity == "path":
        q = jax.ShapeDtypeStruct(transfer.start.shape, transfer.start.dtype)
        return jax.eval_shape(lambda q: path_values(transfer, q, q), q).size
    inputs = quantity.startswith("input")
    return transfer.num_inputs if inputs else transfer.num_coordinates


def channel_label(transfer: Transfer, quantity: str, index: int) -> str:
    """Return a channel's label, with its units if the system gives them."""
    if quantity == "path":
        return f"entry {index}"
    inputs, system = quantity.startswith("input"), transfer.system
    labels = system.input_labels if inputs else system.coordinate_labels
    return labels[index] if labels else f"{'u' if inputs else 'q'}[{index}]"


def quantity_label(label: str, quantity: str) -> str:
    """Turn a coordinate's label into its velocity's or acceleration's, if that is the
    `quantity`.
    """
    if quantity not in ("velocity", "acceleration"):
        return label
    (name, bracket, unit), twice = label.partition(" ["), "²" * (quantity != "velocity")
    return f"d{twice}{name}/dt{twice}{bracket}{unit and f'{unit[:-1]}/s{twice}]'}"


def has_plain_labels(transfer: Transfer) -> bool:
    """A robot's labels are the names in its file, which are never formulas."""
    return equations.tree_of(transfer.system) is not None


def given_limits(transfer: Transfer, quantity: str) -> tuple[Any, Any]:
    """Return the lower and upper limit as given. Gaps, and given slips, count as a `path`."""
    if quantity != "path":
        return transfer.limits._given(quantity)
    has_path = transfer.limits._path is not None or transfer.system._has("gaps")
    has_path |= "slip" in transfer.system._moment
    return None, 0.0 if has_path else None


def limited(transfer: Transfer, among: tuple[str, ...] = QUANTITIES) -> tuple[str, ...]:
    """Return the quantities for which the transfer was given a limit."""
    given = functools.partial(given_limits, transfer)
    return tuple(name for name in among if any(x is not None for x in given(name)))


def bounds(transfer: Transfer, quantity: str) -> tuple[Array, Array]:
    """Return a quantity's lower and upper limit for each channel, infinite where absent."""
    low, high = given_limits(transfer, quantity)
    high = jnp.inf if high is None else high
    if low is None:
        low = -jnp.inf if quantity in ("input", "position", "path") else -high
    count, dtype = channel_count(transfer, quantity), transfer.start.dtype
    return xp.full(count, low, dtype), xp.full(count, high, dtype)


def end_states(transfer: Transfer) -> Float[Array, "ends=2 2 coordinates"]:
    """Return the position and velocity at the start, and at the target."""
    state = lambda q, v: xp.stack([q, xp.zeros_like(q) if v is None else v])
    return xp.stack(
        [
            state(transfer.start, transfer.start_velocity),
            state(transfer.target, transfer.target_velocity),
        ]
    )


def arriving(transfer: Transfer, duration: Any) -> Transfer:
    """Return the transfer that knows when its target is reached, if a schedule makes that
    matter.
    """
    return with_system(transfer, transfer.system._at(arrival=duration))


def with_system(transfer: Transfer, system: System) -> Transfer:
    if system is transfer.system:
        return transfer
    return eqx.tree_at(lambda x: x.system, transfer, system)


def at_moment(transfer: Transfer, **moment: Any) -> Transfer:
    return with_system(transfer, transfer.system._at(**moment))


def has_open_arrival(transfer: Transfer) -> bool:
    """Tell whether the target cannot be judged yet, as the system changes until it is reached."""
    return transfer.system._has("schedule") and "arrival" not in transfer.system._moment


def at_each_end(function: Callable, transfer: Transfer, *rows: Array) -> Any:
    """Give `function(transfer, state, *row)` at the start and at the target, each at its own
    time.
    """
    times = jnp.stack([jnp.zeros(()), transfer.system._time("arrival")])
    at = lambda t, *own: function(at_moment(transfer, time=t), *own)
    return jax.vmap(at)(times, end_states(transfer), *rows)


def may_move(transfer: Transfer) -> bool:
    """Tell whether either end was given a velocity."""
    return transfer.start_velocity is not None or transfer.target_velocity is not None


def moving_ends(transfer: Transfer) -> Bool[Array, " 2"]:
    return jnp.any(end_states(transfer)[:, 1] != 0, axis=1)


def is_no_move(transfer: Transfer) -> Bool[Array, ""]:
    return jnp.all(jnp.equal(*end_states(transfer)))


def has_given_inputs(transfer: Transfer) -> bool:
    return transfer.start_input is not None or transfer.target_input is not None


def held_ends(transfer: Transfer) -> Bool[Array, " 2"]:
    """Return the ends at which a continuous input must be the holding one."""
    given = [transfer.start_input is not None, transfer.target_input is not None]
    return ~moving_ends(transfer) | np.array(given)


def path_reads_input(transfer: Transfer) -> bool:
    return transfer.limits._path is not None and bool(transfer.limits._path.keywords)


def own_path(
    transfer: Transfer, q: Vector, v: Vector, u: Input | None = None
) -> Float[Array, " entries"]:
    """Return the values of the limits' `path`. The input is 0 unless it is given."""
    if transfer.limits._path is None:
        return jnp.zeros(0, q.dtype)
    path = functools.partial(transfer.limits._path, sides=Sides())
    u = jnp.zeros(transfer.num_inputs, q.dtype) if u is None else u
    named = [u] * path_reads_input(transfer)
    values = call_traced("path", path, q, v, transfer.system._values(), *named)
    if not jnp.issubdtype(values.dtype, jnp.floating) or not values.size:
        raise TypeError(
            "`path` must return real numbers that stay at or below 0, but returned "
            f"{values.dtype} of shape {values.shape}. Write x < y as x - y."
        )
    return values.ravel().astype(q.dtype)


def path_values(
    transfer: Transfer, q: Vector, v: Vector, u: Input | None = None
) -> Float[Array, " entries"]:
    """Return what a design must keep at or below 0.

    That is `own_path`; each contact's speed against its slip, if that is given; and each gap.
    """
    system, values = transfer.system, own_path(transfer, q, v, u)
    if (slip := system._moment.get("slip")) is not None:
        values = jnp.append(values, -slip * slip_speeds(system, q, v))
    if not system._has("gaps"):
        return values
    ends = gaps(system, transfer.start), gaps(system, transfer.target)
    clearance = _CLEARANCE[q.dtype.name] * jnp.maximum(*ends)
    clearance = jnp.clip(jnp.minimum(*ends) / 2, 0, clearance)
    return jnp.append(values, clearance - gaps(system, q))


@quick_jit
def path_at_ends(
    transfer: Transfer,
) -> tuple[Float[Array, "2 entries"], Bool[Array, "2 entries"]]:
    """Return the values of `path` at both ends, and which are above 0 by more than rounding."""

    def at(transfer: Transfer, state: Array, *u: Input) -> tuple[Array, Array]:
        values = path_values(transfer, state[0], state[1], *u)
        slopes = jax.jacfwd(lambda x: path_values(transfer, x[0], x[1], *u))(state)
        terms = jnp.nan_to_num(jnp.abs(slopes * state[None]), posinf=0).sum(axis=(1, 2))
        rounding = rounding_of(state.dtype) * terms
        return values, ~(jnp.isfinite(values) & (values <= rounding))

    transfer = lax.stop_gradient(transfer)
    inputs = [holding_inputs(transfer)[0]] if path_reads_input(transfer) else []
    values, broken = at_each_end(at, transfer, *inputs)
    return values, broken & np.array([[True], [not has_open_arrival(transfer)]])


@quick_jit
def given_inputs_hold(transfer: Transfer) -> Bool[Array, " 2"]:
    """Tell whether they do. A move that begins late takes over whatever input it finds, and one
    that slides is held by its friction in the end.
    """
    transfer = lax.stop_gradient(transfer)
    system, states = transfer.system, end_states(transfer)
    first = None if "epoch" in system._moment else transfer.start_input
    last = (
        None
        if has_open_arrival(transfer) or "slip" in system._moment
        else transfer.target_input
    )
    systems = system, system._at(time=system._time("arrival"))
    return jnp.array(
        [
            u is None or typed_input_holds(own, state[0], state[1], u)
            for own, state, u in zip(systems, states, (first, last))
        ]
    )


@quick_jit
def holding_inputs(
    transfer: Transfer,
) -> tuple[Float[Array, "2 inputs"], Bool[Array, " 2"]]:
    """Return the inputs that hold the start and the target, and whether those needed exist.

    An end that moves needs none, and gets the nearest that the limits allow. So does a target whose
    time is open. Under a schedule no state need stay an equilibrium, so the nearest input will do.
    """
    low, high = bounds(transfer, "input")
    hold = lambda at, y: holding_input(at.system, y[0], y[1], low, high)
    if transfer.start_input is not None and transfer.target_input is not None:
        return jnp.stack(
            [transfer.start_input, transfer.target_input]
        ), given_inputs_hold(transfer)
    inputs, exist = at_each_end(hold, transfer)
    if transfer.system._has("schedule"):
        exist = jnp.isfinite(inputs).all(axis=1)
    if may_move(transfer) or has_open_arrival(transfer):
        moves = moving_ends(transfer) | np.array([False, has_open_arrival(transfer)])
        nearest = jnp.clip(jnp.nan_to_num(inputs), low[None], high[None])
        inputs, exist = jnp.where(moves[:, None], nearest, inputs), exist | moves
    for end, given in enumerate((transfer.start_input, transfer.target_input)):
        if given is not None:
            inputs = inputs.at[end].set(given)
            exist = exist.at[end].set(given_inputs_hold(transfer)[end])
    return inputs, exist


@quick_jit
def _rests_untrapped(transfer: Transfer) -> Bool[Array, " 2"]:
    bound = lambda at, y, u: equations.is_trapped(at.system, y[0], y[1], u)
    found = at_each_end(bound, transfer, holding_inputs(transfer)[0])
    return ~found & ~moving_ends(transfer)


@quick_jit
def holding_or_nan(transfer: Transfer) -> Float[Array, "2 inputs"]:
    inputs, exist = holding_inputs(transfer)
    return jnp.where(exist[:, None], inputs, jnp.nan)


def first_input(transfer: Transfer) -> Input:
    """Return the input on which a drive rests at the start."""
    return jnp.clip(
        jnp.nan_to_num(holding_inputs(transfer)[0][0]), *bounds(transfer, "input")
    )
