"""This module provides the one interface that the simulator and `tune` know a protocol by."""

import abc
import dataclasses
import inspect
import re
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from equinox import AbstractVar
from jaxtyping import Array, Bool, Float, PyTree

from .._arguments import as_floats, has_tracer, on_device
from .._arrays import xp
from .._report import AbstractReport, Rows, numbers
from .._status import Status
from ..compiler._cache import quick_jit
from ..formats import STORED_NAMES
from ..mechanics._equations import Input, Time, Vector
from ..mechanics._holding import still_holding
from ..mechanics._transfer import Transfer, end_states
from ..mechanics.model._drive import lags, longest_delay
from ..mechanics.model._schedule import just_after, just_before

Motion: TypeAlias = tuple[Array, Array, Array]

# Last bits by which a time moves into its segment, to be clear of the rounding of its edge.
_NUDGE = 8

_STATIC = re.compile(r"(int|bool|str|Callable)\b")


class Free(NamedTuple):
    """This tells how `tune` may vary one field of a protocol. Each entry may be an array.

    Args:
        low, high: the value stays strictly between these.
        scale: a typical size, around which starts are drawn.
        labels: names of the rows, for `tune(fixed=...)`.
    """

    low: Any = -np.inf
    high: Any = np.inf
    scale: Any = None
    labels: tuple[str, ...] = ()


def at_each_time(function: Callable, t: Array) -> Any:
    """Apply a function of one time to an array of times."""
    for _ in t.shape:
        function = jax.vmap(function)
    return function(t)


def as_times(t: Any) -> Array:
    return as_floats("t", t, allow_inf=True)


def distinct_times(times: Array, duration: Time) -> Array:
    """Return the sorted times strictly inside the move; padded with `duration` if traced."""
    if has_tracer((times, duration)) or duration.ndim:
        end = jnp.expand_dims(duration, -1)
        return jnp.sort(jnp.where((times > 0) & (times < end), times, end))
    values, end = np.unique(np.asarray(times)), np.asarray(duration)
    values = values[(values > 0) & (values < end)]
    rounding = 8 * np.finfo(values.dtype).eps * end
    return on_device(values[np.diff(values, prepend=-np.inf) > rounding])


