"""The minimum-time move."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._arguments import as_count, has_tracer, on_device, require_float64
from ..._report import Rows
from ..._status import DesignError, Status, first_failure
from ...compiler._backend import Backend, in_this_context, is_traced
from ...compiler._cache import compiled
from ...mechanics._scales import Scales
from ...mechanics._transfer import (
    Transfer,
    check_transfer,
    holding_inputs,
)
from ...protocols._base import AbstractProtocol
from ...protocols._table import AbstractTable, Path
from ...solvers._implicit import differentiable
from .._replay import Nodes, path_through
from ._arcs import Plan
from ._certificate import Certificate, table_of
from ._guess import check_guess, from_plan, from_protocol, has_strayed
from ._preflight import explain_refusal, preflight
from ._refine import INPUTS, Refined
from ._search import Candidates, search
from ._shooting import Shooting
from ._survivor import best_survivor

_ON_MESH = np.int64(INPUTS)
# The search's RK4 steps cover this much of the system's fastest motion, if not too many.
_RADIANS_IN_A_STEP, _MOST_SUBSTEPS = 0.6, 256
# A finer solve is preferred even if it is longer by this factor, which is the mesh's error.
_AS_SHORT = 1.0001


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


@compiled("substeps", favour="compile")
def _assemble(
    given: Transfer,
    transfer: Transfer,
    best: Refined,
    certificate: Certificate,
    replay: Nodes,
    status: Array,
    guess: Plan | None,
    *,
    substeps: int,
    backend: Backend,
) -> TimeOptimal:
    problem = Shooting(
        lax.stop_gradient(transfer), best.scales, best.layout, substeps, True, backend
    )
    plan = Plan.from_rows(
        problem.given(transfer), *differentiable(problem, transfer, best.solution)
    )
    run = table_of(transfer, plan)
    inputs, path = run.inputs[:, 0], path_through(run, replay, backend)
    failure = Status.NO_CONVERGENCE if guess is None else Status.GUESS_DOES_NOT_FIT
    status = first_failure(
        (status != Status.OK, status),
        (jnp.isinf(best.duration), failure),
        (guess is not None and has_strayed(guess, best), failure),
    )
    # The intervals of a bang-bang arc become one row, and the spare rows pad the end.
    keep = best.layout.free_inputs | plan.begins_arc
    rows = jnp.nonzero(keep, size=len(keep), fill_value=len(keep))[0]
    times = plan.times[jnp.append(rows, len(keep))]
    times *= jnp.where(status == Status.OK, 1.0, jnp.nan)
    holding = holding_inputs(transfer)[0]
    table = inputs[jnp.minimum(rows, len(keep) - 1)]
    return TimeOptimal(  # pyright: ignore[reportCallIssue]
        given, times, table, holding, path, certificate, status, best.plan, substeps
    )


def _trimmed(result: TimeOptimal) -> TimeOptimal:
    """Without the padding, which a sweep would have to step through."""
    times, inputs = np.asarray(result.times), np.asarray(result.inputs)
    rows = np.flatnonzero(np.diff(times) > 0)
    table = np.append(times[rows], times[-1]), inputs[rows]
    return eqx.tree_at(lambda p: (p.times, p.inputs), result, on_device(table))


def _fails_pontryagin(certificate: Certificate) -> bool:
    applies = bool(certificate.bang_bang) and not certificate.state_limit_active
    return applies and not certificate.obeys_pontryagin


def _substeps_for(rate: Array, duration: Array, intervals: int) -> int:
    """Enough RK4 steps in each interval for the system's own fastest motion."""
    if has_tracer((rate, duration)):
        return 1
    needed = float(rate) * float(duration) / intervals / _RADIANS_IN_A_STEP
    return (
        min(4 ** math.ceil(math.log(needed, 4)), _MOST_SUBSTEPS)
        if 1 < needed < math.inf
        else 1
    )


