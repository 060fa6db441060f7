"""The minimum-time move."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._arguments import as_count, has_tracer, require_float64
from .._backend import Backend, compiled, is_traced, quick_jit
from .._report import Rows
from .._status import DesignError, Status, first_failure
from ..mechanics._transfer import (
    Transfer,
    bounds,
    channel_label,
    check_transfer,
    holding_inputs,
    limited,
)
from ..protocols._base import AbstractProtocol, check_protocol
from ..protocols._table import AbstractTable, Path
from ..simulation._replay import path_through
from ._arcs import Plan, regrid
from ._certificate import Certificate, certify, held_inputs
from ._feasibility import check_ends, ends_status
from ._implicit import differentiable
from ._interior_point import choose
from ._refine import ARCS, FINISHED, INPUTS, Refined, blank, refine
from ._search import NUM_CANDIDATES, Candidates, search
from ._shooting import Shooting
from ._starts import Scales, time_scales

_REFUSED = ("acceleration", "jerk", "input_rate")
# A re-solve whose inputs moved by more than this share of their range, on average, has
# left the neighbourhood in which its guess was the best.
_MAX_DRIFT = 0.1


class TimeOptimal(AbstractTable):
    """The result of `time_optimal`: `inputs`, held between `times`."""

    transfer: Transfer
    times: Float[Array, " points"]
    inputs: Float[Array, "rows inputs"]
    holding: Float[Array, "2 inputs"]
    path: Path
    certificate: Certificate
    status: Int[Array, ""]
    # What `guess=` starts from.
    _plan: Plan
    _substeps: int = eqx.field(static=True)

    @property
    def switch_times(self) -> Float[Array, " switches"]:
        """When any input changes; under tracing, padded with the duration."""
        return self.breakpoints

    def _details(self) -> Rows:
        return self.certificate._rows() or []


class _Effort(NamedTuple):
    starts: int
    coarse: int
    intervals: int
    substeps: int


@compiled("substeps", favour="compile")
def _best_survivor(
    transfer: Transfer,
    length: Array,
    candidates: Candidates,
    mode: Array,
    *,
    substeps: int,
    backend: Backend,
) -> tuple[Refined, Certificate]:
    """Refine candidates in turn, while one might still beat the best that replays."""
    plan_at = lambda i: jax.tree.map(lambda x: x[i], candidates.plans)
    check = lambda x: certify(
        transfer, x.plan, x.scales, ~x.layout.free_inputs, backend
    )

    def promising(carry: tuple) -> Array:
        i, best, _ = carry
        # The coarse mesh costs up to about this much.
        return (i < NUM_CANDIDATES) & (candidates.duration[i] < 1.02 * best.duration)

    def attempt(carry: tuple) -> tuple:
        i = carry[0]
        first = jnp.where(promising(carry), mode, FINISHED)
        found = refine(transfer, length, plan_at(i), first, substeps, backend)
        certificate, survives = check(found)
        better = survives & (found.duration < carry[1].duration)
        return i + 1, *choose(better, (found, certificate), carry[1:])

    nothing = blank(transfer, length, plan_at(0), substeps, backend)
    unchecked = jax.tree.map(jnp.zeros_like, jax.eval_shape(check, nothing)[0])
    return lax.while_loop(promising, attempt, (jnp.array(0), nothing, unchecked))[1:]


def _only(plan: Plan) -> Candidates:
    plans = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (NUM_CANDIDATES, *x.shape)), plan
    )
    return Candidates(
        plans, jnp.full(NUM_CANDIDATES, jnp.inf).at[0].set(plan.times[-1])
    )


def _shifted(plan: Plan, transfer: Transfer) -> Candidates:
    """A plan for other ends, with its path bent to join these."""
    n, s = transfer.num_coordinates, plan.times / plan.times[-1]
    early, late = (
        transfer.start - plan.states[0, :n],
        transfer.target - plan.states[-1, :n],
    )
    q = early[None] + jnp.outer(s**2 * (3 - 2 * s), late - early)
    v = jnp.outer(6 * s * (1 - s) / plan.times[-1], late - early)
    return _only(plan._replace(states=plan.states + jnp.concatenate([q, v], axis=1)))


@quick_jit
def _from_plan(
    transfer: Transfer, plan: Plan, bang_bang: Array
) -> tuple[Candidates, Array]:
    even = regrid(plan, jnp.linspace(0, plan.times[-1], len(plan.times)))
    return _shifted(choose(bang_bang, plan, even), transfer), jnp.where(
        bang_bang, ARCS, INPUTS
    )


def _from_protocol(
    transfer: Transfer, guess: AbstractProtocol, intervals: int
) -> Candidates:
    times = jnp.linspace(0, guess.duration, intervals + 1)
    low, high = (x[None] for x in bounds(transfer, "input"))
    shares = (guess.input((times[1:] + times[:-1]) / 2) - low) / (high - low)
    states = jnp.concatenate(guess.reference(times)[:2], axis=1)
    plan = Plan(
        times, shares, states, jnp.zeros_like(states[1:]), jnp.arange(intervals) == 0
    )
    return _shifted(plan, transfer)


@quick_jit
def _preflight(transfer: Transfer) -> tuple[Array, Scales, Array]:
    """The status before solving, the scales, and the system's own fastest rate."""
    unbounded = ~jnp.all(jnp.isfinite(jnp.stack(bounds(transfer, "input"))))
    refused = jnp.any(
        jnp.concatenate([jnp.isfinite(bounds(transfer, x)[1]) for x in _REFUSED])
    )
    ends = ends_status(transfer)
    status = first_failure(
        (refused, Status.BREAKS_LIMIT),
        (
            unbounded | jnp.all(transfer.start == transfer.target),
            Status.NO_SHORTEST_DURATION,
        ),
        (True, ends),
    )
    return status, *time_scales(transfer)


