"""This module gathers evidence that an optimal protocol works, and is locally optimal."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._arrays import xp
from ...._report import AbstractReport, Rows
from ....compiler._backend import Backend
from ....formats import stored_as
from ....mechanics._equations import Phase, Time
from ....mechanics._plant import AbstractPlant, State
from ....solvers._driver import Tiled
from .._arcs import ON_LIMIT
from .._refine import Refined
from ..transcription import Plan, Task, TaskCode
from ._inspection import Inspection

# Pontryagin's conditions hold to this fraction of their terms, as the costates are meshed:
# everywhere on bang-bang arcs, and in the root mean square for inputs that ramp.
_ON_ARCS, _ON_RAMPS = 1e-3, 2e-2
# Where a move costs nothing, the terms are noise of this fraction of the solver's unit.
_NO_COST = 1e-4


@stored_as("Certificate")
class Certificate(AbstractReport):
    r"""This tells what was checked about an optimal protocol. It shows local optimality only.

    Attributes:
        miss: the largest error of the final (q, v) in an independent adaptive replay; or,
            where the input is worked out from the motion, in that motion's exact integral.
        limit_violation: the most that any limit is overstepped in that replay, between
            the nodes too, as a fraction of the limit's size.
        times: where the next three are given.
        costates: $λ$, for (q, v), in $H = w + c + λ \cdot f$: the `time_weight`, the cost and
            the dynamics. Those for the derivatives in any `insensitive_to` parameters follow,
            and then those for the inputs that a lag delivers.
        switching_functions: $∂H/∂u$. An input belongs on its lower limit where this is
            positive, on its upper limit where it is negative, and between them where 0.
        hamiltonian: $H$, which is constant on an optimal move, and 0 if its duration is free;
            unless the system has a `schedule`.
        converged: whether the solver met its conditions for an optimum. If not, the move
            works, but a better one is near.
        bang_bang: whether every input is always on a limit, with exact switching times.
        state_limit_active: whether any limit binds but `max_input` and `min_input`.
        obeys_pontryagin: whether the test applies, and the inputs and H pass it.
        verdict: that, in words.
    """

    miss: Float[Array, ""]
    limit_violation: Float[Array, ""]
    times: Float[Array, " nodes"]
    costates: Float[Array, "nodes states"]
    switching_functions: Float[Array, "nodes inputs"]
    hamiltonian: Float[Array, " nodes"]
    converged: Bool[Array, ""]
    bang_bang: Bool[Array, ""]
    state_limit_active: Bool[Array, ""]
    obeys_pontryagin: Bool[Array, ""]
    # None if it was saved without them.
    _has_cost: Bool[Array, ""] | None
    _has_kinks: Bool[Array, ""] | None
    _is_degenerate: Bool[Array, ""] | None
    _has_schedule: Bool[Array, ""] | None

    def _why_no_test(self) -> str | None:
        if self.state_limit_active:
            return "a limit on the motion or on a rate binds, where the costates jump"
        if self._has_kinks:
            return "a force, or the cost's slope, jumps at a kink"
        if self._is_degenerate:
            return "it has too few switches to fix the costates"
        if not (self.bang_bang or self._has_cost):
            return "an input leaves its limits, as on a singular arc"
        return None

    @property
    def verdict(self) -> str:
        if not self.converged:
            return "not shown: the optimiser was still gaining; resume it with `guess=`"
        if self.obeys_pontryagin:
            but = "; H was not tested, as a schedule makes it vary" * bool(
                self._has_schedule
            )
            return f"the inputs obey Pontryagin's principle: a local optimum{but}"
        if (reason := self._why_no_test()) is None:
            return (
                "the best on its mesh, but the inputs do not obey Pontryagin's "
                "principle there; solve it with more `intervals`"
            )
        kind = "bang-bang, with exact switches" if self.bang_bang else "meshed"
        return (
            f"{kind}; a local optimum, but Pontryagin's test does not apply: {reason}"
        )

    def _rows(self) -> Rows | None:
        if np.ndim(self.miss):
            return None
        return [
            ("replay miss", f"{float(self.miss):.2g}"),
            (
                "limit violation",
                f"{float(self.limit_violation):.2g} of the limit's size",
            ),
            ("optimality", self.verdict),
        ]


def _terms(
    task: Task, backend: Backend, t: Time, u: Array, state: Array, p: Array, at: tuple
) -> Array:
    """Give the two terms of H, for inputs near those `at` a control."""

    def rates(plant: AbstractPlant, y: Phase) -> tuple[Phase, dict]:
        own = State(y[0], y[1], task.auxiliary(state))
        a, further = task.dynamics.under_input(plant, backend, t, own, u, *at)
        return jnp.stack([y[1], a]), further

    flow, further = task.with_derivatives(
        rates, task.plant(), motion := task.motion(state)
    )
    power = jnp.sum(task.motion(p) * flow) + sum(
        task.delivered(p) @ x[0] for x in further.values()
    )
    return jnp.stack(
        [task.request.running_cost(motion[0, 0], motion[0, 1], u, t), power]
    )


def _obeys(
    task: Task, found: Refined, inputs: Array, terms: Array, slopes: Array
) -> Bool[Array, ""]:
    plan, energy, switching = found.plan, terms.sum(axis=1), slopes.sum(axis=1)
    if task.transfer.system._has("schedule"):  # H then changes along the move.
        energy = 0 * energy
    low, high = (x[None] for x in task.input_bounds)
    span = xp.ptp(task.dynamics.extent(task.span, inputs), axis=0, keepdims=True)
    could_fall = inputs > low + ON_LIMIT * span
    could_rise = inputs < high - ON_LIMIT * span
    wrong_way = xp.maximum(switching * could_fall, -switching * could_rise)
    if task.controls.is_held:
        most = _ON_ARCS * xp.abs(switching).max(axis=0, keepdims=True)
        return xp.all(wrong_way <= most) & xp.all(xp.abs(energy) < _ON_ARCS)
    lengths = xp.diff(plan.times, append=plan.times[-1:])
    weights = (lengths[:-1] + lengths[1:]) / 2 / plan.times[-1]
    rms = lambda x: xp.sqrt(weights @ x.reshape(len(x), -1) ** 2).max()
    if task.request.duration is not None:
        energy -= weights @ energy / weights.sum()
    noise = _NO_COST * found.units.cost / plan.times[-1]
    small = lambda x, terms: rms(x) <= _ON_RAMPS * rms(terms) + noise
    return small(energy, terms) & small(wrong_way * span, slopes * span[None])


def _at_nodes(task: Task, _: None, rows: tuple, *, backend: Backend) -> tuple:
    """Give the input, the two terms of H, and their slopes in the input."""

    def at(t: Time, control: Array, state: Array, p: Array) -> tuple:
        dynamics = task.dynamics.for_few_points()
        u = dynamics.input(task.plant(), backend, t, task.plant_state(state), control)
        twice = lambda x: (_terms(task, backend, t, x, state, p, (control, u)),) * 2
        return u, *jax.jacfwd(twice, has_aux=True)(u)

    return jax.vmap(at)(*rows)


def _program(code: TaskCode, plan: Plan) -> tuple[Tiled, tuple]:
    task = code.task
    own = plan.inputs(task)[-len(plan.costates) :]
    rows = plan.times[1:], own, plan.states[1:], plan.costates
    return code.tiled(_at_nodes, 3 * task.dynamics.tile, seldom=True), rows


def prepare_certificate(code: TaskCode, plan: Plan) -> None:
    program, rows = _program(code, plan)
    program.prepare(None, rows)


def certify(code: TaskCode, found: Refined, inspection: Inspection) -> Certificate:
    # The multipliers of the shooting problem are the costates at each interval's end.
    task, plan, bang_bang = code.task, found.plan, ~found.layout.free_inputs
    program, rows = _program(code, plan)
    inputs, slopes, terms = program(None, rows)
    costates = (
        task.motion(plan.costates).reshape(len(inputs), -1),
        task.delivered(plan.costates),
    )
    has_cost = xp.bool_(not task.only_time)
    has_kinks = xp.bool_(bool(task.request.kinks))
    applies = (bang_bang | has_cost) & ~inspection.binds & ~has_kinks
    converged = found.solution.converged
    return Certificate(
        inspection.miss,
        inspection.violation,
        plan.times[1:],
        xp.concatenate(costates, axis=1),
        slopes.sum(axis=1),
        terms.sum(axis=1),
        converged,
        bang_bang,
        inspection.binds,
        converged & applies & _obeys(task, found, inputs, terms, slopes),
        has_cost,
        has_kinks,
        found.is_degenerate,
        xp.bool_(task.transfer.system._has("schedule")),
    )
