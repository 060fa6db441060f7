"""This module makes the protocol of an answer, with its derivatives."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._arguments import on_device
from ..._arrays import choose, on_host, xp
from ..._numerics import steps_for, straight_through
from ..._status import Status
from ...compiler._backend import Backend, is_traced, on_cpu
from ...mechanics._transfer import Transfer, arriving, has_open_arrival
from ...protocols._table import Path, Spline
from ...protocols._underactuated import PolynomialInput, UnderactuatedShortcut
from ...solvers._driver import driven
from ...solvers._implicit import differentiable
from .._ends import nearest_holding
from .._replay import Table
from ._attempt import Answer
from ._protocols import Optimal, TimeOptimal
from ._refine import Refined
from ._survivor import Survivor
from .transcription import Shooting, Task, TaskCode
from .verification._rerun import path_capacity


class _Fields(NamedTuple):
    """These are the parts of a protocol that have derivatives."""

    times: Float[Array, " points"]
    inputs: Float[Array, "rows inputs"]
    polynomial: PolynomialInput | None
    path: Path | Spline
    cost: Float[Array, ""]


@driven("substeps")
def _model_at(task: Task, found: Refined, *, substeps: int) -> Any:
    problem = Shooting.of(TaskCode(task, substeps), found.units, found.layout, True)
    return problem.model(*found.solution[:3])


def _with_derivatives(code: TaskCode, best: Survivor, model: Any) -> _Fields:
    """Work the fields out anew, as functions of the task."""
    task, found, run = code.task, best.found, best.inspection.run
    problem = Shooting.of(lax.stop_gradient(code), found.units, found.layout, True)
    plan = (moved := problem.given(task)).plan(
        *differentiable(problem, task, found.solution, model)
    )
    inputs, polynomial = plan.inputs(task), plan.polynomial(task)
    table = Table.of(task.transfer, plan.times, inputs, polynomial)
    path = task.dynamics.path(
        table, inputs, run.nodes._replace(extra=None), Backend(on_cpu(), False, False)
    )
    inputs = task.dynamics.inputs_along(table, inputs, path)
    cost = best.inspection.cost
    if not task.only_time:
        # At an optimum it changes with the task as the Lagrangian does.
        z, y, multipliers = found.solution[:3]
        f, c, g = values = moved.rough_values(z)
        lagrangian = f + (y * c).sum() + (multipliers * g).sum()
        cost = straight_through(
            problem.value(values._replace(objective=lagrangian)), cost
        )
    return _Fields(plan.times, inputs, polynomial, path, cost)


def _as_found(code: TaskCode, best: Survivor) -> _Fields:
    task, plan, run = code.task, best.found.plan, best.inspection.run
    path: Any = run.path
    inputs: Any = plan.inputs(task)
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
    )


@driven("substeps")
def _fields(
    task: Task, best: Survivor, status: Array, model: Any, *, substeps: int
) -> _Fields:
    code, found = TaskCode(task, substeps), best.found
    fields = (
        _as_found(code, best) if on_host() else _with_derivatives(code, best, model)
    )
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


def as_protocol(given: Transfer, task: Task, answer: Answer) -> Any:
    """Make the protocol of an answer, with the derivatives of the `task`."""
    frozen, (best, certificate, status), substeps = answer
    model = (
        _model_at(frozen, best.found, substeps=substeps)
        if is_traced(task, best)
        else None
    )
    fields = _fields(task, best, status, model, substeps=substeps)
    parts = fields, certificate, status, best.found.plan
    known, rest = eqx.partition(parts, lambda x: isinstance(x, np.ndarray | np.generic))
    fields, certificate, status, plan = eqx.combine(on_device(known), rest)
    times, inputs, polynomial, path, cost = fields
    if polynomial is not None:
        return UnderactuatedShortcut(given, times, polynomial, path, status)  # pyright: ignore[reportCallIssue]
    holding = task.holding_inputs
    if has_open_arrival(task.transfer):
        holding = nearest_holding(arriving(given, times[-1]))[0]
    table: Any = given, times, inputs, holding, path, certificate, status
    if task.only_time:
        return TimeOptimal(*table, plan, substeps)  # pyright: ignore[reportCallIssue]
    return Optimal(*table, plan, substeps, cost)  # pyright: ignore[reportCallIssue]