def _drift(old: Plan, new: Plan) -> Array:
    spread = lambda plan: regrid(plan, jnp.linspace(0, plan.times[-1], 257)).shares
    return jnp.abs(spread(old) - spread(new)).mean(axis=0).max()


@compiled("substeps", favour="compile")
def _assemble(
    transfer: Transfer,
    best: Refined,
    certificate: Certificate,
    status: Array,
    guess: Plan | None,
    *,
    substeps: int,
    backend: Backend,
) -> TimeOptimal:
    problem = Shooting(transfer, best.scales, best.layout, substeps, True, backend)
    plan = Plan.from_rows(problem, *differentiable(problem, best.solution))
    inputs = held_inputs(transfer, plan)
    q, v = jnp.split(plan.states, 2, axis=1)
    path = path_through(
        transfer.system, plan.times, q, v, jnp.stack([inputs, inputs], 1), backend
    )
    strayed = guess is not None and ~(best.settled | best.layout.free_inputs) | (
        _drift(guess, best.plan) > _MAX_DRIFT
    )
    status = first_failure(
        (status != Status.OK, status),
        (
            jnp.isinf(best.duration),
            Status.NO_CONVERGENCE if guess is None else Status.GUESS_DOES_NOT_FIT,
        ),
        (strayed, Status.GUESS_DOES_NOT_FIT),
    )
    # The intervals of a bang-bang arc become one row, and the spare rows pad the end.
    keep = best.layout.free_inputs | plan.begins_arc
    rows = jnp.nonzero(keep, size=len(keep), fill_value=len(keep))[0]
    times = plan.times[jnp.append(rows, len(keep))] * jnp.where(
        status == Status.OK, 1.0, jnp.nan
    )
    holding = holding_inputs(transfer)[0]
    table = inputs[jnp.minimum(rows, len(keep) - 1)]
    return TimeOptimal(  # pyright: ignore[reportCallIssue]
        transfer, times, table, holding, path, certificate, status, best.plan, substeps
    )


def _trimmed(result: TimeOptimal) -> TimeOptimal:
    """Without the padding, which a sweep would have to step through."""
    times, inputs = np.asarray(result.times), np.asarray(result.inputs)
    rows = np.flatnonzero(np.diff(times) > 0)
    table = np.append(times[rows], times[-1]), inputs[rows]
    return eqx.tree_at(lambda p: (p.times, p.inputs), result, jax.device_put(table))


def _explain(transfer: Transfer) -> None:
    """Raise for a request that `time_optimal` does not even try."""
    for quantity in limited(transfer, _REFUSED):
        if np.any(np.isfinite(bounds(transfer, quantity)[1])):
            raise DesignError(
                f"`time_optimal` cannot honour `max_{quantity}`, as its inputs jump. "
                "Remove that limit, or use sta.fastest_shortcut."
            )
    unbounded = ~np.isfinite(bounds(transfer, "input")).all(axis=0)
    if unbounded.any():
        raise DesignError(
            f"`time_optimal` needs finite limits on every input, or the move takes no "
            f"time; {channel_label(transfer, 'input', int(unbounded.argmax()))} has "
            "none. Give `max_input`, and `min_input` if it differs."
        )
    check_ends(transfer)
    raise DesignError("`start` equals `target`, so there is no move to make.")


