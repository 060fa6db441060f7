"""This module makes one attempt at a task. It is the same code on the host and under a JAX
transformation.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Int

from ..._arrays import on_host, xp
from ..._progress import doing
from ..._status import Status, first_failure
from ...compiler._backend import is_traced
from ...solvers._driver import driven
from ._preflight import Preflight, preflight
from ._refine import INPUTS, Refined
from ._search import Candidates, distinct_best, from_seeds, search
from ._survivor import Survivor, best_survivor
from .starts._first_guess import prepare_first_plan
from .starts._guess import from_plan, from_samples, has_strayed
from .starts._swings import Wells, swing_search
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
from .verification._certificate import Certificate, certify, prepare_certificate
from .verification._rerun import prepare_rerun

# An error of one interval's steps, in natural units.
_STIFF = 1e-4


class Finding(NamedTuple):
    best: Survivor
    certificate: Certificate | None
    status: Int[Array, ""]


class Answer(NamedTuple):
    task: Task
    outcome: Finding
    substeps: int

    @property
    def ok(self) -> bool:
        return bool(self.outcome.status == Status.OK)

    @property
    def plan(self) -> Plan:
        return self.outcome.best.found.plan

    @property
    def value(self) -> float:
        return float(self.outcome.best.inspection.cost) if self.ok else math.inf

    def beats(self, other: "Answer", rtol: float) -> bool:
        """Tell whether it is better by this fraction, or if that is negative, not worse by it."""
        return self.ok and not self.value >= other.value - rtol * abs(self.value)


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
    if not task.dynamics.is_integrated:  # Its substeps are known already.
        prepare_derivatives(code)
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
) -> Finding:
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
    return Finding(best, certificate, status)


@driven("starts", "coarse", "intervals", "substeps", "may_give_up")
def by_search(
    task: Task,
    *,
    starts: int,
    coarse: int,
    intervals: int,
    substeps: int,
    may_give_up: bool,
) -> Finding:
    code = _code(task, substeps)
    with doing("searching"):
        candidates = search(code, starts, coarse, intervals, may_give_up)
    return _outcome(code, candidates, INPUTS)


@driven("intervals", "substeps")
def by_seeds(task: Task, seeds: Plan, *, intervals: int, substeps: int) -> Finding:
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
) -> Finding:
    code = _code(task, substeps)
    with doing("searching"):
        found = swing_search(code, wells, duration, coarse)
    return _outcome(code, distinct_best(task, *found, intervals), INPUTS)


@driven("substeps")
def by_samples(task: Task, samples: tuple, *, substeps: int) -> Finding:
    return _outcome(_code(task, substeps), from_samples(task, samples), INPUTS)


@driven("substeps")
def on_nodes(task: Task, plan: Plan, times: Array, *, substeps: int) -> Finding:
    return _outcome(
        _code(task, substeps), Candidates.only(regrid(task, plan, times)), INPUTS
    )


@driven("strict", "substeps")
def by_resuming(
    task: Task, plan: Plan, certificate: Certificate, *, strict: bool, substeps: int
) -> Finding:
    start = from_plan(task, plan, certificate)
    return _outcome(_code(task, substeps), *start, plan if strict else None)


@driven("substeps")
def is_stiff(task: Task, found: Refined, *, substeps: int) -> bool:
    """Tell whether a plan meets motion too quick for the steps of its derivatives."""
    fine = Shooting.of(TaskCode(task, substeps), found.units, found.layout, True)
    rough = fine._replace(common=fine.common._replace(steps=np.int64(substeps)))
    defects = [x.values(found.solution.z).equalities for x in (fine, rough)]
    return np.abs(defects[0] - defects[1]).max() > _STIFF
