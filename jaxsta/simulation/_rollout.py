"""One run of a protocol over a mesh. A sweep is a `vmap` of it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from ..compiler._backend import Backend
from ..compiler._program import Program, Scalars, join, split
from ..mechanics._transfer import bounds, limited
from ..protocols._base import AbstractProtocol, Time, saturate
from ._members import Members
from ._mesh import Mesh
from ._solver import State, adaptive_solve, fixed_step, in_kernels, stage_times

# Larger arrays inside a protocol are tables, which should stay whole.
_SMALL = 64


class Adaptive(NamedTuple):
    """In place of a method's name: cross each step of the mesh adaptively."""

    tolerance: Float[Array, ""]
    longest_step: Float[Array, ""]


class Run(NamedTuple):
    final: Float[Array, "2 coordinates"]
    # Whether the input may have met a limit inside a step, which spoils a fixed step.
    kinked: Bool[Array, ""]
    # Rows of (q, v, u) at the mesh's output times, and one more at the end.
    record: Float[Array, "outputs+1 columns"] | None


class _Carry(NamedTuple):
    y: State
    state: PyTree
    step: Array
    t: Time
    samples_taken: Array
    outputs_taken: Array
    kinked: Array
    record: Array | None


def _as_state(state: PyTree, like: PyTree = None) -> PyTree:
    """A protocol's state as arrays, which must keep the types that they began with."""
    if like is None:
        return jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)
    shapes = lambda tree: jax.tree.map(jnp.shape, tree)
    if shapes(state) != shapes(like):
        raise ValueError(
            f"`update` must return a state like that of `initial_state`, {shapes(like)}"
            f", but returned {shapes(state)}."
        )

    def cast(new: Array, old: Array) -> Array:
        if jnp.result_type(new, old) != old.dtype:
            raise TypeError(
                f"`update` returned {jnp.result_type(new)} where `initial_state` has "
                f"{old.dtype}. Start that part of the state as floats."
            )
        return jnp.asarray(new, old.dtype)

    return jax.tree.map(cast, state, like)


def _command(
    protocol: AbstractProtocol, state: PyTree, t: Time, segment: Time
) -> Array:
    u = jnp.atleast_1d(protocol.command(state, t, segment)).astype(t.dtype)
    if u.shape != (count := protocol.transfer.num_inputs,):
        raise ValueError(f"`command` must return {count} inputs, not shape {u.shape}.")
    return u


def _measure(
    protocol: AbstractProtocol, state: PyTree, t: Time, q: Array, v: Array, noise: Array
) -> PyTree:
    return _as_state(protocol.update(state, t, q + noise, v), state)


def _next_switch(protocol: AbstractProtocol, state: PyTree, t: Time, end: Time) -> Time:
    for switch in jnp.ravel(protocol.switches(state)):
        end = jnp.where((switch > t) & (switch < end), switch, end)
    return end


def _avoids_kinks(protocol: AbstractProtocol, state: PyTree) -> Any:
    return protocol.avoids_kinks(state)


class Traits(NamedTuple):
    """What a protocol's code does, found by tracing it."""

    measures: bool
    switches: int
    held: bool
    open_loop: bool
    may_kink: bool


def traits(protocol: AbstractProtocol) -> Traits:
    state, t = _as_state(protocol.initial_state()), jnp.zeros(())
    command = Program(_command, protocol, split(state), t, t, max_size=_SMALL)
    held = not command.reads(2)
    saturates = bool(limited(protocol.transfer, ("input",)))
    return Traits(
        measures=bool(jax.tree.leaves(state)),
        switches=jnp.size(protocol.switches(state)),
        held=held,
        open_loop=not command.reads(1),
        may_kink=saturates and not held and protocol.avoids_kinks(state) is not True,
    )


def _near_a_limit(commands: list[Scalars], low: Scalars, high: Scalars) -> Array:
    """Whether a limit lies in the range of the stages' commands, or just beyond it."""
    near = jnp.array(False)
    for i, limits in enumerate(zip(low.parts, high.parts)):
        values = [u.parts[i] for u in commands]
        least, most = (functools.reduce(f, values) for f in (jnp.minimum, jnp.maximum))
        margin = (most - least) / 4  # A peak between stages can rise this much more.
        for limit in limits:
            near |= (least - margin < limit) & (limit < most + margin)
    return near