def _check_guess(guess: Any, transfer: Transfer) -> None:
    check_protocol(guess, "guess")
    sizes = lambda x: (x.num_coordinates, x.num_inputs)
    if sizes(guess.transfer) != sizes(transfer):
        raise ValueError(
            f"`guess` has (coordinates, inputs) = {sizes(guess.transfer)}, but the "
            f"transfer has {sizes(transfer)}. Use a protocol of the same system."
        )


def _substeps_for(reach: Any, coarse: int) -> int:
    """Enough RK4 steps in a coarse interval for the system's own fastest motion."""
    if has_tracer(reach) or not np.isfinite(reach):
        return 1
    return min(4 ** math.ceil(math.log(max(float(reach) / coarse / 0.6, 1), 4)), 256)


def time_optimal(
    transfer: Transfer,
    *,
    guess: AbstractProtocol | None = None,
    starts: int = 48,
    intervals: int = 96,
    substeps: int | None = None,
    throw: bool = True,
) -> TimeOptimal:
    """The shortest move under limits on the inputs, position and velocity.

    Args:
        guess: an earlier protocol to start from, in place of the global search. If it
            is a time-optimal one that no longer fits, the search runs after all; under a
            JAX transformation the status is `GUESS_DOES_NOT_FIT` instead.
        starts: the most starts that the search tries, eight at a time. It stops once
            six agree on the best duration.
        intervals: the final mesh, which allows a third as many switches.
        substeps: Runge-Kutta steps in each interval. It is found from the system's
            poles, except under a JAX transformation, where it is the guess's, or 1.
        throw: as for `shortcut`.

    Needs float64. Works under `jit` and `vmap`; the duration, switching times and inputs
    have first derivatives in everything in the transfer, forward and reverse.
    """
    check_transfer(transfer)
    require_float64("`time_optimal`")
    starts, intervals = as_count("starts", starts), as_count("intervals", intervals, 24)
    substeps = None if substeps is None else as_count("substeps", substeps)
    if guess is not None:
        _check_guess(guess, transfer)
    traced = is_traced(transfer, guess)
    frozen, guess = (
        lax.stop_gradient((transfer, guess)) if traced else (transfer, guess)
    )
    status, scales, rate = _preflight(frozen)
    refused = not has_tracer(status) and int(status) != Status.OK
    if throw and refused:
        _explain(frozen)

    def finish(
        candidates: Candidates, mode: Any, substeps: int, old: Plan | None = None
    ) -> TimeOptimal:
        found = _best_survivor(
            frozen, scales.length, candidates, mode, substeps=substeps
        )
        return _assemble(transfer, *found, status, old, substeps=substeps)

    def attempts() -> Any:
        on_mesh = np.int64(INPUTS)
        if isinstance(guess, TimeOptimal):
            candidates, mode = _from_plan(
                frozen, guess._plan, guess.certificate.bang_bang
            )
            yield finish(
                candidates,
                mode.astype(np.int64),
                substeps or guess._substeps,
                guess._plan,
            )
        reach = (
            rate * scales.time if has_tracer(rate) else float(rate) * float(scales.time)
        )
        effort = _Effort(
            starts,
            intervals // 3,
            intervals,
            substeps or _substeps_for(reach, intervals // 3),
        )
        if guess is not None and not isinstance(guess, TimeOptimal):
            yield finish(
                _from_protocol(frozen, guess, intervals), on_mesh, effort.substeps
            )
        harder = _Effort(
            2 * starts, 2 * effort.coarse, 2 * intervals, 2 * effort.substeps
        )
        for level in (effort, harder):
            yield finish(
                search(frozen, scales, **level._asdict()), on_mesh, level.substeps
            )

    result: Any = None
    for result in attempts():
        if traced or refused:
            return result
        if int(result.status) == Status.OK:
            return _trimmed(result)
    if throw:
        raise DesignError(
            "`time_optimal` found no move that reaches the target and survives replay. "
            "The target may be unreachable inside the limits. If it is not, give a "
            "`guess`, or raise `starts` or `intervals`."
        )
    return result