@dataclasses.dataclass(frozen=True)
class _Attempts:
    """Ever more costly ways to an answer."""

    given: Transfer
    # What is solved, and the same with no derivatives.
    transfer: Transfer
    frozen: Transfer
    status: Array
    scales: Scales
    starts: int
    intervals: int

    def _finish(
        self, candidates: Candidates, mode: Any, substeps: int, old: Plan | None = None
    ) -> TimeOptimal:
        found = best_survivor(
            self.frozen, self.scales.length, candidates, mode, substeps=substeps
        )
        return _assemble(
            self.given, self.transfer, *found, self.status, old, substeps=substeps
        )

    def searched(self, effort: int, substeps: int) -> TimeOptimal:
        explore = functools.partial(
            search,
            self.frozen,
            self.scales,
            starts=effort * self.starts,
            coarse=effort * (self.intervals // 3),
            intervals=effort * self.intervals,
            substeps=substeps,
        )
        if is_traced(self.given):
            return self._finish(explore(), _ON_MESH, substeps)
        with ThreadPoolExecutor(1) as pool:
            found = pool.submit(in_this_context(explore))
            # A dry run, so that a first call compiles both halves at once.
            self._finish(
                Candidates.none(self.frozen, effort * self.intervals),
                _ON_MESH,
                substeps,
            )
        return self._finish(found.result(), _ON_MESH, substeps)

    def resumed(self, old: TimeOptimal, substeps: int) -> TimeOptimal:
        start, mode = from_plan(self.frozen, old._plan, old.certificate.bang_bang)
        return self._finish(start, mode, substeps, old._plan)

    def in_turn(
        self, guess: AbstractProtocol | None, substeps: int | None, rate: Array
    ) -> Iterator[TimeOptimal]:
        steps = substeps or _substeps_for(rate, self.scales.time, self.intervals // 3)
        if isinstance(guess, TimeOptimal):
            yield self.resumed(guess, substeps or guess._substeps)
        elif guess is not None:
            yield self._finish(
                from_protocol(self.frozen, guess, self.intervals), _ON_MESH, steps
            )
        for effort in (1, 2):
            yield self.searched(effort, effort * steps)


def time_optimal(
    transfer: Transfer,
    *,
    guess: AbstractProtocol | None = None,
    starts: int | None = None,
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
            six agree on the best duration. By default 48, or 16 beyond three coordinates.
        intervals: the final mesh, which allows a third as many switches.
        substeps: Runge-Kutta steps in each interval. It is found from the system's
            poles, except under a JAX transformation, where it is the guess's, or 1.
        throw: as for `shortcut`.

    Needs float64. Works under `jit` and `vmap`; the duration, switching times and inputs
    have first derivatives in everything in the transfer, forward and reverse.
    """
    check_transfer(transfer)
    require_float64("`time_optimal`")
    usual = 48 if transfer.num_coordinates <= 3 else 16
    count = usual if starts is None else as_count("starts", starts)
    intervals = as_count("intervals", intervals, 24)
    substeps = None if substeps is None else as_count("substeps", substeps)
    if guess is not None:
        check_guess(guess, transfer)
    traced = is_traced(transfer, guess)
    status, solved, scales, rate = preflight(transfer)
    frozen, guess = lax.stop_gradient((solved, guess)) if traced else (solved, guess)
    refused = not has_tracer(status) and int(status) != Status.OK
    if throw and refused:
        explain_refusal(lax.stop_gradient(transfer))

    attempts = _Attempts(transfer, solved, frozen, status, scales, count, intervals)
    result: Any = None
    for result in attempts.in_turn(guess, substeps, rate):
        if traced or refused:
            return result
        if int(result.status) == Status.OK:
            if _fails_pontryagin(result.certificate):
                # Over many swings, the costates need finer steps than the states do.
                finer = attempts.resumed(result, 4 * result._substeps)
                result = (
                    finer if finer.duration < _AS_SHORT * result.duration else result
                )
            return _trimmed(result)
    if throw:
        raise DesignError(
            "`time_optimal` found no move that reaches the target and survives replay. "
            "The target may be unreachable inside the limits. If it is not, give a "
            "`guess`, or raise `starts` or `intervals`."
        )
    return result