def rollout(
    protocol: AbstractProtocol,
    member: Members,
    mesh: Mesh,
    method: str | Adaptive,
    backend: Backend,
    outputs: int = 0,
) -> Run:
    """Run one member. The state is carried as scalars, so that members vectorise."""
    transfer, kind = protocol.transfer, traits(protocol)
    n, m = (transfer.num_coordinates,), (transfer.num_inputs,)
    plant = split(member.plant(transfer.system))
    low, high = split(bounds(transfer, "input"))
    mesh = jax.tree.map(jnp.asarray, mesh)
    fast = isinstance(method, str)
    backend = backend if fast else backend.exact()

    def call(function: Callable, *args: Any) -> Any:
        return in_kernels(function, protocol, *args, backend=backend, max_size=_SMALL)

    def advance(carry: _Carry, state: PyTree, end: Time) -> tuple[State, Any, Array]:
        t, length, kinked = carry.t, end - carry.t, carry.kinked
        command = lambda s: call(_command, state, t + s * length, t + length / 2)
        noise = None
        if member.has("input_noise"):
            noise = backend.store(
                member.value("input_noise", m, mesh.holds[carry.step])
            )

        def applied(u: Scalars) -> Scalars:
            if limited(transfer, ("input",)):
                u = jax.tree.map(saturate, u, low, high)
            return u if noise is None else jax.tree.map(jnp.add, u, noise)

        if isinstance(method, Adaptive):
            input_at = lambda s: applied(command(s))
            longest = jnp.minimum(method.longest_step / length, 1.0)
            y = adaptive_solve(
                plant, carry.y, length, input_at, method.tolerance, longest, backend
            )
            return y, input_at, kinked
        shares = stage_times(method)
        if kind.held:
            commands = [command(0.0)] * len(shares)
        elif kind.open_loop and not kind.switches:
            # Shared by all members, so one small kernel serves every stage.
            table = jax.vmap(command)(jnp.array(shares))
            commands = [
                jax.tree.map(lambda x, i=i: x[i], table) for i in range(len(shares))
            ]
        else:
            commands = [command(s) for s in shares]
        if kind.may_kink:
            kinked |= _near_a_limit(commands, low, high) & ~call(_avoids_kinks, state)
        input_at = dict(zip(shares, map(applied, commands))).__getitem__
        y = fixed_step(plant, carry.y, length, input_at, method, backend)
        return y, input_at, kinked

    def step(_: Any, carry: _Carry) -> _Carry:
        i, state, record = carry.step, carry.state, carry.record
        if kind.measures:

            def measure() -> PyTree:
                noise = member.value("measurement_noise", n, mesh.samples[i] - 1)
                return call(
                    _measure, carry.state, carry.t, *carry.y, backend.store(noise)
                )

            due = mesh.samples[i] > carry.samples_taken
            if mesh.used is None:  # A branch would make a gradient half as dear again.
                state = jax.tree.map(
                    functools.partial(jnp.where, due), measure(), state
                )
            else:
                state = lax.cond(due, measure, lambda: carry.state)
        end = edge = mesh.times[i + 1]
        if kind.switches:
            end = call(_next_switch, state, carry.t, edge)
        y, input_at, kinked = advance(carry, state, end)
        if record is not None:
            # Output times that coincide all take the first step that starts at them.
            row = lambda y, s: jnp.concatenate(join((*y, input_at(s))))
            slot = jnp.where(
                mesh.outputs[i] > carry.outputs_taken, carry.outputs_taken, -1
            )
            record = record.at[slot].set(row(carry.y, 0.0))
            last = jnp.where(end > carry.t, row(y, 1.0), record[-2])
            record = record.at[-2].set(last)
        # A run's own switch cuts a step short; the rest of that step comes next.
        i = jnp.minimum(i + (end >= edge if kind.switches else 1), mesh.size - 1)
        taken = mesh.samples[carry.step], mesh.outputs[carry.step]
        return _Carry(backend.store(y), state, i, end, *taken, kinked, record)

    q = jax.tree.map(jnp.add, split(transfer.start), member.value("position_error", n))
    zero = jnp.int32(0)
    carry = _Carry(
        (q, member.value("velocity_error", n)),
        split(_as_state(protocol.initial_state())),
        zero,
        mesh.times[0],
        zero,
        zero,
        jnp.array(False),
        # The last row takes the writes of steps that have no output.
        jnp.zeros((outputs + 2, 2 * n[0] + m[0])) if outputs else None,
    )
    count = mesh.size if mesh.used is None else mesh.used
    # Each sample can set a run's own switches anew, and each of those takes a step.
    count += kind.switches * max(len(protocol.sample_times()), 1)
    # Recomputing a step in a gradient is faster than storing its stages, and smaller.
    recompute = mesh.used is None and fast
    body = jax.checkpoint(step, prevent_cse=False) if recompute else step
    carry = lax.fori_loop(0, count, body, carry)
    record = None if carry.record is None else carry.record[:-1]
    return Run(jnp.stack(join(carry.y)), carry.kinked, record)
