"""This module makes one attempt at a task, and its protocol. It is the same code on the host and
under a JAX transformation.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._arguments import on_device
from ..._arrays import choose, on_host, xp
from ..._numerics import steps_for, straight_through
from ..._progress import doing
from ..._status import Status, first_failure
from ...compiler._backend import Backend, is_traced, on_cpu
from ...mechanics._transfer import Transfer
from ...protocols._table import Path, Spline
from ...protocols._underactuated import PolynomialInput, UnderactuatedShortcut
from ...solvers._driver import driven
from ...solvers._implicit import differentiable
from .._replay import Table
from ._certificate import Certificate, certify, prepare_certificate
from ._first_guess import prepare_first_plan
from ._guess import from_plan, from_samples, has_strayed
from ._preflight import Preflight, preflight
from ._protocols import Optimal, TimeOptimal
from ._refine import INPUTS
from ._rerun import path_capacity, prepare_rerun
from ._search import Candidates, distinct_best, from_seeds, search
from ._survivor import Survivor, best_survivor
from ._swings import Wells, swing_search
from .transcription import (
    Plan,
    Request,
    Shooting,
    Task,
    TaskCode,
    has_finite_limit,
    prepare_derivatives,
    prepare_values,
    regrid,
)


class Outcome(NamedTuple):
    best: Survivor
    certificate: Certificate | None
    status: Int[Array, ""]


def run_preflight(request: Request) -> Preflight:
    """Run the preflight. While that is compiled, trace what needs only its shapes."""
    if (
        not is_traced(request)
        and not (code := preflight(request, prepare=True)).is_ready
    ):
        _prepare_early(
            jax.tree.map(lambda x: np.ones(x.shape, x.dtype), code.shapes.task)
        )
    return preflight(request)


@driven()
def _prepare_early(task: Task) -> None:
    prepare_values(code := TaskCode(task, 1))
    prepare_first_plan(code)


def _code(task: Task, substeps: int) -> TaskCode:
    """Trace all that an attempt calls, in the order of need, and compile it meanwhile."""
    code = TaskCode(task, substeps)
    if on_host() and not prepare_derivatives(code).is_ready:
        prepare_rerun(code, plan := Plan.empty(task, 1))
        if task.controls.is_complete:
            prepare_certificate(code, plan)
    return code


def _outcome(
    code: TaskCode, candidates: Candidates, mode: Any, guess: Plan | None = None
) -> Outcome:
    """Refine the candidates. With a `guess`, the answer must stay near that."""
    task = code.task
    with doing("refining"):
        best = best_survivor(code, candidates, mode)
    certificate = certify(code, *best[:2]) if task.controls.is_complete else None
    failure = Status.NO_CONVERGENCE if guess is None else Status.GUESS_DOES_NOT_FIT
    collapses = False
    if task.only_time and not task.controls.is_complete:
        # Its limits may have no say in its speed.
        collapses = ~(
            best.inspection.binds | has_finite_limit(task.transfer, ("input",))
        )
    status = first_failure(
        (xp.isinf(best.value), failure),
        (collapses, Status.NO_SHORTEST_DURATION),
        (guess is not None and has_strayed(task, guess, best.found), failure),
    )
    return Outcome(best, certificate, status)


@driven("starts", "coarse", "intervals", "substeps", "may_give_up")
def by_search(
    task: Task,
    *,
    starts: int,
    coarse: int,
    intervals: int,
    substeps: int,
    may_give_up: bool,
) -> Outcome:
    code = _code(task, substeps)
    with doing("searching"):
        candidates = search(code, starts, coarse, intervals, may_give_up)
    return _outcome(code, candidates, INPUTS)


@driven("intervals", "substeps")
def by_seeds(task: Task, seeds: Plan, *, intervals: int, substeps: int) -> Outcome:
    code = _code(task, substeps)
    with doing("searching"):
        candidates = from_seeds(code, seeds, intervals)
    return _outcome(code, candidates, INPUTS)


@driven("coarse", "intervals", "substeps")
def by_swinging(
    task: Task,
    wells: Wells,
    duration: float,
    *,
    coarse: int,
    intervals: int,
    substeps: int,
) -> Outcome:
    code = _code(task, substeps)
    with doing("searching"):
        found = swing_search(code, wells, duration, coarse)
    return _outcome(code, distinct_best(task, *found, intervals), INPUTS)


@driven("substeps")
def by_samples(task: Task, samples: tuple, *, substeps: int) -> Outcome:
    return _outcome(_code(task, substeps), from_samples(task, samples), INPUTS)


@driven("substeps")
def on_nodes(task: Task, plan: Plan, times: Array, *, substeps: int) -> Outcome:
    return _outcome(
        _code(task, substeps), Candidates.only(regrid(task, plan, times)), INPUTS
    )


@driven("strict", "substeps")
def by_resuming(
    task: Task, plan: Plan, certificate: Certificate, *, strict: bool, substeps: int
) -> Outcome:
    start = from_plan(task, plan, certificate)
    return _outcome(_code(task, substeps), *start, plan if strict else None)


class _Fields(NamedTuple):
    """These are the parts of a protocol that have derivatives."""

    times: Float[Array, " points"]
    inputs: Float[Array, "rows inputs"]
    polynomial: PolynomialInput | None
    path: Path | Spline
    cost: Float[Array, ""]


def _with_derivatives(code: TaskCode, best: Survivor) -> _Fields:
    """Work the fields out anew, as functions of the task."""
    task, found, run = code.task, best.found, best.inspection.run
    problem = Shooting.of(lax.stop_gradient(code), found.units, found.layout, True)
    plan = (moved := problem.given(task)).plan(
        *differentiable(problem, task, found.solution)
    )
    inputs, polynomial = plan.inputs(task), plan.polynomial(task)
    table = Table.of(task.transfer, plan.times, inputs, polynomial)
    path = task.dynamics.path(
        table, inputs, run.nodes._replace(extra=None), Backend(on_cpu(), False, False)
    )
    inputs = task.dynamics.inputs_along(table, inputs, path)
    cost = best.inspection.cost
    if (
        not task.only_time
    ):  # At an optimum it changes with the task as the Lagrangian does.
        z, y, multipliers = found.solution[:3]
        f, c, g = values = moved.rough_values(z)
        lagrangian = f + (y * c).sum() + (multipliers * g).sum()
        cost = straight_through(
            problem.value(values._replace(objective=lagrangian)), cost
        )
    return _Fields(plan.times, inputs, polynomial, path, cost)


def _as_found(code: TaskCode, best: Survivor) -> _Fields:
    task, plan, run = code.task, best.found.plan, best.inspection.run
    path, inputs = run.path, plan.inputs(task)
    if isinstance(path, Spline):
        inputs = np.vstack([run.sampled.input[:1, 0], run.sampled.input[:, -1]])
    else:  # Few sizes, so that other moves share the code that is compiled for this one.
        least, count = path_capacity(code, 0), len(run.rows)
        spare = steps_for(count, 1, least=least, growth=2) - count
        path = jax.tree.map(
            lambda x: np.concatenate([x, x[-1:].repeat(spare, 0)]), path
        )
    return _Fields(
        plan.times, inputs, plan.polynomial(task), path, best.inspection.cost
    )  # pyright: ignore[reportArgumentType]


@driven("substeps")
def _fields(task: Task, best: Survivor, status: Array, *, substeps: int) -> _Fields:
    code, found = TaskCode(task, substeps), best.found
    fields = (_as_found if on_host() else _with_derivatives)(code, best)
    # The intervals of a bang-bang arc become one row.
    differs = found.layout.free_inputs | found.plan.begins_arc
    times, inputs = task.controls.merged(fields.times, fields.inputs, differs)
    if on_host() and task.controls.is_held and status == Status.OK:
        # Drop the padding, which a sweep would have to step through.
        rows = np.flatnonzero(np.diff(times) > 0)
        times, inputs = np.append(times[rows], times[-1]), inputs[rows]
    spoiled = choose(status == Status.OK, 1.0, xp.nan)
    times = times[-1] * spoiled if fields.polynomial else times * spoiled
    return fields._replace(times=times, inputs=inputs, cost=fields.cost * spoiled)


def as_protocol(given: Transfer, task: Task, outcome: Outcome, substeps: int) -> Any:
    best, certificate, status = outcome
    fields = _fields(task, best, status, substeps=substeps)
    parts = fields, certificate, status, best.found.plan
    known, rest = eqx.partition(parts, lambda x: isinstance(x, np.ndarray | np.generic))
    fields, certificate, status, plan = eqx.combine(on_device(known), rest)
    times, inputs, polynomial, path, cost = fields
    if polynomial is not None:
        return UnderactuatedShortcut(given, times, polynomial, path, status)  # pyright: ignore[reportCallIssue]
    table: Any = given, times, inputs, task.holding_inputs, path, certificate, status
    if task.only_time:
        return TimeOptimal(*table, plan, substeps)  # pyright: ignore[reportCallIssue]
    return Optimal(*table, plan, substeps, cost)  # pyright: ignore[reportCallIssue]
