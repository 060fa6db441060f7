"""Meet a tolerance on the final state: choose a mesh, and estimate each run's error.

Every member is solved on two meshes. The finer gives the result, and their difference
the error estimate, so the estimate includes all that the dynamics amplify.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arguments import ENABLE_FLOAT64, as_positive, float_type, known_value
from ..compiler._backend import Backend
from ..protocols._base import AbstractProtocol
from ._errors import final_errors
from ._members import Members
from ._mesh import Mesh, subdivide
from ._rollout import Adaptive, Run, rollout, traits
from ._solver import inspect_dynamics, order_of

REFINEMENT = 1.5
# The finer mesh's error is taken to fall at these orders, well below the methods' own.
_ASSUMED_ORDER = {"rk4": 3.0, "tsit5": 3.5, "dopri8": 4.5}
_TRACED_STEPS = {"rk4": 250, "tsit5": 96}
MAX_STEPS = 20_000
# Steps cannot span segments, so with this many a high order is wasted.
_MANY_SEGMENTS = 64


class Outcome(NamedTuple):
    """A member's result, with the estimated error of its final state."""

    final: Float[Array, "*members 2 coordinates"]
    energy_error: Float[Array, "*members"]
    state_error: Float[Array, "*members"]
    estimate: Float[Array, "*members"]
    kinked: Bool[Array, "*members"]
    record: Array | None


def as_tolerance(tol: Any, protocol: AbstractProtocol) -> Any:
    single = float_type() == np.float32
    tolerance = as_positive("tol", (1e-3 if single else 1e-6) if tol is None else tol)
    value = known_value(tolerance)
    ends = [known_value(q) for q in (protocol.transfer.start, protocol.transfer.target)]
    if value is None:
        return tolerance
    size = max((np.abs(q).max() for q in ends if q is not None), default=0.0)
    floor = 100 * np.finfo(float_type()).eps * size
    if value < floor:
        raise out_of_reach(float(value), floor)
    return float(value)


def out_of_reach(tol: float, best: float) -> ValueError:
    fix = (
        f", or turn on float64: {ENABLE_FLOAT64}" if float_type() == np.float32 else "."
    )
    return ValueError(
        f"`tol` = {tol:.3g} is out of reach in {float_type()}, where rounding leaves "
        f"about {best:.1g}. Raise `tol`{fix}"
    )


def choose_method(protocol: AbstractProtocol, mesh: Mesh, traced: bool) -> str:
    """A high order for long segments, unless it would take too long to compile."""
    transfer = protocol.transfer
    cost, _ = inspect_dynamics(transfer.system, transfer.num_coordinates)
    if mesh.size >= _MANY_SEGMENTS or cost > 1500:
        return "rk4"
    return "tsit5" if traced or cost > 500 else "dopri8"


def _outcome(
    protocol: AbstractProtocol, member: Members, run: Run, estimate
) -> Outcome:
    errors = final_errors(protocol.transfer, member, run.final)
    return Outcome(run.final, *errors, estimate, run.kinked, run.record)


def _difference(a: Array, b: Array) -> Array:
    gap = lax.stop_gradient(jnp.abs(a - b))
    # Not left to `max`, which may drop a NaN once it is vectorised.
    return jnp.max(jnp.where(jnp.isnan(gap), jnp.inf, gap))


def _gain(coarse_times: Array, fine_times: Array, method: str) -> Array:
    """By how much the difference of two solutions exceeds the finer one's error."""
    ratio = jnp.diff(coarse_times).max() / jnp.diff(fine_times).max()
    return lax.stop_gradient(
        jnp.clip(jnp.nan_to_num(ratio), REFINEMENT, 2) ** _ASSUMED_ORDER[method] - 1
    )


def _compare(
    protocol: AbstractProtocol, member: Members, coarse: Run, fine: Run, gain: Array
) -> Outcome:
    transfer = protocol.transfer
    _, rough = inspect_dynamics(transfer.system, transfer.num_coordinates)
    fine = fine._replace(kinked=coarse.kinked | fine.kinked | rough)
    estimate = _difference(coarse.final, fine.final) / gain
    return _outcome(protocol, member, fine, estimate)


def solve_on_meshes(
    protocol: AbstractProtocol,
    member: Members,
    meshes: Mesh,
    method: str,
    backend: Backend,
    outputs: int,
) -> Outcome:
    """Solve on a stacked coarse and fine mesh, with one copy of the stepping code."""
    run = lambda mesh: rollout(protocol, member, mesh, method, backend, outputs)
    runs = lax.map(run, meshes)
    coarse, fine = (jax.tree.map(lambda x, i=i: x[i], runs) for i in (0, 1))
    gain = _gain(meshes.times[0], meshes.times[1], method)
    return _compare(protocol, member, coarse, fine, gain)