class AbstractProtocol(AbstractReport):
    """A protocol is a way to make a transfer: a sequence of segments, each with a continuous input.

    Segments start at the `segment_edges`, at the `sample_times`, and at a run's own
    `switches`. At each sample time the protocol may `update` its state from a
    measurement. Subclass this, or `AbstractFeedback` to correct another protocol, and
    `simulate`, `sweep` and `tune` work on it.

    Attributes:
        transfer: the move that it makes.
        duration: how long that takes; NaN if the design failed.
    """

    transfer: AbstractVar[Transfer]
    duration: AbstractVar[Time]

    def __init_subclass__(cls, **options: Any):
        """Make counts, flags, names and functions static, so that code can branch on them."""
        super().__init_subclass__(**options)
        for name, kind in inspect.get_annotations(cls).items():
            default = vars(cls).get(name, dataclasses.MISSING)
            written = kind if isinstance(kind, str) else getattr(kind, "__name__", "")
            if _STATIC.match(written) and not isinstance(default, dataclasses.Field):
                setattr(cls, name, eqx.field(static=True, default=default))

    def __check_init__(self) -> None:
        """Make functions among the leaves static, as a network's activations must be."""
        static = lambda x: jax.tree_util.Partial(x) if callable(x) else x
        for field in dataclasses.fields(self):
            value = vars(self).get(field.name)
            if not field.metadata.get("static") and any(
                map(callable, jax.tree.leaves(value))
            ):
                object.__setattr__(self, field.name, jax.tree.map(static, value))

    @abc.abstractmethod
    def input(self, t: Any) -> Float[Array, "*times inputs"]:
        """Return the nominal input. Outside [0, duration] it holds the system at that end."""

    @abc.abstractmethod
    def reference(self, t: Any) -> Motion:
        """Return the nominal position, velocity and acceleration, which a delay makes late."""

    def segment_edges(self) -> Float[Array, " edges"]:
        """Return the times at which the nominal input is not smooth, in any order."""
        return on_device(np.zeros((*np.shape(self.duration), 0)))

    @property
    def breakpoints(self) -> Float[Array, " breakpoints"]:
        """These are the sorted times inside the move at which the nominal input jumps."""
        return distinct_times(self.segment_edges(), jnp.asarray(self.duration))

    @property
    def ok(self) -> Bool[Array, ""]:
        """Tell whether the design succeeded. Only `throw=False` returns one that did not."""
        return jnp.isfinite(self.duration)

    def sample_times(self) -> Float[Array, " samples"]:
        """Return the sorted times at which `update` is called."""
        return on_device(np.zeros(0))

    def initial_state(self) -> PyTree:
        """Return what the protocol remembers, before any measurement: a pytree of arrays."""
        return None

    def update(self, state: PyTree, t: Time, q: Vector, v: Vector) -> PyTree:
        """Return the new state, given the position and velocity measured at `t`."""
        return state

    def switches(self, state: PyTree) -> Float[Array, " switches"]:
        """Return a fixed number of further edges, which depend on what a run measured."""
        return jnp.zeros(0)

    def command(self, state: PyTree, t: Time, segment: Time) -> Input:
        """Return the input asked for at `t`; the simulator clips it to the limits.

        `segment` is a time inside the current segment. Choose between pieces by it,
        never by `t`, so that a segment's last instant does not read the next piece. A
        run with `settle` has segments after the move, whose nominal input holds the target.
        """
        rounding = _NUDGE * jnp.finfo(t.dtype).eps * jax.lax.stop_gradient(segment)
        return self.input(t + jnp.clip(segment - t, -rounding, rounding))

    def avoids_kinks(self, state: PyTree) -> bool | Bool[Array, ""]:
        """Tell whether saturation is sure not to begin or end inside a segment.

        If not, the simulator watches for it, and cuts those runs' steps there.
        """
        return False

    def free_parameters(self) -> dict[str, Free]:
        """Return the fields that `tune` varies. By default, all that hold real numbers."""
        return {
            field.name: Free()
            for field in dataclasses.fields(self)
            if field.name != "duration"
            and not field.metadata.get("static")
            and any(jax.tree.leaves(tunable(getattr(self, field.name))))
        }

    def with_parameters(self, values: dict[str, Array]) -> Self:
        """Return a copy with new values of those fields. Override it to renew what follows from
        them.
        """
        fields = lambda x: [getattr(x, name) for name in values]
        return eqx.tree_at(fields, self, list(values.values()))

    def _rows(self) -> Rows | None:
        if np.ndim(self.duration):
            return None
        transfer = self.transfer
        at = lambda q, v: numbers(q) + ("" if v is None else f" at v = {numbers(v)}")
        move = at(transfer.start, transfer.start_velocity)
        move += f" to {at(transfer.target, transfer.target_velocity)}"
        if not np.isfinite(self.duration):
            return [("move", move), ("failed", failure_name(self))]
        rows = [("move", move), ("duration", f"{float(self.duration):.7g} s")]
        if len(self.breakpoints):
            rows.append(("input jumps at", f"{numbers(self.breakpoints)} s"))
        return rows + self._details()

    def _details(self) -> Rows:
        def values(field: PyTree) -> Any:
            leaves = jax.tree.leaves(eqx.filter(field, tunable(field)))
            return (
                leaves[0]
                if len(leaves) == 1
                else np.concatenate(list(map(np.ravel, leaves)))
            )

        return [(x, numbers(values(getattr(self, x)))) for x in self.free_parameters()]


def tunable(field: PyTree) -> PyTree:
    """Mark the leaves of a field that `tune` may vary: real numbers, but not the move's own.

    In equinox's layers, Python's numbers are settings.
    """
    is_ours = lambda x: isinstance(x, AbstractProtocol) or type(x) in STORED_NAMES
    is_layer = lambda x: type(x).__module__.startswith("equinox.")

    def mark(x: Any) -> Any:
        if is_ours(x) or is_layer(x):
            return jax.tree.map(lambda y: is_layer(x) and eqx.is_inexact_array(y), x)
        return type(x) in (int, float) or eqx.is_inexact_array(x)

    return jax.tree.map(mark, field, is_leaf=lambda x: is_ours(x) or is_layer(x))


