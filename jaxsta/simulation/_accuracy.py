"""Solve one member, and judge whether its final state meets the tolerance.

Every member is solved on two meshes. The finer gives the result, and their difference
the error estimate, so the estimate includes all that the dynamics amplify.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..compiler._backend import Backend
from ..compiler._program import in_kernels
from ..compiler._scalars import join
from ..mechanics._equations import has_positive_mass
from ..mechanics._system import System
from ..protocols._base import AbstractProtocol
from ._errors import final_errors
from ._members import Members
from ._mesh import Mesh
from ._rollout import Adaptive, Run, rollout
from ._tolerance import Tolerance, beyond_rounding

REFINEMENT = 1.5
# The finer mesh's error is taken to fall at these orders, well below the methods' own.
_ASSUMED_ORDER = {"rk4": 3.0, "tsit5": 3.5, "dopri8": 4.5}
# Each adaptive solve is this much tighter than the last, so their difference is its error.
_TIGHTENING, _ADAPTIVE_TRIES = 0.02, 4
# Its steps are no longer than the move over 61, 103, ...: short and unlike each other, so
# that no two solves leap the same brief kink.
_FEWEST_STEPS, _MORE_STEPS = 61, 42


class Outcome(NamedTuple):
    """A member's result, with the verdict on it."""

    final: Float[Array, "*members 2 coordinates"]
    energy_error: Float[Array, "*members"]
    state_error: Float[Array, "*members"]
    scaled_error: Float[Array, "*members"]
    # The error aimed for, and the largest estimated error as a share of that.
    aim: Float[Array, "*members 2 coordinates"]
    excess: Float[Array, "*members"]
    ok: Bool[Array, "*members"]
    positive_mass: Bool[Array, "*members"]
    kinked: Bool[Array, "*members"]
    record: Array | None


def _worst(error: Array, allowed: Array) -> Array:
    ratio = error / allowed
    # Not left to `max`, which may drop a NaN once it is vectorised.
    return jnp.max(jnp.where(jnp.isnan(ratio), jnp.inf, ratio))


def _verdict(
    plant: System,
    tolerance: Tolerance,
    offset: Array,
    first: tuple,
    final: Array,
    error: Array,
    excusable: Array,
) -> tuple:
    """All as real numbers, which one kernel can store."""
    aim, most = tolerance.allowed(offset, final - jnp.stack(first), excusable)
    # Between the ends, a mass matrix can turn indefinite only through a singularity.
    positive = has_positive_mass(plant, *first)
    ok = (_worst(error, most) <= 1) & positive & has_positive_mass(plant, *final)
    return aim, _worst(error, aim), ok.astype(aim.dtype), positive.astype(aim.dtype)


def _outcome(
    protocol: AbstractProtocol,
    member: Members,
    tolerance: Tolerance,
    run: Run,
    error: Array,
    backend: Backend,
    adaptive: bool = False,
) -> Outcome:
    transfer = protocol.transfer
    plant, first = member.plant(transfer.system), member.initial_state(transfer.start)
    offset = member.given_offset(transfer.num_coordinates)
    facts = (
        plant,
        tolerance,
        offset,
        backend.store(first),
        run.final,
        error,
        beyond_rounding(adaptive),
    )
    verdict = in_kernels(*lax.stop_gradient(facts), function=_verdict, backend=backend)
    aim, excess, ok, positive = join(verdict)
    errors = final_errors(transfer, member, tolerance, run.final)
    return Outcome._make(
        [run.final, *errors, aim, excess, ok > 0, positive > 0, run.kinked, run.record]
    )


def _gain(coarse_times: Array, fine_times: Array, method: str) -> Array:
    """By how much the difference of two solutions exceeds the finer one's error."""
    ratio = jnp.diff(coarse_times).max() / jnp.diff(fine_times).max()
    return jnp.clip(jnp.nan_to_num(ratio), REFINEMENT, 2) ** _ASSUMED_ORDER[method] - 1


def solve_on_meshes(
    protocol: AbstractProtocol,
    member: Members,
    meshes: Mesh | list[Mesh],
    tolerance: Tolerance,
    method: str,
    backend: Backend,
    outputs: int,
) -> Outcome:
    """Solve on a coarse and a fine mesh.

    Stacked, they share one copy of the stepping code. As a list, only the finer is
    differentiated.
    """
    run = functools.partial(rollout, method=method, backend=backend, outputs=outputs)
    if isinstance(meshes, Mesh):
        runs, times = (
            lax.map(lambda mesh: run(protocol, member, mesh), meshes),
            meshes.times,
        )
        coarse, fine = (jax.tree.map(lambda x, i=i: x[i], runs) for i in (0, 1))
    else:
        coarse = run(*lax.stop_gradient((protocol, member, meshes[0])))
        fine, times = run(protocol, member, meshes[1]), [x.times for x in meshes]
    error = jnp.abs(coarse.final - fine.final) / _gain(times[0], times[1], method)
    fine = fine._replace(kinked=coarse.kinked | fine.kinked)
    return _outcome(protocol, member, tolerance, fine, error, backend)


def solve_adaptively(
    protocol: AbstractProtocol,
    member: Members,
    mesh: Mesh,
    tolerance: Tolerance,
    aim: Float[Array, "2 coordinates"],
    backend: Backend,
    outputs: int,
) -> Outcome:
    """Tighten an adaptive solve until two in a row agree to `aim`. An `aim` of NaN idles."""
    transfer = protocol.transfer
    first = jnp.stack(join(member.initial_state(transfer.start)))
    # A start that is NaN ends at once.
    rows: Any = {"velocity_error": jnp.where(jnp.isnan(aim[1]), jnp.nan, first[1])}
    started = member._replace(rows=member.rows | rows)

    def unsettled(carry: tuple) -> Array:
        k, run, error = carry
        going = (k < _ADAPTIVE_TRIES) & jnp.all(jnp.isfinite(run.final))
        return going & (_worst(error, aim) > 0.5)

    def tighten(carry: tuple) -> tuple:
        k, last, _ = carry
        longest = protocol.duration / (_FEWEST_STEPS + _MORE_STEPS * k)
        method = Adaptive(aim * _TIGHTENING ** (k + 1.0), longest)
        run = rollout(protocol, started, mesh, method, backend, outputs)
        return k + 1, run, jnp.where(k > 0, jnp.abs(last.final - run.final), jnp.inf)

    columns = 2 * transfer.num_coordinates + transfer.num_inputs
    record = jnp.zeros((outputs + 1, columns)) if outputs else None
    blank = Run(jnp.zeros_like(first), jnp.array(False), record)
    _, run, error = lax.while_loop(
        unsettled, tighten, (0, blank, jnp.full_like(first, jnp.inf))
    )
    return _outcome(protocol, member, tolerance, run, error, backend.exact(), True)
