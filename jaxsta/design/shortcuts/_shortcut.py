"""Inverse engineering: prescribe the motion, and work out the input."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ... import shapes
from ..._arguments import as_positive, as_scalar, float_type, has_tracer, on_device
from ..._progress import shows_progress
from ..._report import numbers
from ..._status import DesignError, Status, first_failure
from ...compiler._cache import quick_jit
from ...compiler._function import call_traced
from ...mechanics._allowance import slack
from ...mechanics._transfer import Transfer, check_transfer, limited
from ...protocols._inverse import AbstractInverseProtocol, Shortcut
from ...protocols._shapes import derivatives
from .._ends import check_ends, ends_status
from ._branch import Gap, Inverse, check_fully_actuated, describe_gap, find_gap
from ._duration import retimed, shortest_duration
from ._feasibility import (
    describe_excess,
    most_singular_point,
    unbounded_point,
    worst_excess,
)
from ._peaks import Peak

# Where a shape is looked at for jumps, and the least step that counts as one.
_SHAPE_POINTS, _LEAST_JUMP = 257, 1e-5


class Audit(NamedTuple):
    """What is wrong with a prescribed motion, if anything."""

    status: Array
    peak: Peak
    gap: Gap | None
    # Where the mass matrix is singular, or else where the force is unbounded.
    singular_at: Array
    unbounded: Array


def audit(protocol: AbstractInverseProtocol, allowance: float = 0.0) -> Audit:
    transfer = protocol.transfer
    ends = ends_status(transfer)
    singular, singular_at = most_singular_point(protocol)
    unbounded, unbounded_at = unbounded_point(protocol)
    gap = None if transfer.system.actuation is None else find_gap(protocol)
    peak = worst_excess(protocol, limited(transfer))
    status = first_failure(
        (ends != Status.OK, ends),
        (~(protocol.duration > 0), Status.INVALID_VALUE),
        (singular | unbounded, Status.SINGULAR),
        (False if gap is None else gap.found, Status.NO_INPUT),
        # Twice the search's slack, so that a shortest duration passes when given back.
        (peak.height > 2 * slack() + allowance, Status.BREAKS_LIMIT),
    )
    return Audit(
        status, peak, gap, jnp.where(singular, singular_at, unbounded_at), ~singular
    )


def stamped(protocol: Inverse, status: Array) -> Inverse:
    """The protocol with its status, and a duration of NaN if it failed."""
    duration = protocol.duration * jnp.where(status == Status.OK, 1.0, jnp.nan)
    return eqx.tree_at(lambda p: (p.duration, p.status), protocol, (duration, status))


def raise_for(
    protocol: AbstractInverseProtocol, found: Audit, what: str, fix: str
) -> NoReturn:
    transfer = protocol.transfer
    check_ends(transfer)
    if found.status == Status.SINGULAR:
        q = protocol.reference(found.singular_at * protocol.duration)[0]
        fault = (
            "The dynamics are not finite"
            if found.unbounded
            else "The mass matrix is singular"
        )
        raise DesignError(
            f"{fault} at q = {numbers(q, 4)}, "
            f"{100 * float(found.singular_at):.3g} % of the way through the move. Choose "
            "ends, or a shape, that keep clear of it."
        )
    if found.gap is not None and found.gap.found:
        raise DesignError(describe_gap(found.gap, float(protocol.duration)))
    if not np.isfinite(found.peak.height):
        raise DesignError(
            f"The dynamics are not finite {100 * float(found.peak.share):.3g} % of the "
            "way through the move. Check the system's functions there."
        )
    broken = describe_excess(transfer, limited(transfer), found.peak)
    raise DesignError(f"{what}: {broken}. {fix}")


@quick_jit
def _shape_ends(protocol: Shortcut) -> tuple[Float[Array, "3 2 n"], Array, Array]:
    """The shape and two derivatives at both ends, which are wrong, and whether it jumps."""
    share = lambda s: call_traced("shape", protocol._shape, s).astype(s.dtype)
    table = jnp.stack(
        jax.vmap(lambda s: derivatives(share, s, 2))(jnp.linspace(0, 1, _SHAPE_POINTS))
    )
    if table.shape[2:] not in ((), (1,), protocol.transfer.start.shape):
        raise ValueError(
            "`shape` must return a scalar, or one value for each of the "
            f"{protocol.transfer.num_coordinates} coordinates, not shape {table.shape[2:]}."
        )
    table = table.reshape(3, _SHAPE_POINTS, -1)
    # A jump in the shape or its slope is invisible to autodiff, but not to differences.
    steps = jnp.abs(jnp.diff(table[:2], axis=1)).max(axis=(1, 2))
    sizes = jnp.abs(table).max(axis=(1, 2))
    jumps = jnp.any(steps > 1.5 * sizes[1:] / (_SHAPE_POINTS - 1) + _LEAST_JUMP)
    wanted = jnp.zeros((3, 2, 1)).at[0, 1].set(1.0)
    tolerance = 10 * slack() * jnp.maximum(sizes, 1.0)[:, None, None]
    ends = table[:, :: _SHAPE_POINTS - 1]
    wrong = ~(jnp.abs(ends - wanted) <= tolerance)
    return ends, wrong, jumps | ~jnp.isfinite(sizes).all()


def _check_shape(protocol: Shortcut) -> None:
    ends, wrong, rough = map(np.asarray, _shape_ends(protocol))
    if rough:
        raise ValueError(
            "`shape` and its first derivative must be finite and continuous on [0, 1]."
        )
    for order, end, _ in np.argwhere(wrong)[:1]:
        name = ("value", "first derivative", "second derivative")[order]
        raise ValueError(
            f"`shape` breaks an endpoint condition: its {name} at s = {end} must be "
            f"{int(order == 0 and end == 1)}, but is {numbers(ends[order, end].squeeze())}. "
            "A shape goes from 0 to 1, with no velocity or acceleration at either end."
        )


@quick_jit
def audited(
    protocol: Shortcut, duration: Array, earlier: Array
) -> tuple[Shortcut, Audit]:
    """The shortcut at this duration, checked. `earlier` is the status so far."""
    protocol = retimed(protocol, duration)
    found = audit(protocol)
    _, wrong, rough = _shape_ends(protocol)
    status = first_failure(
        (jnp.any(wrong) | rough, Status.INVALID_VALUE),
        ((found.status != Status.OK) & (found.status <= Status.SINGULAR), found.status),
        (earlier != Status.OK, earlier),
        (True, found.status),
    )
    return stamped(protocol, status), found


def _explain(draft: Shortcut, duration: Any) -> NoReturn:
    check_ends(draft.transfer)
    shortest = shortest_duration(draft)
    check = lambda duration: audited(draft, duration, np.int32(Status.OK))
    if duration is not None:
        what = f"`duration` = {float(duration)!r} s breaks a limit"
        fix = "No duration meets the limits with this shape."
        if check(shortest.duration)[0].ok and shortest.status == Status.OK:
            # Rounded up, so that the printed value can be typed back in.
            value = float(shortest.duration)
            unit = 10.0 ** (np.floor(np.log10(value)) - 7)
            fix = f"The shortest feasible duration is {np.ceil(value / unit) * unit:.8g} s."
    elif shortest.status == Status.NO_SHORTEST_DURATION:
        raise DesignError(
            "There is no shortest duration: the move has no length, or no limit bounds "
            "its speed. Give a `duration`, or `limits` on the inputs, velocity, "
            "acceleration or jerk."
        )
    else:
        found = shortest.status == Status.OK
        duration = shortest.duration if found else shortest.closest
        what = f"No duration is feasible with this shape. At best, in {duration:.4g} s"
        fix = "Widen the limit, or try another `shape` or sta.fastest_shortcut."
    raise_for(retimed(draft, duration), check(duration)[1], what, fix)


@shows_progress
def shortcut(
    transfer: Transfer,
    duration: Any = None,
    *,
    shape: Callable = shapes.quintic,
    throw: bool = True,
) -> Shortcut:
    """Inverse-engineer the input for q = start + (target - start) * shape(t / duration).

    Args:
        duration: by default the shortest that meets every limit.
        shape: see `jaxsta.shapes`.
        throw: raise `DesignError` on failure. If False, or under a JAX transformation,
            a failure has `ok` False, a `status`, and a duration of NaN.

    Works under `jit`, `vmap`, and forward and reverse differentiation. The shortest
    duration has exact first derivatives only.
    """
    check_transfer(transfer)
    if not callable(shape):
        raise TypeError(
            f"`shape` must be a function such as sta.shapes.quintic, but got {shape!r}."
        )
    check_fully_actuated(transfer, "shortcut")
    if duration is not None:
        duration = (as_scalar if has_tracer(duration) else as_positive)(
            "duration", duration
        )
    draft = Shortcut(transfer, on_device(np.ones((), float_type())), shape)
    if not has_tracer(_shape_ends(draft)):
        _check_shape(draft)
    if duration is None:
        shortest_duration(draft, prepare=True)
        audited(draft, draft.duration, np.int32(Status.OK), prepare=True)
        result, _ = audited(draft, *shortest_duration(draft)[:2])
    else:
        result, _ = audited(draft, duration, np.int32(Status.OK))
    if throw and not has_tracer(result) and int(result.status) != Status.OK:
        _explain(draft, duration)
    return result
