"""This module integrates one run of a protocol over a mesh. A sweep is a `vmap` of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ...compiler._backend import Backend
from ...compiler._kernels import store
from ...compiler._scalars import join, split
from ...mechanics._equations import Phase
from ...mechanics._plant import State, plant_of
from ...mechanics._transfer import bounds, first_input
from ...protocols._base import AbstractProtocol
from ..ensembles import MEASUREMENT_NOISES, Members
from ..observables import Observables
from ._disturbance import Disturbance
from ._events import EventLoop, Finish
from ._mesh import Mesh
from ._observer import results_of
from ._stepper import Adaptive, Carry, Stepper, repeat_steps
from ._through_contacts import ThroughContacts
from ._timers import Delayed
from ._timetable import Step, Timetable, command_times, filled, timetable
from ._traits import traits

# Up to so many multiplications, too few for a sine, and so many coordinates, it is quicker to
# take a whole step in one kernel than to store each stage.
_MERGED_COST, _MERGED_COORDINATES = 18, 2
_FEW_STAGES = "rk4", "tsit5"


class Wanted(eqx.Module):
    """This is what to keep of a run, besides its end."""

    observables: Observables = eqx.field(default_factory=dict)
    # The mesh's output times, at which the run is recorded.
    times: int = eqx.field(static=True, default=0)
    # Each time's row of that record, if only the states are wanted. Else impacts are timed too.
    rows: Int[Array, " times"] | None = None

    @property
    def is_whole_record(self) -> bool:
        return bool(self.times) and self.rows is None


ONLY_THE_END = Wanted()


class Run(NamedTuple):
    final: Phase
    observed: dict[str, Array]
    # Whether the run may have met a kink inside a step, which spoils a fixed step.
    kinked: Bool[Array, ""]
    # Whether it began inside a stop, or had more impacts than a run has steps for.
    is_stuck: Bool[Array, ""]
    # Rows of (q, v, u) at the mesh's output times, and one more at the end.
    record: Float[Array, "outputs+1 columns"] | None
    # With a record and stops: the times of the impacts, and then `NO_IMPACT`.
    impacts: Float[Array, " impacts"] | None
    # With stops or friction: the turns that it took beyond the mesh's steps.
    spare_turns: Int[Array, ""] | None


def _in_merged_steps(
    step: Callable, first: tuple, table: Timetable, rows: Array
) -> tuple:
    """Loop so that one kernel takes a step, by both methods if there are two.

    It cannot write where it reads, so a turn has two steps and then needs no copies.
    """

    def turn(i: Array, both: tuple) -> tuple:
        for row in (table.row(2 * i), table.row(2 * i + 1)):
            # Read inside the step's kernel, the table would keep it from being vectorised.
            commands = [list(x) for x in row.for_commands or ()]
            ends, memory = step(both, store(row._replace(for_commands=commands)))
            stored = store([(x.y, x.seen) for x in ends])
            ends = [x._replace(y=y, seen=z) for x, (y, z) in zip(ends, stored)]
            both = ends, memory
        return both

    return lax.fori_loop(0, (rows + 1) // 2, turn, first)


def _in_step(
    steppers: list[Stepper],
    ends: list[Carry],
    noise: Disturbance,
    table: Timetable,
    span: Any,
) -> list[Carry]:
    def step(both: tuple, row: Step) -> tuple:
        memory, felt = noise.during(row, both[1])
        return [x.under(felt).step(y, row) for x, y in zip(steppers, both[0])], memory

    first = ends, noise.memory
    if span is None:
        return repeat_steps(
            step, first, table.steps, len(table.steps.start), steppers[0]
        )[0]
    if steppers[0].stages.merged:
        return _in_merged_steps(step, first, table, span[1])[0]
    return lax.fori_loop(span[0], span[1], lambda i, x: step(x, table.row(i)), first)[0]


def integrate_member(
    protocol: AbstractProtocol,
    member: Members,
    table: Timetable,
    span: Int[Array, " 2"] | None,
    methods: tuple[str | Adaptive, ...],
    backend: Backend,
    wanted: Wanted = ONLY_THE_END,
    is_wide: bool = True,
    is_finer: Any = False,
    observes: Any = True,
) -> list[Run]:
    """Run one member by each method, through the rows of a `filled` table.

    The methods share one loop, so that noise is drawn once. The state is carried as
    scalars, so that members vectorise. The mesh `is_finer` if another checks it. The last method
    is observed, if `observes` is set.
    """
    transfer, kind = protocol.transfer, traits(protocol)
    fixed: Any = [x for x in methods if isinstance(x, str)]
    system = member.true_system(transfer.system)
    further = plant_of(system).initial_auxiliary(lambda: first_input(transfer))
    y = State(*member.initial_state(transfer), further)
    system, limits, y = backend.store(split((system, bounds(transfer, "input"), y)))
    may_branch = span is not None and backend.cpu
    is_light = kind.cost <= _MERGED_COST and len(transfer.start) <= _MERGED_COORDINATES
    may_merge = may_branch and backend.optimised
    may_merge &= not (kind.keeps_own_time or backend.cuts)
    is_alone = table.spans is not None and len(table.spans) == 1
    is_short = bool(fixed) and fixed[-1] in _FEW_STAGES and is_alone
    noise = Disturbance(member, transfer, backend, may_branch)
    shared = (
        Delayed.of(protocol) if kind.delays else protocol,
        *(command_times(protocol, fixed, backend), backend, kind, system, limits),
        [member.source(x, transfer.start.shape) for x in MEASUREMENT_NOISES],
        may_branch,
        is_wide and backend.cpu,
        jnp.asarray(member.number),
        backend._replace(merged=may_merge and is_light and is_short),
    )
    observed = [
        *[{}] * (len(methods) - 1),
        {} if observes is False else wanted.observables,
    ]
    steppers = [
        Stepper(protocol, method, *shared, own, observes)  # pyright: ignore[reportCallIssue]
        for method, own in zip(methods, observed)
    ]
    table = jax.tree.map(jnp.asarray, table)
    backlog = member.backlog_for(protocol) if kind.delays else 0
    ends = [x.begin(y, table.steps.start[0], wanted.times, backlog) for x in steppers]
    if kind.keeps_own_time:
        loop = ThroughContacts if kind.has_contacts else EventLoop
        how = noise, table, span, is_finer, wanted.is_whole_record
        run = lambda x, end: loop(x, *how).run(end)
        finishes = map(run, steppers, ends)
    else:
        finishes = map(Finish, _in_step(steppers, ends, noise, table, span))
    return [
        Run(
            jnp.stack(join(end.y.phase)),
            results_of(wanted.observables, end.seen),
            end.watch.kinked | bool(fixed and kind.has_unwatched_kinks),
            jnp.asarray(is_stuck),
            None if end.record is None else end.record[:-1],
            *of_stops,
        )
        for end, is_stuck, *of_stops in finishes
    ]


def rollout(
    protocol: AbstractProtocol,
    member: Members,
    mesh: Mesh,
    method: str,
    backend: Backend,
    wanted: Wanted = ONLY_THE_END,
) -> Run:
    """Integrate one run with fixed steps, and no estimate of its error."""
    backend = backend._replace(for_gradients=not backend.cpu)
    table = filled(protocol, timetable(mesh), (method,), backend)
    return integrate_member(
        protocol, member, table, None, (method,), backend, wanted, False
    )[0]
