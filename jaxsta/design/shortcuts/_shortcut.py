"""Inverse engineering prescribes the motion, and works out the input."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NoReturn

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
from ...mechanics._transfer import Transfer
from ...protocols._inverse import Shortcut
from ...protocols._shapes import derivatives
from ...protocols._underactuated import UnderactuatedShortcut
from .._ends import check_ends
from .._insensitivity import as_parameters
from .._staging import staged
from ._audit import NO_SHORTEST_DURATION, Audit, audit, raise_for, rounded_up, stamped
from ._duration import retimed, shortest_duration
from ._optimised import insensitive_search
from ._underactuated import (
    InputSearch,
    cannot_invert,
    designs_inputs,
    is_underactuated,
    shortcut_must_ramp,
    usual_degree,
)

# Where a shape is looked at for jumps, and the least step that counts as one.
_SHAPE_POINTS, _LEAST_JUMP = 257, 1e-5
# These terms make 35 s^4 - 84 s^5 + 70 s^6 - 20 s^7 of the quintic.
_NO_JERK = 0.0, 10 / 64


@functools.wraps(shapes.quintic)
def _unless_given(s: Array) -> Array:
    """This is the default shape, which can be told from a quintic that the caller asks for."""
    return shapes.quintic(s)


@quick_jit
def _shape_ends(protocol: Shortcut) -> tuple[Float[Array, "3 2 n"], Array, Array]:
    """Return the shape and two derivatives at both ends, which are wrong, and whether it jumps."""
    progress = lambda s: call_traced("shape", protocol._shape, s).astype(s.dtype)
    table = jnp.stack(
        jax.vmap(lambda s: derivatives(progress, s, 2))(
            jnp.linspace(0, 1, _SHAPE_POINTS)
        )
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
    """Return the shortcut at this duration, checked. `earlier` is the status so far."""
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
            fix = f"The shortest feasible duration is {rounded_up(shortest.duration, 8)} s."
    elif shortest.status == Status.NO_SHORTEST_DURATION:
        raise DesignError(NO_SHORTEST_DURATION)
    else:
        found = shortest.status == Status.OK
        duration = shortest.duration if found else shortest.closest
        what = f"No duration is feasible with this shape. At best, in {duration:.4g} s"
        fix = "Widen the limit, or try another `shape` or sta.fastest_shortcut."
    raise_for(retimed(draft, duration), check(duration)[1], what, fix)


@shows_progress
@staged(shortcut_must_ramp)
def shortcut(
    transfer: Transfer,
    duration: Any = None,
    *,
    shape: Callable = _unless_given,
    insensitive_to: str | Iterable[str] = (),
    throw: bool = True,
) -> Shortcut | UnderactuatedShortcut:
    """Design a smooth move, whose input is continuous and is the holding input at both ends.

    With an input for each of the n coordinates, it is inverse-engineered for
    `q = start + (target - start) * shape(t / duration)`. With more, it also stays as near as
    it can to a blend of the two holding inputs. With fewer, each input is the polynomial of
    degree 2n + 5 that makes the move with the least effort.

    Args:
        duration: by default the shortest that meets every limit.
        shape: `shapes.quintic` by default, or behind a lag the septic with no jerk at its ends; or
            another function that goes from 0 to 1, with no
            slope or curvature at either end.
        insensitive_to: names of parameters in which the final state's first derivative must
            be 0. The shape is then designed too.
        throw: raise `DesignError` on failure. If False, or under a JAX transformation,
            a failure has `ok` False, a `status`, and a duration of NaN.

    Works under `jit`, `vmap`, and forward and reverse differentiation. A shortest duration,
    and a move with fewer inputs, have first derivatives only; a designed shape has none.
    Those last two need float64.
    """
    if not callable(shape):
        raise TypeError(
            f"`shape` must be a function such as sta.shapes.quintic, but got {shape!r}."
        )
    if duration is not None:
        duration = (as_scalar if has_tracer(duration) else as_positive)(
            "duration", duration
        )
    insensitive = as_parameters(insensitive_to, transfer.system)
    if (is_free := cannot_invert(transfer)) or insensitive:
        if shape is not _unless_given:
            cause = "This drive" if is_free else "An insensitive move"
            cause = "An underactuated system" if is_underactuated(transfer) else cause
            raise ValueError(
                f"{cause} cannot follow a given `shape`: its motion is the design's to choose. "
                "Leave `shape` out."
            )
        if designs_inputs(transfer):
            design = InputSearch(
                "shortcut",
                transfer,
                usual_degree(transfer, insensitive),
                insensitive,
                throw,
            )
        else:
            design = insensitive_search(transfer, insensitive, throw)
        return design.fastest() if duration is None else design.gentlest(duration)
    if shape is _unless_given:  # A lag's command follows the jerk.
        shape = (
            shapes.Polynomial(_NO_JERK)
            if transfer.system._has("lag")
            else shapes.quintic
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
