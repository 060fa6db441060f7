"""Check a prescribed motion, and say what is wrong with it."""

import math
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._report import numbers
from ..._status import DesignError, Status, first_failure
from ...mechanics._allowance import slack
from ...mechanics._transfer import arriving, limited
from ...protocols._inverse import AbstractInverseProtocol
from .._ends import check_ends, ends_status
from ._branch import Impasse, Inverse, describe_impasse, find_impasse
from ._feasibility import (
    describe_excess,
    forbidden_jump,
    most_singular_point,
    unbounded_point,
    worst_excess,
)
from ._maxima import Maximum

NO_SHORTEST_DURATION = (
    "There is no shortest duration: the move has no length, or no limit bounds its speed. "
    "Give a `duration`, or `limits` on the inputs, velocity, acceleration or jerk."
)


def rounded_up(duration: Any, digits: int) -> str:
    """Round a duration up, so that the printed value can be typed back in."""
    unit = 10.0 ** (math.floor(math.log10(duration)) + 1 - digits)
    return f"{math.ceil(duration / unit) * unit:.{digits}g}"


class Audit(NamedTuple):
    """This tells what is wrong with a prescribed motion, if anything."""

    status: Array
    peak: Maximum
    impasse: Impasse | None
    # Where the mass matrix is singular, or else where the force is unbounded.
    singular_at: Array
    unbounded: Array
    # Whether the input jumps where it may not, and where.
    jump: tuple[Array, Array] | None


def audit(protocol: AbstractInverseProtocol, allowance: float = 0.0) -> Audit:
    transfer = protocol.transfer
    ends = ends_status(arriving(transfer, protocol.duration))
    may_jump = transfer.system._has("lag") or transfer.system._has("schedule")
    jump = forbidden_jump(protocol) if may_jump else None
    singular, singular_at = most_singular_point(protocol)
    unbounded, unbounded_at = unbounded_point(protocol)
    impasse = None if transfer.system.actuation is None else find_impasse(protocol)
    peak = worst_excess(protocol, limited(transfer))
    status = first_failure(
        (ends != Status.OK, ends),
        (~(protocol.duration > 0), Status.INVALID_VALUE),
        (singular | unbounded, Status.SINGULAR),
        (False if impasse is None else impasse.found, Status.NO_INPUT),
        (False if jump is None else jump[0], Status.NO_INPUT),
        # Twice the search's slack, so that a shortest duration passes when given back.
        (peak.height > 2 * slack() + allowance, Status.BREAKS_LIMIT),
    )
    where = jnp.where(singular, singular_at, unbounded_at)
    return Audit(status, peak, impasse, where, ~singular, jump)


def stamped(protocol: Inverse, status: Array) -> Inverse:
    """Return the protocol with its status, and a duration of NaN if it failed."""
    duration = protocol.duration * jnp.where(status == Status.OK, 1.0, jnp.nan)
    return eqx.tree_at(lambda p: (p.duration, p.status), protocol, (duration, status))


def raise_for(
    protocol: AbstractInverseProtocol, found: Audit, what: str, fix: str
) -> NoReturn:
    transfer = protocol.transfer
    check_ends(arriving(transfer, protocol.duration))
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
    if found.impasse is not None and found.impasse.found:
        raise DesignError(describe_impasse(found.impasse, float(protocol.duration)))
    if found.jump is not None and found.jump[0]:
        raise DesignError(
            f"The input that this motion needs jumps {100 * float(found.jump[1]):.3g} % of the way "
            "through the move, which the drive's `lag` or `max_input_rate` forbids. Leave `shape` "
            "out, or use sta.fastest_shortcut or sta.optimal."
        )
    if not np.isfinite(found.peak.height):
        raise DesignError(
            f"The dynamics are not finite {100 * float(found.peak.s):.3g} % of the "
            "way through the move. Check the system's functions there."
        )
    broken = describe_excess(transfer, limited(transfer), found.peak)
    raise DesignError(f"{what}: {broken}. {fix}")
