"""This module has the simulator's calls to a protocol, and what tracing them tells about it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from ..._arguments import known_value
from ..._numerics import tree_where
from ...compiler._cache import inspected
from ...compiler._program import Program
from ...compiler._scalars import SMALL, split
from ...mechanics._equations import Time
from ...mechanics._plant import AbstractPlant, State, plant_of, rate_of
from ...mechanics._stops import gap_count
from ...mechanics._transfer import limited
from ...mechanics.model._drive import drive_times
from ...mechanics.model._friction import contact_count
from ...mechanics.model._schedule import edge_count
from ...protocols._base import AbstractProtocol


def as_state(state: PyTree, like: PyTree = None) -> PyTree:
    """Return a protocol's state as arrays, which must keep the types that they began with."""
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


def command(protocol: AbstractProtocol, state: PyTree, t: Time, segment: Time) -> Array:
    u = jnp.atleast_1d(protocol.command(state, t, segment)).astype(t.dtype)
    if u.shape != (count := protocol.transfer.num_inputs,):
        raise ValueError(f"`command` must return {count} inputs, not shape {u.shape}.")
    return u


def measure(
    protocol: AbstractProtocol,
    state: PyTree,
    t: Time,
    y: tuple[Array, Array],
    noise: tuple[Array, Array],
    due: Array,
) -> PyTree:
    new = as_state(protocol.update(state, t, y[0] + noise[0], y[1] + noise[1]), state)
    return tree_where(due, new, state)


# The numbers of the arguments above that are times.
TIMES_OF_COMMAND, TIMES_OF_MEASURE = (2, 3), (2,)


def next_switch(protocol: AbstractProtocol, state: PyTree, t: Time, end: Time) -> Time:
    for switch in jnp.ravel(protocol.switches(state)):
        end = jnp.where((switch > t) & (switch < end), switch, end)
    return end


def avoids_kinks(protocol: AbstractProtocol, state: PyTree) -> Any:
    return protocol.avoids_kinks(state)


def dynamics_code(
    plant: AbstractPlant, *t_state_and_input: Any, fast_trig: bool = True
) -> Program:
    return Program(
        rate_of, plant, *t_state_and_input, fast_trig=fast_trig, values_only=True
    )


def command_code(protocol: AbstractProtocol, *state_t_and_segment: Any) -> Program:
    return Program(
        command, protocol, *state_t_and_segment, max_size=SMALL, values_only=True
    )


# For `Program.indicators`. The dynamics' kinks count if they depend on any of (t, state, u). A
# command's count if they depend on both state and time: the rest show in the run that sets the step
# count.
IN_DYNAMICS, IN_COMMAND = [(1, 2, 3)], [(1,), (2,)]


class Traits(NamedTuple):
    """This tells what the code of a protocol and of its system does."""

    # Of one acceleration: in multiplications, and with a sine or a root as one operation.
    cost: int
    operations: int
    measures: bool
    switches: int
    held: bool
    # Whether a limit may be met inside a step.
    saturates: bool
    # How many numbers show the kinks of the dynamics, and of the command.
    dynamics_indicators: int
    command_indicators: int
    # Whether a new input changes those of the dynamics.
    indicators_read_input: bool
    has_unwatched_kinks: bool
    # The number of the system's own `gaps`.
    stops: int
    # Of its contacts with dry friction, of its distinct delays, and of its schedule's edges.
    frictions: int
    delays: int
    schedule_edges: int

    @property
    def has_contacts(self) -> bool:
        return bool(self.stops or self.frictions)

    @property
    def is_timed(self) -> bool:
        return bool(self.switches or self.delays or self.schedule_edges)

    @property
    def keeps_own_time(self) -> bool:
        """Tell whether members cut the mesh's steps short, each in its own places."""
        return self.is_timed or self.has_contacts

    @property
    def can_cut(self) -> bool:
        """Tell whether steps can be cut at the limits. Contacts cut them in their own way."""
        return self.saturates and not self.has_contacts

    @property
    def may_kink(self) -> bool:
        watched = self.dynamics_indicators + self.command_indicators > 0
        return self.saturates or watched or self.has_unwatched_kinks


@inspected
def traits(protocol: AbstractProtocol) -> Traits:
    transfer = protocol.transfer
    state = as_state(protocol.initial_state())
    t = jnp.zeros(())
    system, q, u = transfer.system, transfer.start, jnp.zeros(transfer.num_inputs)
    frictions, edges = contact_count(system, q), edge_count(system)
    # These kinks are events, and so need no watch.
    held_still = {
        "slip": jnp.ones(frictions) if frictions else None,
        "segment": t if edges else None,
    }
    plant = plant_of(system._at(**held_still))
    dynamics = dynamics_code(
        plant, t, *split((State(q, q, plant.initial_auxiliary(lambda: u)), u))
    )
    law = command_code(protocol, split(state), t, t)
    in_dynamics, hidden = dynamics.indicators(*IN_DYNAMICS)
    in_law, also_hidden = law.indicators(*IN_COMMAND)
    held, in_law = not law.reads(2), len(in_law)
    if system._has("delay"):  # A command's kinks are then out of the watch's sight.
        also_hidden, in_law = also_hidden or in_law > 0, 0
    keeps_clear = bool(known_value(protocol.avoids_kinks(state)))
    return Traits(
        cost=dynamics.cost(),
        operations=dynamics.operations(),
        measures=bool(jax.tree.leaves(state)),
        switches=jnp.size(protocol.switches(state)),
        held=held,
        saturates=bool(limited(transfer, ("input",))) and not (held or keeps_clear),
        dynamics_indicators=len(in_dynamics),
        command_indicators=in_law,
        indicators_read_input=in_dynamics.reads(3),
        has_unwatched_kinks=hidden or also_hidden,
        stops=gap_count(system, q),
        frictions=frictions,
        delays=len(drive_times(system, "delay", len(u))) * system._has("delay"),
        schedule_edges=edges,
    )