class AbstractFeedback(AbstractProtocol):
    """This is a protocol that corrects another, whose nominal input and reference it shares."""

    protocol: AbstractVar[AbstractProtocol]

    @property
    def transfer(self) -> Transfer:
        return self.protocol.transfer

    @property
    def duration(self) -> Time:
        return self.protocol.duration

    @property
    def breakpoints(self) -> Float[Array, " breakpoints"]:
        return self.protocol.breakpoints

    def input(self, t: Any) -> Float[Array, "*times inputs"]:
        return self.protocol.input(t)

    def reference(self, t: Any) -> Motion:
        return self.protocol.reference(t)

    def segment_edges(self) -> Float[Array, " edges"]:
        return self.protocol.segment_edges()

    def nominal(self, t: Time, segment: Time) -> Input:
        """Return the wrapped protocol's input, for use in `command`."""
        return self.protocol.command(self.protocol.initial_state(), t, segment)

    def command(self, state: PyTree, t: Time, segment: Time) -> Input:
        return self.nominal(t, segment)


@quick_jit
def _after_the_delay(transfer: Transfer, t: Time) -> Time:
    return t + longest_delay(transfer.system, transfer.num_inputs)


def arrival_of(transfer: Transfer, t: Any) -> Time:
    """Return the time by which the commands of the time `t` have all come through the drive."""
    if not transfer.system._has("delay"):
        return t
    with jax.ensure_compile_time_eval():
        return _after_the_delay(transfer, t)


def run_end(protocol: AbstractProtocol) -> Time:
    """Return the time at which a run ends: the duration, and the longest nominal delay."""
    return arrival_of(protocol.transfer, protocol.duration)


@quick_jit
def _where_it_jumps(protocol: AbstractProtocol, times: Array) -> Array:
    at = lambda t, side: protocol.command(protocol.initial_state(), t, side(t))
    before, after = (
        jax.vmap(lambda t, x=x: at(t, x))(times) for x in (just_before, just_after)
    )
    inputs = protocol.input(
        protocol.duration * np.linspace(0, 1, 33, dtype=times.dtype)
    )
    least = jnp.finfo(times.dtype).eps ** 0.5 * jnp.abs(inputs).max(
        axis=0, keepdims=True
    )
    return jnp.where((jnp.abs(after - before) > least).any(axis=1), times, 0.0)


def jumps_among(protocol: AbstractProtocol, times: Array) -> Array:
    """Return those of these edges at which an open-loop input jumps, as `breakpoints`."""
    return distinct_times(_where_it_jumps(protocol, times), protocol.duration)


def command_for(
    transfer: Transfer, delivered: Callable[[Time], Input], t: Time
) -> Input:
    """Return the command under which a lag delivers this function of the time."""
    if not transfer.system._has("lag"):
        return delivered(t)
    w, rate = jax.jvp(delivered, (t,), (jnp.ones_like(t),))
    return w + lags(transfer.system._at(time=t), transfer.num_inputs) * rate


def after_the_move(transfer: Transfer, holding: Input, t: Time, segment: Time) -> Input:
    """Return the command that goes on holding the target, while any schedule changes the system."""
    if not transfer.system._has("schedule"):
        return holding
    (q, v), (t, segment) = (
        end_states(transfer)[1],
        (arrival_of(transfer, x) for x in (t, segment)),
    )
    at = lambda t: transfer.system._at(time=t, segment=segment)
    return command_for(transfer, lambda t: still_holding(at(t), q, v, holding), t)


def failure_name(protocol: AbstractProtocol) -> str:
    while isinstance(protocol, AbstractFeedback):
        protocol = protocol.protocol
    return Status(int(getattr(protocol, "status", Status.INVALID_VALUE))).name


def saturate(u: Array, low: Array, high: Array) -> Array:
    # `jnp.clip` halves the gradient of an input that sits exactly on its limit.
    return xp.where(u > high, high, xp.where(u < low, low, u))