def solve_adaptively(
    protocol: AbstractProtocol,
    member: Members,
    mesh: Mesh,
    tol: Any,
    backend: Backend,
    outputs: int,
    wanted: Any = True,
) -> Outcome:
    """Tighten an adaptive solve until two in a row agree to `tol`."""
    # A start that is NaN ends at once, which is how a member that is not wanted idles.
    transfer = protocol.transfer
    error = jnp.stack(member.value("velocity_error", transfer.start.shape).parts)
    rows = {**member.rows, "velocity_error": jnp.where(wanted, error, jnp.nan)}

    def attempt(k: Array) -> Run:
        # Short steps, different each time, so that a brief saturation is not leapt.
        method = Adaptive(tol * 0.02 ** (k + 1.0), protocol.duration / (61 + 42 * k))
        return rollout(
            protocol, member._replace(rows=rows), mesh, method, backend, outputs
        )

    def unsettled(carry: tuple) -> Array:
        k, run, estimate = carry
        return (k < 4) & (estimate > tol / 2) & jnp.all(jnp.isfinite(run.final))

    def tighten(carry: tuple) -> tuple:
        k, last, _ = carry
        run = attempt(k)
        return k + 1, run, jnp.where(k > 0, _difference(last.final, run.final), jnp.inf)

    columns = 2 * transfer.num_coordinates + transfer.num_inputs
    record = jnp.zeros((outputs + 1, columns)) if outputs else None
    blank = Run(jnp.zeros((2, transfer.num_coordinates)), jnp.array(False), record)
    _, run, estimate = lax.while_loop(unsettled, tighten, (0, blank, jnp.inf))
    return _outcome(protocol, member, run, estimate)


def solve_traced(
    protocol: AbstractProtocol,
    member: Members,
    mesh: Mesh,
    tol: Any,
    steps: int | None,
    backend: Backend,
    outputs: int = 0,
) -> Outcome:
    """Solve with a step count fixed in advance, differentiably."""
    method = choose_method(protocol, mesh, traced=True)
    steps = steps or _TRACED_STEPS[method]
    solve = functools.partial(rollout, method=method, backend=backend)
    wide = lax.stop_gradient(subdivide(mesh, steps))
    narrow = subdivide(mesh, steps, REFINEMENT)
    fine = solve(protocol, member, narrow, outputs=outputs)
    frozen = lax.stop_gradient((protocol, member))
    gain = _gain(wide.times, narrow.times, method)
    result = _compare(protocol, member, solve(*frozen, wide), fine, gain)
    transfer = protocol.transfer
    if not (
        traits(protocol).may_kink
        or inspect_dynamics(transfer.system, transfer.num_coordinates)[1]
    ):
        return result
    # A kinked run takes its value from the adaptive solver, and keeps its derivative.
    kinked = result.kinked
    exact = solve_adaptively(
        *frozen, *lax.stop_gradient((mesh, tol)), backend, outputs, kinked
    )
    mend = lambda x, y: x + lax.stop_gradient(jnp.where(kinked, y - x, 0.0))
    final, record = jax.tree.map(
        mend, (fine.final, fine.record), (exact.final, exact.record)
    )
    estimate = jnp.where(kinked, exact.estimate, result.estimate)
    return _outcome(protocol, member, Run(final, jnp.array(False), record), estimate)


def calibrate(
    estimate_for: Callable[[int], float], mesh: Mesh, method: str, tol: float
) -> int:
    """The step count at which the unperturbed run meets `tol`, with room to spare."""
    steps, root = 8, 1 / order_of(method)
    least_excess, best_steps = math.inf, steps
    while steps <= max(MAX_STEPS, 8 * mesh.size):
        excess = estimate_for(steps) / (tol / 2)
        if 0.1 < excess <= 1 and mesh.size < steps < 32:
            # Two meshes this coarse can agree by luck, so ask the next pair as well.
            expected_fall = (steps / (steps + 1)) ** _ASSUMED_ORDER[method]
            excess = max(excess, estimate_for(steps + 1) / (tol / 2) / expected_fall)
        if excess <= 1:
            # Errors grow faster than the order says as steps get long, so aim low.
            fewer = max(math.ceil(steps * (2 * excess) ** root), 3)
            worth_trying = fewer <= 0.8 * steps and mesh.size < steps and excess > 0
            return fewer if worth_trying and estimate_for(fewer) <= tol / 2 else steps
        near_rounding = least_excess * tol < np.finfo(float_type()).eps ** 0.3
        if near_rounding and excess > least_excess and steps > 16 * best_steps:
            break
        least_excess, best_steps = min((least_excess, best_steps), (excess, steps))
        growth = min(1.02 * excess**root, 4.0)
        steps = math.ceil(
            max(steps, mesh.size if mesh.size >= _MANY_SEGMENTS else 0) * growth
        )
    if 2 < least_excess < math.inf and float_type() == np.float32:
        raise out_of_reach(tol, least_excess * tol / 2)
    return best_steps
